"""The geometric, slice and Hamiltonian kernels: their settings, refusals, counts and own rules."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo.kernels import Differential, Geometric, Hamiltonian, Slice
from tests import support

LINE = {"x": jg.Uniform(0, 1)}


def advance(kernel, log_likelihood, prior, x, contour):
    """One iteration from the points x, which are drawn from a flat prior above the contour."""
    target = support.setup_of(log_likelihood, prior, kernel=kernel, num_live=2 * x.shape[1]).target
    survivors = support.survivors_of(support.points_at(target, x), contour)
    ends, _, report = support.advance(kernel, target, survivors)
    return ends.position, report.acceptance, report.calls


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (Geometric, {"geometry": "off"}),
        (Geometric, {"cartesian_circles": 1}),
        (Geometric, {"cartesian_circles": True, "geometry": False}),
        (Geometric, {"widths": 0.2}),
        (Geometric, {"clusters": 0}),
        (Geometric, {"clusters": True}),
        (Geometric, {"num_steps": 0}),
        (Slice, {"directions": "random"}),
        (Slice, {"num_steps": 2.5}),
        (Hamiltonian, {"num_steps": -1}),
    ],
)
def test_a_bad_setting_is_named(kind, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        kind(**settings)


@pytest.mark.parametrize("kernel", [Geometric(clusters=np.int64(4)), Slice(), Hamiltonian(5)])
def test_settings_survive_json(kernel):
    assert type(kernel)(**json.loads(json.dumps(dataclasses.asdict(kernel)))) == kernel


@pytest.mark.parametrize(("geometry", "crosses"), [(True, True), (False, False)])
def test_only_wrapped_steps_cross_the_seam(geometry, crosses):
    x = np.random.default_rng(0).uniform(0, 0.05, (1, 200))
    kernel = Geometric(20, geometry=geometry)
    ends, _, _ = advance(kernel, lambda p: jnp.cos(p["a"]), {"a": jg.Circle()}, x, 0.9)
    assert np.any(ends > 0.5) == crosses


def test_the_papers_widths_are_a_tenth_of_the_range_and_0_2_on_a_sphere():
    lanes, prior = 4000, {"x": jg.Uniform(-100, 100), "v": jg.Sphere()}
    x = np.vstack([np.random.default_rng(0).uniform(0, 3, lanes), np.zeros((2, lanes))])
    x = np.vstack([x, np.ones(lanes)])
    ends, _, _ = advance(Geometric(1, widths="paper"), lambda p: p["x"], prior, x, -200)
    noise = np.random.default_rng(1).normal([0, 0, 1], 0.2, (100_000, 3))
    sideways = np.std(noise[:, 0] / np.linalg.norm(noise, axis=1))
    tolerance = 4 / np.sqrt(2 * lanes)
    np.testing.assert_allclose(np.std(ends - x, axis=1)[:3], [0.3, sideways, sideways], tolerance)


def test_clusters_let_a_narrow_mode_move_beside_a_broad_one():
    def two_modes(params):
        return -jnp.minimum(jnp.abs(params["x"] - 0.2) / 0.1, jnp.abs(params["x"] - 0.9) / 1e-4)

    u = np.random.default_rng(0).uniform(-1, 1, (1, 400))
    narrow = np.arange(400) % 4 == 0
    x = np.where(narrow, 0.9 + 1e-4 * u, 0.2 + 0.1 * u)
    plain, clustered = (advance(Geometric(5, clusters=k), two_modes, LINE, x, -1) for k in (1, 4))
    assert np.mean((plain[0] != x)[0, narrow]) < 0.1
    assert np.mean((clustered[0] != x)[0, narrow]) > 0.95


@pytest.mark.parametrize("kernel", [Differential(8), Slice(2, directions="differences")])
def test_relatives_do_not_pull_a_chain_inwards(kernel):
    """In a ball of 100 dimensions, one fair draw in a million has ln X below -14."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 16))
    x *= rng.random(16) ** 0.01 / np.linalg.norm(x, axis=0)
    prior = {"x": jg.Uniform(-1, 1, shape=100)}
    families = x[:, np.r_[rng.integers(0, 8, 512), rng.integers(8, 16, 512)]]  # each in one half
    ends, _, _ = advance(kernel, lambda params: -jnp.sum(params["x"] ** 2), prior, families, -1)
    assert np.mean(np.any(ends != families, axis=0)) > 0.5
    assert 100 * np.log(np.linalg.norm(ends, axis=0).min()) > -14


