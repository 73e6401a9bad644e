import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from simopt.testbed.wireless.radio import Material
from simopt.testbed.wireless.rooms import CONFERENCE, METAL, OFFICE, Box, Room
from simopt.testbed.wireless.tracer import BLOCK, Tracer, tracer

WAVELENGTH = 299_792_458 / 2.4e9
OPEN = Room((50.0, 50.0, 20.0), (None,) * 6)
THICK_CONCRETE = Material("concrete", 10.0)
CONCRETE_ETA = 5.24 - 1j * 17.98 * 0.0462 * 2.4**0.7822 / 2.4

seeds = st.integers(0, 2**32 - 1)
rooms = st.sampled_from([CONFERENCE, OFFICE])
quick = settings(derandomize=True, max_examples=25, deadline=None, database=None)


def wave(length):
    return WAVELENGTH / (4 * np.pi * length) * np.exp(-2j * np.pi * length / WAVELENGTH)


def dbm(field):
    return 20 * np.log10(np.abs(field))


def anywhere(room, count, rng):
    points = rng.uniform(0.02, np.array(room.size) - 0.02, (3 * count + 20, 3))
    return points[room.free(points)][:count]


def fields(paths):
    total = np.zeros(paths.count, dtype=complex)
    np.add.at(total, paths.receiver, paths.gain)
    return total


def test_free_space_follows_friis():
    antenna = np.array([25.0, 25.0, 10.0])
    x = np.vstack([anywhere(OPEN, 200, np.random.default_rng(0)), [25, 25, 1], [25, 3, 10]])
    loss = 20 * np.log10(np.linalg.norm(x - antenna, axis=1) * 2.4e9) - 147.5522
    np.testing.assert_allclose(tracer(OPEN).paths(antenna, x).power(), -loss, atol=1e-3)


def test_a_floor_gives_the_two_ray_model():
    room = replace(OPEN, shell=(None,) * 4 + (THICK_CONCRETE, None))
    distance = np.linspace(0, 30, 300)
    x = np.column_stack([1 + distance, np.full(300, 5.0), np.full(300, 1.5)])
    direct, bounced = np.hypot(distance, 3 - 1.5), np.hypot(distance, 3 + 1.5)
    sine = 4.5 / bounced
    root = np.sqrt(CONCRETE_ETA - 1 + sine**2)
    vertical = (CONCRETE_ETA * sine - root) / (CONCRETE_ETA * sine + root)
    power = tracer(room).paths(np.array([1.0, 5.0, 3.0]), x).power()
    np.testing.assert_allclose(power, dbm(wave(direct) + vertical * wave(bounced)), atol=0.02)


def test_a_metal_corner_acts_as_three_images():
    room = replace(OPEN, shell=(METAL, None, METAL, None, None, None))
    antenna, x = np.array([1.0, 2.0, 3.0]), np.random.default_rng(0).uniform(0.5, 6, (200, 3))
    expected = sum(a * b * wave(np.linalg.norm(x - antenna * [a, b, 1], axis=1)) for a in (1, -1) for b in (1, -1))
    np.testing.assert_allclose(fields(tracer(room).paths(antenna, x)), expected, atol=1e-5)


@pytest.mark.parametrize(("reflections", "count"), [(0, 1), (1, 7), (2, 25)])
def test_an_empty_room_has_a_path_for_each_image(reflections, count):
    room = replace(OFFICE, furniture=())
    x = anywhere(room, 300, np.random.default_rng(0))
    paths = tracer(room, reflections).paths(np.array([1.1, 2.3, 3.1]), x)
    assert (np.bincount(paths.receiver) == count).all()


def test_a_receiver_without_a_path_gets_the_noise_floor():
    room = replace(OPEN, furniture=(Box((5, 1, 1), (6, 9, 9), METAL),))
    power = tracer(room).paths(np.array([2.0, 5.0, 5.0]), np.array([[8.0, 5, 5], [8, 30, 5]])).power()
    np.testing.assert_allclose(power, [-95, dbm(wave(np.hypot(6, 25)))], atol=1e-3)
    assert tracer(room).paths(np.array([5.5, 5.0, 5.0]), np.array([[8.0, 5, 5]])).power() == pytest.approx([-95])


def test_slabs_have_the_textbook_limits():
    cosine = np.linspace(0.05, 1, 500)
    np.testing.assert_allclose(METAL.reflection(cosine), np.outer([-1, 1], np.ones(500)), atol=0.01)
    brewster = cosine[np.abs(Material("glass", 10.0).reflection(cosine)[1]).argmin()]
    assert brewster == pytest.approx(np.cos(np.arctan(np.sqrt(6.31))), abs=0.005)
    half_wave = Material("glass", WAVELENGTH / 2 / np.sqrt(6.31))
    assert np.abs(half_wave.reflection(np.ones(1))).max() < 0.03


