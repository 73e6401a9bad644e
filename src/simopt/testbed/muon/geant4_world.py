"""Geant4's side of the engine: physics, geometry and one event per muon.

Importing this module imports Geant4, so only ``geant4_child`` does, once it has prepared the environment.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import geant4_pybind as g4
import numpy as np

from simopt.problem import Array
from simopt.testbed.muon.geometry import Magnet
from simopt.testbed.muon.iron import MUON_MASS
from simopt.testbed.muon.muons import MIN_MOMENTUM, initial_states

HALF_WIDTH = 150.0
"""Of the world, in metres. No muon that can reach the detector touches its sides."""


class Engine:
    """A serial run manager with standard electromagnetic physics for muons. Secondaries die at birth."""

    def __init__(self) -> None:
        self.manager = g4.G4RunManagerFactory.CreateRunManager(g4.G4RunManagerType.Serial)
        self.world = _World()
        physics = g4.G4VModularPhysicsList()
        physics.RegisterPhysics(g4.G4EmStandardPhysics())
        self.manager.SetUserInitialization(self.world)
        self.manager.SetUserInitialization(physics)
        self.source, self.exits = _Source(), _Exits()  # Geant4 wants its physics first
        for action in (self.source, self.exits, _PrimariesOnly()):
            self.manager.SetUserAction(action)
        self.manager.Initialize()
        # The processes of photons and electrons are the only ones that read Geant4's data sets.
        for name in ("gamma", "e-", "e+"):
            processes = g4.G4ParticleTable.GetParticleTable().FindParticle(name).GetProcessManager()
            for process in processes.GetProcessList():
                if process.GetProcessName() != "Transportation":
                    processes.RemoveProcess(process)

    def run(self, magnets: Sequence[Magnet], muons: Array, seeds: Sequence[int]) -> Array:
        """(n, 7) muons -> (n, 5): x, y, dx/dz, dy/dz and p after the last magnet; zeros for a lost muon."""
        if list(magnets) != self.world.magnets:
            g4.G4GeometryManager.GetInstance().OpenGeometry()
            self.world.magnets = list(magnets)
            self.manager.DefineWorldVolume(self.world.Construct())
            self.manager.GeometryHasBeenModified()
        position, direction = initial_states(muons)
        rows = position.T.tolist(), direction.T.tolist(), muons[:, 0].tolist(), muons[:, 3].tolist(), seeds
        self.source.waiting, self.exits.rows = zip(*rows, strict=True), []
        self.manager.BeamOn(len(muons))
        x, y, z, px, py, pz = np.reshape(self.exits.rows, (len(muons), 6)).T
        p, past = np.sqrt(px**2 + py**2 + pz**2), z - magnets[-1].end
        left = (p > MIN_MOMENTUM) & (pz > 0) & (past > 0)
        dx, dy = np.array([px, py]) / np.where(left, pz, 1)
        return np.column_stack([x - past * dx, y - past * dy, dx, dy, p]) * left[:, None]


class _World(g4.G4VUserDetectorConstruction):
    """Eight blocks of iron for each magnet, each with its uniform field, in a vacuum."""

    def __init__(self) -> None:
        super().__init__()
        self.magnets: list[Magnet] = []
        self.kept: list[Any] = []  # Geant4's stores point at the parts of every geometry so far
        self.fields: dict[tuple[float, float], Any] = {}

    def Construct(self) -> Any:
        materials = g4.G4NistManager.Instance()
        box = g4.G4Box("world", *[HALF_WIDTH * g4.m] * 3)
        world = g4.G4LogicalVolume(box, materials.FindOrBuildMaterial("G4_Galactic"), "world")
        for magnet in self.magnets:
            middle = g4.G4ThreeVector(0, 0, (magnet.start + magnet.length / 2) * g4.m)
            for corners, field in _blocks(magnet):
                vertices = g4.G4TwoVectorVector([g4.G4TwoVector(x * g4.m, y * g4.m) for x, y in corners])
                solid = g4.G4GenericTrap("block", magnet.length / 2 * g4.m, vertices)
                block = g4.G4LogicalVolume(solid, materials.FindOrBuildMaterial("G4_Fe"), "block")
                block.SetFieldManager(self._field(*field), True)
                self.kept += [solid, block, g4.G4PVPlacement(None, middle, block, "block", world, False, 0)]
        self.kept += [box, world, g4.G4PVPlacement(None, g4.G4ThreeVector(), world, "world", None, False, 0)]
        return self.kept[-1]

    def _field(self, x: float, y: float) -> Any:
        if (x, y) not in self.fields:
            field = g4.G4UniformMagField(g4.G4ThreeVector(x * g4.tesla, y * g4.tesla, 0))
            self.kept.append(field)
            self.fields[x, y] = g4.G4FieldManager(field)
        return self.fields[x, y]


def _blocks(magnet: Magnet) -> Iterator[tuple[list[tuple[float, float]], tuple[float, float]]]:
    """Each block's corners, clockwise at the entry and then at the exit, and its field (B_x, B_y)."""

    def faces(x: float, y: float, gap: float) -> list[list[tuple[float, float]]]:
        inner, outer, top = x + gap, 2 * x + gap, y + x
        return [
            [(0, -top), (0, top), (x, y), (x, -y)],
            [(inner, -y), (inner, y), (outer, top), (outer, -top)],
            [(x, y), (0, top), (outer, top), (inner, y)],
            [(0, -top), (x, -y), (inner, -y), (outer, -top)],
        ]

    b = magnet.field
    fields = [(0, b), (0, -b), (b, 0), (-b, 0)]
    for entry, exit_, (bx, by) in zip(faces(*magnet.section(0)), faces(*magnet.section(1)), fields, strict=True):
        yield entry + exit_, (bx, by)
        yield [(-x, y) for x, y in entry[::-1] + exit_[::-1]], (-bx, by)


class _Source(g4.G4VUserPrimaryGeneratorAction):
    """Fires the waiting muons, each from its own seed."""

    def __init__(self) -> None:
        super().__init__()
        self.gun = g4.G4ParticleGun(1)
        self.waiting: Iterator[Any] = iter(())

    def GeneratePrimaries(self, event: Any) -> None:
        position, direction, p, charge, seed = next(self.waiting)
        g4.G4Random.setTheSeed(seed)
        name = "mu+" if charge > 0 else "mu-"
        self.gun.SetParticleDefinition(g4.G4ParticleTable.GetParticleTable().FindParticle(name))
        self.gun.SetParticlePosition(g4.G4ThreeVector(*position) * g4.m)
        self.gun.SetParticleMomentumDirection(g4.G4ThreeVector(*direction))
        self.gun.SetParticleEnergy((math.hypot(p, MUON_MASS) - MUON_MASS) * g4.GeV)
        self.gun.GeneratePrimaryVertex(event)


class _Exits(g4.G4UserTrackingAction):
    """Records the position and momentum with which each muon stops or leaves the world."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[tuple[float, ...]] = []

    def PostUserTrackingAction(self, track: Any) -> None:
        at, p = track.GetPosition() / g4.m, track.GetMomentum() / g4.GeV
        self.rows.append((at.x, at.y, at.z, p.x, p.y, p.z))


class _PrimariesOnly(g4.G4UserStackingAction):
    def ClassifyNewTrack(self, track: Any) -> Any:
        return _KILL if track.GetParentID() else _FOLLOW


_KILL, _FOLLOW = g4.G4ClassificationOfNewTrack.fKill, g4.G4ClassificationOfNewTrack.fUrgent
