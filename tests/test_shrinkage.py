"""The shrinkage test passes an exact kernel, and fails one that misses the rim of the contour."""

from dataclasses import dataclass

import jax.numpy as jnp
import pytest

import jaxns_geo as jg
from bench import shrinkage
from jaxns_geo import _random
from jaxns_geo._target import Points
from jaxns_geo.kernels._protocol import Kernel, Report

PROBLEM = shrinkage.pyramid(3)


@dataclass(frozen=True)
class Cube(Kernel):
    """Draws from the inner `share` of the pyramid's contour."""

    share: float

    def _init(self, target, lanes):
        return ()

    def _advance(self, tuning, stream, target, survivors, calls):
        half_side = -survivors.contour * PROBLEM.args[0] * self.share ** (1 / PROBLEM.dim)
        x = half_side * (2 * _random.uniform(stream, survivors.pool.shape) - 1)
        heights, calls = target.evaluate(x, jnp.ones(x.shape[1], bool), calls)
        return Points(x, heights, target.log_prior(x)), (), Report(1, 1.0), calls


@pytest.mark.filterwarnings("ignore::jaxns_geo.SamplingWarning")
@pytest.mark.parametrize(("share", "passes"), [(1.0, True), (0.93, False)])
def test_the_verdict(share, passes):
    options = {"args": PROBLEM.args, "num_live": 256, "kernel": Cube(share), "refine": False}
    runs = [jg.sample(PROBLEM.log_likelihood, PROBLEM.prior, key=k, **options) for k in range(8)]
    assert shrinkage.judge(PROBLEM, runs).passed == passes
