import dataclasses
from collections import namedtuple
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from simopt.errors import OutputError
from simopt.problem import Constraint, Objective, Parameter, Problem, Space
from simopt.problem.calibration import series
from simopt.problem.expression import Expression
from simopt.run.arguments import build_problem
from simopt.simulation.outputs import Layout
from simopt.simulation.records import Estimate, Evaluation, Request

NAN = np.nan
Pair = namedtuple("Pair", "cost wait")
Record = dataclasses.make_dataclass("Record", ["cost", "wait"])


def after(first, names=None, derived=None):
    layout = Layout(names, derived)
    layout.learn(layout.accept(first, 1, psi=np.array([2.0])))
    return layout


@pytest.mark.parametrize(
    "output",
    [
        np.ma.masked_equal([1, -999, 3], -999),
        {"cost": np.ma.masked_greater([1.0, 1e30, 3.0], 1e20)},
        [1, None, 3],
        [1.0, np.ma.masked, Decimal(3)],
        np.array([1, None, 3], dtype=object),
        [np.ma.array([1.0]), np.ma.array([7.0], mask=True), [3]],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.DataFrame({"cost": [1, pd.NA, 3]}),
        [{"cost": 1}, None, {"cost": 3}],
        torch.tensor([1, NAN, 3], dtype=torch.bfloat16),
        torch.tensor([[1], [NAN], [3]], dtype=torch.float16, requires_grad=True),
        [torch.tensor(1.0, requires_grad=True), None, torch.tensor(3, dtype=torch.bfloat16)],
        np.array([(1,), (NAN,), (3,)], dtype=[("cost", float)]),
    ],
)
def test_a_missing_value_fails_its_sample_alone(output):
    outcome = Layout(("cost",)).accept(output, 3)
    np.testing.assert_array_equal(outcome.y, [[1], [NAN], [3]])
    assert "1 of 3" in outcome.error and not outcome.single


@pytest.mark.parametrize("output", [None, NAN, np.ma.masked, pd.NA, {"cost": None, "wait": NAN}, Estimate(NAN, 0)])
@pytest.mark.parametrize("samples", [1, 4])
def test_a_run_that_gives_up_fails_as_a_whole_and_teaches_nothing(output, samples):
    layout = Layout(("cost", "wait"))
    layout.learn(outcome := layout.accept(output, samples))
    assert outcome.y.shape == (samples, 0) and outcome.error and layout.single is None


@pytest.mark.parametrize(
    "output", [Pair(1, 2), Record(1, 2), pd.Series({"wait": 2, "cost": 1}), (1, 2), {"cost": 1, "WAIT": 2, "log": "ok"}]
)
def test_usual_forms_of_named_results(output):
    outcome = Layout(("cost", "wait")).accept(output, 1)
    assert outcome.y.tolist() == [[1, 2]] and outcome.single


@pytest.mark.parametrize("output", [np.array([4.0]), [[4.0]], torch.tensor([4.0]), {"cost": np.array([4.0])}])
def test_one_element_for_many_samples_is_one_sample(output):
    layout = after(output)
    layout.learn(outcome := layout.accept(output, 5))
    assert outcome.y.tolist() == [[4]] and layout.single


@pytest.mark.parametrize("output", [4.0, {"cost": 4.0}, np.zeros(4), {"cost": np.zeros(4)}, [[1, 2], [3]]])
def test_a_batch_of_another_length_is_refused(output):
    with pytest.raises(OutputError):
        after([1.0], ("cost",)).accept(output, 5)


@pytest.mark.parametrize(
    "output",
    [np.arange(6.0), np.arange(6.0).reshape(3, 2), {"flow": range(6)}, dict(zip("abcdef", range(6), strict=True))],
)
def test_a_series_is_one_sample(output):
    outcome = Layout(series("y", 6)).accept(output, 1)
    assert outcome.y.tolist() == [[0, 1, 2, 3, 4, 5]] and outcome.single


