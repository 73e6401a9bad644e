"""Spending a fit's samples: on a view of the whole space, then where optima are likely and the ensemble is unsure."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from simopt.errors import SimoptError
from simopt.methods.auto.search import choose_search
from simopt.problem import Allowance, Array, Family, Inputs, Problem
from simopt.simulation.call import Call
from simopt.simulation.records import Request
from simopt.transfer.calibration import Accuracy, calibrate
from simopt.transfer.journal import Journal
from simopt.transfer.landscape import Landscape
from simopt.transfer.model import FamilyModel
from simopt.transfer.optima import distinct, scatter
from simopt.transfer.outlook import look_ahead
from simopt.transfer.runs import StoredSamples, fit_stored
from simopt.transfer.samples import Samples
from simopt.transfer.settings import FamilySettings
from simopt.transfer.signature import Signature, run_size

ROUNDS = 5
OPENING, HELD_OUT = 0.14, 0.06
"""Shares of the samples: for designs all over the space, and for members that the surrogate is not trained on."""
SEARCH_SHARES = ((8, 40), (0.15, 0.6))
"""By the number of parameters, the share for one run of ``auto`` on all members at once. Where random designs say
little, that run finds the good region."""
SEARCH_RUNS = 8
"""That run has up to this many times the designs of an ordinary one. It gains more from steps than from precision."""
UNSURE = 0.15
"""The share of a round's designs that go where the ensemble's lower confidence bound is best."""
RADII = (0.1, 3.0)
"""Of the others from an optimum, in its outlook's axes."""
MEMBERS, WITH_CONDITIONS, HELD_OUT_MEMBERS = 20, 160, 6
"""Conditions give each member an objective of its own, so more members are needed."""
OPTIMA, FEWEST_AT_OPTIMUM = (12, 32), 4
"""The members that a round visits, without conditions and with them, and the designs that each gets at least."""
DESIGNS_PER_PARAMETER, FEWEST_DESIGNS = 60, 300
"""A small budget is spread over at least this many designs, with fewer samples at each."""
COMMON, TESTED_TOGETHER = 8, 4
"""Designs near an optimum that share their random numbers, in training and in a test."""
INPUTS = 256
FIRST_STEPS, LAST_STEPS = 0.2, 0.35
"""The shares of the optimiser's steps that come before the first round, and after the last."""
LATER_PACE = 0.6
LAST_TEST = 0.4
"""The share of the held-out samples that test the finished surrogate."""
STEPS_PER_DESIGN = 8
"""More optimiser steps than this would only fit the noise."""
MOST_DESIGNS = 50_000
"""Where each sample is a run of its own, each gets a design of its own, up to this many."""
FILL_PARAMETERS = 10
"""With more parameters, or an open side, the opening stays nearer to the start."""
TRIAL_DESIGNS = 16
"""The first call is this small, so that a simulator that always fails is noticed at once."""

Part = tuple[int, Array, int]
"""A member, designs (n, d) in its coordinates, and the samples at each. They share their random numbers."""


class Members:
    """A family's members by number. Those from ``trained`` on are held out."""

    def __init__(self, family: Family, seed: int) -> None:
        self.family, self.seed = family, seed
        self.trained = WITH_CONDITIONS if family.conditions else MEMBERS
        self._drawn: dict[int, Problem] = {}

    def __getitem__(self, number: int) -> Problem:
        if number not in self._drawn:  # above 2**32, so that no benchmark's seed is among them
            self._drawn[number] = self.family.member(
                int(np.random.default_rng([self.seed, 7, number]).integers(2**32, 2**62))
            )
        return self._drawn[number]


