"""The runs' folders that a problem file's ``keep`` saves.

A command saves them itself, on whichever worker it runs, as ``kept/design-…/seed-…`` in the run folder, and those of
failed runs under ``kept/failed``. It cannot know which design is best, so for ``keep: best`` it saves all, and the
run prunes them.
"""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from simopt.problem import Array, Problem, Simulator
from simopt.simulation.command import Command
from simopt.simulation.workspace import design_name


def keeping(problem: Problem, run_dir: Path) -> Problem:
    """``problem``, with its commands saving into ``run_dir`` what they are to keep."""

    def saving(simulator: Simulator, folder: Path) -> Simulator:
        return replace(simulator, kept_in=folder) if isinstance(simulator, Command) and simulator.keep else simulator

    if not any(command.keep for command in _commands(problem)):
        return problem
    kept = run_dir.absolute() / "kept"
    fidelities = (
        replace(fidelity, simulator=saving(fidelity.simulator, kept / f"fidelity-{number}"))
        for number, fidelity in enumerate(problem.fidelities, 1)
    )
    return replace(problem, simulator=saving(problem.simulator, kept), fidelities=tuple(fidelities))


def prune(problem: Problem, designs: Iterable[Array]) -> None:
    """Under ``keep: best``, delete the saved runs at all but these values of ``psi``. Failed runs stay."""
    for command in _commands(problem):
        if command.kept_in and "best" in command.keep and "all" not in command.keep:
            designs = list(designs)
            spared = set(map(design_name, designs))
            for folder in command.kept_in.glob("design-*"):
                if folder.name not in spared:
                    shutil.rmtree(folder, ignore_errors=True)


def kept_folder(problem: Problem, psi: Array) -> Path | None:
    """Where the real simulator's runs at ``psi`` are, if any were kept."""
    command = problem.simulator
    if isinstance(command, Command) and command.kept_in and (folder := command.kept_in / design_name(psi)).is_dir():
        return folder
    return None


def _commands(problem: Problem) -> Iterator[Command]:
    simulators = map(problem.simulator_at, range(len(problem.fidelities) + 1))
    return (simulator for simulator in simulators if isinstance(simulator, Command))
