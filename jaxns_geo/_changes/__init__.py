"""Changes of model: another prior and likelihood with the same product."""

import numbers

import numpy as np

from .._analysis.run import Run
from .._priors.joint import Joint
from .repartition import repartitioned, suggest_repartition
from .warm import warm_started

__all__ = ["change_model", "suggest_repartition"]


def change_model(prior: Joint, repartition: bool | float, warm_start: Run | None) -> Joint:
    """The prior to sample from. Its `log_shift` keeps the evidence and the posterior the same."""
    changed = prior
    if isinstance(repartition, bool | np.bool_):
        changed = repartitioned(prior, True) if repartition else prior
    elif isinstance(repartition, numbers.Real) and 0 < repartition <= 1:
        changed = repartitioned(prior, float(repartition))
    else:
        raise ValueError(
            f"repartition must be True, False or a power β with 0 < β ≤ 1, not {repartition!r}."
        )
    return changed if warm_start is None else warm_started(prior, changed, warm_start)
