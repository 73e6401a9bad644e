from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.stats import chi2

from simopt.benchmark.shield import compare_with_baseline, loss_interval, measure_speed
from simopt.errors import SimoptError
from simopt.testbed.muon.geometry import BASELINE


def with_half_lengths(share):
    return np.r_[BASELINE[:6] * share, BASELINE[6:]]


@pytest.mark.parametrize("hits", [0, 1, 30])
def test_the_interval_of_plain_counts_is_the_exact_poisson_one(hits):
    low = chi2.ppf(0.025, 2 * hits) / 2 if hits else 0
    expected = np.array([low, chi2.ppf(0.975, 2 * hits + 2) / 2]) / 1_000
    assert loss_interval(1.0 * (np.arange(1_000) < hits)) == pytest.approx(expected)


def test_the_interval_covers_the_mean_with_few_hits():
    rng = np.random.default_rng(0)
    intervals = [loss_interval(rng.random(300) * (rng.random(300) < 0.01)) for _ in range(400)]
    assert np.mean([low <= 0.005 <= high for low, high in intervals]) >= 0.95


def test_a_comparison_tells_better_from_worse_and_too_large():
    longer, same, shorter = (compare_with_baseline(with_half_lengths(s), engine="builtin") for s in (1.1, 1, 0.9))
    assert longer.separated and longer.reduction > 0.25 and not longer.fits
    assert same.design == same.baseline and same.fits and not same.separated
    assert shorter.reduction < 0 and shorter.fits and not shorter.separated
    assert (same.baseline.length, same.baseline.mass) == pytest.approx((35.44, 1.276), abs=5e-4)


@pytest.mark.engine("geant4_pybind")
def test_a_comparison_in_geant4_does_not_depend_on_the_executor():
    alone = compare_with_baseline(with_half_lengths(0.5), muons=60)
    with ThreadPoolExecutor(2) as pool:
        assert compare_with_baseline(with_half_lengths(0.5), muons=60, executor=pool) == alone
    assert alone.design.interval[0] > alone.baseline.interval[1]


def test_too_few_muons_to_time_are_refused():
    with pytest.raises(SimoptError, match="at least 100"):
        measure_speed(muons=5)


@pytest.mark.parametrize("wrong", [{"psi": [1, 2]}, {"muons": 0}, {"seed": -1}])
def test_a_wrong_comparison_is_refused(wrong):
    with pytest.raises(SimoptError):
        compare_with_baseline(**{"psi": BASELINE, "engine": "builtin"} | wrong)
