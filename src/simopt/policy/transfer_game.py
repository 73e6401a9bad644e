"""An episode whose simulator is the family surrogate, with errors drawn in. It costs no simulation."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from simopt.policy.game import Result, Summary
from simopt.problem import Allowance, Array
from simopt.transfer import gate
from simopt.transfer.belief import FACTORS, LOG_ODDS
from simopt.transfer.refinement import CHECK_SHARE, Refinement, Setting
from simopt.transfer.residuals import predicted_noise

FLOOR = 2e-4
"""A gap below this share of the opening one is no better."""
SOLVED = 5e-3
INFEASIBLE = 0.1
"""The gap that a design which breaks a constraint counts as."""
PRICE = 0.1
"""Of the whole budget, in decades of the gap."""
BUDGETS = (0.5, 2.0)
"""The range of an episode's samples, and of its designs, over those that a refinement is planned for."""
WORLD_ODDS = softmax(0.7 * LOG_ODDS - 0.3 * np.maximum(np.log2(FACTORS) - 3, 0))
"""How often the errors are each of ``FACTORS`` times the calibrated ones: large more often than a run expects."""
TILT, MOST_TILTED = 0.75, 16
PLAYED_ODDS = softmax(np.log(WORLD_ODDS) + TILT * np.log(np.minimum(FACTORS, MOST_TILTED)))
"""How often each factor on the errors' shape is played. The rare, large ones hold most of what there is to gain, so
they are played more often and weighted less (importance sampling)."""
DRAWS = 128
"""Of the errors, to average a score over."""
ROUNDING = 1e-10
"""A covariance's eigenvalues below this share of the largest count as zero."""


def score(gap: Array, spent: Array | float) -> Array:
    """Of runs that leave the shares ``gap`` of the opening gap, for the shares ``spent`` of their samples."""
    return -np.log10(np.maximum(gap, 0) + FLOOR) - PRICE * spent


class World(NamedTuple):
    """A simulator that one member could have, and others that are as likely.

    Attributes:
        errors: (scores, candidates, 1 + DRAWS) the truth less the surrogate's mean. The first draw is simulated.
        covariance: (scores, candidates, candidates) of those draws.
        weight: Of its rewards.
    """

    errors: Array
    covariance: Array
    weight: float