def test_slices_do_not_favour_the_points_from_which_moves_take_long():
    """A comb's teeth take many more trials than the block beside them, and weigh a ninth."""

    def block_and_comb(params):
        return jnp.where((params["x"] < 0.4) | (params["x"] * 50 % 1 < 1 / 12), 1.0, -1.0)

    x = np.random.default_rng(0).random(200_000)
    x = x[None, (x < 0.4) | (x * 50 % 1 < 1 / 12)]
    ends, _, _ = advance(Slice(4, directions="axes"), block_and_comb, LINE, x, 0)
    crossings = (ends > 0.4).astype(int) - (x > 0.4)
    assert np.count_nonzero(crossings) > 1000
    assert abs(crossings.sum()) < 4 * np.sqrt(np.count_nonzero(crossings))


@pytest.mark.parametrize("wall", ["contour", "edge"])
def test_hamiltonian_paths_survive_walls_and_count_gradients(wall):
    """In 40 dimensions nearly every straight step of this length leaves the ball, or the box."""
    rng, prior = np.random.default_rng(0), {"x": jg.Uniform(-1, 1, shape=40)}
    x, contour = rng.uniform(-1, 1, (40, 1000)), -41
    if wall == "contour":
        x, contour = rng.standard_normal((42, 1000)), -1
        x = (x / np.linalg.norm(x, axis=0))[:40]
    _, acceptance, calls = advance(
        Hamiltonian(6), lambda p: -jnp.sum(p["x"] ** 2), prior, x, contour
    )
    assert acceptance > 0.5
    gradients = 2 + 2 * (3 + 1)  # for the metric, and two paths with their ends
    assert (calls.gradients, calls.total) == (gradients * 1000, (3 * gradients + 6) * 1000)


def _iterated(params):
    return jax.lax.while_loop(lambda y: y > 0.1, lambda y: y / 2, params["x"])


@pytest.mark.parametrize(
    ("log_likelihood", "prior", "cause"),
    [
        (jg.external(lambda p: -(p["x"] ** 2)), LINE, "external"),
        (lambda p: 1.0 * p["k"], {"k": jg.Integer(0, 3)}, "integer"),
        (_iterated, LINE, "can't differentiate"),
        (lambda p: jnp.floor(10 * p["x"]), LINE, "zero or not finite"),
        (lambda p: jnp.where(p["x"] > 2, jnp.sqrt(p["x"] - 2), p["x"]), LINE, "zero or not finite"),
    ],
)
def test_hamiltonian_refuses_a_model_with_no_gradient(log_likelihood, prior, cause):
    with pytest.raises(ValueError, match=f'{cause}.*kernel="slice"'):
        jg.sample(log_likelihood, prior, key=0, kernel="hamiltonian")


@pytest.mark.parametrize(
    "kernel",
    [Geometric(geometry=False, clusters=2), Slice(directions="whitened"), Hamiltonian()],
    ids=lambda kernel: type(kernel).__name__,
)
def test_float32_stays_float32(kernel):
    def step(key):
        prior = {"a": jg.Circle(), "v": jg.Sphere()}
        return jg.step(jg.init(lambda p: p["a"] * p["v"][0], prior, key=key, kernel=kernel))

    with jax.enable_x64(False):
        leaves = jax.tree.leaves(jax.eval_shape(step, jax.random.key(0)))
    assert all(leaf.dtype.itemsize <= 4 for leaf in leaves)
