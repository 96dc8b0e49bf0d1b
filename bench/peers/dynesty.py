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
    periodic = np.flatnonzero(cube.periodic).tolist() or None
    spare = int(cube.periodic.all())  # it fails unless some axis is bounded

    def run(seed):
        sampler = dynesty.NestedSampler(
            lambda u: float(compiled(u[: cube.dim])),
            lambda u: u,
            cube.dim + spare,
            periodic=periodic,
            rstate=np.random.default_rng(seed),
            **settings,
        )
        sampler.run_nested(print_progress=False)
        return Estimate(sampler.results.logz[-1], sampler.results.logzerr[-1], sampler.ncall)

    return run
