"""Sionna RT, the real engine. Nothing here imports it until a scene is opened."""

import contextlib
import functools
import io
import os
import tempfile
import threading
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simopt.errors import SimoptError, require
from simopt.problem import Array
from simopt.testbed.wireless.radio import FREQUENCY, REFLECTIONS, Material, Paths
from simopt.testbed.wireless.rooms import CLEARANCE, Face, Room

LLVM = 19
DEVICE = "SIMOPT_SIONNA_DEVICE"
"""An environment variable, so that it reaches workers too."""
GPU_BACKENDS = ("CUDA", "Metal")
VARIANT = "ad_mono_polarized"
RAYS = 10_000
"""Rays that look for sequences of reflections, which Sionna then solves exactly."""
BATCH = 100
"""Receivers in one solve. With many more, Sionna's hash table drops paths without a word."""
FURNITURE_WIDTH = 1.5
"""A closed shape that is narrower than this is furniture, not a room."""

_LOCK = threading.RLock()  # a scene holds its antennas, so it serves one thread at a time


class Scene:
    """A room, or a Sionna scene file, loaded into Sionna. Open one with ``open_scene``."""

    def __init__(self, source: Room | Path) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            self._rt = _import_sionna()
            self._scene = self._load_room(source) if isinstance(source, Room) else self._load_file(source)
        antenna = self._rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
        self._scene.tx_array = self._scene.rx_array = antenna
        self._antennas = [self._rt.Transmitter("simopt-transmitter", [0, 0, 0])]
        self._antennas += [self._rt.Receiver(f"simopt-receiver-{index}", [0, 0, 0]) for index in range(BATCH)]
        for device in self._antennas:
            self._scene.add(device)
        self._solver = self._rt.PathSolver()
        box = self._scene.mi_scene.bbox()
        self.extent: Array = np.array([box.min, box.max], dtype=np.float64)
        """The low and high corners of the geometry, (2, 3)."""

    def _load_room(self, room: Room) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            return self._load_file(write_scene(room, Path(folder)))

    def _load_file(self, path: Path) -> Any:
        try:
            scene = self._rt.load_scene(str(path))
            scene.frequency = FREQUENCY
        except Exception as error:
            raise SimoptError(
                f"Sionna could not load the scene {path}: {str(error).strip():.400}\n"
                "Give a Mitsuba XML file with its meshes in place, and with radio materials that are defined "
                f"at {FREQUENCY / 1e9:g} GHz."
            ) from error
        if not scene.objects:
            raise SimoptError(f"The scene {path} has no shapes. Export it with its meshes.")
        return scene

    def paths(self, transmitter: Array, receivers: Array) -> Paths:
        """The paths from a point (3,) to at least one receiver (n, 3)."""
        indices, gains = [], []
        for start in range(0, len(receivers), BATCH):
            with _LOCK:
                gain = self._solve(transmitter, receivers[start : start + BATCH])
            receiver, path = np.nonzero(gain)
            indices.append(start + receiver)
            gains.append(gain[receiver, path])
        return Paths(len(receivers), np.concatenate(indices), np.concatenate(gains))

    def _solve(self, transmitter: Array, receivers: Array) -> NDArray[np.complex64]:
        """(receivers, most paths) gains, padded with zeros.

        Dr.Jit would compile, and keep on disk, a kernel for every new position and every new number of
        receivers. So the positions are hidden from it, and a short batch is filled up with repeats.
        """
        import drjit

        positions = np.vstack([transmitter, np.resize(receivers, (BATCH, 3))])
        for antenna, position in zip(self._antennas, positions.tolist(), strict=True):
            antenna.position = position
            drjit.make_opaque(antenna.position)
        found = self._solver(self._scene, max_depth=REFLECTIONS, samples_per_src=RAYS, refraction=False)
        real, imaginary, delay = (
            np.array(part, dtype=np.float64).reshape(BATCH, found.tau.shape[-1])[: len(receivers)]
            for part in (*found.a, found.tau)
        )
        return ((real + 1j * imaginary) * np.exp(-2j * np.pi * FREQUENCY * delay)).astype(np.complex64)

    def free(self, points: Array) -> NDArray[np.bool_]:
        """Which of ``points`` (n, 3) are not in or against furniture, judged by rays along ±x, ±y and +z.

        A point is in furniture if its space is narrow and at least two rays meet the back of a face: a piece
        that stands in a corner may have no more. The scene's outermost faces may point either way.
        """
        import mitsuba

        distances, backs = [], np.zeros(len(points))
        with _LOCK:
            origin = mitsuba.Point3f(np.ascontiguousarray(points.T, dtype=np.float32))
            for axis, side in ((0, -1), (0, 1), (1, -1), (1, 1), (2, 1)):
                ray = mitsuba.Ray3f(origin, mitsuba.Vector3f((side * np.eye(3)[axis]).tolist()))
                hit = self._scene.mi_scene.ray_intersect(ray)
                distances.append(np.array(hit.t))
                to_edge = side * (self.extent[int(side > 0), axis] - points[:, axis])
                backs += (side * np.array(hit.n)[axis] > 0) & (distances[-1] < to_edge - 1e-3)
        width = np.minimum(distances[0] + distances[1], distances[2] + distances[3])
        return ((backs < 2) | (width > FURNITURE_WIDTH)) & (np.min(distances, axis=0) > CLEARANCE)


