"""What a checkpoint's surrogate answers without simulating, against closed forms."""

import lightning
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import simopt
from simopt.problem import Inputs, Objective, Parameter, Problem, Space
from simopt.simulation.records import Evaluation, Request
from simopt.transfer.landscape import smooth_quantile
from simopt.transfer.samples import Samples
from simopt.transfer.settings import FamilySettings
from simopt.transfer.signature import Signature
from simopt.transfer.surrogate import FamilySurrogate

GOOD = {"size": 2.4, "angle": 0.2, "ribs": 3, "metal": "steel", "load": 2.0}
WINDS = np.random.default_rng(0).normal(0.6, 0.3, 2_000)


def test_it_predicts_the_outputs_their_noise_and_failure(policy, mast):
    winds = np.linspace(-0.4, 0.8, 5)
    found = policy.surrogate.predict(GOOD, {"wind": winds})
    assert found.names == ("cost", "stress")
    assert found.mean[:, 0] == pytest.approx(mast.cost([2.4, 0.2, 3, 1, 2], winds), abs=0.06)
    assert found.mean[:, 1] == pytest.approx(-0.1, abs=0.02)
    assert found.noise.mean(axis=0) == pytest.approx([0.1, 0.02], rel=0.35)
    assert found.failure.max() < 0.05 < 0.7 < policy.surrogate.predict(GOOD | {"size": 4.4}, [0.0]).failure[0]


def test_it_is_less_sure_away_from_its_training(policy):
    near, far = (policy.surrogate.predict(GOOD | {"angle": angle}, [0.2]).std[0, 0] for angle in (0.2, 6))
    assert far > 10 * near


def test_its_best_design_is_the_member_s(policy, mast, tmp_path):
    best = policy.surrogate.best_design(mast.write(tmp_path, mast.member(2.4, 0.6)))
    assert (best.params["ribs"], best.params["metal"], best.feasible, best.warnings) == (3, "steel", True, [])
    assert best.psi[:2] == pytest.approx([2.7, 0.6], abs=0.08)
    assert best.interval[0] - 0.02 < mast.cost(best.psi, 0.6) + 0.09 < best.interval[1] + 0.02


def test_it_warns_of_a_member_outside_its_training(policy, mast, tmp_path):
    with pytest.warns(UserWarning, match="wind lies outside"):
        assert policy.surrogate.best_design(mast.write(tmp_path, mast.member(2, 4))).warnings


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda s: s.predict([1, 2], [0.0]), "for each of size, angle"),
        (lambda s: s.predict(GOOD | {"sise": 1}, [0.0]), "size"),
        (lambda s: s.predict(GOOD | {"metal": "tin"}, [0.0]), "steel"),
        (lambda s: s.predict(GOOD), "wind"),
        (lambda s: s.predict(GOOD, {"rain": [1.0]}), "Give wind"),
        (lambda s: s.predict([[2, 0, 3, 1, 2]] * 2, [0.0, 1, 2]), "as many"),
        (lambda s: s.best_design(WINDS), "varies load"),
        (lambda s: s.best_design(WINDS, {"load": 2}), "problem file"),
        (lambda s: s.best_design("three_hump"), "its parameters are"),
    ],
)
def test_a_bad_question_is_refused(policy, ask, cause):
    with pytest.raises(simopt.SimoptError, match=cause):
        ask(policy.surrogate)


def skewed(quantile):
    """Samples of (a - x)² + 3 (a + 1) e, where e is exponential, and a surrogate that has not seen them."""
    rng, space = np.random.default_rng(0), Space([Parameter("a", 0.0, -1, 1)])
    problem = Problem("skewed", space, None, Inputs.from_table([0.0, 1.0]), Objective(quantile=quantile))
    parts = []
    for seed, a in enumerate(rng.uniform(-1, 1, (300, 1))):
        x = rng.uniform(-1, 1, (40, 1))
        y = (a - x) ** 2 + 0.3 * (a + 1) * rng.exponential(size=x.shape)
        parts.append(Samples.of(a, Evaluation.of(problem, Request(space.to_design(a), x, seed), y), 0, 1))
    return FamilySurrogate(Signature.of(problem, (), ["y"]), FamilySettings(2, 24, 12)), Samples.joined(parts)


