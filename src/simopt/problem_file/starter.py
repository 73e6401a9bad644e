"""What ``simopt init`` writes."""

import os
from pathlib import Path

from simopt.errors import SimoptError

_FILES = Path(__file__).with_name("starter_files")
_NAMES = ("problem.yaml", "simulator.py")


def write_starter(folder: str | os.PathLike[str]) -> Path:
    """Write a working problem file and its simulator into ``folder``, and return the problem file's path."""
    target = Path(folder)
    try:
        if taken := [target / name for name in _NAMES if os.path.lexists(target / name)]:
            raise SimoptError(f"{taken[0]} exists already, so nothing was written. Choose another folder.")
        target.mkdir(parents=True, exist_ok=True)
        for name in _NAMES:
            with (target / name).open("xb") as file:
                file.write((_FILES / name).read_bytes())
    except OSError as error:
        raise SimoptError(f"Cannot write into {target}: {error.strerror}. Choose another folder.") from error
    return target / _NAMES[0]
