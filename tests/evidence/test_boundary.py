"""Derivatives of ln Z where the model has a jump: true, or refused.

They are taken from exact samples of each posterior, so that no run need be compiled.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import jaxns_geo as jg
from jaxns_geo._evidence.gradient.change import log_z_change
from jaxns_geo._nested.setup import prepare
from tests.support import SIGMAS, with_long

COUNT, DATA = 8192, np.linspace(-2, 2, 9)
GRID = np.linspace(-5, 5, 400_001)[:-1] + 1.25e-5


def derivative(log_likelihood, prior, x, t, order=1):
    """Its mean over eight keys, the error of that, and whether it was refused."""

    def change(t, key):
        model = jg.Model(
            lambda p: log_likelihood(p["x"], t), prior(t) if callable(prior) else prior
        )
        rows = jax.random.randint(key, (COUNT,), 0, x.shape[1])
        return log_z_change(
            prepare(model, key), jnp.asarray(x)[:, rows], jnp.full(COUNT, 1 / COUNT), False
        )

    for _ in range(order):
        change = jax.grad(change, has_aux=True)
    values, refused = jax.jit(lambda keys: lax.map(lambda key: change(t, key), keys))(
        jax.random.split(jax.random.key(0), 8)
    )
    return values.mean(), values.std(ddof=1) / 8**0.5, refused


def on_a_line(log_likelihood, t, order=1, high=lambda t: 5.0):
    """The same under a uniform prior, and the truth by quadrature."""

    def heights(t):
        values = np.asarray(jax.vmap(log_likelihood, (0, None))(GRID, t))
        return np.where(high(t) > GRID, values - np.log(high(t) + 5), -np.inf)

    below = special.softmax(heights(t)).cumsum()
    x = GRID[below.searchsorted((np.arange(2**17) + 0.5) / 2**17)][None]
    low, middle, top = (special.logsumexp(heights(t + gap)) for gap in (-0.005, 0, 0.005))
    truth = (top - low) / 0.01 if order == 1 else (top - 2 * middle + low) / 0.005**2
    return *derivative(log_likelihood, lambda t: {"x": jg.Uniform(-5, high(t))}, x, t, order), truth


def assert_true(mean, error, refused, truth):
    assert not refused.any()
    # Eight keys give an error that is itself rough: Student's t has 5.4 for the usual 4.
    assert abs(mean - truth) < 1.5 * SIGMAS * error + 1e-3 * abs(truth), (mean, error, truth)
    assert error < 0.02 * max(abs(truth), 1)


def huber(x, t):
    size = jnp.abs(DATA - x)
    return -jnp.sum(jnp.where(size < t, size**2 / 2, t * (size - t / 2))) / 4


TRUE = {
    "cut": (lambda x, t: jnp.where(x < t, 0, -jnp.inf) - x**2 / 2, 0.0),
    "cut in the tail": (lambda x, t: jnp.where(x < t, 0, -jnp.inf) - x**2 / 2, 2.0),
    "step": (lambda x, t: jnp.where(x > t, -1.0, 0.0) - x**2 / 2, 0.3),
    "used twice": (lambda x, t: (x > t) * 1.0 - (x <= t) * 0.5 - x**2 / 2, 0.3),
    "curved": (lambda x, t: jnp.where(x**2 < t, 0, -jnp.inf) - (x - 1) ** 2 / 2, 0.5),
    "in a library": (lambda x, t: jax.scipy.stats.uniform.logpdf(t, x) - x**2 / 2, 0.3),
    "beside a fixed cut": (lambda x, t: jnp.where((x < t) & (x > -0.1), -(x**2), -jnp.inf), 0.2),
    "narrow beside broad": (
        lambda x, t: jnp.where(
            x < t, jnp.logaddexp(4 - (x / 0.02) ** 2, -((x + 3) ** 2)), -jnp.inf
        ),
        0.01,
    ),
    "branches that meet": (huber, 0.8),
    "a table": (lambda x, t: -jnp.interp(x * t, DATA, DATA**2), 0.9),
    "a kink": (lambda x, t: -jnp.abs(x - t) - x**2 / 2, 0.3),
    "a jump that stays": (lambda x, t: huber(x, t) + t * jnp.floor(x), 0.8),
}


@pytest.mark.parametrize("name", with_long(TRUE, quick=["cut", "used twice", "branches that meet"]))
def test_the_gradient_is_true(name):
    mean, error, refused, truth = on_a_line(*TRUE[name])
    assert_true(mean, error, refused, truth)


@pytest.mark.long
def test_a_moving_bound_may_carry_points_over_a_cut():
    assert_true(*on_a_line(lambda x, t: jnp.where(x < 0.9, 0, -1.0) - x**2, 1.0, high=lambda t: t))


@pytest.mark.long
def test_cuts_across_many_dimensions_a_sphere_and_a_seam():
    generator, count = np.random.default_rng(0), 2**17
    x = generator.normal(size=(10, count))
    ball = lambda x, t: jnp.where(x @ x < t, 0, -jnp.inf)  # noqa: E731
    found = derivative(ball, {"x": jg.Normal(0, 1, shape=10)}, x[:, (x**2).sum(0) < 8], 8.0)
    assert_true(*found, stats.chi2(10).pdf(8) / stats.chi2(10).cdf(8))
    v = x[:3] / np.linalg.norm(x[:3], axis=0)
    cap = lambda v, t: jnp.where(v[2] > t, 0, -jnp.inf)  # noqa: E731
    assert_true(*derivative(cap, {"x": jg.Sphere()}, v[:, v[2] > 0.2], 0.2), -1 / 0.8)
    arc = lambda angle, t: jnp.where(angle < t, 0, -jnp.inf)  # noqa: E731
    turns = generator.uniform(0, 2 / (2 * np.pi), (1, count))
    assert_true(*derivative(arc, {"x": jg.Circle()}, turns, 2.0), 1 / 2)


def in_a_loop(x, t):
    return lax.fori_loop(0, 3, lambda _, total: total + 0.1 * (x > t), -(x**2) / 2)


REFUSED = {
    "rounding": (lambda x, t: -(jnp.floor(x * t) ** 2), 1),
    "an index": (lambda x, t: jnp.arange(3.0)[(x * t).astype(int)] - x**2, 1),
    "all the data": (lambda x, t: 0.2 * jnp.sum(x * t < DATA) - x**2, 1),
    "a loop": (in_a_loop, 1),
    "a cut, twice": (TRUE["cut"][0], 2),
    "a kink, twice": (TRUE["a kink"][0], 2),
}


@pytest.mark.parametrize("name", with_long(REFUSED, quick=["a loop"]))
def test_any_other_jump_is_refused(name):
    log_likelihood, order = REFUSED[name]
    mean, _, refused, _ = on_a_line(log_likelihood, 0.9, order)
    assert refused.all() and np.isnan(mean)


@pytest.mark.long
def test_second_derivatives_pass_branches_that_meet_smoothly():
    assert_true(*on_a_line(lambda x, t: huber(x - t, 0.8) - x**2 / 2, 0.3, order=2))


@pytest.mark.long
def test_a_derivative_rule_and_a_solver_are_trusted():
    diffrax = pytest.importorskip("diffrax")

    def solved(x, t):
        field = diffrax.ODETerm(lambda time, y, rate: -rate * y)
        control = {"stepsize_controller": diffrax.PIDController(1e-3, 1e-3)}
        y = diffrax.diffeqsolve(field, diffrax.Tsit5(), 0, 1, 0.1, x, t, **control).ys[0]
        return -(y**2) / 2

    x = np.random.default_rng(0).normal(size=(1, 2**17)) / np.hypot(1, np.exp(-0.5))
    assert_true(*derivative(solved, {"x": jg.Normal(0, 1)}, x, 0.5), 1 / (np.e + 1))


@pytest.mark.long
@pytest.mark.parametrize("is_double", [False, True])
def test_whole_runs(is_double):
    def of_cut(limit):
        return jg.log_evidence(
            lambda p: TRUE["cut"][0](p["x"], limit), {"x": jg.Uniform(-5, 5)}, key=0, search=0
        )

    def of_edge(limit):
        prior = jg.Custom(
            lambda x: jnp.where(x > limit, limit - x, -jnp.inf),
            lambda key: limit + jax.random.exponential(key),
        )
        return jg.log_evidence(lambda p: -((1 - p["x"]) ** 2) / 2, {"x": prior}, key=0, search=0)

    def of_loop(limit):
        model = lambda p: in_a_loop(p["x"], limit), {"x": jg.Uniform(-5, 5)}
        return jg.log_evidence(*model, key=0, search=0, return_status=True)

    with jax.enable_x64(is_double):
        assert jax.grad(of_cut)(0.0) == pytest.approx(0.798, abs=0.05)
        assert jax.jit(jax.grad(of_edge))(0.0) == pytest.approx(0.202, abs=0.05)
        slope, status = jax.jit(jax.grad(of_loop, has_aux=True))(0.3)
    assert np.isnan(slope) and status == jg.Status.MOVING_JUMP
