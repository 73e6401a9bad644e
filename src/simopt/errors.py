"""The errors that a user can mend. Each message names the cause and the remedy."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class SimoptError(Exception):
    """Base of every error that a user can mend; the command line prints these without a traceback."""


class OutputError(SimoptError):
    """The simulator ran, but its output is not of the form that the problem describes."""


def warn(message: str) -> None:
    """Tell the user of something that was mended or left out on their behalf."""
    warnings.warn(message, stacklevel=2)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """A list that, after the block, holds the text of each ``UserWarning`` raised in it. They are still shown."""
    noted: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield noted
    finally:
        for warning in {str(warning.message): warning for warning in caught}.values():
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
            if issubclass(warning.category, UserWarning):
                noted.append(str(warning.message))


def unknown(kind: str, name: object, known: Iterable[str]) -> SimoptError:
    """The error for a name that is not among ``known``, with the nearest spelling."""
    names = list(known)
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return SimoptError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")


def require(module: str, extra: str) -> ModuleType:
    """Import a library that belongs to an optional extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SimoptError(
            f"This needs {module}, which did not import ({error}). "
            f'In the simopt checkout, run: pip install ".[{extra}]"'
        ) from error