def open_scene(source: Room | Path, version: str = "") -> Scene:
    """The scene, loaded once in each process for each ``version`` of its file."""
    with _LOCK:
        return _cached(source, version)


@functools.lru_cache(maxsize=4)
def _cached(source: Room | Path, version: str) -> Scene:
    return Scene(source)


def _import_sionna() -> ModuleType:
    """On a GPU if there is one, unless ``DEVICE`` or an earlier ``mitsuba.set_variant`` says otherwise."""
    drjit = require("drjit", "sionna")
    if (device := os.environ.get(DEVICE, "").lower()) not in ("", "cpu", "gpu"):
        raise SimoptError(f"{DEVICE} is {device!r}. Set it to cpu or gpu, or unset it to use a GPU if there is one.")
    backends = getattr(drjit, "JitBackend", None)
    gpus = [name for name in GPU_BACKENDS if hasattr(backends, name) and drjit.has_backend(getattr(backends, name))]
    if device == "cpu" or not (gpus or device):
        gpus = []
        _check_llvm(drjit)
    mitsuba = require("mitsuba", "sionna")
    mitsuba.set_log_level(mitsuba.LogLevel.Error)  # it prints warnings on standard output
    for gpu in gpus:
        if mitsuba.variant() is None:
            with contextlib.suppress(ImportError):  # a driver that is too old, or a build without that backend
                mitsuba.set_variant(f"{gpu.lower()}_{VARIANT}")
    if mitsuba.variant() is None and device == "gpu":
        raise SimoptError(f"{DEVICE} is gpu, but Sionna found none that it can use. Check the driver, or unset it.")
    if (variant := mitsuba.variant() or f"llvm_{VARIANT}").startswith("llvm"):
        _check_llvm(drjit)
        mitsuba.set_variant(variant)
    drjit.set_thread_count(1)  # reruns on a CPU are then identical; workers use the other cores
    return require("sionna.rt", "sionna")


def _check_llvm(drjit: ModuleType) -> None:
    """With an old LLVM, Sionna imports well and aborts the process at its first solve."""
    major = drjit.detail.llvm_version()[0]
    if major < LLVM:
        raise SimoptError(
            f"Sionna RT needs LLVM {LLVM} or later, but found {f'LLVM {major}' if major > 0 else 'none'}. "
            f"On Debian or Ubuntu, run: sudo apt-get install libllvm{LLVM}\n"
            "Elsewhere, install LLVM and set DRJIT_LIBLLVM_PATH to its shared library."
        )


def write_scene(room: Room, folder: Path) -> Path:
    """Write ``room`` as a Sionna scene file, with a mesh for each material, and return the file."""
    meshes: dict[Material, list[Face]] = {}
    for face in room.faces():
        meshes.setdefault(face.material, []).append(face)
    parts = []
    for index, (material, faces) in enumerate(meshes.items()):
        (folder / f"mesh{index}.obj").write_text("".join(_quad(face, 4 * i) for i, face in enumerate(faces)))
        parts.append(
            f'<bsdf type="itu-radio-material" id="material{index}">'
            f'<string name="type" value="{material.name}"/>'
            f'<float name="thickness" value="{material.thickness}"/></bsdf>\n'
            f'<shape type="obj" id="mesh{index}"><string name="filename" value="mesh{index}.obj"/>'
            f'<boolean name="face_normals" value="true"/><ref id="material{index}" name="bsdf"/></shape>\n'
        )
    path = folder / "room.xml"
    path.write_text(f'<scene version="2.1.0">\n{"".join(parts)}</scene>\n', encoding="utf-8")
    return path


def _quad(face: Face, before: int) -> str:
    """Two OBJ triangles, anticlockwise from the face's front, that follow ``before`` vertices."""
    corners = np.array([face.low, face.low, face.high, face.low], dtype=np.float64)
    for corner, axis in ((1, (face.axis + 1) % 3), (3, (face.axis + 2) % 3)):
        corners[corner, axis] = face.high[axis]
    vertices = "".join(f"v {x} {y} {z}\n" for x, y, z in corners[:: face.side].tolist())
    a, b, c, d = range(before + 1, before + 5)
    return f"{vertices}f {a} {b} {c}\nf {a} {c} {d}\n"
