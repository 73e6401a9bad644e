import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simopt.testbed.muon import geometry, iron, muon_shield
from simopt.testbed.muon.geometry import Magnet
from simopt.testbed.muon.shield import Shield
from simopt.testbed.muon.tracker import Tracker

PROBLEM = muon_shield()
SEEDS = st.integers(0, 2**32)


def through_frame(p, length, count=20_000, x=1.0, y=0.0, charge=-1):
    """Through a frame with a core of ±10 m, gaps out to 15 m, and top and bottom yokes from 10 m."""
    frame = Magnet(0, length, (10, 10), (10, 10), (5, 5), 1.7)
    return Tracker()([frame], np.tile([p, 0, 0, charge, x, y, 0.0], (count, 1)), np.random.default_rng(0))


def random_shield(rng):
    return PROBLEM.space.to_psi(rng.normal(0, 2, 42))


@pytest.fixture
def smooth_iron(monkeypatch):
    """Iron with nothing but its field."""
    monkeypatch.setattr(iron, "SCATTERING", 0.0)
    monkeypatch.setattr(iron, "step_loss", lambda p, length, log_e: np.zeros_like(p))


@pytest.mark.parametrize("p", [5.0, 50.0, 400.0])
def test_the_field_bends_a_muon_along_its_circle(p, smooth_iron):
    radius = p / (0.299792458 * 1.7)
    x, _, slope, _, _ = through_frame(p, 5, count=1)[0]
    assert x - 1 == pytest.approx(radius - np.sqrt(radius**2 - 25), rel=3e-3)
    assert slope == pytest.approx(np.tan(np.arcsin(5 / radius)), rel=1e-4)


@pytest.mark.parametrize(
    ("x", "y", "field"),
    [
        (1, 0, (0, 1)),
        (-20, 0, (0, -1)),
        (12, 15, (1, 0)),
        (-12, 15, (-1, 0)),
        (12, -15, (-1, 0)),
        (4, 15, (0, 1)),  # either side of the core's mitre
        (6, 15, (1, 0)),
        (12, 0, (0, 0)),
        (26, 0, (0, 0)),
        (1, 21, (0, 0)),
    ],
)
def test_each_part_of_the_frame_exerts_its_lorentz_force(x, y, field, smooth_iron):
    force = np.cross([0, 0, 1], [*field, 0])[:2] * 0.299792458 * 1.7
    assert through_frame(100, 1, 1, x, y, charge=1)[0, 2:4] == pytest.approx(force / 100, rel=1e-3)


def test_scattering_follows_highlands_formula():
    exits, lengths = through_frame(100, 1), 1 / 0.01757
    highland = 0.0136 / 99 * np.sqrt(lengths) * (1 + 0.038 * np.log(lengths))
    assert exits[:, 3].std() == pytest.approx(highland, rel=0.06)
    assert exits[:, 1].std() == pytest.approx(highland / np.sqrt(3), rel=0.06)


def test_mean_loss_is_near_the_tabulated_stopping_power():
    # The standard tables give about 2.0 MeV cm²/g at 10 GeV in iron.
    assert 10 - through_frame(10, 0.5)[:, 4].mean() == pytest.approx(2.0e-3 * 7.87 * 50, rel=0.04)


def test_hard_collisions_give_the_loss_a_tail():
    losses = 100 - through_frame(100, 1)[:, 4]
    assert losses.min() > 0 and np.median(losses) < 0.85 * losses.mean() and losses.max() > 50


def test_a_slow_muon_stops_in_iron_and_not_in_the_gap():
    assert not through_frame(4, 5, count=100).any()
    assert through_frame(4, 5, count=1, x=12)[0] == pytest.approx([12, 0, 0, 0, 4])


@given(SEEDS)
@settings(max_examples=5, derandomize=True, deadline=None)
def test_opposite_charges_take_mirrored_paths(seed):
    rng = np.random.default_rng(seed)
    psi, muons = random_shield(rng), PROBLEM.inputs.draw(300, rng)
    mirrored = muons * [1, -1, 1, -1, -1, 1, 1] + [0, np.pi, 0, 0, 0, 0, 0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(iron, "SCATTERING", 0.0)
        first, second = (PROBLEM.simulator(psi, x, np.random.default_rng(seed)) for x in (muons, mirrored))
    assert second == pytest.approx(first * [1, -1, 1], abs=1e-4)


@given(SEEDS)
@settings(max_examples=10, derandomize=True, deadline=None)
def test_no_muon_gains_energy_and_outputs_stay_in_range(seed):
    rng = np.random.default_rng(seed)
    psi = PROBLEM.space.to_psi(rng.uniform(PROBLEM.space.low, PROBLEM.space.high))
    muons = PROBLEM.inputs.draw(500, rng)
    muons[:, 0], muons[:, 2] = np.geomspace(0.1, 1_000, 500), rng.random(500) ** 4
    assert (Tracker()(geometry.magnets(psi), muons, rng)[:, 4] <= muons[:, 0] * (1 + 1e-6)).all()
    y = PROBLEM.simulator(psi, muons, rng)
    assert ((y[:, 0] >= 0) & (y[:, 0] <= 1)).all() and np.abs(y).max() <= 20


def test_a_muon_keeps_its_draws_whatever_happens_to_the_others():
    muons = PROBLEM.inputs.draw(9_000, np.random.default_rng(0))
    slowed = muons.copy()
    slowed[::2, 0] = 3
    first, second = (PROBLEM.simulator(geometry.BASELINE, x, np.random.default_rng(1)) for x in (muons, slowed))
    assert np.array_equal(first[1::2], second[1::2])


def test_common_random_numbers_cancel_most_of_the_noise_between_designs():
    muons, near = (
        PROBLEM.inputs.draw(20_000, np.random.default_rng(0)),
        PROBLEM.space.to_psi(np.full(42, 0.05)),
    )
    base, common, fresh = (
        PROBLEM.simulator(psi, muons, np.random.default_rng(seed))[:, 0]
        for psi, seed in ((geometry.BASELINE, 1), (near, 1), (near, 2))
    )
    assert (common - base).var() < 0.5 * (fresh - base).var()


def test_finer_slices_do_not_change_the_loss():
    muons = PROBLEM.inputs.draw(60_000, np.random.default_rng(0))
    usual, fine = (Shield(Tracker(n))(geometry.BASELINE, muons, np.random.default_rng(1)) for n in (10, 40))
    assert usual[:, 0].mean() == pytest.approx(fine[:, 0].mean(), rel=0.1)
