"""dynesty's static sampler with its defaults, a compiled likelihood, and periodic axes."""

import dynesty
import jax
import numpy as np

from bench.peers import Estimate
from bench.peers.cube import Cube


def prepare(problem, **settings):
    """`settings` are arguments of `dynesty.NestedSampler`."""
    cube = Cube(problem)
    compiled = jax.jit(cube.log_likelihood)  # dynesty asks for one point at a time
    # It fails if every axis wraps, and on a torus it is far slower with some wrapped than none.
    periodic = None if cube.periodic.all() else np.flatnonzero(cube.periodic).tolist() or None

    def run(seed):
        sampler = dynesty.NestedSampler(
            lambda u: float(compiled(u)),
            lambda u: u,
            cube.dim,
            periodic=periodic,
            rstate=np.random.default_rng(seed),
            **settings,
        )
        sampler.run_nested(print_progress=False)
        return Estimate(sampler.results.logz[-1], sampler.results.logzerr[-1], sampler.ncall)

    return run
