"""A search that starts from a family surrogate, and passes on to ``auto`` what that cannot finish."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.methods.auto.hindsight import Experience
from simopt.methods.auto.inputs import stratified
from simopt.methods.auto.schedule import MOST_PARAMETERS
from simopt.methods.auto.search import Auto, choose_search
from simopt.methods.search import Guidance, Search
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request
from simopt.transfer import fitness, gate
from simopt.transfer.calibration import Z_95
from simopt.transfer.landscape import Forecast, Landscape
from simopt.transfer.matching import Mismatch
from simopt.transfer.model import FamilyModel
from simopt.transfer.optima import descend, ranking
from simopt.transfer.refinement import CHECK_SHARE, Refinement, Setting
from simopt.transfer.residuals import Measurement, noise_covariances

SMALL = 2
"""A budget of up to this many times the planned one is spent on the refinement alone."""
AMPLE = 0.5
"""With this share of an ordinary run's budget, ``auto`` also searches the whole box. That tests the surrogate far from
its optimum, and finds a valley that has opened since the training."""
EXACT_DESIGNS = 2
"""Without noise, the refinement ends after this many times d + 1 designs."""
MOST_MEASURED = 300
GROWTH = 1.2
"""Once ``auto`` has taken over, the belief is renewed whenever the samples have grown by this factor."""
CLEARLY = 0.5
"""The standard deviations by which the refinement's best design must then beat ``auto``'s, to be the answer."""
MOST_FAILING = 0.5
SOURCES = {"checkpoint": "The checkpoint's surrogate", "prior": "The surrogate of the earlier runs"}


def guided_search(
    problem: Problem,
    rng: np.random.Generator,
    model: FamilyModel,
    choose: gate.Choose | None = None,
    prior: Sequence[Experience] = (),
    source: str = "checkpoint",
) -> Search:
    """``choose`` is a trained gate. ``prior`` places ``auto`` if the surrogate turns out not to fit."""
    try:
        landscape = Landscape(model, problem, rng)
    except Mismatch as reason:
        raise SimoptError(f"{SOURCES[source]} cannot be used, because {reason}. Use the method auto.") from None
    return GuidedSearch(problem, rng, Setting.of(landscape, rng), choose, prior, source)


class GuidedSearch(Search):
    """A ``Refinement`` on the real simulator, and then ``auto`` if the surrogate does not fit or the budget is large.

    Under noise, ``auto``'s evaluations go on correcting the surrogate, and the better of the two answers is taken.
    """

    asynchronous = True

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        setting: Setting,
        choose: gate.Choose | None,
        prior: Sequence[Experience],
        source: str,
    ) -> None:
        super().__init__(problem, rng)
        self.setting, self.landscape, self.refinement = setting, setting.landscape, Refinement(setting)
        self.choose, self.prior, self.source = choose, prior, source
        self.doubts = fitness.doubts(self.landscape, setting.outlook.optima[0])
        self.auto: Search | None = None
        self._evaluations: list[Evaluation] = []
        self._measured: list[tuple[Measurement, Forecast]] = []
        self._spent = Allowance(0, 0)
        """By the refinement."""
        self._failing = self._samples = self._believed = 0
        self._stopped = self._noisy = self._repeated = self._ample = False
        self._losses: dict[bytes, tuple[int, float]] = {}
        """The seed and loss of the refinement's designs."""
        self._resumed: tuple[Sequence[Sequence[Evaluation]], Array] | None = None

    def ask(self, left: Allowance) -> list[Request] | None:
        if self.auto is None and ((requests := self._refine(left, 0)) or self._stopped):
            return requests
        return self._auto().ask(left)

    def ask_ahead(self, left: Allowance, pending: Sequence[Request], count: int) -> list[Request] | None:
        if self.auto is None and pending:
            return []
        if self.auto is None and ((requests := self._refine(left, count)) or self._stopped):
            return requests
        return self._auto().ask_ahead(left, pending, count)

    def _refine(self, left: Allowance, idle: int) -> list[Request] | None:
        """The refinement's next call, with designs for ``idle`` workers. None once it has ended."""
        refinement, spent = self.refinement, self._spent
        whole = Allowance(spent.samples + left.samples, spent.designs + min(left.designs, left.samples))
        refinement.check_samples = math.inf if self._exact else max(2.0, CHECK_SHARE * whole.samples)
        self._renew()
        usual = self.landscape.model.signature
        ample = min(whole.samples / usual.samples, whole.designs / usual.designs) >= AMPLE
        self._ample = ample and self.space.dimension <= MOST_PARAMETERS
        whole, small = self._share_of(whole)
        left = Allowance(max(0, whole.samples - spent.samples), max(0, whole.designs - spent.designs))
        usable = not refinement.calls or (refinement.feasible and not self.doubts)
        action = gate.rule(refinement) if self.choose is None else self.choose(gate.observe(refinement, whole, left))
        step, chosen = gate.step_of(action, whole, left) if usable else None, []
        if step is not None:
            if (count := min(idle, left.designs, left.samples)) > step.designs:
                step = step._replace(designs=count, samples=min(step.samples, left.samples // count))
            chosen = refinement.choose(step, again=step.samples > 1 and not self.problem.deterministic)
        self._stopped = usable and small and not chosen
        if step is None or not chosen:
            return None
        refinement.calls += 1
        inputs = self.problem.inputs
        x = stratified(inputs, step.samples, self.rng) if inputs.names else np.empty((step.samples, 0))
        seed = int(self.rng.integers(2**63))
        return [Request(self.space.snap(design), x, seed) for design in refinement.candidates.designs[chosen]]

    def _share_of(self, whole: Allowance) -> tuple[Allowance, bool]:
        """The part of the run's budget that the refinement may spend, and whether the run ends with it."""
        horizon = self.setting.horizon
        if self._exact:  # auto's interpolation then soon knows more than the surrogate
            designs = min(whole.designs, horizon.designs, EXACT_DESIGNS * (self.space.dimension + 1))
            return Allowance(designs * whole.per_design, designs), designs == whole.designs
        if whole.designs <= SMALL * horizon.designs:
            return whole, True
        small = whole.samples <= SMALL * horizon.samples
        return Allowance(whole.samples if small else horizon.designs * whole.per_design, horizon.designs), small

    @property
    def _exact(self) -> bool:
        """Whether the simulator is declared to be deterministic, or a repeated design has shown it to be."""
        declared = self.problem.deterministic
        return not self._noisy and (self._repeated if declared is None else declared)

    def _auto(self) -> Search:
        if self.auto is None:
            trusted = not self.doubts and self.refinement.feasible
            without = ("scales" if self._ample else "box",) if trusted else ()
            self.auto = auto = choose_search(self.problem, self.rng, () if trusted else self.prior, without)
            auto.learn(self._evaluations)
            if self._resumed is not None:
                auto.rebuild(*self._resumed)
            elif trusted and isinstance(auto, Auto):
                axes = self.setting.outlook.axes
                width = float(np.exp(np.linalg.slogdet(axes)[1] / len(axes)))
                auto.local.begin(self._best_simulated() if self._exact else self.refinement.design, width, axes / width)
            self._evaluations, self._resumed = [], None
        return self.auto

    def _best_simulated(self) -> Array:
        worked = [e for e in self._evaluations if not (e.failed or e.fidelity) and self.space.contains(e.design)]
        scores = np.array([np.r_[e.value, e.constraints.mean(axis=0)] for e in worked])
        return worked[ranking(scores)[0]].design if worked else self.refinement.design

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        if self.auto is None:
            self._evaluations += evaluations
            self._count(evaluations)
        else:
            self.auto.tell(evaluations)
        self._measure(evaluations)
        if self.auto is None or self._samples >= GROWTH * self._believed:
            self._renew()

    def _count(self, evaluations: Sequence[Evaluation]) -> None:
        samples = sum(len(e.losses) + e.failures for e in evaluations)
        self._spent = Allowance(self._spent.samples + samples, self._spent.designs + len(evaluations))

    def learn(self, evaluations: Sequence[Evaluation]) -> None:
        super().learn(evaluations)
        self._evaluations += evaluations
        inside = [e for e in evaluations if self.space.contains(e.design)]
        self._measure(sorted(inside, key=lambda e: np.nan_to_num(e.value, nan=np.inf))[:MOST_MEASURED])

    def overhear(self, evaluations: Sequence[Evaluation]) -> None:
        if self.auto is None:
            self._evaluations += evaluations
        else:
            self.auto.overhear(evaluations)
        self._measure(evaluations)

    def rebuild(self, calls: Sequence[Sequence[Evaluation]], recommended: Array) -> None:
        kept: list[Evaluation] = []
        for call in calls:
            self._count(call)
            self._measure(call)
            self.refinement.calls += 1
            kept += call if self._spent.designs <= SMALL * self.setting.horizon.designs else ()
        if len(kept) == self._spent.designs:
            self._evaluations += kept
        else:
            self._resumed = calls, recommended
            self._auto()
        self._renew()

    def _measure(self, evaluations: Sequence[Evaluation]) -> None:
        real = [e for e in evaluations if not e.fidelity and (e.failures or not e.failed)]
        if not real or (self.auto is not None and self.doubts):
            return
        seen = self.landscape.forecast(np.array([e.design for e in real]))
        for row, e in enumerate(real):
            self._samples += len(e.losses) + e.failures
            if e.failure_rate > max(MOST_FAILING, self.setting.most_failures):
                self.refinement.failed = [*self.refinement.failed[-MOST_MEASURED:], e.design]
                self._failing += self.auto is None and seen.failure[row] < MOST_FAILING / 2
            if not e.failed:
                self._noisy |= bool(np.ptp(e.losses)) or bool(self.problem.inputs.names)
                self._compare_with_earlier(e)
                self._measured.append((Measurement.of(self.landscape, e), seen[[row]]))
        if len(self._measured) > MOST_MEASURED:
            kept = np.argsort([-m.count for m, _ in self._measured], kind="stable")[:MOST_MEASURED]
            self._measured = [self._measured[row] for row in sorted(kept)]

    def _compare_with_earlier(self, evaluation: Evaluation) -> None:
        key, loss = evaluation.design.tobytes(), float(evaluation.losses[0])
        seed, earlier = self._losses.get(key, (evaluation.seed, loss))
        self._noisy |= loss != earlier
        self._repeated |= seed != evaluation.seed or len(evaluation.losses) > 1
        if self.auto is None:
            self._losses[key] = evaluation.seed, loss

    def _renew(self) -> None:
        """Bring the belief up to date, add its optimum to the candidates, and judge the surrogate."""
        refinement, landscape = self.refinement, self.landscape
        if self._believed == self._samples:
            return
        self._believed = self._samples
        if self._measured:
            measured, seen = [m for m, _ in self._measured], Forecast.joined([f for _, f in self._measured])
            noise = noise_covariances(measured, seen, self.setting.prior.errors[2], landscape.rare)
            refinement.believe(seen, np.array([m.mean for m in measured]), noise)
        if not self.doubts and refinement.unfit:
            self.doubts.append("the simulator's results differ from its predictions by far more than its usual error")
        if not self.doubts and self._failing > max(2, MOST_FAILING * self._spent.designs):
            self.doubts.append("the simulator fails at designs where it expects no failure")
        if not self.doubts:
            found = descend(self._scores, self.space, refinement.design, self.setting.outlook.box, self.rng)
            refinement.add(landscape.forecast(found[None]))

    def _scores(self, designs: Array) -> Array:
        return self.refinement.cautious(self.landscape.forecast(designs, full=False))

    def recommend(self) -> Array:
        own = self.refinement.design
        if self.auto is None:
            return own
        found = self.auto.recommend()
        if self.doubts or not (self._noisy and self.refinement.feasible):
            return found
        both = self.landscape.forecast(np.array([own, found]), full=False)
        scores, covariance = self.refinement.cautious(both), self.refinement.belief.covariances(both, both)[0]
        scores[0, 0] += CLEARLY * np.sqrt(max(np.trace(covariance) - 2 * covariance[0, 1], 0))
        return found if ranking(scores[::-1])[0] == 0 else own

    def satisfied(self) -> bool:
        return self._stopped and self.auto is None

    def diagnostics(self) -> dict[str, float]:
        own = {"surrogate_error": float(self.refinement.belief.factors[0, 0]), "promise": self.refinement.promise}
        return own | ({} if self.auto is None else self.auto.diagnostics())

    def guidance(self, answer: Array) -> Guidance:
        best, subject = self.setting.outlook.optima[0], SOURCES[self.source]
        at, sign = self.landscape.forecast(np.array([best, answer])), self.problem.objective.sign
        values, reach = sign * at.mean[:, 0], Z_95 * self.setting.error(at)[:, 0]
        first, last = np.column_stack([values, values - reach, values + reach]).tolist()
        facts: dict[str, Any] = {
            "source": self.source,
            "trusted": not self.doubts,
            "params": self.space.named(self.space.to_psi(best)),
            "value": first[0],
            "interval": first[1:],
            "at_answer": last,
            "designs": self._spent.designs,
            "gate": "rule" if self.choose is None else "actor",
        }
        if self.doubts:
            warning = (
                f"{subject} does not fit this problem: {'; '.join(self.doubts):.600}. The run fell back on `auto`, so "
                "it needs the budget of a run without it. If the problem has changed for good, train again."
            )
            return Guidance(facts, "", (warning,))
        sentence = (
            f"{subject} chose where to begin, and predicted {first[0]:.6g} there and {last[0]:.6g} at the answer. It "
            f"guided {self._spent.designs} designs{'' if self.auto is None else ', and `auto` went on from there'}."
        )
        samples, designs = ((SMALL + 1) * size for size in (self.setting.horizon.samples, self.setting.horizon.designs))
        advice = (
            "The search stopped early, because more samples promised too little gain on the surrogate's best design. "
            f"To search further afield, run it again on the same run folder with at least {samples:,} samples and "
            f"{designs:,} designs."
        )
        return Guidance(facts, sentence, advice=advice * self.satisfied())
