import math

import numpy as np
import pytest

from simopt.errors import SimoptError
from simopt.problem import Parameter
from simopt.problem.expression import Expression, relations

PARAMETERS = [Parameter("lambda", 2.0), Parameter("wall.width", 3.0), Parameter.among("metal", ["lead", "steel"])]
PSI = np.array([2.0, 3.0, 1.0])
OUTPUTS = {"cost": 10.0, "yield": 0.5, "wait-time": 4.0, "v(out)": -1.5}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("cost + 20 * yield", 20),
        ("cost - lambda - wall.width", 5),
        ("-lambda^2 + 2 × 3**2", 14),
        ("2 * wait-time - Cost", -2),
        ("abs(v(out)) / `wait-time`", 0.375),
        ("max(cost, 1, 11) * min(1, yield)", 5.5),
        ("sqrt(cost) * log(exp(2)) + cos(pi)", 2 * math.sqrt(10) - 1),
        ("cost / 2k + 1e-3 + 010 % 3", 1.006),
        ("wall.width * (11.3 if metal == 'lead' else 7.8)", 23.4),
        ('cost + 100 * (1 < lambda <= 2 and metal != "lead")', 110),
        (" + ".join(["cost"] * 500), 5000),
    ],
)
def test_values(text, value):
    assert Expression(text, PARAMETERS, list(OUTPUTS))(PSI, OUTPUTS) == pytest.approx(value)


def test_undeclared_names_are_outputs_and_columns_broadcast():
    expression = Expression("Lambda * lambda + `mean wait`", PARAMETERS)
    assert (expression.parameters, expression.outputs) == (("lambda",), ("Lambda", "mean wait"))
    assert expression(PSI, {"Lambda": np.arange(3.0), "mean wait": 1.0}).tolist() == [1, 3, 5]


def test_what_is_undefined_stays_so():
    for text in ("sqrt(-cost)", "1 * (sqrt(-cost) > 1)", "1 if log(-cost) > 0 else 2", "max(0, sqrt(-cost))"):
        assert np.isnan(Expression(text, [])(PSI, OUTPUTS))
    assert Expression("cost**cost**cost**cost", [])(PSI, OUTPUTS) == np.inf


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "Unknown function"),
        ("cost.__class__", "Unknown parameter or output"),
        ("(cost).cost", "only numbers"),
        ("[cost] * 9", "only numbers"),
        ("'a' * 9", "only numbers"),
        ("cost << 9", "only numbers"),
        ("cost + 9**9**9", "too large"),
        ("cost * " + "9" * 400, "too large"),
        ("cost + 1 / 0", "undefined"),
        ("cost; cost", "brackets"),
        ("cost # + yield", "brackets"),
        ("(" * 500 + "cost" + ")" * 500, "brackets"),
        ("-" * 500 + "cost", "nested"),
        ("cost+" * 3000 + "1", "longer"),
        ("2cost", "product with"),
        ("cost + 5m", "ambiguous"),
        ("cots + 1", "Did you mean 'cost'"),
        ("metal + 1", "category"),
        ("metal == 'led'", "Did you mean 'lead'"),
        ("max(cost)", "two values"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(SimoptError, match=cause):
        Expression(text, PARAMETERS, list(OUTPUTS))


def test_relations():
    assert relations("1 ≤ a + (b > 2) < `x>y`") == [("1", "<=", "a + (b > 2)"), ("a + (b > 2)", "<", "`x>y`")]
    assert relations("a = 1") == [("a", "==", "1")]
    for text in ("a + b", "a <=", "a < 1 or b < 2", "a =< 1"):
        with pytest.raises(SimoptError):
            relations(text)
