"""The episodes that the transfer kind is trained on, and the refinement that they share with real runs."""

import numpy as np
import pytest

from simopt.policy import transfer_game
from simopt.policy.transfer_game import TransferGame, Worlds
from simopt.problem_file import open_family
from simopt.transfer import gate
from simopt.transfer.landscape import Landscape
from simopt.transfer.refinement import Refinement, Setting

GO, STOP = np.array([1.0, 0, 0]), np.zeros(3)


@pytest.fixture
def worlds(policy, mast, tmp_path):
    member, rng = open_family(mast.write(tmp_path)).member(5), np.random.default_rng(0)
    return Worlds(Setting.of(Landscape(policy.surrogate, member, rng, 64), rng))


def true_score(play):
    """Of the best design, under the errors that the episode simulates."""
    setting, best = play.setting, play.refinement.best
    truth = setting.candidates.mean + play.world.errors[..., 0].T
    feasible = (truth[:, 1] <= 0) & (setting.candidates.failure <= setting.most_failures)
    gap = (truth[best, 0] - truth[feasible, 0].min()) / setting.outlook.gap if feasible[best] else 0.1
    return -np.log10(gap + 2e-4) - 0.1 * (1 - play.left.samples / play.whole.samples)


def test_the_rewards_have_the_mean_of_the_true_gain_and_less_noise(worlds):
    rewards, gains = [], []
    for seed in range(300):
        game = TransferGame(worlds, seed, against_rule=False)
        before = true_score(game.play)
        rewards.append(game.step(GO)[0])
        gains.append(game.play.world.weight * (true_score(game.play) - before))
    differences = np.subtract(rewards, gains)
    error = differences.std() / np.sqrt(len(differences))
    assert abs(differences.mean()) < 3 * error < np.mean(rewards)
    assert np.std(rewards) < 0.8 * np.std(gains)


def test_weighted_worlds_come_up_at_their_stated_odds(worlds):
    rng = np.random.default_rng(0)
    drawn = [worlds.draw(rng) for _ in range(1_500)]
    calibrated = np.diff(worlds.setting.prior.covariances(*[worlds.setting.candidates[:2]] * 2)[0], axis=0)
    factors = np.sqrt([np.diff(world.covariance[0, :2, :2], axis=0)[0, 0] / calibrated[0, 0] for world in drawn])
    large = np.array([world.weight for world in drawn]) * (factors > 3)
    assert np.mean(factors > 3) > 0.25
    assert large.mean() == pytest.approx(transfer_game.WORLD_ODDS[transfer_game.FACTORS > 3].sum(), rel=0.15)


def test_the_rule_ties_with_itself_and_stopping_earns_nothing(worlds):
    game, summary = TransferGame(worlds, 3, against_rule=True), None
    while summary is None:
        summary = game.step(gate.rule(game.play.refinement))[1]
    assert summary.reward == 0 != game.play.gain

    game = TransferGame(worlds, 3, against_rule=False)
    first, (last, summary) = game.step(GO)[0], game.step(STOP)
    assert (last, summary.reward) == (0, first)


def believing(setting, errors):
    """A refinement that has measured these errors of the objective at all its candidates, almost without noise."""
    refinement, count = Refinement(setting), len(setting.candidates)
    noise = np.tile((1e-3 * setting.outlook.gap) ** 2 * np.eye(count), (2, 1, 1))
    refinement.believe(setting.candidates, np.column_stack([errors, np.zeros(count)]), noise)
    return refinement


def test_a_gross_error_at_one_poor_design_does_not_discredit_the_surrogate_near_the_optimum(worlds):
    setting = worlds.setting
    poorest = setting.candidates.mean[:, 0] == setting.candidates.mean[:, 0].max()
    refinement = believing(setting, setting.outlook.gap * poorest)
    assert not refinement.unfit and refinement.belief.factors[0, 0] <= 1


def test_a_small_tilt_over_many_designs_does(worlds):
    setting = worlds.setting
    along = (setting.candidates.designs - setting.candidates.designs[0])[:, 1]
    assert believing(setting, 0.15 * setting.outlook.gap * along).unfit
