"""Kinds of parameter, known constraints, expressions and calibration, as a problem file writes them."""

import numpy as np
import pytest

from simopt.errors import SimoptError
from simopt.problem import Parameter
from simopt.problem_file import read_problem
from simopt.simulation.bench import Bench
from simopt.simulation.records import Request

MODEL = """
import numpy as np
def clinic(psi, x, rng):
    return {"cost": 10 * psi[0], "wait": 3.0, "time": 1.0, "cases": psi[0] * np.arange(4), "wait-cost": 99}
def plain(psi, x, rng):
    return 7.0
def total(y):
    return y.sum(1)
def late(psi, y):
    return y[:, -1]
"""
BASE = {
    "parameters": "{a: {start: 2, bounds: [0, 9]}, b: {start: 5, bounds: [0, 9]}}",
    "simulator": "{function: 'model:clinic'}",
    "objective": "{minimize: cost}",
}


@pytest.fixture
def read(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "counts.csv").write_text("day,infected,sd\n0,0,1\n1,3,1\n2,,2\n3,2,2\n")

    def read(**sections):
        (tmp_path / "p.yaml").write_text("".join(f"{key}: {value}\n" for key, value in (BASE | sections).items()))
        return read_problem(tmp_path / "p.yaml")

    return read


def at_start(problem):
    return Bench(problem).evaluate([Request(np.zeros(problem.space.dimension), np.empty((2, 0)), 0)])[0]


def test_kinds_of_parameter(read):
    space = read(
        parameters="{n: {type: Integer, bounds: [3, 12]}, r: {values: [10k, 470, 4.7k], start: 4.7k}, "
        "metal: {values: [lead, steel], start: Steel}, mode: {type: category, values: [3, 1, x]}, "
        "cap: {values: [true, false]}, wall: {values: [oak, ash], fixed: ash}}"
    ).space
    assert space.named(space.start) == {"n": 8, "r": 4700, "metal": "steel", "mode": "3", "cap": "true", "wall": "ash"}
    assert space.categorical.tolist() == [False, False, True, True, True] and space.size == 10 * 3 * 2 * 3 * 2


@pytest.mark.filterwarnings("ignore:.*rounded")
def test_a_parameter_that_is_only_written_rounded_is_an_integer(read):
    problem = read(
        parameters="{n: {start: 4.4, bounds: [2.5, 9.7]}, k: {bounds: [0, 9]}, r: {type: real, bounds: [0, 9]}}",
        simulator="{command: [echo, '{n:d}', '{n:03d}', '{k:d}', '{k}', '{r:d}']}",
    )
    assert problem.space.parameters[0] == Parameter("n", 4, 3, 9, integer=True)
    assert problem.space.discrete.tolist() == [True, False, False] and "rounded to 4" in problem.warnings[0]


@pytest.mark.parametrize(
    ("require", "holds"),
    [
        ("a + 2 <= b", lambda a, b, metal: a + 2 <= b),
        ("[1 < b - a < 4, a != 1]", lambda a, b, metal: 1 < b - a < 4 and a != 1),
        ("[a + B = 7]", lambda a, b, metal: a + b == 7),
        ("[0.1 * a + 0.1 * b <= 0.7]", lambda a, b, metal: a + b <= 7),
        ("[\"b >= (8 if metal == 'tin' else a)\"]", lambda a, b, metal: b >= (8 if metal == "tin" else a)),
        ("[\"metal != 'tin'\"]", lambda a, b, metal: metal != "tin"),
    ],
)
def test_require_leaves_exactly_the_valid_designs(read, require, holds):
    whole = "type: integer, bounds: [0, 9]"
    parameters = f"{{a: {{start: 2, {whole}}}, b: {{start: 5, {whole}}}, metal: {{values: [lead, tin]}}}}"
    space = read(parameters=parameters, require=require).space
    found = {tuple(space.named(psi).values()) for psi in space.to_psi(space.designs)}
    assert found == {(a, b, m) for a in range(10) for b in range(10) for m in ("lead", "tin") if holds(a, b, m)}


def test_an_invalid_start_is_moved_with_a_warning(read):
    with pytest.warns(UserWarning, match="breaks 'a >= b'"):
        problem = read(require="a >= b")
    assert problem.space.start.tolist() == [3.5, 3.5] and "a = 3.5, b = 3.5" in problem.warnings[0]


@pytest.mark.parametrize("outputs", ["", ", outputs: [wait, time, cost, wait-cost]"])
@pytest.mark.parametrize(
    ("objective", "value"), [("b", 5), ("cost + 20 * wait / b", 32), ("wait-time", 2), ("wait-cost", 99)]
)
def test_objectives_and_constraints_as_expressions(read, outputs, objective, value):
    problem = read(
        simulator=f"{{function: 'model:clinic'{outputs}}}",
        objective=f"{{minimize: {objective}}}",
        constraints="[{output: wait * a, max: 10}, {expression: a + b, min: 1}, "
        "1 <= wait-cost <= 2k, cost >= 2 * wait]",
    )
    evaluation = at_start(problem)
    assert evaluation.value == value and evaluation.constraints[0].tolist() == [-4, -6, -98, -1901, -14]
    shown = [
        (c.quantity, c.measured(v), c.limit)
        for c, v in zip(problem.constraints, evaluation.constraints[0], strict=True)
    ]
    assert shown[:3] == [("wait * a", 6, 10), ("a + b", 7, 1), ("wait-cost", 99, 1)]


