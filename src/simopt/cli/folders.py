"""``init``, ``report`` and ``export``: the commands that take a folder."""

import contextlib
import shlex
from pathlib import Path

from simopt.cli import COMMANDS
from simopt.cli.options import Parser


def main(command: str, arguments: list[str]) -> int:
    parser = Parser(command, COMMANDS[command][1][0].upper() + COMMANDS[command][1][1:] + ".")
    parser.add_argument("folder", type=Path, metavar="DIR" if command == "init" else "RUN_DIR")
    folder = parser.parse_args(arguments).folder
    print({"init": _init, "report": _report, "export": _export}[command](folder))
    return 0


def _init(folder: Path) -> str:
    from simopt.problem_file import write_starter

    path = write_starter(folder)
    return f"Wrote {path} and its simulator. Next:\n  simopt optimize --config {shlex.quote(str(path))}"


def _report(folder: Path) -> str:
    from simopt.report import write_report

    return f"Wrote {write_report(folder)}"


def _export(folder: Path) -> str:
    from simopt.run.tables import export_history
    from simopt.simulation.ledger import Ledger

    with contextlib.closing(Ledger(folder, write=False)) as ledger:
        export_history(ledger, folder / "history.csv")
    return f"Wrote {folder / 'history.csv'}"
