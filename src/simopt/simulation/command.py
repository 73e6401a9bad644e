"""An executable as a simulator."""

import math
import os
import re
import shlex
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from simopt.errors import OutputError, SimoptError, unknown
from simopt.files.tables import write_table
from simopt.problem import Array
from simopt.simulation import placeholders
from simopt.simulation.execution import SIGTERM_CODES, RunFailed, RunInterrupted
from simopt.simulation.extraction import Locator, extract
from simopt.simulation.processes import Child, scratch_folder
from simopt.simulation.records import Estimate
from simopt.simulation.workspace import STREAMS, Workspace, design_name, size

MAX_OUTPUT_BYTES = 100_000_000
"""For each of standard output, standard error and the files that are read."""
RESERVED = ("samples", "seed", "output", "inputs")
MAX_SEED = 2**31 - 1
_VARIABLE = re.compile(r"\$\{(\w+)\}")

Values = Mapping[str, float | str]


@dataclass
class Command:
    """Runs a program, with no shell, in a new scratch folder and reads what it prints.

    Attributes:
        arguments: The program and its arguments. Placeholders are a parameter, ``{samples}``, ``{seed}``
            (1 to ``max_seed``), ``{output}`` (a file to write instead), ``{inputs}`` (a CSV of ``x``)
            or an input, which makes it one run per sample.
        parameters: The names of ``psi``.
        inputs: The names of the columns of ``x``.
        outputs: The outputs to read; none for all.
        templates: Text with placeholders, by the name of the file that each run finds it in.
        output_file: A file of fixed name that the program writes instead of printing.
        timeout: Seconds after which the program and all that it started are killed.
        optional: Further outputs, which are read if the program prints them.
        locators: Where outputs are that are not simply printed under their names.
        categories: For each parameter that is a category, the texts that its index stands for.
        copies: The paths of files and folders, by their names in the run's folder.
        environment: Variables to set. Their values may have placeholders, and ``${NAME}`` for an inherited one.
        stdin: The file that is the program's standard input.
        max_seed: The largest seed that the program takes.
        keep: Whose folders to save in ``kept_in``: those of "failed" runs, of the "best" design, or "all".
        kept_in: Where to save them. See ``simopt.simulation.kept``.
    """

    arguments: Sequence[str]
    parameters: Sequence[str]
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    templates: Mapping[str, str] = field(default_factory=dict)
    output_file: str | None = None
    timeout: float | None = None
    optional: Sequence[str] = ()
    locators: Mapping[str, Locator] = field(default_factory=dict)
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)
    copies: Mapping[str, str] = field(default_factory=dict)
    environment: Mapping[str, str] = field(default_factory=dict)
    stdin: str | None = None
    max_seed: int = MAX_SEED
    keep: frozenset[str] = frozenset()
    kept_in: Path | None = None

    def __post_init__(self) -> None:
        if clash := [name for name in (*self.parameters, *self.inputs) if name in RESERVED]:
            raise SimoptError(f"The name {clash[0]!r} belongs to one of simopt's placeholders. Rename yours.")
        found = {pair for _, text in self.texts() for pair in placeholders.formats(text, self.names)}
        self.used = {name for name, _ in found}
        for name, form in sorted(found):
            if form[-1:] not in "s" and (name in self.categories or name in ("output", "inputs")):
                raise SimoptError(f"{{{name}:{form}}} asks for a number, but {name} is text. Write {{{name}}}.")
            if form.endswith("d") and "." in form:
                raise SimoptError(f"{{{name}:{form}}} gives a whole number decimals. Write {{{name}:d}}.")
        self._refuse_misspellings()
        if "inputs" in self.used and not self.inputs:
            raise SimoptError("The command uses {inputs}, but the problem has none. Add inputs, or use {samples}.")
        self.batch = bool(self.used & {"samples", "inputs"}) and not self.used & set(self.inputs)

    @property
    def names(self) -> list[str]:
        """Those that a placeholder may have."""
        return [*self.parameters, *self.inputs, *RESERVED]

    def texts(self) -> Iterator[tuple[str, str]]:
        """Each text that may have placeholders, after what messages call it."""
        yield from (("the command", argument) for argument in self.arguments)
        yield from ((f"the template {name}", text) for name, text in self.templates.items())
        yield from ((f"the variable {name}", text) for name, text in self.environment.items())

    def slips(self) -> Iterator[tuple[str, placeholders.Slip]]:
        """Braces that may have been meant as placeholders, each after its place."""
        for place, text in self.texts():
            for slip in placeholders.slips(text, self.names, self.used):
                yield f"{place}, line {slip.line}" if "\n" in text else place, slip

    def _refuse_misspellings(self) -> None:
        """A word in braces that is nearly a name which has no placeholder. Weaker signs are left to ``check``."""
        for place, slip in self.slips():
            if slip.name not in self.used and slip.written == f"{{{slip.word}}}":
                error = unknown("placeholder", slip.word, self.names)
                raise SimoptError(f"{place}: {error} For the text {slip.written}, write {{{slip.written}}}.")

    def __call__(self, psi: Array, x: Array, rng: np.random.Generator) -> Any:
        if len(x) != 1 and not self.batch:
            raise OutputError(f"The command gives one sample per run: expected 1 input, got {len(x)}.")
        values = self.values(psi, x, rng)
        with scratch_folder() as scratch:
            workspace = Workspace(scratch)
            try:
                self._prepare(workspace, values, x)
                self._run(workspace, values)
                output = self._read(workspace, values, len(x))
            except RunInterrupted:
                raise
            except (RunFailed, OutputError) as error:
                saved = self._save(workspace, psi, values, failed=True)
                raise type(error)(f"{error}\nIts folder is kept: {saved}" if saved else str(error)) from None
            self._save(workspace, psi, values, failed=not _finite(output))
            return output

    def values(self, psi: Array, x: Array, rng: np.random.Generator) -> Values:
        """What each placeholder of a run becomes."""
        named = dict(zip(self.parameters, psi.tolist(), strict=True))
        return {
            **named,
            **{name: texts[round(named[name])] for name, texts in self.categories.items()},
            **dict(zip(self.inputs, x[0].tolist(), strict=True)),
            "samples": len(x),
            # Folded, not drawn anew: the seeds that a program took stay the same when max_seed is added.
            "seed": 1 + (int(rng.integers(1, MAX_SEED + 1)) - 1) % self.max_seed,
            "output": self.output_file or "simopt-output.csv",
            "inputs": "simopt-inputs.csv",
        }

    def line(self, values: Values) -> str:
        """A run as a shell would start it, but for the inherited variables."""
        settings = [f"{name}={shlex.quote(placeholders.fill(text, values))}" for name, text in self.environment.items()]
        words = [shlex.quote(placeholders.fill(argument, values)) for argument in self.arguments]
        return " ".join([*settings, *words, *([f"< {shlex.quote(self.stdin)}"] if self.stdin else [])])

    @property
    def _name(self) -> str:
        return Path(self.arguments[0]).name

    def _prepare(self, workspace: Workspace, values: Values, x: Array) -> None:
        try:
            workspace.copy(self.copies)
            for name, text in self.templates.items():
                file = workspace.write(name, placeholders.fill(text, values))
                if text.startswith("#!"):
                    file.chmod(0o755)
        except OSError as error:
            raise RunFailed(
                f"The folder for {self._name} could not be filled: {error}. The files to copy must be at the same "
                "paths on every worker, and TMPDIR must have room for them."
            ) from None
        if "inputs" in self.used:
            write_table(workspace.folder / str(values["inputs"]), self.inputs, x.tolist())

    def _run(self, workspace: Workspace, values: Values) -> None:
        arguments = [placeholders.fill(argument, values) for argument in self.arguments]
        if not PurePath(arguments[0]).is_absolute() and (workspace.folder / arguments[0]).is_file():
            arguments[0] = str(workspace.folder / arguments[0])
        environment = os.environ | {"PWD": str(workspace.folder)}
        for name, text in self.environment.items():
            parts = _VARIABLE.split(text)  # so that neither kind of value is searched for the other
            parts[::2] = [placeholders.fill(part, values) for part in parts[::2]]
            parts[1::2] = [environment.get(part, "") for part in parts[1::2]]
            environment[name] = "".join(parts)
        with ExitStack() as stack:
            streams: dict[str, Any] = {n: stack.enter_context(workspace.stream(n).open("wb")) for n in STREAMS}
            try:
                given = self.stdin and stack.enter_context((workspace.folder / self.stdin).open("rb"))
                child = Child(
                    arguments, workspace.folder, env=environment, stdin=given or subprocess.DEVNULL, **streams
                )
            except OSError as error:
                raise RunFailed(
                    f"{arguments[0]} did not start: {error.strerror}. It must be built for the machine that "
                    "runs it, or be a script whose #! line names an installed interpreter."
                ) from None
        files = {self._file(locator.file, values) for locator in (Locator(), *self.locators.values())}
        try:
            fault = self._watch(child, [*map(workspace.stream, STREAMS), *(workspace.folder / file for file in files)])
        finally:
            child.end()
        if fault or child.process.returncode:
            cause = "" if fault else workspace.complaint()
            message = f"{self._name} {fault or child.fate}{f': {cause}' if cause else '.'}{workspace.ending(*STREAMS)}"
            raise (RunInterrupted if not fault and child.process.returncode in SIGTERM_CODES else RunFailed)(message)

    def _watch(self, child: Child, files: list[Path]) -> str | None:
        """Wait for the program's end, or for a reason to end it."""
        deadline = time.monotonic() + (self.timeout or math.inf)
        while True:
            ended = child.ended.wait(min(0.05, max(deadline - time.monotonic(), 0)))
            if any(size(file) > MAX_OUTPUT_BYTES for file in files):
                return f"wrote more than the limit of {MAX_OUTPUT_BYTES:,} bytes. Print less, or lower the chunk"
            if ended:
                return None
            if time.monotonic() >= deadline:
                return f"was ended at its timeout of {self.timeout:g} s"

    def _file(self, named: str | None, values: Values) -> str:
        """The file or the stream that a locator's file stands for."""
        if named is not None:
            return placeholders.fill(named, values)
        return str(values["output"]) if self.output_file or "output" in self.used else "stdout"

    def _read(self, workspace: Workspace, values: Values, samples: int) -> Any:
        opened: list[str] = []

        def open_file(named: str | None) -> tuple[str, str]:
            opened.append(file := self._file(named, values))
            return workspace.read(file, self._name, MAX_OUTPUT_BYTES)

        try:
            return extract(self.outputs, self.optional, self.locators, open_file, samples, self.batch)
        except SimoptError as error:  # Fortran's STOP exits with code 0, and so does ngspice after a failed .meas
            raise OutputError(
                f"{error}{workspace.ending(*(name for name in STREAMS if name not in opened[-1:]))}"
            ) from None

    def _save(self, workspace: Workspace, psi: Array, values: Values, failed: bool) -> Path | None:
        if self.kept_in is None or not self.keep & {"all", "failed" if failed else "best"}:
            return None
        home = (self.kept_in / "failed" if failed else self.kept_in) / design_name(psi)
        lines = [self.line(values), "", *(f"{name} = {values[name]}" for name in (*self.parameters, *self.inputs))]
        return workspace.save(home / f"seed-{values['seed']}", "\n".join(lines) + "\n")


def _finite(output: Any) -> bool:
    values = output.values() if isinstance(output, Mapping) else [output]
    return all(np.isfinite(value.mean if isinstance(value, Estimate) else value).all() for value in values)
