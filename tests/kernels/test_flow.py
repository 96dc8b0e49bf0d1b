"""The flow is an exact density, and it saves calls on curved contours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from bench.problems.shapes import rosenbrock
from jaxns_geo._core.random import fold, normal, raw_key, split
from jaxns_geo._density.students import fit_one
from jaxns_geo._priors.joint import Layout
from jaxns_geo.kernels._flow import _Flows, _Weights

DRAWS = 40_000


def test_draws_follow_the_density_on_a_product_of_spaces():
    """For a normalised p, the mean of p / q over draws of q is one."""
    prior = Layout(
        {"x": jg.Normal(0, 1), "a": jg.VonMises(0.1, 8), "v": jg.VonMisesFisher([0, 0, 1], 8)}
    )

    @jax.jit
    def ratios(key):
        x = jax.vmap(prior.draw, out_axes=1)(split(fold(key, 0), 512))
        frame = fit_one(prior.space, jnp.stack([x, x]), jnp.ones((2, 512)))[0]
        plain = _Weights.identity(prior.space.dim)
        outer = 0.08 * normal(fold(key, 1), plain.layers.outer.shape)
        layers = plain.layers._replace(outer=outer, outer_bias=plain.layers.outer_bias + 0.15)
        weights = jax.tree.map(lambda w: jnp.stack([w, w]), _Weights(layers, plain.edge - 0.2))
        flows = _Flows(frame, weights)
        y = flows.draw(fold(key, 2), DRAWS // 2)
        return jnp.exp(jax.vmap(jax.vmap(prior.log_density, 1))(y) - flows.log_density(y))

    ratio = np.asarray(ratios(raw_key(0)))
    error = ratio.std() / np.sqrt(DRAWS)
    assert error < 0.02
    assert abs(ratio.mean() - 1) < 4 * error


@pytest.mark.long
def test_two_curved_valleys_take_half_the_calls_of_auto():
    problem, descent_only = rosenbrock(pairs=2), {"refine": False, "search": 0}
    flow, auto = (
        jg.sample(problem.log_likelihood, problem.prior, key=0, kernel=kernel, **descent_only)
        for kernel in ("flow", "auto")
    )
    assert abs(flow.log_z - problem.log_z) < 4 * flow.log_z_err
    assert flow.num_calls < auto.num_calls / 2
