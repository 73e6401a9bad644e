import numpy as np
import pytest
from gest_api import Generator as Standard
from gest_api.vocs import VOCS

from simopt.gest import Generator

VARIABLES = {"a": [-3, 3], "b": [0, 100]}


def evaluate(point):
    return point | {
        "gain": -((point["a"] - 1) ** 2) - (point["b"] / 50 - 1) ** 2,
        "mass": point["a"] + point["b"] / 50,
    }


@pytest.mark.parametrize("batch", [None, 1, 5])
def test_it_solves_a_constrained_problem_in_batches_of_any_size(batch):
    vocs = VOCS(
        variables=VARIABLES,
        objectives={"gain": "MAXIMIZE"},
        constraints={"mass": ["LESS_THAN", 1]},
        constants={"k": 2},
    )
    generator = Generator(vocs, max_evaluations=90)
    assert isinstance(generator, Standard)
    generator.ingest([evaluate({"a": -2.0, "b": 10.0})])
    while not generator.optimizer.done:
        points = generator.suggest(batch)
        assert len(points) == (batch or len(points))
        assert all(point["k"] == 2 and -3 <= point["a"] <= 3 for point in points)
        generator.ingest([evaluate(point) | ({"gain": np.nan} if point["_id"] == 7 else {}) for point in points[::-1]])
    generator.finalize()
    assert generator.recommendation == pytest.approx({"a": 0.5, "b": 25}, rel=0.05)
    assert generator.optimizer.result.feasible
    with pytest.raises(ValueError, match="over"):
        generator.suggest(1)


def test_what_the_standard_refuses_is_a_value_error():
    for variables, objectives in ((VARIABLES, {"f": "EXPLORE"}), ({"a": {1, 2}}, {"f": "MINIMIZE"})):
        with pytest.raises(ValueError, match="Make"):
            Generator(VOCS(variables=variables, objectives=objectives))
    with pytest.raises(ValueError, match="_id 99"):
        Generator(VOCS(variables=VARIABLES, objectives={"f": "MINIMIZE"})).ingest([{"a": 0, "b": 0, "f": 0, "_id": 99}])