@pytest.mark.parametrize(("quantile", "factor"), [(None, 1), (0.9, np.log(10))])
def test_it_serves_the_mean_and_a_quantile_of_skewed_noise(quantile, factor):
    surrogate, samples = skewed(quantile)
    surrogate.fit(samples, 300)
    best, a = surrogate.best_design([0.5, 0.5]), 0.5 - 0.15 * factor
    assert best.psi[0] == pytest.approx(a, abs=0.09)
    assert best.value == pytest.approx((a - 0.5) ** 2 + 0.3 * (a + 1) * factor, rel=0.12)


def test_a_user_s_trainer_fits_it_and_predicts():
    surrogate, samples = skewed(None)
    surrogate.rescale(samples)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = lightning.Trainer(max_epochs=1, **quiet)
    trainer.fit(surrogate, surrogate.batches(samples, 150))
    (found,) = trainer.predict(surrogate, iter([(torch.zeros(2, 1), torch.tensor([[0.0], [0.8]]))]))
    assert found.mean[:, 0] == pytest.approx([0.3, 0.94], rel=0.15)
    runs = torch.zeros(2, 1), torch.zeros(2, 1), torch.tensor([[0.3], [10.3]])
    (tested,) = trainer.test(surrogate, iter([runs]), verbose=False)
    assert tested == pytest.approx({"test/squared_error": 50, "test/coverage": 0.5}, rel=0.03)


@given(st.lists(st.floats(-2, 2), min_size=2, max_size=6), st.floats(0.1, 0.9))
def test_the_quantile_of_a_mixture(means, level):
    means, scale = np.array(means), np.sqrt(3) / np.pi
    expected = optimize.brentq(lambda y: stats.logistic.cdf(y, means, scale).mean() - level, -20, 20)
    found, _ = smooth_quantile(torch.tensor(means), torch.ones(len(means)).double(), level)
    assert float(found) == pytest.approx(expected, abs=0.02)


def test_thinning_keeps_rare_events_and_the_mean():
    space, y = Space([Parameter("a", 0.0)]), (np.arange(5_000) % 100 == 0).astype(float)[:, None]
    problem = Problem("rare", space, None, Inputs.none(), Objective())
    kept = Samples.of(np.zeros(1), Evaluation.of(problem, Request(np.zeros(1), np.empty((5_000, 0)), 0), y), 0, 1)
    assert len(kept.y) < 300 and kept.y[:, 0].sum() == 50
    assert kept.means(kept.y[:, 0]) == pytest.approx([0.01])


def test_rare_events_are_predicted_at_their_true_rate_although_thinning_favours_them():
    rng, space = np.random.default_rng(0), Space([Parameter("a", 0.0, -1, 1)])
    problem, parts = Problem("rare", space, None, Inputs.none(), Objective()), []
    for seed, a in enumerate(rng.uniform(-1, 1, (60, 1))):
        y = (rng.random((20_000, 1)) < 0.01 * np.exp(a)).astype(float)
        request = Request(space.to_design(a), np.empty((len(y), 0)), seed)
        parts.append(Samples.of(a, Evaluation.of(problem, request, y), 0, 1))
    surrogate = FamilySurrogate(Signature.of(problem, (), ["y"]), FamilySettings(2, 12, 4))
    surrogate.fit(Samples.joined(parts), 200)
    assert surrogate.predict([[-0.7], [0.7]]).mean[:, 0] == pytest.approx(0.01 * np.exp([-0.7, 0.7]), rel=0.25)


def test_its_mean_loss_over_inputs_is_the_closed_form(policy, mast):
    designs, winds = np.array([[2.7, 0.5, 3, 1, 2.4], [2.0, 0, 3, 1, 1.5]]), np.array([[0.0], [0.3], [0.6]])
    expected = [mast.cost(psi, winds[:, 0]).mean() for psi in designs]
    assert policy.surrogate.mean_losses(designs, winds) == pytest.approx(expected, abs=0.05)