class Acquisition:
    """Trains a surrogate in rounds on at most ``budget`` new samples, beside those ``stored`` by earlier runs.

    In each round every network of the ensemble proposes the optima of some members (Thompson sampling), and designs
    are simulated around those. Every decision follows from the seed and the journal, so a resumed fit makes the same.
    """

    def __init__(
        self,
        members: Members,
        journal: Journal,
        budget: int,
        build: Callable[[Signature, FamilySettings, int], FamilyModel],
        settings: FamilySettings,
        stored: StoredSamples | None = None,
    ) -> None:
        self.members, self.journal, self.budget, self.build, self.settings = members, journal, budget, build, settings
        self.seed, self.rng = members.seed, np.random.default_rng([members.seed, 5])
        self.outputs = stored and stored.outputs
        self.conditions = tuple(dict.fromkeys([*members.family.conditions, *(stored.conditions if stored else ())]))
        self.parts, self.held_out = [stored.samples] if stored else [], list[Samples]()
        self.stored = int(stored.samples.tried.sum()) if stored else 0
        self.model: FamilyModel | None = None
        self.hurry = False
        """Set it to skip the rounds that are left."""
        first = members[0]
        samples, designs = run_size(first)
        spread = budget // max(FEWEST_DESIGNS, DESIGNS_PER_PARAMETER * first.space.dimension)
        self.each = 1 if first.deterministic and not first.inputs.names else max(1, min(samples // designs, spread))

    @property
    def left(self) -> int:
        return max(0, self.budget - self.journal.spent)

    def rounds(self) -> Iterator[Accuracy | None]:
        """Yields after each fit of the surrogate, with its accuracy on held-out members so far."""
        if not self.budget:
            yield fit_stored(self._built(), self.parts[0], self._steps)
            return
        fresh = self.budget**2 / (self.budget + self.stored)  # stored runs have already found the good region
        self._open(round(OPENING * fresh))
        self._search(round(float(np.interp(self.members[0].space.dimension, *SEARCH_SHARES)) * fresh))
        self._fit(FIRST_STEPS, 1.0)
        for number in range(ROUNDS):
            share, final = self.left // (ROUNDS - number), number == ROUNDS - 1
            tested = round(HELD_OUT * self.budget * (LAST_TEST if final else (1 - LAST_TEST) / (ROUNDS - 1)))
            if not (hurried := self.hurry):
                self._focus(max(0, share - tested), number)
            self._fit(LAST_STEPS if final or hurried else (1 - FIRST_STEPS - LAST_STEPS) / (ROUNDS - 1), LATER_PACE)
            yield self._test(0 if hurried else self.left if final else tested, number)
            if hurried:
                return

    @property
    def _steps(self) -> int:
        designs = self.budget // self.each + len(self.parts[0]) * bool(self.stored)
        return min(self.settings.steps, STEPS_PER_DESIGN * designs)

    def _built(self) -> FamilyModel:
        if self.model is None:
            outputs = self.outputs or self.journal.loop.layouts[0].names or ()
            signature = Signature.of(self.members[0], self.conditions, outputs).trained_on(self.budget + self.stored)
            self.model = self.build(signature, self.settings, self.seed)
        return self.model

    def _fit(self, share: float, pace: float) -> None:
        self.parts = [Samples.joined(self.parts)]
        self._built().fit(self.parts[0], max(1, round(share * self._steps)), pace)

    def _open(self, samples: int) -> None:
        """The start, then designs all over the space. The first sample shows whether each costs a whole run."""
        space = self.members[0].space
        calls = self._simulate([(0, np.zeros((1, space.dimension)), 1)])
        if self.journal.loop.layouts[0].single is not False:
            self.each = 1 + self.budget // MOST_DESIGNS
        count = max(samples // self.each, TRIAL_DESIGNS * (not self.stored), 1)
        designs = space.sample(count, self.rng)
        if space.dimension > FILL_PARAMETERS or not np.isfinite([space.low, space.high]).all():
            designs = np.where(space.categorical, designs, designs * self.rng.uniform(0.05, 0.6, (len(designs), 1)))
        parts = [(row % self.members.trained, design[None], self.each) for row, design in enumerate(designs)]
        calls += self._simulate(parts[:TRIAL_DESIGNS])
        if all(e.failed for call in calls for e in call.evaluations()):
            raise SimoptError(
                f"All {self.journal.spent} samples failed, so the fit stopped early. Fix the simulator and fit again. "
                f"The first error:\n{calls[0].first_error or 'The loss or a constraint is not finite.'}"
            )
        self._simulate(parts[TRIAL_DESIGNS:])

    def _search(self, samples: int) -> None:
        """One run of ``auto`` on the first member's conditions, with the inputs of many members mixed."""
        first, whole = self.members[0], self.journal.problem.space
        mixed = replace(
            first, inputs=_mixture([self.members[number].inputs for number in range(MEMBERS)]), fidelities=()
        )
        search = choose_search(replace(mixed, parallel=None), np.random.default_rng([self.seed, 6]))
        end, designs = self.journal.spent + samples, min(samples // self.each, SEARCH_RUNS * run_size(first)[1])
        while designs > 0 and not self.hurry and (left := min(end - self.journal.spent, self.left)) > 0:
            if (asked := search.ask(Allowance(left, designs))) is None or sum(len(r.x) for r in asked) > left:
                return
            if asked:
                sent = [replace(r, design=whole.to_design(first.space.to_psi(r.design))) for r in asked]
                calls = self._keep(self.journal.simulate(sent, [0] * len(sent)))
                if [r.seed for call in calls for r in call.requests] != [r.seed for r in asked]:
                    return
            found = calls[0].evaluations() if asked else []
            search.tell([replace(e, design=r.design) for e, r in zip(found, asked, strict=True)])
            designs -= len(asked)

    def _focus(self, samples: int, number: int) -> None:
        designs, parts = samples // self.each, []
        count = min(-(-designs // FEWEST_AT_OPTIMUM), OPTIMA[bool(self.members.family.conditions)])
        for place, share in enumerate(np.array_split(np.arange(designs), count) if count else ()):
            member = (number * count + place) % self.members.trained
            landscape = self._landscape(member)
            unsure = self.rng.binomial(len(share), UNSURE)
            near = self._around_optimum(landscape, len(share) - unsure, place % self.settings.members)
            parts += self._grouped(member, near) + self._grouped(member, self._optimistic(landscape, unsure), 1)
        self._simulate(parts)

    def _landscape(self, member: int) -> Landscape:
        assert self.model is not None
        return Landscape(self.model, self.members[member], self.rng, INPUTS, own_scores=True)

    def _around_optimum(self, landscape: Landscape, count: int, network: int | None) -> Array:
        outlook = look_ahead(landscape, self.rng, 2, network)
        radii = np.exp(self.rng.uniform(np.log(RADII[0]), np.log(RADII[1]), count))
        radii[:1] = 0
        return scatter(landscape.space, outlook.optima[0], outlook.axes, radii, self.rng)

    def _optimistic(self, landscape: Landscape, count: int) -> Array:
        space = landscape.space
        if not count:
            return np.empty((0, space.dimension))
        bases = landscape.anchors[self.rng.integers(len(landscape.anchors), size=20 * count + 100)]
        steps = self.rng.standard_normal(bases.shape) * self.rng.uniform(0.2, 2, (len(bases), 1))
        tried = space.round(bases + steps / np.sqrt(space.dimension))
        seen = landscape.forecast(tried, rough=True, full=False)
        bound = seen.mean - 3 * seen.spread
        order = np.lexsort((bound[:, 0], (bound[:, 1:] > landscape.slack[1:]).any(axis=1) | (seen.failure > 0.9)))
        chosen = np.r_[order[distinct(tried[order], count, 0.3)], order][:count]
        return tried[chosen]

    def _test(self, samples: int, number: int) -> Accuracy | None:
        """Simulate held-out members as a run would, and calibrate on the latest of those."""
        assert self.model is not None
        designs, parts = min(samples, self.left) // self.each, []
        count = min(-(-designs // TESTED_TOGETHER), HELD_OUT_MEMBERS if number == ROUNDS - 1 else HELD_OUT_MEMBERS // 2)
        for place, share in enumerate(np.array_split(np.arange(designs), count) if count else ()):
            member = self.members.trained + (place + number * HELD_OUT_MEMBERS * bool(self.members.family.conditions))
            near = self._around_optimum(self._landscape(member), len(share), None)
            parts += self._grouped(member, near, TESTED_TOGETHER)
        self._simulate(parts)
        return calibrate(self.model, Samples.joined(self.held_out)) if self.held_out else None

    def _grouped(self, member: int, designs: Array, size: int | None = None) -> list[Part]:
        """Designs of few samples get random numbers of their own, or a group's noise would pass for its level."""
        size = size or min(COMMON, self.each)
        return [(member, designs[first : first + size], self.each) for first in range(0, len(designs), size)]

    def _simulate(self, parts: Sequence[Part]) -> list[Call]:
        requests, members, left = [], [], self.left
        for member, designs, samples in parts:
            problem = self.members[member]
            for row, psi in enumerate(problem.space.to_psi(problem.space.snap(designs))):
                if not row:
                    x, seed = problem.inputs.draw(samples, self.rng), int(self.rng.integers(2**63))
                if (left := left - samples) >= 0:
                    requests.append(Request(self.journal.problem.space.to_design(psi), x, seed))
                    members.append(member)
        return self._keep(self.journal.simulate(requests, members)) if requests else []

    def _keep(self, calls: list[Call]) -> list[Call]:
        names = self.journal.loop.layouts[0].names or ()
        if self.outputs and names and tuple(self.outputs) != names:
            raise SimoptError(
                f"The stored runs have the outputs {self.outputs}, and the simulator gives {names}. Leave them out."
            )
        for call in calls if names else ():
            for request, evaluation, member in zip(call.requests, call.evaluations(), call.plan, strict=True):
                psi = self.journal.problem.space.to_psi(request.design)
                found = Samples.of(psi, evaluation, member, len(names), request.x)
                (self.held_out if member >= self.members.trained else self.parts).append(found)
        return calls


def _mixture(parts: Sequence[Inputs]) -> Inputs:
    if not parts[0].names:
        return parts[0]

    def draw(count: int, rng: np.random.Generator) -> Array:
        sizes = rng.multinomial(count, np.full(len(parts), 1 / len(parts)))
        return rng.permutation(
            np.vstack([part.draw(size, rng) for part, size in zip(parts, sizes, strict=True) if size])
        )

    return Inputs(parts[0].names, draw)
