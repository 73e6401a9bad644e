"""Warm starts and priors from other sources, and from a space that has changed since."""

import csv

import numpy as np
import pytest

import simopt
from simopt.run.arguments import build_problem
from simopt.run.stored import StoredRun
from simopt.run.warm_start import read_warm_start

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COST = {"oak": 2.0, "mean": 0.0, "=tin": 1.0}
BOUNDS = {"a": (-3, 3), "b": (-3, 3)}


def coupled(a, b):
    """For a fixed b, the best a is 1 + b."""
    return (a - 1 - b) ** 2 + 0.5 * b**2


def problem(start=None, **options):
    return build_problem(print, start=start or {"a": 0, "b": 0}, **{"bounds": BOUNDS} | options)


@pytest.fixture
def table(tmp_path):
    def table(header, rows):
        with (tmp_path / "old.csv").open("w", newline="") as file:
            csv.writer(file).writerows([header.split(","), *rows])
        return tmp_path / "old.csv"

    return table


def designs(warm, space):
    return {tuple(space.named(space.to_psi(r.design, clip=False)).values()): y.tolist() for r, y in warm.earlier.rows}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, woods = tmp_path_factory.mktemp("run"), list(COST)

    def simulate(psi, x, rng):
        return {"loss": simopt.Estimate(coupled(*psi[:2]) + COST[woods[int(psi[2])]], 0.01), "mass": 3.0}

    start = {"a": -2, "b": 2, "wood": "oak"}
    simopt.minimize(simulate, start, BOUNDS, integers=["b"], values={"wood": woods}, max_samples=40, run_dir=folder)
    return folder


def test_a_history_holds_text_whole_numbers_and_errors(folder):
    first = next(csv.DictReader((folder / "history.csv").open()))
    assert list(first.items())[:6] == [
        ("a", "-2.0"), ("b", "2"), ("wood", "oak"), ("loss", "29.0"), ("mass", "3.0"), ("loss.error", "0.01")
    ]  # fmt: skip


@pytest.mark.parametrize("name", ["history.csv", ""])
def test_categories_are_matched_by_their_text(folder, name):
    later = problem({"wood": "mean", "b": 0, "a": 0}, values={"wood": ["ash", "=tin", "mean"]})
    warm = read_warm_start(folder / name, later)
    found = designs(warm, later.space)
    assert found and all(y[0] == pytest.approx([coupled(a, b) + COST[wood], 3]) for (wood, b, a), y in found.items())
    assert "left out" in warm.warnings[0] and warm.earlier.outcome(0).errors[0] == [0.01, 0]


def test_a_prior_maps_categories_and_takes_an_added_parameter(folder):
    run = StoredRun.read(folder)
    space = problem({"c": 7, "wood": "oak", "a": 0, "b": 0}, values={"wood": sorted(COST)}).space
    assert space.named(space.to_psi(run.experience(space).best)) == pytest.approx({"c": 7} | run.result.params)


def test_a_removed_parameter_is_not_taken_for_an_output(folder):
    warm = read_warm_start(folder / "history.csv", problem())
    assert warm.earlier is None and "differ in wood" in warm.warnings[0] and len(warm.hint.values) > 4


def test_rows_at_another_fixed_value_are_no_evaluations_but_point_to_the_new_best(table):
    grid = [(a, b, coupled(a, b)) for a in np.linspace(-3, 3, 13) for b in (-1, -0.5, 0)]
    later = problem({"a": -2, "b": 1.5}, bounds={"a": (-3, 3), "b": (1.5, 1.5)})
    warm = read_warm_start(table("a,b,loss", [*grid, (0, 1.5, coupled(0, 1.5))]), later)
    assert designs(warm, later.space) == {(0, 1.5): [[coupled(0, 1.5)]]}
    assert warm.hint.values == pytest.approx(coupled(*later.space.to_psi(warm.hint.designs).T), abs=0.01)
    assert later.space.to_psi(warm.hint.best)[0] == pytest.approx(2.5) and "39 rows" in warm.warnings[0]


def test_an_added_parameter_is_taken_to_have_been_at_its_start(table):
    path = table("a,loss", [(a, coupled(a, 1)) for a in (-1, 0, 2)])
    options = {"max_samples": 40, "warm_start": path}
    result = simopt.minimize(lambda psi, x, rng: coupled(*psi), {"a": -3, "b": 1}, BOUNDS, **options)
    assert result.value < 1e-3 and any("b = 1.0" in warning for warning in result.warnings)


def test_a_misspelt_parameter_is_not_taken_for_an_added_one(table):
    with pytest.raises(simopt.SimoptError, match="If 'thicknes' is that parameter"):
        path = table("a,thicknes,loss", [(1, 2, 3), (2, 3, 4)])
        read_warm_start(path, problem({"a": 0, "thickness": 1}, bounds=None, outputs=["loss"]))


def test_rows_that_a_new_log_scale_cannot_place_are_left_out(table):
    later = problem({"a": 1, "b": 0}, bounds={"a": (0.5, 2)}, log=["a"])
    warm = read_warm_start(table("a,b,loss", [(-1, 0, 5), (4, 0, 6)]), later)
    assert designs(warm, later.space) == {(4, 0): [[6]]} and "line 2" in warm.warnings[0]


def test_a_switch_may_be_written_true_or_false(table):
    later = problem({"a": 0, "on": True}, bounds=None, values={"on": [False, True]})
    warm = read_warm_start(table("a,on,loss", [(1, "False", 5), (2, "TRUE", 6)]), later)
    assert designs(warm, later.space) == {(1, 0): [[5]], (2, 1): [[6]]}


class TestOptuna:
    HEADER = ",number,value,duration,params_a,params_wood,user_attrs_mass,state"
    ROWS = (
        (0, 0, 5.5, "0 days 00:00:00.001", 1.0, "oak", 2, "COMPLETE"),
        (1, 1, "", "0 days 00:00:00.001", 2.0, "ash", "", "FAIL"),
        (2, 2, -9.0, "0 days 00:00:00.001", 3.0, "ash", 1, "PRUNED"),
        (3, 3, "", "", "", "", "", "WAITING"),
        *((n, n, n * 1.5, "0 days 00:00:00.001", -n / 4, "ash", n, "COMPLETE") for n in range(4, 8)),
    )

    def read(self, table, **options):
        later = problem({"a": 0, "wood": "ash"}, bounds=None, values={"wood": ["ash", "oak"]}, **options)
        return read_warm_start(table(self.HEADER, self.ROWS), later), later.space

    def test_complete_and_failed_trials_count(self, table):
        found = designs(*self.read(table))
        assert len(found) == 6 and found[1, "oak"] == [[5.5]] and np.isnan(found[2, "ash"]).all()

    def test_letter_case_does_not_matter(self, table):
        expected = designs(*self.read(table))
        self.HEADER, self.ROWS = self.HEADER.upper(), [[str(cell).swapcase() for cell in row] for row in self.ROWS]
        np.testing.assert_equal(designs(*self.read(table)), expected)

    def test_user_attributes_are_outputs(self, table):
        found = designs(*self.read(table, outputs=["cost", "mass"], constraints=[lambda psi, y: y[:, 1]]))
        assert found[1, "oak"] == [[5.5, 2]]

    def test_a_value_is_not_taken_for_what_a_loss_is_computed_from(self, table):
        warm, _ = self.read(table, loss=lambda y: y[:, 0] ** 2)
        assert warm.earlier is None and warm.hint.values.tolist() == [5.5, 6, 7.5, 9, 10.5]
