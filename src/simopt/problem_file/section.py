"""A mapping in a problem file that knows its place, so that every error can name it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from simopt.errors import SimoptError, unknown, warn
from simopt.files.numbers import parse_prefixed, prefix_advice
from simopt.files.text import FULL_WIDTH
from simopt.problem.arrays import as_count, as_number


class _Placed(SimoptError):
    """An error that already names its place."""


class Section:
    """``keys`` are the keys allowed, in lower case; without them the keys are the user's own names.

    Allowed keys match in any letter case, and one with no value counts as absent, with a warning.
    """

    def __init__(self, values: Any, file: Path, place: str = "", keys: Sequence[str] | None = None) -> None:
        self.file, self.place = file, place
        self.values: dict[str, Any] = {}
        if not isinstance(values, dict):
            choice = f", with keys from: {', '.join(keys)}" if keys else ""
            raise self.fault(f"expected `key: value` pairs{choice}. Got {values!r:.80}.")
        for written, value in values.items():
            key = written.strip().casefold() if keys else written.strip()
            if keys and key not in keys:
                if value is None and (key[:1].isdigit() or ":" in key):
                    raise self.fault(f"stray {written!r}. Write decimals with a point, and a space after a colon.")
                raise self.fault(str(unknown("key", written, keys)))
            if key in self.values or not key:
                raise self.fault(f"the key {written!r} is {'a duplicate' if key else 'empty'}. Remove or rename it.")
            if keys and (value is None or (isinstance(value, str) and not value.strip())):
                warn(f"{self.where(key)}: the key is empty, so it keeps its default.")
                value = None
            self.values[key] = value

    @property
    def folder(self) -> Path:
        """What relative paths start from."""
        return self.file.absolute().parent

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise self.fault(f"{key!r} is missing or empty. Give it a value.")
        return self.values[key]

    def fault(self, text: str, key: str = "") -> SimoptError:
        return _Placed(f"{self.where(key)}: {text}")

    def where(self, key: str = "") -> str:
        return f"{self.file}, in {self._below(key)}" if self._below(key) else str(self.file)

    def _below(self, key: str) -> str:
        return ".".join(filter(None, (self.place, key)))

    @contextmanager
    def blame(self, key: str = "") -> Iterator[None]:
        """Give this place to errors that have none."""
        try:
            yield
        except _Placed:
            raise
        except SimoptError as error:
            raise self.fault(str(error), key) from error.__cause__

    def section(self, key: str, keys: Sequence[str] | None = None) -> "Section":
        return Section(self[key], self.file, self._below(key), keys)

    def sections(self, key: str, keys: Sequence[str]) -> list["Section"]:
        """A list of mappings, counted from 1 in errors."""
        places = enumerate(self.listed(key), 1)
        return [Section(item, self.file, f"{self._below(key)}[{number}]", keys) for number, item in places]

    def listed(self, key: str) -> list[Any]:
        """A list, of which a single item may be written without the brackets."""
        value = self.values.get(key)
        return value if isinstance(value, list) else [] if value is None else [value]

    def one_of(self, *keys: str) -> str:
        given = [key for key in keys if key in self]
        if len(given) != 1:
            raise self.fault(f"give exactly one of {', '.join(keys)}. Got {' and '.join(given) or 'none'}.")
        return given[0]

    def refuse(self, keys: Sequence[str], reason: str) -> None:
        if given := [key for key in keys if key in self]:
            raise self.fault(f"{given[0]!r} {reason}. Remove it.")

    def number(self, key: str) -> float | None:
        with self.blame(key):
            return quantity(self[key], "The value") if key in self else None

    def count(self, key: str, default: int, least: int) -> int:
        with self.blame(key):
            return as_count(self.number(key), "The value", least) if key in self else default

    def text(self, key: str) -> str:
        if not isinstance(value := self[key], str) or not value.strip():
            raise self.fault(f"expected a name, got {value!r:.80}.", key)
        return value.strip()

    def inner_path(self, key: str, written: str | None = None) -> str:
        """A path inside a run's scratch folder: the key's value, or one that is ``written`` under it."""
        path = PurePath(written := written or self.text(key))
        if path.is_absolute() or ".." in path.parts or not path.parts:
            raise self.fault(f"{written} is not a file in the run's scratch folder. Give a plain file name.", key)
        return path.as_posix()

    def word(self, key: str, choices: Sequence[str]) -> str:
        """One of ``choices``; the first if the key is absent."""
        word = self.text(key).translate(FULL_WIDTH).casefold() if key in self else choices[0]
        if word not in choices:
            raise self.fault(str(unknown(key, word, choices)))
        return word

    def names(self, key: str) -> tuple[str, ...]:
        if not all(isinstance(name, str) and name.strip() for name in self.listed(key)):
            raise self.fault(f"expected a list of names, got {self[key]!r:.80}.", key)
        names = tuple(name.strip() for name in self.listed(key))
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise self.fault(f"{twice[0]!r} is given twice. Remove one.", key)
        return names


def quantity(value: Any, what: str) -> float:
    """A number, which may be written as ``10k`` or ``4.7n``. ``what`` names it in the error."""
    if isinstance(value, str):
        value = value.translate(FULL_WIDTH)
        if (number := parse_prefixed(value)) is not None:
            return number
        if advice := prefix_advice(value):
            raise SimoptError(advice)
    return as_number(value, what)


def spelt(name: str, known: Sequence[str]) -> str | None:
    """``name`` as ``known`` spells it. Letter case decides only between names that differ in nothing else."""
    return name if name in known else next((own for own in known if own.casefold() == name.casefold()), None)
