"""UltraNest with a compiled and vectorised likelihood, and wrapped axes."""

import numpy as np
import ultranest
from ultranest import popstepsampler

from bench.peers import Estimate
from bench.peers.cube import Cube

_SLICE_FROM_DIM = 10  # its default, rejection from a region, slows exponentially with dimension


def prepare(problem, num_live=400, sweeps=2):
    """In many dimensions, its vectorised slice sampler takes `sweeps` steps per dimension."""
    cube = Cube(problem)
    log_likelihood = cube.vectorised()
    names = [f"u{axis}" for axis in range(cube.dim)]

    def run(seed):
        np.random.seed(seed)  # noqa: NPY002 (UltraNest draws from the global generator)
        sampler = ultranest.ReactiveNestedSampler(
            names,
            log_likelihood,
            lambda u: u,
            wrapped_params=cube.periodic.tolist(),
            vectorized=True,
        )
        if cube.dim >= _SLICE_FROM_DIM:
            sampler.stepsampler = popstepsampler.PopulationSimpleSliceSampler(
                popsize=128,
                nsteps=sweeps * cube.dim,
                generate_direction=popstepsampler.generate_mixture_random_direction,
            )
        result = sampler.run(min_num_live_points=num_live, show_status=False, viz_callback=False)
        return Estimate(result["logz"], result["logzerr"], result["ncall"])

    return run