def corners_of(faces, antenna, receiver):
    """The points of the path by way of ``faces``, or None."""
    images = [antenna]
    for face in faces:
        images.append(images[-1].copy())
        images[-1][face.axis] = 2 * face.low[face.axis] - images[-1][face.axis]
    points = [receiver]
    for face, image in zip(faces[::-1], images[:0:-1], strict=True):
        ahead, behind = (face.side * (p[face.axis] - face.low[face.axis]) for p in (points[0], image))
        if not behind < 0 < ahead:
            return None
        points.insert(0, image + (points[0] - image) * behind / (behind - ahead))
        if (points[0] < np.array(face.low) - 1e-9).any() or (points[0] > np.array(face.high) + 1e-9).any():
            return None
    return [antenna, *points]


def passes_through(box, start, end):
    with np.errstate(divide="ignore"):
        times = (np.array([box.low, box.high]) + np.array([[1e-4], [-1e-4]]) - start) / (end - start)
    return max(0, *times.min(axis=0)) < min(1, *times.max(axis=0))


def unit(vector):
    return vector / np.linalg.norm(vector)


def traced_by_hand(room, antenna, receiver):
    """Every path in float64, with no pruning, tables or straightening: the field is carried in space."""
    gains = []
    for faces in (f for count in range(3) for f in itertools.product(room.faces(), repeat=count)):
        if (points := corners_of(faces, antenna, receiver)) is None:
            continue
        legs = list(itertools.pairwise(points))
        if any(passes_through(box, *leg) for box in room.furniture for leg in legs):
            continue
        rays = [unit(end - start) for start, end in legs]
        field, sensed = (unit(np.array([0, 0, 1]) - ray[2] * ray) for ray in (rays[0], rays[-1]))
        for face, (before, after) in zip(faces, itertools.pairwise(rays), strict=True):
            across = unit(np.cross(before, np.eye(3)[face.axis]))
            te, tm = face.material.reflection(np.abs(before[[face.axis]]))[:, 0]
            field = te * (field @ across) * across + tm * (field @ np.cross(across, before)) * np.cross(across, after)
        gains.append(field @ sensed * wave(sum(np.linalg.norm(end - start) for start, end in legs)))
    return np.array(gains)


@quick
@given(rooms, seeds)
def test_it_finds_what_a_plain_tracer_finds(room, seed):
    antenna, *x = anywhere(room, 3, np.random.default_rng(seed))
    paths = tracer(room).paths(antenna, np.array(x))
    for index, receiver in enumerate(x):
        expected, found = traced_by_hand(room, antenna, receiver), paths.gain[paths.receiver == index]
        assert len(found) == len(expected)
        assert found.sum() == pytest.approx(expected.sum(), abs=1e-3 * np.abs(expected).sum())


@quick
@given(rooms, seeds)
def test_a_link_is_reciprocal(room, seed):
    a, b = anywhere(room, 2, np.random.default_rng(seed))
    there, back = tracer(room).paths(a, b[None]), tracer(room).paths(b, a[None])
    assume(len(there.gain))
    assert fields(back) == pytest.approx(fields(there), abs=1e-3 * float(np.abs(there.gain).sum()))


@quick
@given(rooms, seeds)
def test_no_path_beats_free_space(room, seed):
    points = anywhere(room, 200, np.random.default_rng(seed))
    paths = tracer(room).paths(points[0], points[1:])
    direct = np.abs(wave(np.linalg.norm(points[1:] - points[0], axis=1)))
    assert (np.abs(paths.gain) <= 1.001 * direct[paths.receiver]).all()


def test_swapping_x_and_y_changes_nothing():
    def swap(point):
        return point[1], point[0], point[2]

    shell, furniture = (
        OFFICE.shell,
        tuple(Box(swap(b.low), swap(b.high), b.material) for b in OFFICE.furniture),
    )
    swapped = Room(swap(OFFICE.size), shell[2:4] + shell[:2] + shell[4:], furniture)
    points = anywhere(OFFICE, 300, np.random.default_rng(1))
    turned = points[:, [1, 0, 2]]
    np.testing.assert_allclose(
        fields(Tracer(swapped, 2).paths(turned[0], turned[1:])),
        fields(tracer(OFFICE).paths(points[0], points[1:])),
        atol=2e-6,
    )


def test_a_receiver_does_not_depend_on_the_others():
    antenna, x = np.array([4.1, 2.6, 3.1]), anywhere(OFFICE, 2 * BLOCK + 7, np.random.default_rng(2))
    together = fields(tracer(OFFICE).paths(antenna, x))[::23]
    alone = [fields(tracer(OFFICE).paths(antenna, receiver[None]))[0] for receiver in x[::23]]
    np.testing.assert_allclose(together, alone, atol=1e-8)
