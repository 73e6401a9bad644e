"""Saving a problem's own pictures of a finished run."""

import numpy as np

from simopt.problem import Problem
from simopt.simulation.ledger import Ledger

FOLDER = "pictures"


def save_pictures(problem: Problem, ledger: Ledger) -> None:
    """Write ``pictures/N.png`` into the run folder, and their titles into the ledger."""
    if problem.pictures is None or ledger.folder is None:
        return
    path = np.array([problem.space.start, *(summary["recommended"] for summary in ledger.summaries())])
    figures = problem.pictures(path)
    (ledger.folder / FOLDER).mkdir(exist_ok=True)
    for number, figure in enumerate(figures.values()):
        figure.savefig(ledger.folder / FOLDER / f"{number}.png", dpi=110)
    ledger.put(pictures=list(figures))
