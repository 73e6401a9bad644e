"""The SHiP experiment's muon shield, with a built-in tracker or Geant4. Needs no torch."""

from simopt.testbed.muon.problem import muon_shield, muon_shield_family

__all__ = ["muon_shield", "muon_shield_family"]
