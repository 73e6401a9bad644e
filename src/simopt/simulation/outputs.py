"""The one place where a simulator's output is checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from simopt.errors import OutputError
from simopt.problem import Array
from simopt.problem.calibration import UNNAMED, group_series
from simopt.problem.expression import Expression
from simopt.simulation.numbers import Numbers, by_name, stack
from simopt.simulation.records import Estimate, Outcome, propagate

MAX_OUTPUTS = 1_000
"""Of those that the problem does not name: more are likely to be samples along the wrong axis."""

_Rows = tuple[Numbers, tuple[str, ...], bool]
"""A run's ``y`` with its errors, the names of its columns, and whether the simulator gives one sample per run."""


@dataclass(frozen=True)
class Failure:
    """A run that gave no output: it raised, crashed or ran out of time."""

    message: str
    malformed: bool = False
    """A command printed something unreadable. That is a mistake in the set-up until some run has worked."""


class _WrongLength(OutputError):
    """A series is too short or too long. Once some run has worked, that means a run that ended early."""


class Layout:
    """The form of one simulator's output, learned from the first run that returns any.

    Columns named ``cases[0]``, ``cases[1]`` and so on are filled from a series called ``cases``. A column in
    ``derived`` is computed, unless the simulator gives an output of that very name; the outputs that it is computed
    from are kept too, after the problem's own columns.
    """

    def __init__(
        self,
        names: tuple[str, ...] | None,
        derived: Mapping[str, Expression] | None = None,
        grids: Mapping[str, tuple[int, ...]] | None = None,
    ) -> None:
        self.names, self.derived, self.grids = names, derived or {}, grids or {}
        self.single: bool | None = None
        """Whether it gives one sample per run; None while unknown."""
        self.named: bool | None = None
        """Whether a program prints the name of its output, or else a lone number; None while unknown."""

    def learn(self, outcome: Outcome) -> None:
        if self.named is None:
            self.named = outcome.named
        if self.single is None and outcome.y.size:
            self.names, self.single = outcome.names, outcome.single
        elif outcome.single:  # for one sample, an array of one row looked like a batch
            self.single = True

    def accept(self, output: Any, samples: int, seconds: float = 0.0, psi: Array | None = None) -> Outcome:
        """The outcome of a run of ``samples`` samples at ``psi`` that gave ``output``.

        A simulator that gives one row however many are asked for has run one sample, and the outcome has only that.

        Raises:
            OutputError: The output has the wrong shape, or lacks a column.
        """
        named = getattr(output, "named", None) if isinstance(output, Mapping) else None
        if named is False and self.named:  # the program does print the name, so this run lacks the output
            output = Failure(output.doubt)
        elif named and self.named is False:  # everything so far was a stray number
            raise OutputError(output.doubt)
        try:
            found = output if isinstance(output, Failure) else self._read(output, samples, psi)
        except _WrongLength as error:
            found = Failure(str(error), malformed=True)
        if isinstance(found, Failure):
            if found.malformed and self.single is None:
                raise OutputError(found.message)
            return Outcome(np.empty((samples, 0)), error=found.message, seconds=seconds)
        (y, errors), names, single = found
        finite, error_text = np.isfinite(y), None
        if not finite.all():
            which = f", in {names[int(finite.all(axis=0).argmin())]}" if len(names) > 1 else ""
            bad = int((~finite.all(axis=1)).sum())
            error_text = f"The simulator returned NaN or infinity for {bad} of {len(y)} samples{which}."
        return Outcome(y, names, single, error_text, seconds, named, None if errors is None else errors.tolist())

    def _read(self, output: Any, samples: int, psi: Array | None) -> _Rows | Failure:
        if output is None:
            return Failure("The simulator returned None. That marks a failed run; otherwise, return the result.")
        if (given := by_name(output)) is None:
            what, grid = "The simulator's output", next(iter(self.grids.values())) if len(self.grids) == 1 else None
            numbers = Numbers.of(output, what).flattened(grid, what)
            if numbers.gave_up:
                return _gave_up(samples)
            label = len(self.names or ()) == 1 and not any(e.parameters for e in self.derived.values())
            if label or not self.derived:  # a lone output without a name is the objective, whatever that is called
                return self._plain(numbers, samples)
            needed = list(self._lengths({}, self.derived))
            if len(needed) > 1:
                raise OutputError(f"The simulator's output has no names: expected {needed!s:.300}. Return a dict.")
            given = dict.fromkeys(needed, output)
        return self._named(given, samples, psi, getattr(output, "others", None) if isinstance(output, dict) else None)

    def _lengths(self, given: Mapping[str, Any], computed: Mapping[str, Expression]) -> dict[str, int]:
        """The outputs to read, each with its length if it is a series, or else 0."""
        lengths = {n: length for n, length in _groups(self.names or tuple(given), tuple(given)) if n not in computed}
        return lengths | {name: 0 for formula in computed.values() for name in formula.outputs if name not in lengths}

    def _named(self, given: dict[str, Any], samples: int, psi: Array | None, others: str | None) -> _Rows | Failure:
        """``others`` says what else a program printed. Unlike a function, it may omit an output in some runs."""
        folded = {name.casefold(): part for name, part in given.items()}
        # Letter case tells a parameter T from an output t.
        computed = {n: e for n, e in self.derived.items() if n not in given}
        computed = {n: e for n, e in computed.items() if e.parameters or n.casefold() not in folded}
        lengths = self._lengths(given, computed)
        unnamed = lengths.get(UNNAMED) if len(lengths) == 1 and UNNAMED not in folded else None
        if unnamed and len(given) in (1, unnamed):
            folded[UNNAMED] = next(iter(given.values())) if len(given) == 1 else _as_series(given)
        if not (lengths or computed) or any(name.casefold() not in folded for name in lengths):
            lacking = _lacking(list(lengths), list(given), computed)
            if others is None:
                raise OutputError(lacking)
            return Failure(f"{lacking} {others}".strip(), malformed=True)
        parts = {n: Numbers.of(given.get(n, folded[n.casefold()]), f"Output {n!r}") for n in lengths}
        parts = {name: part.flattened(self.grids.get(name), f"Output {name!r}") for name, part in parts.items()}
        if parts and all(part.gave_up for part in parts.values()):
            return _gave_up(samples)
        rows, single = _count_rows(parts, lengths, samples)
        blocks = {name: _block(name, part, rows, lengths[name]) for name, part in parts.items()}
        for name, formula in computed.items():
            assert psi is not None
            blocks[name] = _compute(formula, psi, blocks, rows)
        names = self.names or tuple(given)
        if self.single is None:
            names = (*names, *(name for name, length in lengths.items() if not length and name not in names))
        return stack([blocks[name] for name, _ in _groups(names, tuple(given))], np.hstack), names, single

    def _plain(self, numbers: Numbers, samples: int) -> _Rows:
        shape, names = numbers.values.shape, self.names
        if names and samples == 1 and numbers.values.size == len(names) > 1 and shape[0] > 1:
            return numbers.apply(lambda array: array.reshape(1, -1)), names, True
        rows, width, *more = (*shape, 1, 1)[: max(2, len(shape))]
        fits = rows == samples or (rows == 1 and shape)
        if more or not fits or not width or (names and width != len(names)):
            if names and len(names) > 1 == samples and names[0].endswith("[0]"):
                raise _WrongLength(_wrong_length("The simulator's output", len(names), shape))
            expected = f"({samples}, {len(names)}) for {list(names)!s:.200}" if names else f"({samples}, m)"
            if not names or len(names) == 1:
                expected = f"({samples},) or {expected}"
            raise OutputError(
                f"The simulator's output has the wrong shape: expected {expected}, got {shape}. "
                "Return a row for each row of x, or a single number from every run. "
                "For several numbers from one run, return a dict, or name them in `outputs`."
            )
        if width > MAX_OUTPUTS and not names:
            raise OutputError(f"The simulator gave {width:,} outputs; the limit is {MAX_OUTPUTS:,}. Return fewer.")
        names = names or tuple(f"y{index}" for index in range(width))
        return numbers.apply(lambda array: array.reshape(rows, width)), names, not shape or rows < samples


