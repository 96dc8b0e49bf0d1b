"""From the runs of a batch to the arrays that a population's likelihood sums over.

The *interim prior* is the one that an object was fitted under.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from .._core.tree import Params, PyTree, part_named
from .._evidence.population import Objects, Terms
from .._priors import plain
from .._priors.base import Domain
from .._priors.tabulated import Quantiles
from . import thinning
from .entries import leaves
from .reweight import log_probs
from .run import Run
from .unseen import unseen


class _Object(NamedTuple):
    values: Params
    log_interim: np.ndarray
    weights: np.ndarray
    source_weights: np.ndarray
    log_z: PyTree
    log_z_err: PyTree
    bounds: dict[str, np.ndarray]  # (2, *shape), for each array of numbers that may have any


def gathered(runs: Iterable[Run], count: int, wraps: Mapping[str, bool]) -> Objects:
    """For a population of the parameters that `wraps` names, with whether it joins their ends.

    Each run that isn't thinned yet gives `count` draws.
    """
    each = [_object(run, count, wraps) for run in runs]
    whole = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
    log_offset = whole.log_z[:, None] + np.log(whole.weights) - whole.log_interim
    draws = Terms(whole.values, log_offset)
    outside, tails = unseen(draws, whole.weights, whole.log_interim, whole.bounds)
    return Objects(
        draws=draws,
        weights=whole.weights,
        source_weights=whole.source_weights,
        outside=outside,
        tails=tails,
        evidence_variance=np.sum(whole.log_z_err**2),
    )


def _object(run: Run, count: int, wraps: Mapping[str, bool]) -> _Object:
    named = {name: part_named(run.samples, name) for name in wraps}
    if run.thinned:
        pairs = thinning.kept_pairs(run)
    else:
        columns = [x.reshape(len(x), -1) for x in jax.tree.leaves(named)]
        pairs = thinning.draw_pairs(run, np.hstack(columns, dtype=float), count)
    rows, weights, source_weights = (np.append(x[::2], x[1::2]) for x in pairs)
    values = jax.tree.map(lambda x: x[rows], named)
    bounds = {
        name: _bounds(domain, x.shape[1:])
        for name, x, domain in leaves({k: values[k] for k in wraps if not wraps[k]}, run.domains)
        if domain.kind in ("line", "circle", "integer") and not name.endswith(".count")
    }
    log_z, log_z_err = run.estimate
    log_interim = _log_interim(run, rows, list(wraps))
    return _Object(values, log_interim, weights, source_weights, log_z, log_z_err, bounds)


def _log_interim(run: Run, rows: np.ndarray, names: list[str]) -> np.ndarray:
    """ln of the interim prior's density of these parameters, at some rows of the samples."""
    assert run.log_jacobian is not None
    if unknown := [name for name in names if name in run.transforms]:
        raise ValueError(
            f"The objects' prior of {unknown[0]!r} is a transform, whose density isn't known, so a "
            "population can't take its place. Fit them under a prior that has a density."
        )

    def density(chosen: list[str]) -> PyTree:
        """None unless these priors were stored, and have a `log_prob`."""
        priors = plain.whole(run.priors, chosen)
        if priors is None or any(isinstance(each, Quantiles) for each in priors.values()):
            return None
        values = run.values_at(rows) if priors else {}
        with jax.enable_x64(run.problem.bits == 64):
            return sum(log_probs(prior, part_named(values, k)) for k, prior in priors.items())

    # A transform's coordinates are uniform, so it adds nothing to the density of them all.
    others = [name for name in run.free_names if name not in names and name not in run.transforms]
    if others and (own := density(names)) is not None:
        return own
    if (rest := density(others)) is None:
        raise ValueError(
            f"The batch has only the joint prior density of {names} and {others}, as those priors "
            "aren't all ours. Give the population a prior for each of them, or fit the objects "
            "under priors of ours."
        )
    whole = np.append(run.record.log_prior, run.draws.log_prior)[rows] - run.log_jacobian[rows]
    return whole - rest


def _bounds(domain: Domain, shape: tuple[int, ...]) -> np.ndarray:
    """Those of whole numbers are halfway to the next."""
    margin = 0.5 * (domain.kind == "integer")
    low = -np.inf if domain.low is None else np.subtract(domain.low, margin)
    high = np.inf if domain.high is None else np.add(domain.high, margin)
    return np.stack([np.broadcast_to(low, shape), np.broadcast_to(high, shape)])
