"""Scout-Nd (Agrawal et al., 2023): constrained search by descent on a Gaussian upper bound."""

from simopt.methods.scout.multi_fidelity import MultiFidelityScout
from simopt.methods.scout.search import Scout

__all__ = ["MultiFidelityScout", "Scout"]
