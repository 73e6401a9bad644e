import numpy as np
import pytest

import simopt


@pytest.fixture(scope="session")
def nasty():
    return '</script><img src=x onerror="document.title=1"><a href="x">%{y} $\\frac{$ 温度'


@pytest.fixture(scope="session")
def finished(tmp_path_factory, nasty):
    def simulate(psi, x, rng):
        if psi[0] > 2.0:
            raise ValueError(nasty)
        return 5 - 4 * psi[0] ** 2 - 0.5 * psi[1] ** 2 + 0.1 * rng.standard_normal(len(x))

    folder, start = tmp_path_factory.mktemp("run"), {nasty: 2, "weak": 2, "idle": 1, "fixed": 1}
    bounds, constraints = [(-3, 3)] * 3 + [(1, 1)], [lambda psi, y: 0.5 - psi[1]]
    options = {"maximize": True, "outputs": [nasty], "max_designs": 110, "run_dir": folder}
    return folder, simopt.minimize(simulate, start, bounds, constraints=constraints, **options)


@pytest.fixture(scope="session")
def mixed(tmp_path_factory):
    simopt.minimize(
        lambda psi, x, rng: (psi[0] - 5) ** 2 / 4 + [3, 0, 1.5][int(psi[1])] + np.log10(psi[2] / 0.01) ** 2,
        {"nurses": 9, "metal": "lead", "rate": 0.5},
        {"nurses": (2, 10), "rate": (1e-4, 1)},
        integers=["nurses"],
        values={"metal": ["lead", "<b>steel", "tin"]},
        log=["rate"],
        max_samples=45,
        run_dir=(folder := tmp_path_factory.mktemp("mixed")),
    )
    return folder


@pytest.fixture(scope="session")
def calibrated(tmp_path_factory):
    times, folder = np.linspace(0, 3, 15), tmp_path_factory.mktemp("fit")
    observed = 2 * np.exp(-0.7 * times) + 0.02 * np.cos(9 * times)
    options = {"observed": observed, "sigma": 0.02, "max_samples": 50, "run_dir": folder}
    simopt.minimize(lambda psi, x, rng: psi[0] * np.exp(-psi[1] * times), [1, 0.3], [(0.5, 5), (0.1, 2)], **options)
    return folder
