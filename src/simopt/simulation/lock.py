"""One process at a time in a run folder."""

import os
import socket
import sqlite3
from pathlib import Path

from simopt.errors import SimoptError


class FolderLock:
    """An exclusive transaction on an empty database.

    The operating system ends it with the process, so a killed run leaves no stale lock, and unlike ``flock``
    it is not inherited by workers. It is apart from the ledger so that a running run can still be read.
    """

    def __init__(self, folder: Path) -> None:
        owner = folder / "owner.txt"
        self._database = sqlite3.connect(folder / "lock", timeout=0.2, isolation_level=None, check_same_thread=False)
        try:
            self._database.execute("PRAGMA journal_mode = OFF")
            self._database.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            self._database.close()
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            who = owner.read_text(errors="replace").strip() if owner.is_file() else "another process"
            raise SimoptError(
                f"The run folder {folder} is in use by {who}. Wait for that run, or choose another folder."
            ) from None
        owner.write_text(f"process {os.getpid()} on {socket.gethostname()}\n")

    def release(self) -> None:
        self._database.close()
