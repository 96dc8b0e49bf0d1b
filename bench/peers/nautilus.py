"""nautilus with its defaults, a compiled and vectorised likelihood, and periodic axes."""

import nautilus
import numpy as np

from bench.peers import Estimate
from bench.peers.cube import Cube


def prepare(problem, n_eff=10_000, **settings):
    """`settings` are arguments of `nautilus.Sampler`. `n_eff` has its own default."""
    cube = Cube(problem)
    log_likelihood = cube.vectorised()
    periodic = np.flatnonzero(cube.periodic) if cube.periodic.any() else None

    def run(seed):
        sampler = nautilus.Sampler(
            lambda u: u,
            log_likelihood,
            cube.dim,
            vectorized=True,
            periodic=periodic,
            seed=seed,
            **settings,
        )
        sampler.run(n_eff=n_eff)
        # It states no error; its effective sample size implies this one.
        return Estimate(sampler.log_z, sampler.n_eff**-0.5, sampler.n_like)

    return run
