"""The ``simulator`` of a problem file, and its cheaper ``fidelities``."""

import hashlib
import math
import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from simopt.errors import OutputError, SimoptError
from simopt.files.text import read_text
from simopt.problem import Array, Simulator, Space
from simopt.problem.arrays import as_array
from simopt.problem_file.functions import Function
from simopt.problem_file.section import Section
from simopt.simulation.command import Command

KEYS = ("command", "function", "templates", "output_file", "timeout", "outputs")
MAX_TEMPLATE_BYTES = 10_000_000
_SHELL = {"|", "||", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>"}


def read_simulator(
    section: Section, space: Space, inputs: Sequence[str], outputs: Sequence[str], declared: Sequence[str]
) -> tuple[Simulator, dict[str, Any]]:
    """The simulator, and its definition without anything that depends on the machine."""
    if section.one_of("command", "function") == "function":
        section.refuse(["templates", "output_file"], "is for a command, not a function")
        with section.blame("function"):
            function = Function(section.text("function"), section.folder)
        simulator = _Columns(function, tuple(declared), tuple(outputs)) if declared or outputs[1:] else function
        return simulator, {"function": function.reference, "outputs": list(declared)}
    written, templates = _arguments(section), _templates(section)
    output_file = _inside(section, "output_file", section.text("output_file")) if "output_file" in section else None
    with section.blame("command"):
        rest = [_locate(argument, section.folder, [*templates, output_file]) for argument in written[1:]]
        arguments = [_program(written[0], section.folder), *rest]
    with section.blame():
        command = Command(arguments, space.names, inputs, outputs, templates, output_file, read_timeout(section))
    varying = [parameter.name for parameter in space.parameters if parameter.low < parameter.high]
    varying += () if "inputs" in command.used else inputs
    if unused := [name for name in varying if name not in command.used]:
        warnings.warn(
            f"{section.where()}: {', '.join(unused)} cannot reach the program. "
            f"Add {{{unused[0]}}} to the command or a template.",
            stacklevel=1,
        )
    hashes = {name: hashlib.sha256(text.encode()).hexdigest()[:12] for name, text in templates.items()}
    return command, {"command": written, "templates": hashes, "output_file": output_file}


def read_timeout(section: Section) -> float | None:
    timeout = section.number("timeout")
    if timeout is not None and timeout <= 0:
        raise section.fault(f"expected seconds above zero, got {timeout:g}. For no timeout, leave it out.", "timeout")
    return None if timeout == math.inf else timeout


@dataclass(frozen=True)
class _Columns:
    """Names the columns of a function that returns a plain array, so that they can be matched by name."""

    function: Function
    declared: tuple[str, ...]
    needed: tuple[str, ...]

    def __call__(self, psi: Array, x: Array, rng: np.random.Generator) -> Any:
        output = self.function(psi, x, rng)
        if isinstance(output, Mapping) or hasattr(output, "columns"):
            return output
        y, width = as_array(output, "The simulator's output", OutputError), len(self.declared)
        if y.ndim == 0 and not np.isfinite(y):
            return output if width == 1 else np.full((len(x), len(self.needed)), np.nan)
        if not width:
            raise OutputError(
                f"The simulator's output has no names: expected {list(self.needed)}, got an array of "
                f"shape {y.shape}. Return a dict, or list its columns as simulator: {{outputs: [...]}}."
            )
        if width == 1 and y.ndim < 2:
            return y
        if y.shape != (len(x), width) and (len(x) > 1 or y.shape != (width,)):
            raise OutputError(
                f"The simulator's output has the wrong shape: expected {(len(x), width)} for "
                f"{list(self.declared)}, got {y.shape}. Return a row for each row of x, or a dict of columns."
            )
        return dict(zip(self.declared, y.T, strict=True))


def _arguments(section: Section) -> list[str]:
    items = section["command"]
    if isinstance(items, str):
        try:
            items = shlex.split(items)
        except ValueError as error:
            raise section.fault(f"{error}. Write a list: [program, argument, ...].", "command") from None
    if not isinstance(items, list) or not items:
        raise section.fault(f"expected a list, [program, argument, ...], got {items!r:.80}.", "command")
    # YAML takes an unquoted {name} for a mapping.
    items = [f"{{{next(iter(i))}}}" if isinstance(i, dict) and list(i.values()) == [None] else i for i in items]
    for item in items:
        if not isinstance(item, str) or "\0" in item:
            raise section.fault(f"the argument {item!r:.80} is not text. Put it in quotes.", "command")
        if item in _SHELL:
            raise section.fault(f"{item!r} needs a shell, and none is used. Put the line in a script.", "command")
    return items


def _templates(section: Section) -> dict[str, str]:
    if isinstance(section.values.get("templates"), dict):
        named = section.section("templates")
        pairs = [(_inside(section, "templates", name), named.text(name)) for name in named.values]
    else:
        pairs = [(PurePath(source).name, source) for source in section.names("templates")]
    if len(dict(pairs)) < len(pairs):
        raise section.fault("two have the same file name. Write {name in the run: source}.", "templates")
    with section.blame("templates"):
        return {name: read_text(section.folder / source, MAX_TEMPLATE_BYTES) for name, source in pairs}


def _inside(section: Section, key: str, name: str) -> str:
    path = PurePath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise section.fault(f"{name} is not a file in the run's scratch folder. Give a plain file name.", key)
    return path.as_posix()


def _program(name: str, folder: Path) -> str:
    if name == "python":
        return sys.executable
    local, has_folder = folder / os.path.expanduser(name), bool(os.path.dirname(name))  # noqa: PTH111, PTH120
    if found := shutil.which(local) or (None if has_folder else shutil.which(name)):
        return str(Path(found).absolute())
    if name == "python3":
        return sys.executable
    if os.path.isfile(local):  # noqa: PTH113
        raise SimoptError(f"{local} is not executable. Run chmod +x on it, or put its interpreter before it.")
    searched = "" if has_folder else f", and no {name} on the PATH"
    remedy = "Make each argument an item of the list." if " " in name else "Build it, or correct its path."
    raise SimoptError(f"There is no program {local}{searched}. {remedy}")


def _locate(argument: str, folder: Path, own: Collection[str | None]) -> str:
    """``path`` or ``option=path`` made absolute, if it exists from ``folder`` and is not the run's ``own``.

    A folder counts only if written with a slash, so that a word such as ``fast`` stays a word.
    """
    option, equals, value = argument.partition("=")
    for prefix, path in (("", argument), (option + equals, value)):
        exists = os.path.exists if "/" in path else os.path.isfile
        if path and PurePath(path).as_posix() not in own and exists(folder / path):
            return prefix + str(folder / path) + ("/" if path.endswith("/") and path != "/" else "")
    if argument.endswith(".py") and PurePath(argument).as_posix() not in own and not set(argument) & set(" {="):
        raise SimoptError(f"There is no script {folder / argument}. Correct its path.")
    return argument
