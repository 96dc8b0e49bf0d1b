"""Whether two data sets agree about a model."""

import itertools
import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy

from .._core.status import SamplingWarning
from .._core.tree import PyTree
from .._result.terms import Moments
from .result import Result

_CLEAR = 2.0  # standard errors by which the shared dimensionality must exceed zero


class Tension(NamedTuple):
    log_ratio: float
    log_suspiciousness: float
    dimensionality: float
    p_value: float
    log_ratio_err: float
    log_suspiciousness_err: float
    dimensionality_err: float


def tension(first: Result, second: Result, joint: Result) -> Tension:
    """The tension between two independent data sets (Handley & Lemos 2019, PRD 100, 043504).

    Args:
        first: the fit of one data set.
        second: that of the other. The parameters that they share must have the same prior.
        joint: that of both together, with the sum of their log-likelihoods.

    Returns:
        A named tuple. `log_ratio` is ln Z of the joint fit less those of the others, and grows with
        the width of the prior. `log_suspiciousness` is the same for the posterior means of ln L,
        and hardly depends on the prior. `dimensionality` counts the parameters that both
        constrain. Each has an `_err`. `p_value` is the chance that data sets which agree would
        look this discordant, were the posteriors Gaussian.

    Raises:
        TypeError: unless all three are results.
        ValueError: if their priors differ, or one was stored in format 1.

    Example:
        >>> def fit(*data):
        ...     log_likelihood = lambda p: sum(-((p["x"] - y) ** 2) / 2 for y in data)
        ...     return jg.sample(log_likelihood, prior, key=len(data))
        >>> round(jg.tension(fit(0.0), fit(1.0), fit(0.0, 1.0)).log_suspiciousness, 0)
        0.0
    """
    results = {"first": first, "second": second, "joint": joint}
    if not all(isinstance(each, Result) for each in results.values()):
        raise TypeError("first, second and joint must be results from jg.sample or jg.load.")
    _check_priors(results)
    for name, result in results.items():
        if not result.converged:
            _warn(f"The {name} fit has not converged, so don't use this. {result.warnings[0]}")

    signs = np.array([-1, -1, 1])
    moments: PyTree = Moments(*np.transpose([Moments.of(each._run) for each in results.values()]))
    log_suspiciousness = float(signs @ moments.mean)
    dimensionality = -float(signs @ moments.dimensionality)
    dimensionality_err = float(np.linalg.norm(moments.dimensionality_err))
    p_value = math.nan
    if dimensionality > _CLEAR * dimensionality_err:
        chi_square = dimensionality - 2 * log_suspiciousness
        p_value = float(scipy.stats.chi2.sf(chi_square, dimensionality))
    else:
        _warn(
            f"The shared dimensionality is {dimensionality:.2f} ± {dimensionality_err:.2f}, so "
            "there is no p-value. If both data sets do constrain a parameter, raise `target_ess`."
        )
    return Tension(
        log_ratio=joint.log_z - first.log_z - second.log_z,
        log_suspiciousness=log_suspiciousness,
        dimensionality=dimensionality,
        p_value=p_value,
        log_ratio_err=math.hypot(*(each.log_z_err for each in results.values())),
        log_suspiciousness_err=float(np.linalg.norm(moments.mean_err)),
        dimensionality_err=dimensionality_err,
    )


def _warn(message: str) -> None:
    warnings.warn(message, SamplingWarning, stacklevel=3)


def _check_priors(results: dict[str, Result]) -> None:
    """As far as results tell: a prior with a user's own function isn't stored."""
    free = {label: set(each._run.free_names) for label, each in results.items()}
    priors = {label: each._run.priors or {} for label, each in results.items()}
    for label in ("first", "second"):
        # The power of a repartitioned prior is a parameter with no stored prior.
        if missing := (free[label] & set(priors[label])) - free["joint"]:
            raise ValueError(
                f"The joint fit lacks {min(missing)!r} of the {label}. Give the fits in the order "
                "first, second, joint."
            )
    for a, b in itertools.combinations(results, 2):
        for name in sorted(free[a] & free[b]):
            pair = priors[a].get(name), priors[b].get(name)
            if all(pair) and not _are_same(*pair):
                raise ValueError(
                    f"The prior of {name!r} differs between the {a} fit and the {b}. Use "
                    "`reweight(prior=...)` to give them the same one."
                )


def _are_same(a: PyTree, b: PyTree) -> bool:
    """One may have been rounded to float32."""
    (first, second), structures = zip(*map(jax.tree.flatten, (a, b)), strict=True)
    return structures[0] == structures[1] and all(
        x == y if isinstance(x, str) else np.shape(x) == np.shape(y) and np.allclose(x, y, 1e-6, 0)
        for x, y in zip(first, second, strict=True)
    )
