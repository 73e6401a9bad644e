"""An executable as a simulator."""

import math
import os
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from simopt.errors import OutputError, SimoptError
from simopt.files.tables import write_table
from simopt.files.text import read_text
from simopt.problem import Array
from simopt.simulation import placeholders
from simopt.simulation.execution import RunFailed
from simopt.simulation.printout import read_printout
from simopt.simulation.processes import Child, scratch_folder

MAX_OUTPUT_BYTES = 100_000_000
"""For each of standard output, standard error and the output file."""
RESERVED = ("samples", "seed", "output", "inputs")
_TAIL_BYTES = 2_000


@dataclass
class Command:
    """Runs a program, with no shell, in a new scratch folder and reads what it prints.

    Attributes:
        arguments: The program and its arguments. Placeholders are a parameter, ``{samples}``, ``{seed}``
            (1 to 2**31 - 1), ``{output}`` (a file to write instead), ``{inputs}`` (a CSV of ``x``)
            or an input, which makes it one run per sample.
        parameters: The names of ``psi``.
        inputs: The names of the columns of ``x``.
        outputs: The outputs to read; none for all.
        templates: Text with placeholders, by the name of the file that each run finds it in.
        output_file: A file of fixed name that the program writes instead of printing.
        timeout: Seconds after which the program and all that it started are killed.
    """

    arguments: Sequence[str]
    parameters: Sequence[str]
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    templates: Mapping[str, str] = field(default_factory=dict)
    output_file: str | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        own = [*self.parameters, *self.inputs]
        if clash := [name for name in own if name in RESERVED]:
            raise SimoptError(f"The name {clash[0]!r} belongs to one of simopt's placeholders. Rename yours.")
        self.used = set().union(
            *(placeholders.used(text, [*own, *RESERVED], "the command") for text in self.arguments),
            *(placeholders.used(text, [*own, *RESERVED], f"the template {n}") for n, text in self.templates.items()),
        )
        if "inputs" in self.used and not self.inputs:
            raise SimoptError("The command uses {inputs}, but the problem has none. Add inputs, or use {samples}.")
        self.batch = bool(self.used & {"samples", "inputs"}) and not self.used & set(self.inputs)

    def __call__(self, psi: Array, x: Array, rng: np.random.Generator) -> Any:
        if len(x) != 1 and not self.batch:
            raise OutputError(f"The command gives one sample per run: expected 1 input, got {len(x)}.")
        with scratch_folder() as scratch:
            folder = scratch / "run"
            result = folder / (self.output_file or "simopt-output.csv")
            if not self.output_file and "output" not in self.used:
                result = scratch / "stdout"
            values: dict[str, float | str] = {
                **dict(zip(self.parameters, psi.tolist(), strict=True)),
                **dict(zip(self.inputs, x[0].tolist(), strict=True)),
                "samples": len(x),
                "seed": int(rng.integers(1, 2**31)),
                "output": self.output_file or result.name,
                "inputs": "simopt-inputs.csv",
            }
            self._prepare(folder, values, x)
            self._run([placeholders.fill(argument, values) for argument in self.arguments], scratch, result)
            return self._read(result, scratch, len(x))

    @property
    def _name(self) -> str:
        return Path(self.arguments[0]).name

    def _prepare(self, folder: Path, values: Mapping[str, float | str], x: Array) -> None:
        folder.mkdir()
        for name, text in self.templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(placeholders.fill(text, values), encoding="utf-8")
        if "inputs" in self.used:
            write_table(folder / str(values["inputs"]), self.inputs, x.tolist())

    def _run(self, arguments: list[str], scratch: Path, result: Path) -> None:
        stdout, stderr, folder = scratch / "stdout", scratch / "stderr", scratch / "run"
        with stdout.open("wb") as out, stderr.open("wb") as err:
            try:
                environment = os.environ | {"PWD": str(folder)}
                child = Child(arguments, folder, env=environment, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
            except OSError as error:
                raise RunFailed(
                    f"{arguments[0]} did not start: {error.strerror}. It must be built for the machine that "
                    "runs it, or be a script whose #! line names an installed interpreter."
                ) from None
        try:
            fault = self._watch(child, [stdout, stderr, result])
        finally:
            child.end()
        if fault or child.process.returncode:
            raise RunFailed(f"{self._name} {fault or child.fate}.{_last_words(scratch)}")

    def _watch(self, child: Child, files: list[Path]) -> str | None:
        """Wait for the program's end, or for a reason to end it."""
        deadline = time.monotonic() + (self.timeout or math.inf)
        while True:
            ended = child.ended.wait(min(0.05, max(deadline - time.monotonic(), 0)))
            if any(_size(file) > MAX_OUTPUT_BYTES for file in files):
                return f"wrote more than the limit of {MAX_OUTPUT_BYTES:,} bytes. Print less, or lower the chunk"
            if ended:
                return None
            if time.monotonic() >= deadline:
                return f"was ended at its timeout of {self.timeout:g} s"

    def _read(self, result: Path, scratch: Path, samples: int) -> Any:
        source = f"The output of {self._name}"
        if not result.is_file():
            raise OutputError(
                f"{self._name} exited with code 0: expected it to write {result.name} in its working folder, "
                f"got no such file.{_last_words(scratch)}"
            )
        try:
            text = read_text(result, MAX_OUTPUT_BYTES)
        except SimoptError:
            raise OutputError(f"{source} cannot be read: expected text, got binary data. Print text.") from None
        try:
            return read_printout(text, source, self.outputs, samples, self.batch)
        except OutputError as error:  # Fortran's STOP exits with code 0
            raise OutputError(f"{error}{_last_words(scratch, ('stderr',))}") from None


def _size(file: Path) -> int:
    try:
        return file.stat().st_size
    except OSError:
        return 0


def _last_words(scratch: Path, streams: Sequence[str] = ("stderr", "stdout")) -> str:
    for stream in streams:
        with (scratch / stream).open("rb") as file:
            file.seek(max(_size(scratch / stream) - _TAIL_BYTES, 0))
            if tail := file.read(_TAIL_BYTES).decode(errors="replace").strip():
                return f" Its standard {'error' if stream == 'stderr' else 'output'} ends with:\n{tail}"
    return ""
