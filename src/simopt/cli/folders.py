"""``init``, ``report`` and ``export``: the commands that take a folder."""

import contextlib
import shlex
from pathlib import Path

from simopt.cli.options import Parser


def main(command: str, arguments: list[str]) -> int:
    print({"init": _init, "report": _report, "export": _export}[command](arguments))
    return 0


def _init(arguments: list[str]) -> str:
    from simopt.problem_file import write_starter

    parser = Parser("init", "Write a working problem file and a small simulator to edit.", "simopt init demo")
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write; nothing in it is overwritten")
    path = write_starter(parser.parse_args(arguments).folder)
    return f"Wrote {path} and its simulator. Next:\n  simopt optimize --config {shlex.quote(str(path))}"


def _report(arguments: list[str]) -> str:
    parser = Parser(
        "report", "Draw what a run found, or compare runs, as one web page.", "simopt report runs/first runs/second"
    )
    parser.add_argument(
        "folders", type=Path, nargs="+", metavar="RUN_DIR", help="a run's folder, or several to compare"
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="where to write, in place of RUN_DIR/report.html or comparison.html"
    )
    options = parser.parse_args(arguments)
    from simopt.report import write_report

    return f"Wrote {write_report(*options.folders, out=options.out)}"


def _export(arguments: list[str]) -> str:
    parser = Parser("export", "Write every sample of a run as RUN_DIR/history.csv.", "simopt export runs/demo")
    parser.add_argument("folder", type=Path, metavar="RUN_DIR", help="the folder of a finished or unfinished run")
    folder = parser.parse_args(arguments).folder
    from simopt.run.tables import export_history
    from simopt.simulation.ledger import Ledger

    with contextlib.closing(Ledger(folder, write=False)) as ledger:
        export_history(ledger, folder / "history.csv")
    return f"Wrote {folder / 'history.csv'}"
