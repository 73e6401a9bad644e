"""Episodes of the papers' searches, with their ensembles fitted and differentiated in single tensor operations.

Each episode takes the same steps as it would alone.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from simopt.methods.surrogate.local_model import fit_together, predict_together
from simopt.methods.surrogate.papers import BoxSearch
from simopt.policy.episode import Episode, begin_steps, end_steps
from simopt.policy.gate import LearnedGate


def end_steps_together(episodes: Sequence[Episode], threads: int = 1, run: Callable[..., Iterable[Any]] = map) -> None:
    """``end_steps``, with the searches' arithmetic done for all of them first. ``run`` maps over the threads."""
    searches = [(e, e.search, e.untold) for e in episodes if isinstance(e.search, BoxSearch)]
    for _, search, evaluations in searches:
        if evaluations:
            search.take(evaluations)
    fit_together([search.model for _, search, _ in searches], threads, run)
    predict_together(
        (search.model, design)
        for _, search, evaluations in searches
        for design in (search.stepper.wanted(search.design) if evaluations else [search.design])
    )
    end_steps(episodes)
    # A learned gate observes σ at the new design, and a free step needs the gradient there.
    going = [search for episode, search, _ in searches if episode.ending is None]
    predict_together((search.model, search.design) for search in going if isinstance(search.gate, LearnedGate))


def run_together(episodes: Sequence[Episode]) -> None:
    """Play episodes to their ends. One that has called waits until half of them have, to share the fit."""
    while playing := [episode for episode in episodes if episode.ending is None]:
        begin_steps(playing)
        free = [episode for episode in playing if not episode.untold]
        end_steps_together(free if 2 * len(free) > len(playing) else playing)
