import numpy as np
import pytest

from simopt.benchmark.variance import DESIGNS, gradient_variances


def test_the_plain_variance_agrees_with_quadrature_and_the_reduction_lowers_it():
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    z = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    terms = ((1 + np.e * z) ** 2).sum(axis=1, keepdims=True) * np.hstack([z / np.e, z**2 - 1])
    exact = (weights @ terms**2 - (weights @ terms) ** 2).sum() / DESIGNS

    (row,) = gradient_variances([2], repeats=600)

    assert row.plain == pytest.approx(exact, rel=0.2)
    assert row.ratio > 2
