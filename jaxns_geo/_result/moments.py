"""Posterior means that respect the geometry, and how far the samples lie from them."""

import math

import numpy as np

from .._priors.base import Domain, Symmetric

POINT_AXES = {"sphere": 1, "axis": 1, "rotation": 2}  # the kinds whose one value is an array
_ROUNDS = 20  # at most, of choosing copies and averaging them


def mean(values: np.ndarray, weights: np.ndarray, domain: Domain) -> np.ndarray:
    """The point of the domain nearest, along chords, to the samples on average."""
    if domain.kind == "fixed":
        return values[0]
    if isinstance(domain, Symmetric):
        return _mean_of_copies(values, weights, domain)
    if domain.kind in ("sphere", "axis"):
        values = _unit(values)
    average = _average(values, weights)
    if domain.kind == "circle":
        is_angle, period = periods(domain)
        low = np.where(is_angle, domain.low, 0)
        phase = np.angle(_average(np.exp(1j * math.tau * (values - low) / period), weights))
        turns = phase / math.tau % 1
        return np.where(is_angle, low + period * np.where(turns < 1, turns, 0), average)[()]
    if domain.kind == "sphere":
        return _unit(average)
    if domain.kind == "axis":
        return facing(_principal_axes(values, weights)[1][..., -1], average, domain)
    if domain.kind == "rotation":
        left, _, right = np.linalg.svd(np.nan_to_num(average))
        left[..., -1] *= np.linalg.det(left @ right)[..., None]
        return left @ right + 0 * average  # NaN stays NaN
    return average


def facing(values: np.ndarray, centre: np.ndarray, domain: Domain) -> np.ndarray:
    """Of the values that stand for one point, the nearest to the centre. Vectors get length 1."""
    if domain.kind == "sphere":
        return _unit(values)
    if domain.kind == "axis":
        is_opposed = np.sum(values * centre, axis=-1, keepdims=True) < 0
        return _unit(np.where(is_opposed, -values, values))
    if isinstance(domain, Symmetric):
        group = np.array(domain.symmetry)
        closeness = np.tensordot(values.mT @ centre, group, ((-2, -1), (1, 2)))
        return values @ group[closeness.argmax(axis=-1)]
    return values


def offsets(values: np.ndarray, centre: np.ndarray, domain: Domain) -> np.ndarray:
    """Each sample less the centre, the short way round. On spheres and rotations, an angle."""
    if domain.kind == "circle":
        is_angle, period = periods(domain)
        return np.where(
            is_angle, (values - centre + period / 2) % period - period / 2, values - centre
        )
    values = facing(values, centre, domain)
    if domain.kind in ("sphere", "axis"):
        return 2 * np.arcsin(np.minimum(np.linalg.norm(values - centre, axis=-1) / 2, 1))
    if domain.kind == "rotation":
        chord = np.linalg.norm(values - centre, axis=(-2, -1))
        return 2 * np.arcsin(np.minimum(chord / math.sqrt(8), 1))
    return values - np.asarray(centre, np.result_type(centre, np.float64))


def spread(values: np.ndarray, weights: np.ndarray, domain: Domain) -> np.ndarray:
    """The root mean square of the offsets from the mean."""
    away = offsets(values, mean(values, weights, domain), domain)
    return np.sqrt(_average(np.abs(away) ** 2, weights))


def pulls(values: np.ndarray, weights: np.ndarray, domain: Domain) -> np.ndarray:
    """Values whose weighted average moves as `mean` does, to first order."""
    centre = mean(values, weights, domain)
    if domain.kind == "circle":
        is_angle, period = periods(domain)
        away, radius = offsets(values, centre, domain), period / math.tau
        along = radius * np.sin(away / radius) / _average(np.cos(away / radius), weights)
        return np.where(is_angle, along, away)
    values = facing(values, centre, domain)
    if domain.kind == "axis":
        scatters, axes = _principal_axes(values, weights)
        parts = np.einsum("n...i,...ij->n...j", values, axes)
        turns = parts[..., :-1] * parts[..., -1:] / (scatters[..., -1:] - scatters[..., :-1])
        return np.einsum("n...j,...ij->n...i", turns, axes[..., :-1])
    if domain.kind == "sphere":
        along = np.sum(values * centre, axis=-1, keepdims=True)
        return (values - along * centre) / _average(along, weights)
    if domain.kind == "rotation":
        turn = centre.mT @ values
        length = np.trace(_average(turn, weights), axis1=-2, axis2=-1)[..., None, None] / 3
        return centre @ (turn - turn.mT) / (2 * length)
    return np.where(_column(weights, values) > 0, values - centre, 0)


def periods(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Which entries of a circle's domain are angles, and their periods. The rest have no ends."""
    period = np.subtract(domain.high, domain.low)
    return np.isfinite(period), np.where(np.isfinite(period), period, 1)


def _mean_of_copies(values: np.ndarray, weights: np.ndarray, domain: Symmetric) -> np.ndarray:
    """Each round brings the mean nearer to the samples, until none of them changes its copy."""
    centre = mean(values, weights, Domain("rotation"))
    for _ in range(_ROUNDS):
        before = centre
        centre = mean(facing(values, centre, domain), weights, Domain("rotation"))
        if np.array_equal(centre, before):
            break
    return centre


def _principal_axes(vectors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues of the mean of x xᵀ, and its eigenvectors."""
    scatter = _average(vectors[..., :, None] * vectors[..., None, :], weights)
    scatters, axes = np.linalg.eigh(np.nan_to_num(scatter))
    return scatters, axes + 0 * scatter  # NaN stays NaN


def _unit(vectors: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _column(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return weights.reshape((-1,) + (1,) * (values.ndim - 1))


def _average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    # A derived value may be NaN where the likelihood is invalid and the weight is zero.
    counted = weights > 0
    return np.tensordot(weights[counted], values[counted], 1) / weights.sum()