@lru_cache(maxsize=16)
def _groups(names: tuple[str, ...], given: tuple[str, ...]) -> tuple[tuple[str, int], ...]:
    return tuple(group_series(names, given))


def _gave_up(samples: int) -> Failure:
    return Failure(f"The simulator returned NaN or infinity for {samples} of {samples} samples.")


def _as_series(given: Mapping[str, Any]) -> Any:
    """Named outputs side by side, for a calibration that names none."""
    parts = [Numbers.of(part, f"Output {name!r}") for name, part in given.items()]
    if len({part.values.shape for part in parts}) > 1:
        raise OutputError(f"The outputs {list(given)!s:.300} differ in shape. Give `observed` as a dict, by name.")
    values, errors = stack(parts, lambda arrays: np.stack(arrays, axis=-1))
    return values if errors is None else Estimate(values, errors)


def _count_rows(parts: Mapping[str, Numbers], lengths: Mapping[str, int], samples: int) -> tuple[int, bool]:
    """The samples that the outputs hold, and whether that shows a simulator which gives one per run."""
    if any(part.values.size != (lengths[name] or 1) and not part.gave_up for name, part in parts.items()):
        return samples, False
    if samples == 1:
        batch = (part.values.ndim > bool(lengths[n]) and len(part.values) == 1 for n, part in parts.items())
        return 1, not any(batch)
    if parts and not any(part.values.ndim for part in parts.values()):
        raise _wrong_shape(next(iter(parts)), (samples,), ())
    return 1, True


