import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from simopt.errors import SimoptError
from simopt.testbed.muon import geometry

SPACE = geometry.shield_space()


def test_baseline_has_the_published_length_and_mass():
    assert geometry.length(SPACE.start) == pytest.approx(35.44)
    assert geometry.mass(SPACE.start) == pytest.approx(1.276, abs=5e-4)


def test_parameters_are_named_in_the_published_order():
    named = SPACE.named(SPACE.start)
    assert SPACE.dimension == 42
    assert [named[name] for name in ("dZ3", "dXOut1", "dYIn5", "gapIn3", "gapOut6")] == [281, 51, 209, 51, 26]


@given(st.integers(0, 2**32))
@settings(max_examples=20, derandomize=True, deadline=None)
def test_mass_and_length_match_the_pieces_anywhere_in_the_bounds(seed):
    psi = SPACE.to_psi(np.random.default_rng(seed).uniform(SPACE.low, SPACE.high))

    def area(z, magnet):  # the outer rectangle less the two gaps
        dx, dy, gap = (np.interp(z, [magnet.start, magnet.end], v) for v in (magnet.dx, magnet.dy, magnet.gap))
        return 2 * (2 * dx + gap) * 2 * (dy + dx) - 2 * gap * 2 * dy

    pieces = geometry.magnets(psi)
    volume = sum(quad(area, magnet.start, magnet.end, args=(magnet,))[0] for magnet in pieces)
    assert geometry.mass(psi) == pytest.approx(7.87e-3 * volume)
    assert geometry.length(psi) == pytest.approx(geometry.LEAD_IN + pieces[-1].end)


def test_a_gap_is_whole_centimetres_and_leaves_room_for_the_coil():
    psi = SPACE.start.copy()
    psi[8:12] = 24, 100, 2, 7.2
    assert geometry.magnets(psi)[1].gap == pytest.approx((0.05, 0.08))


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        (np.ones(41), "42 parameters"),
        (np.full(42, np.nan), "finite"),
        (np.full(42, 4), "above 5 cm"),
        ("a", "real"),
    ],
)
def test_an_impossible_shield_is_refused(psi, message):
    with pytest.raises(SimoptError, match=message):
        geometry.mass(psi)
