"""Keeping the copies of a simulator from drawing the same numbers from generators of its own.

Every worker's copy starts with such a generator in the same state. A copy's first run may use it to build something
that all copies must share, such as a random network, so nothing is touched before then. After the first run that
draws from a generator, that generator is moved to a stream of its own.
"""

import gc
import hashlib
import pickle
import random
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np


def find_generators() -> dict[int, Any]:
    """Every generator of NumPy, ``random`` and torch in this process, the global ones included, by ``id``."""
    objects = gc.get_objects()
    kinds: tuple[type, ...] = (np.random.BitGenerator, np.random.RandomState, random.Random)
    if (kind := getattr(sys.modules.get("torch"), "Generator", None)) is not None:
        kinds += (kind,)
        objects += gc.get_referents(*objects)  # the collector does not track them
    wanted = {t for t in set(map(type, objects)) if issubclass(t, kinds) and not issubclass(t, random.SystemRandom)}
    return {id(found): found for found in objects if type(found) in wanted}


class OwnGenerators:
    """The generators that one copy of a simulator may draw from.

    ``known`` are those that it cannot. If none are given, the process is the copy's own, and is searched again after
    the first run for generators that this made.
    """

    def __init__(self, known: dict[int, Any] | None = None) -> None:
        self._all = find_generators()
        self._unused = {key: found for key, found in self._all.items() if key not in (known or ())}
        self._search_again = known is None
        self._before: dict[int, bytes] = {}

    def begin_run(self) -> None:
        self._before = {key: _digest(generator) for key, generator in self._unused.items()}

    def end_run(self, branch: str | None) -> tuple[bytes, ...]:
        """Name the streams that this run was the first to draw from, and leave them for those of ``branch``."""
        drawn = {key: before for key, before in self._before.items() if _digest(self._unused[key]) != before}
        generators = [self._unused.pop(key) for key in drawn]
        streams = list(drawn.values())
        if self._search_again:
            # This run may have drawn from them. They stay as they are until a run is seen to, since one that is only
            # ever copied, to replay a fixed scenario, must remain the same on every worker.
            made = {key: found for key, found in find_generators().items() if key not in self._all}
            self._unused |= made
            streams += [b"made" + _digest(generator) for generator in made.values()]
        self._search_again, self._all = False, {}
        if branch is not None:
            _branch(generators, branch)
        return tuple(streams)


def _digest(generator: Any) -> bytes:
    if isinstance(generator, np.random.BitGenerator):
        state: Any = generator.state
    elif isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
    elif isinstance(generator, random.Random):
        state = generator.getstate()
    else:
        state = generator.get_state().numpy().tobytes()
    return hashlib.blake2b(pickle.dumps(state), digest_size=16).digest()


def _branch(generators: Iterable[Any], branch: str) -> None:
    """Each new seed also follows from the old state, so a generator that was unpredictable stays so."""
    for generator in generators:
        seed = int.from_bytes(hashlib.blake2b(branch.encode(), key=_digest(generator), digest_size=8).digest())
        if isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(seed).state
        elif isinstance(generator, np.random.RandomState):  # its bit generator is found too; this is its spare normal
            generator.set_state({**generator.get_state(legacy=False), "has_gauss": 0})
        elif isinstance(generator, random.Random):
            generator.seed(seed)
        else:
            generator.manual_seed(seed)
