"""The errors that a user can mend. Each message names the cause and the remedy."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class SimoptError(Exception):
    """Base of every error that a user can mend; the command line prints these without a traceback."""


class OutputError(SimoptError):
    """The simulator ran, but its output is not of the form that the problem describes."""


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
