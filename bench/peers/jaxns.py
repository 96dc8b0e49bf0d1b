"""JAXNS with its defaults, and its periodic declaration on the axes that wrap."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxns.core import NestedSampler
from jaxns.model import Model
from jaxns.priors import Prior
from tensorflow_probability.substrates.jax import distributions

from bench.peers import Estimate
from bench.peers.cube import Cube


def prepare(problem, **settings):
    """`settings` are arguments of `NestedSampler`."""
    cube = Cube(problem)
    flat_first = np.argsort(cube.periodic, kind="stable")

    def prior_model():
        parts = []
        for name, periodic in (("flat", False), ("wrapped", True)):
            if size := int(np.sum(cube.periodic == periodic)):
                uniform = distributions.Uniform(jnp.zeros(size), jnp.ones(size))
                parts.append(Prior(uniform, name=name).realise(periodic=periodic))
        return cube.log_likelihood(jnp.concatenate(parts)[np.argsort(flat_first)])

    sampler = NestedSampler(model=Model(prior_model=prior_model), **settings)

    def run(seed):
        result = sampler.run(key=jax.random.PRNGKey(seed)).to_result()
        return Estimate(
            result.log_Z_mean, result.log_Z_uncert, result.total_num_likelihood_evaluations
        )

    return run
