"""The ``simulator`` of a problem file, and its cheaper ``fidelities``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simopt.errors import OutputError
from simopt.problem import Array, Simulator, Space
from simopt.problem_file import commands
from simopt.problem_file.commands import read_max_seed, read_timeout, whole_placeholders
from simopt.problem_file.functions import Function
from simopt.problem_file.locators import output_names, read_locators, series_names
from simopt.problem_file.section import Section
from simopt.simulation.numbers import Numbers, by_name
from simopt.simulation.records import Estimate

__all__ = [
    "KEYS",
    "VERBATIM",
    "output_names",
    "read_max_seed",
    "read_simulator",
    "read_timeout",
    "series_names",
    "whole_placeholders",
]

KEYS = ("command", "function", "timeout", "outputs", "max_seed", *commands.KEYS)
VERBATIM = ("command", "outputs", "environment.*", "templates", "copy")
"""The keys whose values are text, even if they look like numbers."""


def read_simulator(
    section: Section,
    space: Space,
    inputs: Sequence[str],
    outputs: Sequence[str],
    declared: Sequence[str],
    optional: Sequence[str] = (),
) -> tuple[Simulator, dict[str, Any]]:
    """The simulator, and its definition without anything that depends on the machine.

    A command must give ``outputs``, and gives those of ``optional`` that its program prints.
    """
    if section.one_of("command", "function") == "command":
        return commands.read_command(section, space, inputs, outputs, optional)
    section.refuse(commands.KEYS, "is for a command, not a function")
    if read_locators(section):
        raise section.fault("a function returns its outputs, so list only their names.", "outputs")
    with section.blame("function"):
        function = Function(section.text("function"), section.folder)
    simulator = _Columns(function, tuple(declared), tuple(outputs)) if declared or outputs[1:] else function
    return simulator, {"function": function.reference, "outputs": list(declared)}


@dataclass(frozen=True)
class _Columns:
    """Names the columns of a function that returns a plain array, so that they can be matched by name."""

    function: Function
    declared: tuple[str, ...]
    needed: tuple[str, ...]

    def __call__(self, psi: Array, x: Array, rng: np.random.Generator) -> Any:
        output = self.function(psi, x, rng)
        if by_name(output) is not None or (y := Numbers.of(output, "The simulator's output")).gave_up:
            return output
        shape, width = y.values.shape, len(self.declared)
        if not width:
            raise OutputError(
                f"The simulator's output has no names: expected {list(self.needed)}, got an array of "
                f"shape {shape}. Return a dict, or list its columns as simulator: {{outputs: [...]}}."
            )
        if width == 1:
            return {self.declared[0]: output}
        if shape not in ((len(x), width), (1, width)) and (len(x) > 1 or shape != (width,)):
            raise OutputError(
                f"The simulator's output has the wrong shape: expected {(len(x), width)} for "
                f"{list(self.declared)}, got {shape}. Return a row for each row of x, or a dict of columns."
            )
        columns = y.values.T if y.errors is None else map(Estimate, y.values.T, y.errors.T)
        return dict(zip(self.declared, columns, strict=True))
