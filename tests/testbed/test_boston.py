import numpy as np
import pytest
import torch

from simopt.testbed.boston import boston

data = pytest.importorskip("mlxtend.data")


def test_the_value_is_the_squared_error_of_the_same_network_in_torch():
    problem, (features, prices) = boston(), data.boston_housing_data()
    psi = problem.space.start + np.random.default_rng(0).normal(size=91)
    network = torch.nn.Sequential(torch.nn.Linear(13, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1)).double()
    torch.nn.utils.vector_to_parameters(torch.tensor(psi), network.parameters())
    predicted = network(torch.tensor((features - features.mean(0)) / features.std(0)))[:, 0].detach().numpy()

    assert problem.exact(psi) == pytest.approx(np.mean((predicted - prices) ** 2))
    assert problem.space.start[-1] == pytest.approx(prices.mean(), abs=1e-4)


def test_samples_average_to_the_exact_value():
    problem, rng = boston(), np.random.default_rng(0)
    y = problem.simulator(problem.space.start, problem.inputs.draw(50_000, rng), rng)
    assert problem.objective.losses(y[:, None]).mean() == pytest.approx(problem.exact(problem.space.start), rel=0.03)
