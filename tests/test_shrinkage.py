"""The shrinkage test passes an exact kernel, and fails one that misses the rim of the contour."""

from dataclasses import dataclass

import jax
import pytest

import jaxns_geo as jg
from jaxns_geo.kernels import Kernel, Move, Points, Proposal, Report
from tests import shrinkage

PROBLEM = shrinkage.pyramid(3)


class Draw(Move):
    def __init__(self, half_side):
        self.half_side, self.num_steps = half_side, 1

    def propose(self, points, step, key, prior):
        x = self.half_side * jax.random.uniform(key, points.position.shape, minval=-1)
        return Proposal(x, prior.log_density(x), x[0] == x[0])

    def accept(self, points, step, proposal, log_likelihood):
        return Points(proposal.position, log_likelihood, proposal.log_prior)


@dataclass(frozen=True)
class Cube(Kernel):
    """Draws from the inner `share` of the pyramid's contour."""

    share: float

    def advance(self, tuning, key, target, survivors):
        half_side = -survivors.contour * PROBLEM.args[0] * self.share ** (1 / PROBLEM.dim)
        points, calls = target.run(Draw(half_side), survivors.starts, key)
        return points, tuning, Report(calls, 1, 1.0)


@pytest.mark.filterwarnings("ignore::jaxns_geo.SamplingWarning")
@pytest.mark.parametrize(("share", "passes"), [(1.0, True), (0.93, False)])
def test_the_verdict(share, passes):
    options = {"args": PROBLEM.args, "num_live": 256, "kernel": Cube(share), "refine": False}
    runs = [jg.sample(PROBLEM.log_likelihood, PROBLEM.prior, key=k, **options) for k in range(8)]
    assert shrinkage.judge(PROBLEM, runs).passed == passes
