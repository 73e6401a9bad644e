import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simopt import SimoptError
from simopt.problem import Budget, Parameter, Space


@st.composite
def parameters(draw):
    low = draw(st.floats(1e-6, 1e6))
    high = low * draw(st.floats(1.001, 1e4))
    return Parameter("p", draw(st.sampled_from([None, low, high])), low, high, draw(st.booleans()))


@given(parameters(), st.floats(-1e3, 1e3))
def test_no_design_maps_outside_the_bounds(parameter, coordinate):
    assert parameter.low <= Space([parameter]).to_psi(np.array([coordinate]))[0] <= parameter.high


@given(parameters(), st.floats(0, 1))
def test_coordinates_round_trip_and_span_six_units(parameter, share):
    space = Space([parameter])
    design = space.low + share * (space.high - space.low)
    assert space.high - space.low == pytest.approx(6)
    assert space.to_design(space.to_psi(design)) == pytest.approx(design, abs=1e-7)
    assert space.to_psi(np.zeros(1))[0] == parameter.first


def test_a_log_scale_starts_at_the_geometric_middle_and_fixed_values_are_not_searched():
    space = Space([Parameter("a", None, 1e-4, 1, log=True), Parameter("b", None, 7, 7), Parameter("c", 10)])
    assert space.dimension == 2
    assert space.to_psi(np.array([1.5, 1.0])) == pytest.approx([0.1, 7, 15])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"start": 1, "low": 3, "high": 0}, "lower bound 3 is above"),
        ({"start": 5, "low": 0, "high": 1}, "outside the bounds"),
        ({"low": 0}, "no start"),
        ({"start": math.inf}, "finite"),
        ({"start": 1, "low": 0, "high": 2, "log": True}, "above zero"),
        ({"start": 1, "step": 0}, "step"),
    ],
)
def test_a_bad_parameter_is_named(fields, cause):
    with pytest.raises(SimoptError, match=f"'width'.*{cause}"):
        Parameter("width", **fields)


@pytest.mark.parametrize(
    ("listed", "cause"),
    [
        ([Parameter("a", 1), Parameter("a", 2)], "twice"),
        ([Parameter("a", 1, 1, 1)], "No parameter is free"),
        ([Parameter(str(n), 1) for n in range(1001)], "limit is 1,000"),
    ],
)
def test_a_bad_space_is_refused(listed, cause):
    with pytest.raises(SimoptError, match=cause):
        Space(listed)


def test_a_budget_takes_whole_numbers_in_any_notation():
    assert Budget(1e4).samples == 10_000
    for wrong in (0, -5, 10.5, math.nan, math.inf, True, "many"):
        with pytest.raises(SimoptError, match="whole number"):
            Budget(wrong)