class Worlds:
    """The simulators that one member could have, given the surrogate."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self._covariance = setting.prior.covariances(setting.candidates, setting.candidates)
        self._roots = _root(self._covariance)

    def draw(self, rng: np.random.Generator) -> World:
        row = rng.choice(len(FACTORS), p=PLAYED_ODDS)
        shape, factor = FACTORS[row], rng.choice(FACTORS, p=WORLD_ODDS)
        (scores, count, _), level = self._roots.shape, factor * self.setting.prior.level[:, None, None]
        near = self._roots @ rng.standard_normal((scores, count, 1 + DRAWS))
        errors = shape * near + level * rng.standard_normal((scores, 1, 1 + DRAWS))
        return World(errors, shape**2 * self._covariance + level**2, float(WORLD_ODDS[row] / PLAYED_ODDS[row]))


class _Play:
    """A ``Refinement`` in one world. ``gain`` is what it has added to the score of the surrogate alone."""

    def __init__(self, setting: Setting, world: World, whole: Allowance, seed: int) -> None:
        self.setting, self.world, self.whole, self.left = setting, world, whole, whole
        self.refinement = Refinement(setting, max(2.0, CHECK_SHARE * whole.samples))
        self.gain, self._rng = 0.0, np.random.default_rng([seed, 4])
        self._rows: list[int] = []
        scores = len(world.errors)
        self._seen, self._noise = np.empty((scores, 0, 1 + DRAWS)), np.empty((scores, 0, 0))
        """What the calls have measured under each draw of the errors, and the covariance of its noise."""

    def step(self, action: Array) -> gate.Step | None:
        """The call that was made, or None at the end."""
        setting, step = self.setting, gate.step_of(action, self.whole, self.left)
        again = step is not None and step.samples > 1 and not setting.landscape.problem.deterministic
        if step is None or not (rows := self.refinement.choose(step, again)):
            return None
        deviations, correlations = setting.candidates.noise[rows].T, setting.prior.errors[2]
        noise = np.array([predicted_noise(*each, step.samples) for each in zip(deviations, correlations, strict=True)])
        drawn = _root(noise) @ self._rng.standard_normal((*noise.shape[:2], 1 + DRAWS))
        self._rows += rows
        self._seen = np.hstack([self._seen, self.world.errors[:, rows] + drawn])
        self._noise = np.array([block_diag(*blocks) for blocks in zip(self._noise, noise, strict=True)])
        self.left = Allowance(self.left.samples - len(rows) * step.samples, self.left.designs - len(rows))
        self.refinement.calls += 1
        before = self.refinement.best
        self.refinement.believe(setting.candidates[self._rows], self._seen[..., 0].T, self._noise)
        gain = -PRICE * len(rows) * step.samples / self.whole.samples
        if self.refinement.best != before:
            old, new = score(self._gaps(self._plausible(), [before, self.refinement.best]), 0).mean(axis=1)
            gain += float(new - old)
        self.gain += self.world.weight * gain
        return step

    def _plausible(self) -> Array:
        """Draws of the errors that agree with what has been measured, by Matheron's rule."""
        across = self.world.covariance[:, :, self._rows]
        weights = np.linalg.pinv(across[:, self._rows] + self._noise, ROUNDING, hermitian=True)
        return np.asarray(self.world.errors + across @ (weights @ (self._seen[..., :1] - self._seen)))

    def _gaps(self, errors: Array, rows: list[int]) -> Array:
        """(rows, draws): the shares of the opening gap that these candidates leave."""
        setting = self.setting
        mean, slack = setting.candidates.mean.T[..., None], setting.landscape.slack[:, None, None]
        truth = mean + errors
        feasible = ((truth <= 0) | (slack > 0) & (mean <= slack))[1:].all(axis=0)
        feasible &= setting.candidates.failure[:, None] <= setting.most_failures
        least = np.where(feasible, truth[0], np.inf).min(axis=0)
        return np.where(feasible[rows], (truth[0, rows] - least) / setting.outlook.gap, INFEASIBLE)

    @property
    def solved(self) -> bool:
        return bool(self._gaps(self.world.errors[..., :1], [self.refinement.best]).item() < SOLVED)


class TransferGame:
    """A call's reward is what its change of the best design adds to the ``score``, less the price of its samples.

    That gain is averaged over the errors that the calls have left open. The rewards then have the same expected sum as
    under the true errors, with far less noise (Rao-Blackwellisation; Casella and Robert, 1996). The summary of a game
    that is played ``against_rule`` has its return less that of the hand-written rule in the same world.
    """

    def __init__(self, worlds: Worlds, seed: int, against_rule: bool) -> None:
        rng, setting = np.random.default_rng([seed, 3]), worlds.setting
        least, most = np.log(BUDGETS)
        samples, designs = np.exp(rng.uniform(least, most, 2)) * (setting.horizon.samples, setting.horizon.designs)
        whole = Allowance(round(max(samples, designs)), round(designs))
        self.seed, self.against_rule, self.play = seed, against_rule, _Play(setting, worlds.draw(rng), whole, seed)
        self._widths: list[float] = []

    def observe(self) -> Array:
        return gate.observe(self.play.refinement, self.play.whole, self.play.left)

    def step(self, action: Array) -> Result:
        play, before = self.play, self.play.gain
        if (step := play.step(action)) is not None:
            self._widths.append(step.width)
            if play.left.samples and play.left.designs:
                return play.gain - before, None
        total = play.gain - (self._rule_gain() if self.against_rule else 0)
        path = play.setting.landscape.space.to_psi(play.refinement.design[None])
        return play.gain - before, Summary(self.seed, total, play.solved, 0, self._widths, path, [])

    def _rule_gain(self) -> float:
        play = _Play(self.play.setting, self.play.world, self.play.whole, self.seed)
        while play.step(gate.rule(play.refinement)):
            pass
        return play.gain


def _root(covariances: Array) -> Array:
    """R with R Rᵀ equal to each matrix, which may be singular."""
    values, vectors = np.linalg.eigh(covariances)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[:, None])
