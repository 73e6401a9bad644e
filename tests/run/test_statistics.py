import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from simopt.run.statistics import interval


@given(st.integers(2, 300))
def test_the_interval_of_a_mean_is_student_s(count):
    samples = np.random.default_rng(count).gamma(2, size=count)
    assert interval(samples) == pytest.approx(tuple(stats.ttest_1samp(samples, 0).confidence_interval()))


@given(st.integers(60, 300), st.sampled_from([0.1, 0.5, 0.9]))
def test_the_interval_of_a_quantile_is_that_of_the_binomial_test(count, level):
    samples = np.random.default_rng(count).gamma(2, size=count)
    assert interval(samples, level) == tuple(stats.quantile_test(samples, p=level).confidence_interval())


def test_too_few_samples_bound_nothing():
    assert interval(np.array([1.0])) == interval(np.array([1.0, 2, 3]), 0.5) == (-np.inf, np.inf)
