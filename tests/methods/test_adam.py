import numpy as np
import pytest
import torch

from simopt.methods.adam import Adam


def test_the_steps_are_those_of_torch():
    weights, ours, adam = torch.zeros(3, dtype=torch.float64), np.zeros(3), Adam(0.1)
    theirs = torch.optim.Adam([weights], lr=0.1)
    for gradient in np.random.default_rng(0).normal(size=(20, 3)):
        weights.grad = torch.tensor(gradient)
        theirs.step()
        ours += adam.step(gradient)
    assert ours == pytest.approx(weights.numpy())
