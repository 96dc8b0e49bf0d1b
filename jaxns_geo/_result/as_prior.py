"""Fitting a prior to a posterior, and judging that fit by samples that it has not seen."""

import math
import warnings
from collections.abc import Sequence

import jax
import numpy as np
import scipy

from .._core.compiled import usual_rules
from .._core.random import fold, raw_key
from .._core.record import effective_size, resample
from .._core.status import SamplingWarning
from .._core.tree import PyTree, part_named, replaced
from .._density import students
from .._density.students import Students
from .._model.learnt import Learnt, Opened
from .._model.program import call
from .._priors.angular import Axis, Circle, Rotation, Sphere
from .._priors.base import Domain, Prior, domain_named
from .._priors.composite import Dirichlet
from .._priors.joint import Layout
from ..spaces import Product
from .entries import leaves, map_arrays, suggestion
from .weighted import Weighted

_POINTS = 8192  # that are fitted, and as many that judge the fit
_COMPONENTS, _ROUNDS = (2, 4, 8, 16, 32), 32
_GAIN = 0.005  # nats, that a larger mixture must gain
_DIRECTIONS = 32  # random ones, beside the axes, along which the fit is judged
_FAIR = 0.03  # a misfit, beyond the samples' noise, that is worth a warning
_TAIL_SAMPLES, _LEAST_TAIL = 10, 1e-3  # effective ones beyond the rim, and their least share


def fitted_prior(posterior: Weighted, names: Sequence[str]) -> Learnt:
    samples = {name: _checked(posterior, name) for name in names}
    generator = np.random.default_rng(0)
    half = generator.random(len(posterior.weights)) < 0.5
    # Spread evenly, the heavy samples would be in both halves.
    fitted, held = (resample(posterior.weights * each, _POINTS) for each in (half, ~half))
    ess = min(effective_size(posterior.weights) / 2, _POINTS)
    with jax.enable_x64(True), usual_rules(), np.errstate(all="ignore"):
        carriers = Layout(map_arrays(_carrier, samples, posterior.domains))
        x, others = (_coordinates(carriers, samples, rows, generator) for rows in (fitted, held))
        density = _best_mixture(carriers.space, x, others)
        misfit = _misfit(density, others, generator)
        rim = np.quantile(density.log_density(others), max(_TAIL_SAMPLES / ess, _LEAST_TAIL))
    if misfit > _FAIR + 2.5 / math.sqrt(ess):
        warnings.warn(
            f"The fitted prior differs from the posterior by up to {misfit:.2f} in probability. "
            "Fit fewer parameters, or fit both data sets together instead.",
            SamplingWarning,
            stacklevel=3,
        )
    return Learnt(carriers, density, float(rim), misfit)


def _checked(posterior: Weighted, name: str) -> PyTree:
    if not isinstance(name, str) or (values := part_named(posterior.samples, name)) is None:
        known = [each for each, _, _ in leaves(posterior.samples, posterior.domains)]
        raise ValueError(f"There is no parameter named {name!r}. {suggestion(name, known)}")
    is_set = domain_named(posterior.domains, name.rpartition(".")[0]).kind == "components"
    if is_set or any(each.kind == "mask" for *_, each in leaves({name: values}, posterior.domains)):
        raise ValueError(f"{name!r} belongs to a set of components, which can't become a prior.")
    return values


def _carrier(name: str, values: np.ndarray, domain: Domain) -> Prior | np.ndarray:
    """A prior on the same space. Only its map from coordinates to values is used."""
    shape = values.shape[1:]
    if domain.kind == "fixed":
        return values[0]
    if domain.kind == "circle" and np.isfinite(domain.high).all():
        return Circle(domain.low, domain.high, shape=shape)
    if domain.kind in ("sphere", "axis"):
        return (Axis if domain.kind == "axis" else Sphere)(shape[-1] - 1, shape=shape[:-1])
    if domain.kind == "rotation":
        return Rotation(getattr(domain, "symmetry", None), shape=shape[:-2])
    is_whole = values.dtype.kind in "biu"
    if values.dtype.kind == "c" or domain.kind == "circle":
        raise ValueError(
            f"{name!r} mixes kinds of numbers. Derive its parts under their own names."
        )
    if shape[-1:] > (1,) and not is_whole and values.min() >= 0 and np.allclose(values.sum(-1), 1):
        return Dirichlet(np.ones(shape))
    return Opened(Domain("integer", 0, 1) if values.dtype == bool else domain, shape, is_whole)


def _coordinates(
    carriers: Layout, samples: PyTree, rows: np.ndarray, generator: np.random.Generator
) -> PyTree:
    """(size, rows). A whole number is spread over its cell."""
    values = {}
    for name in carriers.priors():
        own = part_named(samples, name)[rows]
        values[name] = own + (own.dtype.kind in "biu") * generator.random(own.shape)
    x = call(lambda carriers, values: jax.vmap(carriers.encoded)(values), carriers, values)
    x = x[np.isfinite(x).all(axis=1)].T  # a sample may have rounded onto a bound
    if (
        not carriers.has_free_parameters
        or x.shape[1] < len(rows) / 2
        or _is_degenerate(carriers, x)
    ):
        raise ValueError(
            f"The posterior of {list(samples)} has no density: a value is constant, undefined, or "
            "a linear function of the others. Leave that one out."
        )
    return x


def _is_degenerate(carriers: Layout, x: np.ndarray) -> bool:
    lines = x[: carriers.space._num_lines]
    correlations = np.nan_to_num(np.atleast_2d(np.corrcoef(lines)))
    return bool(len(lines) and np.linalg.eigvalsh(correlations)[0] < 1e-12)


def _best_mixture(space: Product, x: PyTree, others: PyTree) -> Students:
    weights: PyTree = np.ones(x.shape[1])
    best = students.fit_one(space, x, weights, defensive=0.0)[0]
    score, failures = best.log_density(others).mean(), 0
    for count in _COMPONENTS:
        options: dict = {"components": count, "defensive": 0.0, "rounds": _ROUNDS}
        density = _with_true_shares(
            students.fit(fold(raw_key(0), count), space, x, weights, **options), x
        )
        if (own := density.log_density(others).mean()) > score + _GAIN:
            best, score = density, own
        elif (failures := failures + 1) > 1:
            break
    return best


def _with_true_shares(density: Students, x: PyTree) -> Students:
    """A fit for drawing favours its light components, and a prior must not."""
    for _ in range(8):
        shares = scipy.special.softmax(density.log_terms(x), axis=0).mean(axis=1)
        components = density.components._replace(log_share=np.log(shares.clip(1e-30)))
        density = replaced(density, components=components)
    return density


def _misfit(density: Students, others: PyTree, generator: np.random.Generator) -> float:
    """The greatest distance of Kolmogorov and Smirnov along many directions."""
    drawn = density.draw(raw_key(1), 4 * _POINTS)
    theirs, ours = (np.asarray(density.space.embed(each)) for each in (others, drawn))
    random = generator.normal(size=(_DIRECTIONS, len(ours))) / (theirs.std(axis=1) + 1e-300)
    directions = np.vstack([np.eye(len(ours)), random])
    test = scipy.stats.ks_2samp(directions @ theirs, directions @ ours, axis=1, method="asymp")
    return float(test.statistic.max())
