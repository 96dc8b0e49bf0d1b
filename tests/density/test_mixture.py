import jax
import numpy as np

import jaxns_geo as jg
from jaxns_geo._core import random
from jaxns_geo._core.random import raw_key
from jaxns_geo._density import students
from jaxns_geo._priors.joint import Layout
from jaxns_geo.spaces import Circle, Product, Sphere
from tests.support import SIGMAS

PRIOR = Layout({"x": jg.Normal(0, 1), "a": jg.Circle(), "v": jg.Sphere(), "r": jg.Rotation()})


@jax.jit
def fit_and_weigh(key):
    """Fit a law in which the line follows the sphere, and the angle straddles the seam."""
    keys = random.split(key, 3)
    x = jax.vmap(PRIOR.draw, out_axes=1)(random.split(keys[0], 4000))

    def tilt(x):
        p = jax.vmap(PRIOR.params, in_axes=1)(x)
        pulled = 3 * p["v"][:, 2] - 2 * (p["x"] - 2 * p["v"][:, 0]) ** 2
        return pulled + 2 * jax.numpy.cos(p["a"]) + p["r"][:, 0, 0]

    weights = jax.numpy.exp(tilt(x))
    density = students.fit(keys[1], PRIOR.space, x, weights, components=3, dof=8, defensive=0.2)
    drawn = density.draw(keys[2], 400_000)
    log_ratio = jax.vmap(PRIOR.log_density, in_axes=1)(drawn) - density.log_density(drawn)
    return log_ratio, jax.vmap(PRIOR.params, in_axes=1)(drawn)


def test_draws_match_a_normalised_density_that_learns_across_blocks():
    log_ratio, params = jax.device_get(fit_and_weigh(random.raw_key(0)))
    ratio = np.exp(log_ratio)
    # Reweighted, the draws must give the prior's mass and moments.
    moments = [1, params["v"][:, 2] ** 2, np.cos(params["a"]), params["r"][:, 0, 0] ** 2]
    for values, truth in zip(moments, [1, 1 / 3, 0, 1 / 3], strict=True):
        terms = ratio * values
        assert abs(terms.mean() - truth) < SIGMAS * terms.std() / np.sqrt(len(terms)) < 0.1
    assert np.corrcoef(np.tanh(params["x"]), params["v"][:, 0])[0, 1] > 0.5
    assert np.cos(params["a"]).mean() > 0.4


def test_a_component_on_one_point_has_the_density_of_its_own_draws():
    """Were it narrower than rounding, its draws would miss it, and get weights far too large."""
    space, point = Product((Circle(1), Sphere(1, 2))), np.array([0.3, 0.6, 0.0, 0.8])
    with np.errstate(all="ignore"):
        density = students.fit_one(space, np.tile(point[:, None], 20), np.ones(20))[0]
        log_q = density.log_density(np.asarray(density.draw(raw_key(0), 1000)))
    assert np.median(log_q) > -density.components.log_determinant[0] - 10