@pytest.mark.parametrize(("objective", "value"), [("a", 2), ("flood + a", 9), ("wait-time", 7)])
@pytest.mark.parametrize("simulator", ["{function: 'model:plain'}", "{command: [echo, flood = 7, '\t{a} {b}']}"])
def test_a_simulator_of_one_output(read, simulator, objective, value):
    if "echo" in simulator and objective == "wait-time":
        simulator = "{command: [sh, -c, 'echo 7', '{a}', '{b}']}"
    constraints = "[]" if objective == "wait-time" else "[flood <= 1]"
    assert (
        at_start(read(simulator=simulator, objective=f"{{minimize: {objective}}}", constraints=constraints)).value
        == value
    )


def test_a_loss_sees_only_the_declared_outputs(read):
    problem = read(
        simulator="{function: 'model:clinic', outputs: [cost, wait]}",
        objective="{loss: 'model:total'}",
        constraints="[cost / wait <= 1]",
    )
    assert at_start(problem).value == 23


@pytest.mark.filterwarnings("ignore:.*observed values are missing")
@pytest.mark.parametrize(
    ("objective", "value"),
    [
        ("{match: cases, observed: counts.csv, column: infected}", 1 + 16),
        ("{match: cases, observed: counts.csv, column: infected, sigma: sd}", 1 + 4),
        ("{match: cases, observed: [1, 2, 4, null], sigma: 0.5}", 4),
        ("{match: [cost, wait], observed: [18, 2], sigma: [2, 0.5]}", 1 + 4),
        ("{match: [cases, cost], observed: {cases: [0, 2, 4, 7], cost: 23}}", 1 + 9),
    ],
)
def test_match(read, objective, value):
    evaluation = at_start(read(objective=objective, constraints="[wait <= 1]"))
    assert evaluation.value == value and evaluation.constraints.tolist() == [[2]] * 2


def test_a_program_s_column_is_matched(read):
    problem = read(
        simulator="{command: [printf, 'day n\\n0 {a}\\n1 {b}\\n'], "
        "outputs: {peak: {column: n, take: max}, n: {column: n, take: all}}}",
        objective="{match: n, observed: [1, 1]}",
        constraints="[peak <= 1, {function: 'model:late'}]",
    )
    evaluation = at_start(problem)
    assert evaluation.value == 17 and evaluation.constraints[0].tolist() == [4, 5]


SERIES = "{command: [echo, '{a}', '{b}'], outputs: {n: {column: n, take: all}, m: null}}"


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"parameters": "{a: {type: whole, bounds: [0, 3]}}"}, "Unknown type 'whole'"),
        ({"parameters": "{a: {type: integer, bounds: [0.2, 0.8]}}"}, "no whole number"),
        ({"parameters": "{a: {values: [1, 2], bounds: [0, 3]}}"}, "'bounds' does not go"),
        ({"parameters": "{a: {values: [1, 2, x]}}"}, "'x' is no number.*type: category"),
        ({"parameters": "{a: {values: [1k, 5m]}}"}, "ambiguous"),
        ({"parameters": "{a: {values: [1, 2], start: 3}}"}, "Unknown value 3"),
        ({"parameters": "{a: {values: [lead, tin], start: led}}"}, "Did you mean 'lead'"),
        ({"parameters": "{a: {values: [lead, lead]}}"}, "given twice"),
        ({"parameters": "{a: {values: []}}"}, "empty"),
        ({"parameters": "{a: {type: category}}"}, "'values' is missing"),
        ({"require": "[a + b]"}, "in require: .*compares nothing"),
        ({"require": "[a <= cost]"}, "Unknown parameter 'cost'"),
        ({"require": "[{a: 1}]"}, "in quotes"),
        ({"require": "[a + b >= 19]"}, "No design was found"),
        ({"objective": "{minimize: cost + * wait}"}, "in objective.minimize: Cannot read"),
        ({"objective": "{minimize: \"__import__('os').getcwd()\"}"}, "Unknown function"),
        ({"objective": "{minimize: cost + 9**9**9}"}, "too large"),
        ({"objective": "{minimize: 1 + 1}"}, "plain number"),
        ({"objective": "{minimize: cost, observed: [1]}"}, "goes with `match`"),
        ({"objective": "{match: cases}"}, "'observed' is missing"),
        ({"objective": "{match: cases, observed: counts.csv}"}, "expected a column 'cases'"),
        ({"objective": "{match: cases, observed: none.csv}"}, "none.csv"),
        ({"objective": "{match: cases, observed: [1, 2], sigma: [1, 2, 3]}"}, "one for each value"),
        ({"objective": "{match: cases, observed: [1, 2], sigma: 0}"}, "above zero"),
        ({"objective": "{match: m, observed: [1, 2]}", "simulator": SERIES}, "take: all"),
        ({"objective": "{minimize: n + 1}", "simulator": SERIES}, "n is a series"),
        ({"constraints": "[wait == 1]"}, r"in constraints\[1\]: .*room for noise"),
    ],
)
def test_mistakes_are_named_before_any_run(read, sections, cause):
    with pytest.raises(SimoptError, match=cause):
        read(**sections)


@pytest.mark.parametrize("name", ["Mass flow / area", "T*", "P / W (mean)", "drag - lift ratio"])
def test_a_name_that_looks_like_a_broken_formula_is_still_an_output(tmp_path, name):
    text = "parameters: {area: {bounds: [1, 2]}}\nsimulator: {command: [echo, '{area}']}\n"
    (tmp_path / "problem.yaml").write_text(f"{text}objective: {{minimize: '{name}'}}")
    assert read_problem(tmp_path).outputs == (name,)
