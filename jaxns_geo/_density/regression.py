"""Fitting a straightening to weighted points, by least squares on the host.

Each choice, of logarithms, of a frame and of the number of terms, is judged by how well it
foretells points that were left out, one at a time (Allen 1974). So a Gaussian gets a linear map.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.record import effective_size
from .._core.tree import PyTree, float_type
from ..spaces import Product
from ..spaces._box import Box
from .straightening import FARTHEST, MOST_DIMENSIONS, Straightening, logarithms, table, terms_at

_POINTS_A_TERM = 6  # effective ones, at least
_FEWEST_TERMS, _POINTS_A_FURTHER_TERM = 60, 50  # that are tried. Time goes as their square.
_FAINT_BEND = 0.05  # nats
_CHANCE = 4  # noise feigns this many nats for each coordinate, over the number of points
_GLANCED = 1024  # points, which tell whether a map is worth fitting, and of what kind
_SIGNIFICANT = 9.0  # the squared score at which a change of width is believed


class _Fit(NamedTuple):
    straightening: Straightening
    frame: np.ndarray  # in full precision
    score: float  # the mean ln density at points that were left out, less a constant


def suits(space: Product) -> bool:
    return 1 < space.dim <= MOST_DIMENSIONS and bool(space._is_smooth.all())


def fit(box: Box, x: PyTree, weights: np.ndarray, least_gain: float) -> Straightening | None:
    """None unless it beats a Gaussian by `least_gain` nats for each point."""
    x, weights = x.astype(float), weights / weights.sum()
    fewest = _POINTS_A_TERM * (box.space.dim + 2)
    if not suits(box.space) or effective_size(weights) < fewest:
        return None
    stride = math.ceil(len(weights) / _GLANCED)
    stride = stride if effective_size(weights[::stride]) >= fewest else 1
    some = x[:, ::stride], weights[::stride] / weights[::stride].sum()
    try:
        if not (glance := _glance(box, *some, least_gain)):
            return None
        if stride == 1:
            return glance.straightening
        sign = glance.straightening.sign * _signs(box, x).astype(bool)
        whole = _regressed(box, _Charted.of(box, x, weights, sign), weights, glance.frame)
    except np.linalg.LinAlgError:  # the points lie in a plane
        return None
    return whole.straightening if np.isfinite(whole.score) else None


def _glance(box: Box, x: np.ndarray, weights: np.ndarray, least_gain: float) -> _Fit | None:
    """Chooses the logarithms and the frame. Most posteriors are turned away before any fit."""
    plain = _Charted.of(box, x, weights, np.zeros((len(x), 1)))
    charted = _with_logarithms(box, x, weights, plain)
    ordered, promise = _ordered_axes(charted.flat, weights)
    if promise + charted.score - plain.score < least_gain / 2:
        return None
    frames = _principal_axes(charted.flat, weights), ordered
    fits = [_regressed(box, charted, weights, frame) for frame in frames]
    best = max(fits, key=lambda each: np.nan_to_num(each.score, nan=-np.inf))
    return best if np.inf > best.score > plain.score + least_gain else None


def _signs(box: Box, x: np.ndarray) -> np.ndarray:
    """Of the coordinates that have a logarithm at every point."""
    return box.signs * (box.signs * x > 0).all(axis=1, keepdims=True)


class _Charted(NamedTuple):
    sign: np.ndarray
    centre: np.ndarray
    flat: np.ndarray
    log_jacobian: float  # its mean
    score: float  # the mean ln density of a Gaussian, less a constant

    @classmethod
    def of(cls, box: Box, x: PyTree, weights: np.ndarray, sign: PyTree) -> "_Charted":
        space, (y, log_slope) = box.space, logarithms(sign, x)
        centre = space.unembed(space.embed(y) @ weights[:, None])
        flat, log_jacobian = space.chart(centre, y)
        mean = float(weights @ (log_slope + log_jacobian))
        score = mean - np.linalg.slogdet(_covariance(flat, weights))[1] / 2
        return cls._make([sign, centre, flat, mean, score])


def _with_logarithms(box: Box, x: np.ndarray, weights: np.ndarray, plain: _Charted) -> _Charted:
    """A product's valley needs two at once, so all are taken, and then each may be given back."""
    sign = _signs(box, x)
    best = _Charted.of(box, x, weights, sign)
    for row in np.flatnonzero(sign):
        other = _Charted.of(box, x, weights, best.sign * (np.arange(len(x)) != row)[:, None])
        best = max(other, best, key=lambda each: each.score)
    return max(plain, best, key=lambda each: each.score)