@pytest.mark.parametrize("form", [np.asarray, lambda values: {"state": values}])
def test_a_series_with_two_axes_must_have_those_of_the_data(form):
    problem = build_problem(print, start=[1], observed=np.zeros((3, 2)))
    layout, state = Layout(problem.outputs, grids=problem.grids), np.arange(6.0).reshape(3, 2)
    assert layout.accept(form([state, state]), 2).y.tolist() == [[0, 1, 2, 3, 4, 5]] * 2
    with pytest.raises(OutputError, match="Transpose"):
        layout.accept(form(state.T), 1)


def test_series_beside_numbers_in_a_batch():
    outcome = Layout((*series("cases", 2), "cost")).accept({"cost": [7, 8, 9], "cases": np.eye(3, 2)}, 3)
    assert outcome.y.tolist() == [[1, 0, 7], [0, 1, 8], [0, 0, 9]] and not outcome.single


@pytest.mark.parametrize("form", [list, lambda values: {"cases": values}])
def test_a_short_series_is_an_error_at_first_and_later_a_failed_run(form):
    names = series("cases", 3)
    with pytest.raises(OutputError, match=r"must hold 3 numbers.*\(2,\)"):
        Layout(names).accept(form([1, 2]), 1)
    outcome = after(form([1, 2, 3]), names).accept(form([1, 2]), 1)
    assert not outcome.y.size and "must hold 3" in outcome.error


def test_an_exact_name_wins_over_an_expression():
    derived = {"wait-time": Expression("wait-time", [Parameter("time", 2.0)])}
    named, computed = (
        Layout(("wait-time",), derived).accept(output, 1, psi=np.array([2.0]))
        for output in ({"wait": 9, "wait-time": 1}, {"wait": 9})
    )
    assert named.y.tolist() == [[1]]
    assert (computed.names, computed.y.tolist()) == (("wait-time", "wait"), [[7, 9]])


class TestEstimates:
    def test_forms(self):
        layout = Layout(None)
        assert layout.accept(Estimate(3, 0.5), 1).errors == [[0.5]]
        assert layout.accept(Estimate([3, 4], 0.5), 2).errors == [[0.5], [0.5]]
        assert layout.accept([Estimate(3, 0.5), Estimate(4, 1)], 2).errors == [[0.5], [1]]
        assert layout.accept({"mass": 2, "dose": Estimate(3, 0.5)}, 1).errors == [[0, 0.5]]
        assert layout.accept(type("ufloat", (), {"nominal_value": 3, "std_dev": 0.5})(), 1).errors == [[0.5]]
        assert layout.accept({"mass": 2}, 1).errors is None

    @pytest.mark.parametrize("error", [-1, [1, 2], "small"])
    def test_a_bad_error_is_refused(self, error):
        with pytest.raises(OutputError, match="error"):
            Layout(None).accept(Estimate(3, error), 1)

    def test_errors_pass_through_an_expression(self):
        layout = Layout(("a + 2 * b",), {"a + 2 * b": Expression("a + 2 * b", [])})
        outcome = layout.accept({"a": Estimate(1, 3), "b": Estimate(1, 2)}, 1, psi=np.empty(0))
        assert outcome.errors == [pytest.approx([5, 3, 2])]

    @pytest.mark.parametrize(
        "objective",
        [Objective(maximize=True), Objective(lambda y: y[:, 0] * y[:, 1]), Objective(observed=[3, 5.5], sigma=[1, 2])],
    )
    def test_the_errors_of_loss_and_constraints_agree_with_sampling(self, objective):
        limit = Constraint(lambda psi, y: 3 * y[:, 1] - psi[0], "limit")
        problem = Problem("p", Space([Parameter("a", 1.0)]), print, objective=objective, constraints=(limit,))
        y, errors = np.array([[3.0, 5.0], [NAN, 0]]), np.array([[0.2, 0.1], [9, 9]])
        evaluation = Evaluation.of(problem, Request(np.zeros(1), np.empty((2, 0)), 0), y, errors)
        drawn = np.random.default_rng(0).normal(y[0], errors[0], (100_000, 2))
        assert evaluation.errors.tolist() == [[0.2, 0.1]]
        assert evaluation.loss_errors == pytest.approx([objective.losses(drawn).std()], rel=0.02)
        assert evaluation.constraint_errors == pytest.approx(np.array([[0.3]]))
