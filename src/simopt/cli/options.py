"""What the commands' parsers share."""

import argparse
import textwrap
from typing import NoReturn

from simopt.errors import SimoptError


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str, example: str = "") -> None:
        super().__init__(
            prog=f"simopt {command}",
            description=textwrap.fill(description, 78),
            epilog=f"example:\n  {example}" if example else None,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    def error(self, message: str) -> NoReturn:
        raise SimoptError(f"{message}. `{self.prog} --help` lists the options.")

    def add_problem_options(self) -> None:
        group = self.add_argument_group("built-in problems")
        group.add_argument("--engine", help="sionna or geant4, in place of the built-in model")
        group.add_argument("--scene", help="a Sionna scene file, for the wireless problems")
        group.add_argument("--spectrum", help="flat, physical or a table of muons, for muon_shield")
        group.add_argument("--dimension", type=count, help="the number of parameters of the sphere problems")

    def add_budget(self) -> None:
        group = self.add_argument_group("hard limits, the final check included")
        group.add_argument(
            "--budget.samples",
            dest="samples",
            type=count,
            metavar="N",
            help="simulated samples; for most programs, their runs",
        )
        group.add_argument(
            "--budget.designs",
            dest="designs",
            type=count,
            metavar="N",
            help="distinct designs; set it if each is costly to set up",
        )


def problem_options(options: argparse.Namespace) -> dict[str, object]:
    return {name: getattr(options, name) for name in ("engine", "scene", "spectrum", "dimension")}


def count(text: str) -> int:
    """A whole number, which may be written as 1e4."""
    try:
        number = float(text)
    except ValueError:
        number = 0.5
    if not number.is_integer() or number < 0:
        raise argparse.ArgumentTypeError(f"expected a whole number such as 200 or 1e4, got {text!r}")
    return int(text) if text.isdecimal() else int(number)


def positive(text: str) -> int:
    if (number := count(text)) < 1:
        raise argparse.ArgumentTypeError(f"expected at least 1, got {text!r}")
    return number
