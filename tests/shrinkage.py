"""Buchner's (2016) shrinkage test.

The contours of a hyper-pyramid are cubes, so the true volume at each death is known. With n points
alive, a fair kernel makes n ln(volume before / volume after) a standard exponential variate. A
kernel that misses part of the contour shrinks too fast.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

import jaxns_geo as jg
from bench.problems import Problem

# A short chain now and then ends on the face of the cube that it began on. The tie makes one step
# empty and the next longer, which moves no volume, so the verdict is on sums of this many steps.
GROUP = 16
LEVEL = 1e-3  # the chance that each of the two tests fails a fair kernel


def _log_likelihood(params, width):
    return -jnp.max(jnp.abs(params["x"])) / width


def pyramid(dim, depth=10.0):
    """ln L = -max |x| / width on [-1, 1]^dim, with the posterior near a volume of exp(-depth)."""
    width = math.exp(-depth / dim) / dim
    inside = scipy.special.gammainc(dim, 1 / width)
    log_z = dim * math.log(width) + math.lgamma(dim + 1) + math.log(inside)
    prior = {"x": jg.Uniform(-1, 1, shape=dim)}
    return Problem(f"pyramid{dim}", _log_likelihood, prior, log_z, (width,), dim=dim)


def shrinkages(problem, result):
    """For each death, the true fall of ln X times the number of live points."""
    record, (width,) = result._run.record, problem.args
    log_volume = problem.dim * np.log(-width * record.log_likelihood)
    return -np.diff(log_volume, prepend=0) * record.num_live


class Verdict(NamedTuple):
    rate: float  # the true shrinkage over the assumed: ln Z is too high by (rate - 1) H
    rate_err: float
    rate_p: float
    grouped_p: float  # Kolmogorov-Smirnov, on sums of `GROUP` steps

    @property
    def passed(self):
        return min(self.rate_p, self.grouped_p) > LEVEL


def judge(problem, results):
    """The verdict on independent runs of a `pyramid`."""
    steps = np.concatenate([shrinkages(problem, result) for result in results])
    sums = steps[: len(steps) // GROUP * GROUP].reshape(-1, GROUP).sum(axis=1)
    rate_err = scipy.stats.sem(sums) / GROUP
    return Verdict(
        steps.mean(),
        rate_err,
        2 * scipy.stats.norm.sf(abs(steps.mean() - 1) / rate_err),
        scipy.stats.kstest(sums, scipy.stats.gamma(GROUP).cdf).pvalue,
    )
