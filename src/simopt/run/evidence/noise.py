"""What a run has seen of its simulator's noise."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from simopt.problem import Array
from simopt.run.evidence.digest import Digest, differ
from simopt.run.evidence.intervals import Tails

RECENT = 400
"""Evaluations that are kept for judging the noise near a design."""
OUTLYING = 10.0
"""A sample this many median absolute deviations from its fellows is a rare event."""
NEIGHBOURS = 6
FEWEST_FOR_SIGN = 30
"""If this many samples all have one sign, the loss is taken to have it always."""


class Noise:
    """Takes the digest of every working evaluation of the real simulator.

    Attributes:
        seen: Whether two samples of one design have ever differed.
        repeats: Samples beyond the first at a design that agreed with it, until ``seen``.
        independent: Those among them that had random numbers of their own.
        surprise: The first value and the later one, of the design that first failed to repeat.
        varying_constraints: The indices of those that have differed between two samples of one design.
    """

    def __init__(self) -> None:
        self.seen = False
        self.repeats = self.independent = 0
        self.surprise: tuple[float, float] | None = None
        self.varying_constraints: set[int] = set()
        self._first: dict[bytes, Digest] = {}
        self._recent: deque[Digest] = deque(maxlen=RECENT)
        self._varied: Digest | None = None
        self._seeds: set[int] = set()
        self._samples, self._least, self._greatest, self._binary = 0, math.inf, -math.inf, True

    @property
    def absent(self) -> bool:
        """Whether designs have been repeated, and have always given the same."""
        return self.independent > 0 and not self.seen

    def add(self, digest: Digest, key: bytes) -> None:
        """``key`` names the design."""
        self._recent.append(digest)
        self._samples += digest.count
        self._least, self._greatest = min(self._least, digest.least), max(self._greatest, digest.greatest)
        self._binary &= {abs(digest.least), abs(digest.median), abs(digest.greatest)} <= {0.0, 0.5, 1.0}
        if differ(digest.least, digest.greatest):
            self._varied = digest
        first = self._first.setdefault(key, digest)
        if len(digest.constraints):
            differing = (digest.constraint_squares > 0) | (digest.constraints != first.constraints)
            self.varying_constraints.update(np.flatnonzero(differing).tolist())
        if self.seen:
            return
        changed = differ(first.value, digest.value) or any(map(differ, first.constraints, digest.constraints))
        if digest.varies or changed:
            other = max(digest.least, digest.greatest, key=lambda value: abs(value - first.median))
            self.seen, self.surprise = True, (first.median, other)
            return
        repeats = digest.count - (first is digest or first.seed == digest.seed)
        self.repeats += repeats
        if repeats and digest.seed not in self._seeds:
            self._seeds.add(digest.seed)
            self.independent += repeats

    def _near(self, design: Array) -> list[Digest]:
        """The nearer half of the recent evaluations."""
        distances = np.linalg.norm(np.array([digest.design for digest in self._recent]) - design, axis=1)
        limit = np.median(distances)
        return [digest for digest, distance in zip(self._recent, distances, strict=True) if distance <= limit]

    def variances(self, design: Array) -> tuple[Array, int]:
        """Of one sample of the loss and of each constraint, pooled near ``design``, with their degrees of freedom.

        Evaluations of one design on different seeds count too, so single runs that were repeated are enough.
        """
        near = self._near(design)
        if reported := [digest.reported for digest in near if digest.reported is not None and digest.reported.any()]:
            return np.mean(reported, axis=0), RECENT
        for digests in (near, self._recent):
            squares, freedom = _pooled(digests)
            if freedom and (squares.any() or digests is self._recent):
                return squares / freedom, freedom
        return np.zeros(1 + len(self._recent[-1].constraints)), 0

    def tails(self, design: Array, usual: float) -> Tails:
        """What is known of the tails near ``design``, whose samples have the median ``usual``."""
        near = self._near(design)
        ample = [digest for digest in near if digest.count > 2 and digest.squares > 0]
        count, squares = sum(d.count for d in ample), sum(d.squares for d in ample)
        with np.errstate(all="ignore"):
            skewness = float(np.float64(sum(d.cubes for d in ample)) * count**0.5 / np.float64(squares) ** 1.5)
        jumps = [0.0, *_jumps_within(ample), *(_jumps_between(near) if self.seen else ())]
        if len(jumps) == 1 and not ample:
            jumps += self._jumps_elsewhere(usual)
        signed = self._samples >= FEWEST_FOR_SIGN and differ(self._least, self._greatest)
        return Tails(
            skewness if abs(skewness) * math.sqrt(count / 6) > 3 else 0.0,
            math.sqrt(squares / max(count, 1)),
            -min(jumps),
            max(jumps),
            1 / sum(digest.count for digest in near),
            0.0 if signed and self._least >= 0 else -math.inf,
            0.0 if signed and self._greatest <= 0 else math.inf,
        )

    def _jumps_elsewhere(self, usual: float) -> list[float]:
        """No sample nearby has varied. Those that did before, or the other value of a yes-or-no loss, give a size."""
        if self._binary and self._samples > 1 and abs(usual) in (0, 1) and (self.seen or not self._greatest):
            return [(-1.0 if self._least < 0 else 1.0) * (1 - 2 * abs(usual))]
        if (varied := self._varied) is None:
            return [self.surprise[1] - self.surprise[0]] if self.surprise else []
        size = varied.greatest - varied.least
        rises, falls = varied.median < varied.greatest, varied.median > varied.least
        return [size] if usual <= self._least else [-size] if usual >= self._greatest else [size * rises, -size * falls]


def _pooled(digests: Sequence[Digest]) -> tuple[Array, int]:
    """Sums of squares about each design's mean, for the loss and the constraints, and their degrees of freedom."""
    groups: dict[bytes, dict[int, Digest]] = {}
    for digest in digests:
        groups.setdefault(digest.design.tobytes(), {})[digest.seed] = digest
    squares, freedom = np.zeros(1 + len(digests[0].constraints)), 0
    for group in groups.values():
        counts = np.array([digest.count for digest in group.values()])
        if counts.sum() > 1:
            means = np.array([[digest.value, *digest.constraints] for digest in group.values()])
            means -= means[0]
            squares += counts @ (means - counts @ means / counts.sum()) ** 2
            squares += np.sum([[digest.squares, *digest.constraint_squares] for digest in group.values()], axis=0)
            freedom += int(counts.sum()) - 1
    return squares, freedom


def _jumps_within(digests: Sequence[Digest]) -> list[float]:
    """Samples far from the others of their own evaluation."""
    typical = float(np.median([digest.spread for digest in digests])) if digests else 0.0
    return [
        jump
        for digest in digests
        for jump in (digest.least - digest.median, digest.greatest - digest.median)
        if abs(jump) > OUTLYING * max(digest.spread, typical)
    ]


def _jumps_between(digests: Sequence[Digest]) -> list[float]:
    """Values from a sample or two that lie far from those of all their nearest neighbours."""
    if len(digests) <= NEIGHBOURS:
        return []
    designs, values = np.array([d.design for d in digests]), np.array([d.value for d in digests])
    typical, jumps = np.median(np.abs(values - np.median(values))), []
    for digest in digests:
        if digest.count <= 2:
            nearest = values[np.argsort(np.linalg.norm(designs - digest.design, axis=1))[: NEIGHBOURS + 1]]
            middle = np.median(nearest)
            if abs(digest.value - middle) > OUTLYING**2 * max(np.median(np.abs(nearest - middle)), typical):
                jumps.append(float(digest.value - middle) * digest.count)
    return jumps