def _block(name: str, part: Numbers, rows: int, length: int) -> Numbers:
    """One output as (rows, its columns). One number stands for all the samples."""
    shape, width = part.values.shape, length or 1
    if part.gave_up or part.values.size == width == 1:
        return part.apply(lambda array: np.full((rows, width), array.item()))
    if part.values.size == rows * width and (rows == 1 or shape[0] == rows):
        return part.apply(lambda array: array.reshape(rows, width))
    if length and rows == 1:
        raise _WrongLength(_wrong_length(f"Output {name!r}", length, shape))
    raise _wrong_shape(name, (rows, length) if length else (rows,), shape)


def _wrong_shape(name: str, expected: tuple[int, ...], shape: tuple[int, ...]) -> OutputError:
    return OutputError(f"Output {name!r} must hold a number per sample: expected shape {expected}, got {shape}.")


def _compute(formula: Expression, psi: Array, blocks: Mapping[str, Numbers], rows: int) -> Numbers:
    def column(y: Array) -> Array:
        return np.broadcast_to(formula(psi, dict(zip(formula.outputs, y.T, strict=True))), rows)

    y, errors = stack([Numbers(np.empty((rows, 0))), *(blocks[name] for name in formula.outputs)], np.hstack)
    return Numbers(column(y)[:, None], None if errors is None else propagate(column, y, errors)[:, None])


def _wrong_length(what: str, length: int, shape: tuple[int, ...]) -> str:
    return f"{what} must hold {length:,} numbers, one for each observed value, but has shape {shape}."


def _lacking(needed: list[str], given: list[str], computed: Mapping[str, Expression]) -> str:
    remedy = "Use the same names in the simulator and the problem."
    if needed == [UNNAMED]:
        remedy += " To calibrate some of the outputs, give `observed` as a dict, by name."
    if texts := [name for name, formula in computed.items() if formula.outputs]:
        remedy += f" As no output is called {texts[0]!r}, that was read as an expression."
    return (
        f"The simulator's output lacks a column: expected {needed or 'at least one'!s:.500}, "
        f"got {given!s:.500}. {remedy}"
    )
