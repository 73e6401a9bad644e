import lightning
import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader, TensorDataset

from simopt import SimoptError
from simopt.surrogates.cramer import CramerGan
from simopt.surrogates.ensemble import Ensemble, descend_together, draw_together
from simopt.surrogates.ffjord import Ffjord
from simopt.surrogates.monitor import compare

STEPS = {Ensemble: 400, CramerGan: 1_200, Ffjord: 200}


def two_peaks(count, seed=0, at=None):
    """Peaks at ±(2 + c), each 0.3 wide, for a condition c in [-1, 1]."""
    rng = np.random.default_rng(seed)
    c = rng.uniform(-1, 1, (count, 1)) if at is None else np.full((count, 1), at)
    y = rng.choice([-1, 1], (count, 1)) * (2 + c) + rng.normal(0, 0.3, (count, 1))
    return torch.tensor(c).float(), torch.tensor(y).float()


@pytest.mark.parametrize("kind", STEPS)
def test_it_learns_a_two_peaked_conditional_distribution_and_its_gradient(kind):
    surrogate = kind(1, 1)
    surrogate.fit(*two_peaks(20_000), steps=STEPS[kind])
    for at in (-0.5, 0.5):
        conditions, real = two_peaks(4_000, 1, at)
        drawn = surrogate(conditions.requires_grad_())
        (slope,) = torch.autograd.grad(drawn.abs().mean(), conditions)
        drawn = drawn.detach().flatten()
        assert stats.ks_2samp(drawn, real.flatten()).statistic < 0.12  # the best normal has 0.2 or more
        assert (drawn.abs() < (2 + at) / 3).float().mean() < 0.1
        assert slope.sum() == pytest.approx(1, abs=0.35)


def test_squared_error_learns_only_the_mean():
    surrogate = Ensemble(1, 1, score="squared")
    surrogate.fit(*two_peaks(20_000), steps=300)
    assert surrogate(two_peaks(1_000, at=0.5)[0]).abs().mean() < 0.3


@pytest.mark.parametrize("kind", STEPS)
def test_a_trainer_fits_it_and_its_checkpoint_gives_the_same_draws(kind, tmp_path):
    conditions = torch.linspace(100, 200, 4_096)[:, None][torch.randperm(4_096, generator=torch.Generator())]
    data = DataLoader(TensorDataset(conditions, 3 * conditions + conditions.mul(1e3).sin()), batch_size=128)
    surrogate = kind(1, 1)
    trainer = lightning.Trainer(max_epochs=4, accelerator="cpu", barebones=True)
    trainer.fit(surrogate, data)
    trainer.save_checkpoint(tmp_path / "surrogate.ckpt")
    loaded = kind.load_from_checkpoint(tmp_path / "surrogate.ckpt", weights_only=True)
    draws = []
    for model in (surrogate, loaded):
        model.generator.manual_seed(1)
        draws.append(model(torch.full((500, 1), 180.0)))
    assert torch.equal(*draws)
    assert draws[0].mean().item() == pytest.approx(540, abs=20)


@pytest.mark.parametrize("score", ["energy", "squared"])
@pytest.mark.parametrize(("targets", "activation", "depth"), [(1, "silu", 2), (3, "relu", 1), (2, "silu", 3)])
def test_the_written_out_gradient_is_that_of_autograd(score, targets, activation, depth):
    ensemble = Ensemble(4, targets, score=score, activation=activation, depth=depth)
    inputs, real = ensemble.randn(3, 8, ensemble.draws * 50), ensemble.randn(3, targets, 1, 50)
    drawn = ensemble.generate(inputs.mT[..., :4], inputs.mT[..., 4:]).mT.unflatten(2, (-1, 50))
    (expected,) = torch.autograd.grad(ensemble.score_of(drawn - real), ensemble.weights)
    found = torch.zeros_like(expected)
    ensemble.differentiate(ensemble.layers(ensemble.weights.detach()), ensemble.layers(found), inputs, real)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-4)


def test_stacked_ensembles_learn_and_draw_what_each_would_alone():
    data = [two_peaks(300 + 70 * seed, seed) for seed in range(3)]
    alone, stacked = ([Ensemble(1, 1, width=16, steps=15, seed=seed) for seed in range(3)] for _ in range(2))
    for ensemble, rows in zip(alone, data, strict=True):
        ensemble.fit(*rows)
    descend_together(stacked, [ensemble.standardised(*rows) for ensemble, rows in zip(stacked, data, strict=True)])
    conditions = torch.stack([rows[0][:64] for rows in data])
    expected = torch.stack([ensemble(rows) for ensemble, rows in zip(alone, conditions, strict=True)])
    torch.testing.assert_close(draw_together(stacked, conditions), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", STEPS)
@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_a_trainer_validates_tests_and_predicts_in_its_precision(kind, precision):
    conditions, targets = two_peaks(256)
    data = DataLoader(TensorDataset(conditions.double(), 50 + targets[:, 0].double()), batch_size=128)
    surrogate, trainer = kind(1, 1), quiet_trainer(max_epochs=2, precision=precision)
    with pytest.raises(SimoptError, match="not been fitted"):
        trainer.predict(surrogate, data)
    epochs = 40 if kind is Ensemble else 2  # its draws have wild tails until it has learned
    trainer = quiet_trainer(max_epochs=epochs, check_val_every_n_epoch=epochs, precision=precision)
    trainer.fit(surrogate.train(), data, data)
    (figures,) = trainer.test(surrogate, data, verbose=False)
    mean = surrogate(conditions.repeat(100, 1).to(surrogate.dtype)).reshape(-1, 256).mean(0)
    assert figures["test/squared_error"] == pytest.approx((mean - 50 - targets[:, 0]).square().mean().item(), rel=0.2)
    drawn = torch.cat(trainer.predict(surrogate, DataLoader(conditions, batch_size=100)))
    assert (drawn.shape, drawn.dtype == torch.float64) == ((256, surrogate.members, 1), precision == "64-true")
    assert drawn.median().item() == pytest.approx(50, abs=8)
    with pytest.raises(SimoptError, match=r"conditions of shape \(n, 1\), but got \(4, 2\)"):
        trainer.predict(surrogate, DataLoader(torch.zeros(4, 2), batch_size=4))


def quiet_trainer(**options):
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return lightning.Trainer(accelerator="cpu", **silent | options)


def test_the_flow_density_integrates_to_one(monkeypatch):
    flow = Ffjord(1, 1)
    flow.fit(*two_peaks(2_000), steps=30)
    monkeypatch.setattr("simopt.surrogates.ffjord.JITTER", 0)
    grid = np.linspace(-6, 6, 121)
    with torch.no_grad():
        losses = [flow.loss(torch.zeros(1, 1, 1), torch.full((1, 1, 1), y)).item() for y in grid]
    assert np.trapezoid(np.exp(-np.array(losses)), grid) / np.sqrt(2 * np.pi) == pytest.approx(1, abs=0.03)


def test_the_monitor_agrees_with_scipy_and_closed_forms():
    rng = np.random.default_rng(0)
    real, drawn = rng.normal(0, 1, 50_000), rng.exponential(2, 60_000)
    figures = compare(real, drawn)
    assert figures["kolmogorov_smirnov"] == pytest.approx(stats.ks_2samp(real, drawn).statistic)
    assert [figures[f"moment_{order}"] for order in (1, 2, 3)] == pytest.approx([2, 3, 16], rel=0.08)
    assert compare(real, real)["jensen_shannon"] == 0
    assert compare(real, real + 100)["jensen_shannon"] == pytest.approx(np.log(2), abs=1e-3)
