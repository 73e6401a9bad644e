"""``study``: one of the measurements in docs/results.md."""

from pathlib import Path

from simopt.benchmark.runner import Runner
from simopt.benchmark.studies import STUDIES, run_study
from simopt.cli.options import Parser, positive


def main(command: str, arguments: list[str]) -> int:
    parser = Parser(command, "Measure and print a part of docs/results.md. Most take many minutes.")
    parser.add_argument("name", help="; ".join(f"{name}: {line}" for name, (_, line) in STUDIES.items()))
    parser.add_argument("--out", type=Path, default=Path("runs/studies"), metavar="DIR", help="keeps finished work")
    parser.add_argument("--workers", type=positive, metavar="N", help="processes that share the work")
    options = parser.parse_args(arguments)
    print(run_study(options.name, Runner(options.out, options.workers)))
    return 0
