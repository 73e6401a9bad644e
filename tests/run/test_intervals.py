import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from simopt.run.evidence.intervals import Tails, interval, of_estimates


def limits(*arguments, **options):
    found = interval(*arguments, **options)
    return found.low, found.high


@given(st.integers(2, 150))
def test_the_interval_of_a_symmetric_sample_is_student_s(half):
    samples = np.random.default_rng(half).normal(size=half)
    samples = np.r_[samples, -samples] + 0.1
    assert limits(samples) == pytest.approx(tuple(stats.ttest_1samp(samples, 0).confidence_interval()))


@given(st.integers(2, 300))
def test_a_long_tail_only_ever_widens_student_s_interval_and_never_below_zero(count):
    samples = np.random.default_rng(count).lognormal(0, 1.5, size=count)
    (low, high), student = limits(samples), stats.ttest_1samp(samples, 0).confidence_interval()
    assert high >= student.high - 1e-9
    assert low <= max(student.low, 0) + 1e-9
    assert low >= 0 or count < 10
    assert limits(-samples) == pytest.approx((-high, -low))


@given(st.integers(5, 2_000), st.floats(0.001, 0.999))
def test_the_interval_of_a_count_is_the_exact_binomial_one(count, share):
    events = int(np.clip(share * count, 1, count - 1))
    exact = stats.binomtest(events, count).proportion_ci()
    assert limits(3 + 40.0 * (np.arange(count) < events)) == pytest.approx(3 + 40 * np.array(exact))


@given(st.integers(60, 300), st.sampled_from([0.1, 0.5, 0.9]))
def test_the_interval_of_a_quantile_is_that_of_the_binomial_test(count, level):
    samples = np.random.default_rng(count).gamma(2, size=count)
    assert limits(samples, level) == tuple(stats.quantile_test(samples, p=level).confidence_interval())


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng, n: rng.lognormal(0, 1, n), np.exp(0.5)),
        (lambda rng, n: (rng.random(n) < 0.05) * rng.exponential(4, n), 0.2),
        (lambda rng, n: rng.standard_t(2.5, n), 0),
        (lambda rng, n: rng.poisson(0.04, n).astype(float), 0.04),
    ],
)
def test_intervals_cover_the_mean_where_student_s_do_not_have_to(draw, mean):
    rng = np.random.default_rng(0)
    found = [interval(draw(rng, 300)) for _ in range(1_000)]
    assert 0.935 < np.mean([each.low <= mean <= each.high for each in found]) < 0.99


def test_an_event_that_only_other_samples_met_is_allowed_for():
    found = interval(np.full(200, 7.0), tails=Tails(rises=50, share=1 / 1_000))
    assert (found.low, found.high) == pytest.approx((7, 7 + 50 * stats.binomtest(0, 200).proportion_ci().high))
    assert found.too_few_events


def test_reported_errors_are_believed_unless_the_runs_scatter_more():
    alone = of_estimates(np.array([4.0]), np.array([0.5]))
    assert (alone.low, alone.high) == pytest.approx(stats.norm(4, 0.5).interval(0.95))
    assert of_estimates(np.full(5, 4.0), np.full(5, 0.5)) == alone
    scattered = np.array([1.0, 2, 3, 4, 5])
    assert of_estimates(scattered, np.full(5, 0.01)) == interval(scattered)


def test_too_few_samples_bound_nothing():
    assert limits(np.array([1.0])) == limits(np.array([1.0, 2, 3]), 0.5) == (-np.inf, np.inf)
