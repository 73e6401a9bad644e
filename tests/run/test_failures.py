import os
import sys
import time

import numpy as np
import pytest

import simopt
from simopt import SimoptError, Stop

BOX = [(-3, 3), (-3, 3)]
FAULTS = {
    "ZeroDivisionError": lambda x: 1 / 0,
    "SystemExit": lambda x: sys.exit(3),
    "NaN": lambda x: np.full(len(x), np.nan),
    "infinity": lambda x: np.full(len(x), -np.inf),
}


def bowl(psi, x, rng):
    return psi @ psi + 0.1 * rng.standard_normal(len(x))


@pytest.mark.parametrize("start", [[2, 1], [0.8, 1]])
@pytest.mark.parametrize("name", FAULTS)
def test_the_search_keeps_out_of_a_failing_region_even_from_inside_it(name, start):
    failed = []

    def simulate(psi, x, rng):
        if psi[0] < 1:
            failed.append(len(x))
            return FAULTS[name](x)
        return bowl(psi, x, rng)

    result = simopt.minimize(simulate, start, BOX, max_samples=3_000, max_designs=120)
    assert result.failures == sum(failed) > 0
    assert name in result.message
    assert result.psi[0] >= 1
    assert result.value < 1.4


def test_failures_by_chance_do_not_mislead():
    def simulate(psi, x, rng):
        if hash(tuple(psi)) % 5 == 0:
            raise OSError("licence server busy")
        return np.where(rng.random(len(x)) < 0.2, np.nan, bowl(psi, x, rng))

    result = simopt.minimize(simulate, [2, 1], BOX, max_samples=10_000, max_designs=120)
    assert result.psi == pytest.approx([0, 0], abs=0.2)
    assert 0.2 < result.failures / result.samples < 0.5


@pytest.mark.parametrize(("fault", "cause"), [(lambda: os._exit(7), "7"), (lambda: time.sleep(60), "1 s")])
def test_a_crash_or_a_hang_fails_only_its_run(fault, cause):
    def simulate(psi, x, rng):
        return fault() if psi.tolist() == [2, 1] else psi @ psi + np.zeros(len(x))

    result = simopt.minimize(simulate, [2, 1], BOX, max_samples=200, max_designs=40, workers=2, timeout=1)
    assert cause in result.message.split("first error")[1]
    assert result.value < 0.1


def test_a_retry_hides_a_passing_fault():
    tries = []

    def flaky(psi, x, rng):
        tries.append(psi)
        return 1 / 0 if len(tries) % 3 == 0 else bowl(psi, x, rng)

    steady, retried = (simopt.minimize(f, [2, 1], BOX, max_designs=20, retries=1) for f in (bowl, flaky))
    assert (retried.failures, retried.params) == (0, steady.params)


def test_if_everything_fails_it_stops_early_with_the_first_error_and_can_start_again(tmp_path):
    runs = []

    def broken(psi, x, rng):
        runs.append(len(x))
        raise FileNotFoundError(f"mesh {len(runs)}.dat")

    with pytest.raises(SimoptError, match=r"FileNotFoundError: mesh 1\.dat .*test_failures\.py"):
        simopt.minimize(broken, [2, 1], BOX, run_dir=tmp_path)
    assert sum(runs) < 30
    assert simopt.minimize(bowl, [2, 1], BOX, max_designs=30, run_dir=tmp_path).failures == 0


def test_an_outage_stops_the_run_and_the_same_call_goes_on_afterwards(tmp_path):
    runs = []

    def simulate(psi, x, rng):
        runs.append(psi)
        return bowl(psi, x, rng) if len(runs) < 20 else 1 / 0

    stopped = simopt.minimize(simulate, [2, 1], BOX, max_samples=9_000, max_designs=200, run_dir=tmp_path)
    assert (stopped.stop, stopped.feasible, stopped.designs < 80) == (Stop.FAILED, False, True)
    assert simopt.minimize(bowl, [2, 1], BOX, max_samples=9_000, max_designs=200, run_dir=tmp_path).value < 0.1


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        (lambda n: np.zeros(n + 1), r"expected \(1,\) or \(1, m\), got \(2,\)"),
        (lambda n: np.zeros(min(n, 2)), r"expected \(\d+,\) .* got \(2,\)"),
        (lambda n: np.zeros((3, n)), r"got \(3, 1\)"),
        (lambda n: np.zeros((n, 2, 2)), r"got \(1, 2, 2\)"),
        (lambda n: np.zeros((n, 1 + (n > 1))), r"got \(\d+, 2\)"),
        (lambda n: np.zeros((n, 1001)), "limit is 1,000"),
        (lambda n: None, "returned None"),
        (lambda n: ["high"] * n, "real numbers"),
        (lambda n: np.zeros(n, complex), "real numbers"),
        (lambda n: {"dose" if n == 1 else "flux": np.zeros(n)}, r"expected \['dose'\], got \['flux'\]"),
    ],
)
def test_output_of_the_wrong_form_is_an_error_with_expected_and_actual(output, cause):
    with pytest.raises(SimoptError, match=cause):
        simopt.minimize(lambda psi, x, rng: output(len(x)), [2, 1])
