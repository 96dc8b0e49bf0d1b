"""The pure transforms against independent truths: SciPy, closed forms and finite differences."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.transform import Rotation

from jaxns_geo import geometry as eager
from tests.support import with_long

# One program for each function compiles far sooner than one for each of its operations.
geometry = SimpleNamespace(**{name: jax.jit(getattr(eager, name)) for name in eager.__all__})

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
angles = st.floats(-50, 50)
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
# Crowded towards 0 and π, where the textbook arccos formulae fail.
small = st.floats(-12, 0).map(lambda exponent: 10.0**exponent)
separations = small | small.map(lambda gap: np.pi - gap) | st.floats(0.1, 3)


def random_rotations(rng, n):
    return Rotation.from_quat(rng.normal(size=(n, 4)))


@seeded
@given(angles, st.floats(-10, 10), st.floats(0.1, 20))
def test_wrap_shifts_by_whole_periods_into_the_range(angle, low, period):
    wrapped = float(geometry.wrap(angle, low, low + period))
    assert low <= wrapped < low + period or abs(wrapped - low) < 1e-300  # XLA flushes subnormals
    turns = (wrapped - angle) / period
    assert turns == pytest.approx(round(turns), abs=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_wrap_never_returns_the_upper_bound(dtype):
    wrapped = geometry.wrap(-np.logspace(-30, -3, 100).astype(dtype))
    assert wrapped.dtype == dtype
    assert np.all((wrapped >= 0) & (np.asarray(wrapped, float) < 2 * np.pi))


def test_wrap_keeps_small_angles_nan_and_a_unit_slope():
    assert geometry.wrap(1e-20, -np.pi, np.pi) == 1e-20
    assert np.isnan(geometry.wrap(np.nan))
    assert_allclose(jax.vmap(jax.grad(geometry.wrap))(jnp.array([-1e-20, 0, 2 * np.pi, 9])), 1)


@seeded
@given(angles, separations)
def test_sphere_angles_match_a_rotated_pole_and_invert(azimuth, polar):
    vector = geometry.angles_to_vector(azimuth, polar)
    assert_allclose(vector, Rotation.from_euler("yz", [polar, azimuth]).as_matrix()[:, 2], 0, 1e-14)
    found_azimuth, found_polar = geometry.vector_to_angles(3 * vector)
    assert 0 <= found_azimuth < 2 * np.pi
    assert_allclose(np.exp(1j * float(found_azimuth)), np.exp(1j * azimuth), atol=1e-13)
    assert_allclose(found_polar, polar, rtol=1e-13)


@seeded
@given(st.floats(0, 23.9))
def test_circle_embedding_follows_its_range(hour):
    vector = geometry.circle_to_vector(hour + 6, 6, 30)
    assert_allclose(complex(*np.asarray(vector)), np.exp(2j * np.pi * hour / 24), atol=1e-14)
    assert_allclose(geometry.vector_to_circle(2 * vector, 6, 30), hour + 6)


@seeded
@given(angles, angles)
def test_torus_embedding_lies_on_the_torus_and_inverts(first, second):
    pair = np.array([first, second])
    x, y, z = vector = np.asarray(geometry.torus_to_vector(pair, 3.0, 0.5))
    assert (np.hypot(x, y) - 3) ** 2 + z**2 == pytest.approx(0.25)
    found = np.asarray(geometry.vector_to_torus(vector, 3.0))
    assert_allclose(np.exp(1j * found), np.exp(1j * pair), atol=1e-13)


@seeded
@given(generators, separations)
def test_quaternions_match_scipy(rng, angle):
    axis = random_rotations(rng, 1).as_matrix()[0, 0]
    quaternion = np.array([np.cos(angle / 2), *(np.sin(angle / 2) * axis)])
    matrix = Rotation.from_rotvec(angle * axis).as_matrix()
    assert_allclose(geometry.quaternion_to_matrix(-2 * quaternion), matrix, atol=1e-14)
    assert_allclose(geometry.matrix_to_quaternion(matrix), quaternion, atol=1e-14)


@seeded
@given(generators, separations)
def test_distances_recover_a_known_separation(rng, angle):
    start = rng.uniform(-7, 7)
    assert_allclose(geometry.circle_distance(start + 4 * np.pi, start - angle), angle, 0, 1e-14)
    a, tangent = np.linalg.qr(rng.normal(size=(5, 2)))[0].T
    b = np.cos(angle) * a + np.sin(angle) * tangent
    assert_allclose(geometry.sphere_distance(a, b), angle, 0, 1e-14)
    first, axes = random_rotations(rng, 2).as_matrix()
    second = first @ Rotation.from_rotvec(angle * axes[0]).as_matrix()
    assert_allclose(geometry.rotation_distance(first, second), angle, 0, 1e-14)


@seeded
@given(generators)
def test_weighted_means_match_scipy(rng):
    counts = rng.integers(1, 5, size=6)
    degrees = rng.normal(180, 40, size=(6, 2))
    expected = stats.circmean(np.repeat(degrees, counts, axis=0), 180, -180, axis=0)
    assert_allclose(geometry.circle_mean(degrees, counts, -180, 180), expected, atol=1e-10)
    rotations = random_rotations(rng, 6)
    matrices = rotations.as_matrix()
    expected = stats.directional_stats(np.repeat(matrices[:, 0], counts, axis=0)).mean_direction
    assert_allclose(geometry.sphere_mean(matrices[:, 0], counts), expected, atol=1e-12)
    expected = rotations.mean(counts).as_matrix()
    assert_allclose(geometry.rotation_mean(matrices, counts), expected, atol=1e-10)


POLE = np.array([0.0, 0.0, 1.0])
HALF_TURN = np.diag([1.0, -1.0, -1.0])
SINGULAR_POINTS = {
    "pole": (geometry.vector_to_angles, POLE),
    "beside the pole": (geometry.vector_to_angles, np.array([1e-30, 0, -1])),
    "centre of the circle": (geometry.vector_to_circle, np.zeros(2)),
    "axis of the torus": (geometry.vector_to_torus, POLE),
    "half turn": (geometry.matrix_to_quaternion, HALF_TURN),
    "same angle": (lambda a: geometry.circle_distance(a, 0.0), np.zeros(())),
    "same or opposite": (lambda a: geometry.sphere_distance(a, jnp.stack([a, -a])), POLE),
    "same rotation": (lambda a: geometry.rotation_distance(a, a), HALF_TURN),
    "cancelling vectors": (geometry.sphere_mean, np.stack([POLE, -POLE])),
    "antipode": (lambda a: geometry.sphere_log(a, -a), POLE),
    "gimbal lock": (lambda a: eager.matrix_to_euler(a, "ZXZ"), HALF_TURN),
    "vector of a half turn": (geometry.matrix_to_rotation_vector, HALF_TURN),
    "equal rotations": (geometry.rotation_mean, np.stack([HALF_TURN, HALF_TURN])),
}


@pytest.mark.parametrize("case", SINGULAR_POINTS)
def test_float32_gradients_are_finite_at_singular_points(case):
    function, point = SINGULAR_POINTS[case]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        jacobian = jax.jit(jax.vmap(jax.jacrev(function)))(point[None].astype(np.float32))
    for leaf in jax.tree.leaves(jacobian):
        assert leaf.dtype == np.float32
        assert np.all(np.isfinite(leaf))


def test_rotation_mean_derivative_matches_finite_differences():
    rng = np.random.default_rng(0)
    rotations, weights, change = random_rotations(rng, 6), rng.uniform(1, 2, 6), rng.normal(size=6)
    mean = jax.jit(lambda w: geometry.rotation_mean(rotations.as_matrix(), w))
    ahead, behind = (rotations.mean(weights + h * change).as_matrix() for h in (1e-6, -1e-6))
    assert_allclose(jax.jvp(mean, (weights,), (change,))[1], (ahead - behind) / 2e-6, atol=1e-7)


def test_batches_broadcast():
    vectors = eager.angles_to_vector(np.arange(4.0)[:, None], np.array([0.5, 1.0]))
    assert_allclose(geometry.sphere_distance(vectors, POLE), np.tile([0.5, 1.0], (4, 1)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: geometry.vector_to_angles(np.ones(4)),
        lambda: geometry.matrix_to_quaternion(np.ones(3)),
        lambda: geometry.sphere_mean(np.eye(3), np.ones(2)),
        lambda: geometry.rotation_vector_to_matrix(np.ones(4)),
    ],
)
def test_wrong_shapes_are_refused(call):
    with pytest.raises(ValueError, match="shape"):
        call()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_squared_distances_have_their_curvature_at_zero(dtype):
    def on_sphere(angles):
        moved = geometry.angles_to_vector(angles[0], np.pi / 2 + angles[1])
        return geometry.sphere_distance(moved, jax.lax.stop_gradient(moved)) ** 2

    def of_turn(vector):
        turned = geometry.quaternion_to_matrix(jnp.append(1, vector / 2))
        return geometry.rotation_distance(turned, np.eye(3, dtype=dtype)) ** 2

    for square, size in ((on_sphere, 2), (of_turn, 3)):
        zero = jnp.zeros(size, dtype)
        assert square(zero) == 0
        np.testing.assert_allclose(jax.hessian(square)(zero), 2 * np.eye(size), atol=1e-5)


def test_logarithms_as_weights_and_reflections_are_refused():
    mirror = np.diag([1.0, 1.0, -1.0])
    with pytest.raises(ValueError, match="np.exp"):
        eager.sphere_mean(np.eye(3), np.log([0.7, 0.2, 0.1]))
    with pytest.raises(ValueError, match="reflection"):
        eager.rotation_distance(mirror, np.eye(3))
    assert np.isnan(geometry.rotation_distance(mirror, np.eye(3)))


SEQUENCES = ["".join(s) for s in itertools.product("xyz", repeat=3) if s[0] != s[1] != s[2]]


@pytest.mark.parametrize("sequence", [*SEQUENCES, *map(str.upper, SEQUENCES)])
def test_euler_angles_match_scipy_and_invert_in_gimbal_lock(sequence):
    rotations = random_rotations(np.random.default_rng(0), 8)
    angles, matrices = rotations.as_euler(sequence), rotations.as_matrix()
    assert_allclose(eager.euler_to_matrix(angles, sequence), matrices, atol=1e-14)
    assert_allclose(eager.matrix_to_euler(matrices, sequence), angles, atol=1e-13)
    angles[:, 1] = np.pi * np.tile([0, 1], 4) - np.pi / 2 * (sequence[0] != sequence[2])
    locked = Rotation.from_euler(sequence, angles).as_matrix()
    again = eager.euler_to_matrix(eager.matrix_to_euler(locked, sequence), sequence)
    assert_allclose(again, locked, atol=1e-14)


@pytest.mark.parametrize("sequence", ["ZZX", "Zyx", "ZY", "abc", None])
def test_a_wrong_sequence_is_refused(sequence):
    with pytest.raises(ValueError, match="three axes"):
        eager.matrix_to_euler(np.eye(3), sequence)


@seeded
@given(generators, separations)
def test_exponential_and_logarithmic_maps(rng, angle):
    base, along = np.linalg.qr(rng.normal(size=(5, 2)))[0].T
    end = np.cos(angle) * base + np.sin(angle) * along
    assert_allclose(geometry.sphere_exp(base, angle * along + base), end, atol=1e-14)
    # Near the antipode, rounding leaves the direction less sure.
    assert_allclose(geometry.sphere_log(base, end), angle * along, 0, 1e-14 / (np.pi - angle))
    assert_allclose(geometry.sphere_exp(base, geometry.sphere_log(base, -base)), -base, atol=1e-14)
    first, axes = random_rotations(rng, 2).as_matrix()
    second = first @ Rotation.from_rotvec(angle * axes[0]).as_matrix()
    assert_allclose(geometry.rotation_exp(first, angle * axes[0]), second, atol=1e-14)
    assert_allclose(geometry.rotation_log(first, second), angle * axes[0], atol=1e-14)


def by_scipy(vector):
    return Rotation.from_rotvec(vector)


def turned(vector):
    return eager.rotation_vector_to_matrix(vector)


def on_the_sphere(vector):
    return by_scipy([-vector[1], vector[0], 0]).as_matrix()[:, 2]


# Ours, and the same function of three numbers by other means.
SMOOTH = {
    "exp": (turned, lambda v: by_scipy(v).as_matrix()),
    "log": (lambda v: eager.matrix_to_rotation_vector(turned(v)), lambda v: v),
    "to Euler": (lambda v: eager.matrix_to_euler(turned(v)), lambda v: by_scipy(v).as_euler("ZYX")),
    "sphere exp": (lambda v: eager.sphere_exp(POLE, v), on_the_sphere),
    "sphere log": (
        lambda v: eager.sphere_log(POLE, eager.sphere_exp(POLE, v)),
        lambda v: v * (1 - POLE),
    ),
}


@pytest.mark.parametrize("case", with_long(SMOOTH, ("exp", "log", "sphere log")))
def test_first_and_second_derivatives_are_true_at_zero_and_where_the_series_end(case):
    ours, truth = SMOOTH[case]
    derivatives = jax.jit(lambda v: (jax.jacrev(ours)(v), jax.hessian(ours)(v)))

    def slope(function, step=1e-4):
        steps = step * np.eye(3)
        return lambda v: np.stack([function(v + h) - function(v - h) for h in steps], -1) / step / 2

    for length in (0, 1e-9, 0.0995, 0.1005, 0.199, 0.201, 2):
        point = length * np.array([0.6, -0.8, 0])
        first, second = derivatives(point)
        assert_allclose(first, slope(truth)(point), atol=1e-6)
        assert_allclose(second, slope(slope(truth))(point), atol=1e-5)