def _principal_axes(flat: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the correlations, from the widest."""
    covariance = _covariance(flat, weights)
    deviation = covariance.diagonal() ** 0.5
    return np.linalg.eigh(covariance / np.outer(deviation, deviation))[1].T[::-1] / deviation


def _ordered_axes(flat: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The chart's own, and a guess of the nats that a map would gain.

    Each in turn is the one that best explains the others, by its square and cube and their widths.
    Once none explains much, the rest keep their order.
    """
    root = weights**0.5
    left = (flat - flat @ weights[:, None]) * root
    rows, order, promise = list(range(len(flat))), [], 0.0
    while len(rows) > 1:
        unit = left / np.linalg.norm(left, axis=1, keepdims=True) / root
        powers = np.stack([1 + 0 * unit, unit, unit**2, unit**3], axis=1) * root
        bases = np.linalg.inv(np.linalg.cholesky(powers @ powers.mT)) @ powers
        explained = bases[:, 2:] @ np.linalg.qr(left.T)[0]
        gains = -np.linalg.slogdet(np.eye(2) - explained @ explained.mT)[1] / 2
        misses = (left[None] - left @ bases.mT @ bases) / root
        slopes = _widening(unit[:, None, None], misses[:, :, None], weights)[..., 0]
        gains += (slopes**2 * (1 - np.eye(len(rows)))).sum(axis=1)
        best = int(gains.argmax())
        if gains[best] < _FAINT_BEND + _CHANCE * len(rows) * (weights @ weights):
            break
        promise += gains[best]
        left = np.delete(left - left @ bases[best].T @ bases[best], best, axis=0)
        order.append(rows.pop(best))
    return np.diag(_covariance(flat, weights).diagonal() ** -0.5)[order + rows], promise


def _regressed(box: Box, charted: _Charted, weights: np.ndarray, frame: np.ndarray) -> _Fit:
    framed = frame @ charted.flat
    dim = len(frame)
    terms = table(dim)[: _FEWEST_TERMS + len(weights) // _POINTS_A_FURTHER_TERM]
    most = int(1 / (weights @ weights) / _POINTS_A_TERM)
    needs = np.where(terms >= dim, terms % dim + 1, 0).max(axis=1)  # residuals
    bends, widening = np.zeros((dim, len(terms))), np.zeros((dim, dim))
    residuals, z = np.zeros((2, *framed.shape))
    score = charted.log_jacobian + np.linalg.slogdet(frame)[1]
    for row in range(dim):
        used = np.flatnonzero(needs <= row)[:most]
        values, earlier = terms_at(residuals, terms[used]), z[:row].clip(-FARTHEST, FARTHEST)
        coefficients, misses = _polynomial(values, framed[row], weights, 1 + row)
        widening[row, :row] = _widening(earlier, misses, weights)
        if widening[row].any():  # a valley's thin end then counts for more
            even = weights * np.exp(-2 * widening[row, :row] @ earlier)
            coefficients, misses = _polynomial(values, framed[row], even, 1 + row)
            widening[row, :row] = _widening(earlier, misses, weights)
        log_widths = widening[row, :row] @ earlier
        width = (weights @ (misses * np.exp(-log_widths)) ** 2) ** 0.5
        bends[row, used], bends[row, 1 + row] = coefficients, width
        residuals[row] = (framed[row] - coefficients @ values) / width
        z[row] = residuals[row] * np.exp(-log_widths)
        score -= np.log(width) + weights @ log_widths
    arrays = {
        "sign": charted.sign,
        "centre": charted.centre,
        "frame": frame,
        "unframe": np.linalg.inv(frame),
        "bends": bends,
        "widening": widening,
        "log_volume": np.log(bends.diagonal(1)).sum() - np.linalg.slogdet(frame)[1],
    }
    narrowed = {name: np.asarray(array, float_type()) for name, array in arrays.items()}
    return _Fit(Straightening(box.space, **narrowed), frame, float(score))


def _polynomial(
    values: PyTree, target: np.ndarray, weights: np.ndarray, fewest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients for as many of the first terms as do best, and each point's miss when left out.

    Orthogonal terms give the fits of every length at once.
    """
    root = weights**0.5
    weighted = values * root
    gram = weighted @ weighted.T
    orthogonal = np.tril(np.linalg.inv(np.linalg.cholesky(gram + 1e-11 * np.diag(gram.diagonal()))))
    basis = orthogonal @ weighted
    pulls = basis @ (target * root)
    misses = target * root - (pulls[:, None] * basis).cumsum(axis=0)
    misses /= np.maximum(1 - (basis**2).cumsum(axis=0), 1e-6)
    count = fewest + int((misses[fewest - 1 :] ** 2).sum(axis=1).argmin())
    return pulls[:count] @ orthogonal[:count], misses[count - 1] / root


def _widening(earlier: np.ndarray, misses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The slopes of ln |miss| on the earlier coordinates, where they are more than chance."""
    log_sizes = np.log(abs(misses) + abs(misses).mean(axis=-1, keepdims=True) / 10 + 1e-300)
    log_sizes -= (log_sizes @ weights)[..., None]
    slopes = (earlier * log_sizes) @ weights / (earlier**2 @ weights)
    noise = (log_sizes**2 @ weights) * (weights @ weights)
    return np.where(slopes**2 > _SIGNIFICANT * noise, 1.2 * slopes, 0)


def _covariance(flat: PyTree, weights: np.ndarray) -> np.ndarray:
    centred = flat - flat @ weights[:, None]
    return centred * weights @ centred.T
