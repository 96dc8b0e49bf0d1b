"""The part of the calibration suite that each kernel is held to. docs/kernels.md says why."""

from typing import NamedTuple

import jaxns_geo as jg
from jaxns_geo._descend.setup import prepare


class Claim(NamedTuple):
    most_dimensions: int
    but: tuple[str, ...] = ()


CLAIMS = {
    "differential": Claim(16),
    "slice": Claim(16),
    "hamiltonian": Claim(16, ("unequal_modes",)),
    "geometric": Claim(12, ("unequal_modes", "eggbox", "rosenbrock8")),
    "mixture": Claim(16, ("unequal_modes", "funnel10")),
    "flow": Claim(6),
    "ellipsoids": Claim(10, ("rosenbrock8",)),
    "friends": Claim(6, ("far_tail", "cauchy5")),
}


def is_claimed(kernel, problem):
    claim = CLAIMS[kernel]
    if problem.dim > claim.most_dimensions or problem.name in claim.but:
        return False
    try:
        prepare(jg.Model(problem.log_likelihood, problem.prior, problem.args), 0, kernel=kernel)
    except ValueError:  # the kernel refuses the prior
        return False
    return True
