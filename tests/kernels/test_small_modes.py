"""The fitted mixture must lead chains into a mode that is down to its last few live points."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg
from jaxns_geo import _random
from jaxns_geo._driver.setup import prepare
from jaxns_geo._target import Points
from jaxns_geo.kernels._protocol import Survivors

SIDE = 200
PRIOR = {"x": jg.Uniform(-SIDE / 2, SIDE / 2, shape=2)}


def unit_discs(rng, centres, count):
    """`count` points in each disc, as columns."""
    centres = np.repeat(centres, count)
    z = centres + np.sqrt(rng.random(len(centres))) * np.exp(2j * np.pi * rng.random(len(centres)))
    return np.stack([z.real, z.imag])


def fitted(kernel, half, num_discs):
    """The mixture for survivors whose halves are both `half`. Later columns are nearer to death."""
    target = prepare(lambda params: params["x"][0], PRIOR, key=0).target
    x = jnp.tile(half, 2)
    log_likelihood = jnp.tile(-jnp.arange(half.shape[1], dtype=float), 2)
    starts = Points(x, log_likelihood, target.log_prior(x))
    log_volume = math.log(num_discs * math.pi / SIDE**2)
    survivors = Survivors(starts, x, jnp.sort(log_likelihood), -jnp.inf, log_volume)
    both = jax.jit(lambda: kernel._fit_halves((), _random.stream_of(0), target, survivors)[0])()
    return jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, both)


def test_a_lone_point_that_is_about_to_die_still_calls_for_more_components():
    disc = unit_discs(np.random.default_rng(0), [0], 400)
    assert fitted(jg.kernels.Auto(), disc, 1).count == 1
    disc[:, -1] = 2.5, 0
    assert fitted(jg.kernels.Auto(), disc, 1).count > 1


def test_two_close_points_get_a_component_as_wide_as_their_mode():
    rng = np.random.default_rng(0)
    pair = np.array([[0.3, 0.301], [0.2, 0.201]])
    others = unit_discs(rng, 50 * np.exp(2j * np.pi * np.arange(16) / 16), 12)
    density = fitted(jg.kernels.Mixture(), np.hstack([others, pair]), 17)
    # The pair's disc should get about the pair's share of the proposals, spread over all of it.
    fair = math.log(2 / 194 / math.pi)
    assert np.median(density.log_density(jnp.array(unit_discs(rng, [0], 200)))) > fair - 1.5
