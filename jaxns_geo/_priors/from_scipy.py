"""SciPy's distributions as priors. Each is tabulated once, so that the run stays in JAX."""

import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._core.tree import PyTree, replaced
from .angular import Rotation, Sphere, VonMises, VonMisesFisher, WrappedCauchy
from .base import Prior
from .composite import Custom, Dirichlet
from .line import MultivariateNormal
from .tabulated import Chances, Quantiles

_FARTHEST_SCORE = 37.0  # beyond this, a normal tail underflows
_SURE_SCORE = 6.0  # within this, the quantiles must be known
_LOG_RANGE = 700.0
_ACCURACY, _MOST_ROUNDS, _MOST_NODES = 1e-4, 24, 2**13  # of the value, as a share of its cell
_MOST_VALUES, _NEGLIGIBLE = 2**17, 1e-9  # float32 leaves 64 coordinates for each of so many values

_MULTIVARIATE: dict[str, Callable[[PyTree], Prior | None]] = {
    "multivariate_normal_frozen": lambda d: MultivariateNormal(d.mean, d.cov),
    "dirichlet_frozen": lambda d: Dirichlet(d.alpha),
    "vonmises_fisher_frozen": lambda d: VonMisesFisher(d.mu, d.kappa),
    "gaussian_kde": lambda d: _of_kernels(d),
    "uniform_direction_frozen": lambda d: Sphere(d.dim - 1),
    "special_ortho_group_frozen": lambda d: Rotation() if d.dim == 3 else None,
}


def from_scipy(distribution: PyTree) -> Prior:
    kind = type(distribution).__name__
    if kind in _MULTIVARIATE and (prior := _MULTIVARIATE[kind](distribution)):
        return prior
    # The newer classes name the same functions differently.
    names = ("ppf", "isf") if hasattr(distribution, "ppf") else ("icdf", "iccdf")
    if not hasattr(distribution, names[0]):
        raise TypeError(f"SciPy's {kind} has no quantile function. Write it as a jg.Custom.")
    lower, upper = (getattr(distribution, name) for name in names)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            median = np.asarray(lower(0.5), float)
        except TypeError:
            raise TypeError("give the SciPy distribution its arguments, as in gamma(2).") from None
        if not np.isfinite(median).all():
            raise ValueError("the SciPy distribution has no median. Check its arguments.")
        ends = np.array(
            [np.broadcast_to(end, median.shape) for end in distribution.support()], float
        )
        if circle := _on_a_circle(distribution):
            return circle
        if _is_discrete(distribution):
            return _chances(distribution, median, ends)
        return _quantiles(lower, upper, median, ends)


def _is_discrete(distribution: PyTree) -> bool:
    """The newer classes all have a `pmf`, and some continuous ones never return from it."""
    kinds = type(getattr(distribution, "dist", distribution)).__mro__
    return any(kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in kinds)


def _on_a_circle(distribution: PyTree) -> Prior | None:
    """With the range that SciPy's quantiles have."""
    name = getattr(getattr(distribution, "dist", None), "name", None)
    if name not in ("vonmises", "wrapcauchy"):
        return None
    (sharpness,), loc, scale = distribution.dist._parse_args(
        *distribution.args, **distribution.kwds
    )
    sharpness, loc, period = np.broadcast_arrays(sharpness, loc, math.tau * np.asarray(scale))
    if name == "wrapcauchy":
        return WrappedCauchy(sharpness, loc, loc + period)
    return replaced(VonMises(math.pi, sharpness), low=loc - period / 2, high=loc + period / 2)


def _of_kernels(estimate: PyTree) -> Prior:
    """A `gaussian_kde`. Its value is a number if it has one dimension."""
    centres, log_weights = estimate.dataset.T, np.log(estimate.weights)
    root = np.linalg.cholesky(estimate.covariance)
    whiten = np.linalg.inv(root)
    log_heights = log_weights - np.log(math.tau**0.5 * root.diagonal()).sum()

    def log_prob(value: Array) -> Array:
        offsets = (value.reshape(1, -1) - centres) @ whiten.T
        return jax.nn.logsumexp(log_heights - jnp.sum(offsets**2, axis=1) / 2)

    def draw(key: Array) -> Array:
        choice, noise = jax.random.split(key)
        centre = jnp.asarray(centres)[jax.random.categorical(choice, log_weights)]
        return jnp.squeeze(centre + root @ jax.random.normal(noise, (estimate.d,)))

    return Custom(log_prob, draw)


def _quantiles(lower: Callable, upper: Callable, median: np.ndarray, ends: np.ndarray) -> Quantiles:
    has_low, has_high = (bool(np.isfinite(end).all()) for end in ends)
    low, high = np.where(has_low, ends[0], -np.inf), np.where(has_high, ends[1], np.inf)
    frame = (low, high) if has_low or has_high else (median, (upper(0.25) - lower(0.25)) / 2)

    def stretched(scores: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-abs(scores)).reshape(-1, *[1] * median.ndim)
        x = np.empty((len(scores), *median.shape))
        for side, function in ((scores <= 0, lower), (scores > 0, upper)):
            x[side] = _each(function, tail[side], median.shape)
        if not (has_low or has_high):
            return np.arcsinh((x - frame[0]) / frame[1]).clip(-_LOG_RANGE, _LOG_RANGE)
        logs = (np.log(gap.clip(0)).clip(-_LOG_RANGE, _LOG_RANGE) for gap in (x - low, high - x))
        return has_low * next(logs) - has_high * next(logs)

    scores = np.sinh(np.linspace(-1, 1, 321) * np.arcsinh(_FARTHEST_SCORE / 2)) * 2
    t = stretched(scores)
    # Far out, SciPy's quantiles may fail. The table ends where they stop rising.
    rises = (np.diff(t, axis=0) > 0) & (abs(t[1:]) < _LOG_RANGE) & (abs(t[:-1]) < _LOG_RANGE)
    middles = (scores[1:] + scores[:-1]) / 2
    failed = middles[~rises.reshape(len(rises), -1).all(axis=1) & (abs(middles) > _SURE_SCORE)]
    kept = (scores > failed[failed < 0].max(initial=-np.inf)) & (
        scores < failed[failed > 0].min(initial=np.inf)
    )
    scores, t = scores[kept], t[kept]
    # Each cell has a test point, off its middle, where an odd error would vanish.
    tests = 0.6 * scores[:-1] + 0.4 * scores[1:]
    truths = stretched(tests)
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(t).all():
            raise ValueError("SciPy can't give all its quantiles. Write it as a jg.Tabulated.")
        spline = scipy.interpolate.PchipInterpolator(scores, np.maximum.accumulate(t, axis=0))
        is_off = abs(truths - spline(tests)) > _ACCURACY * np.diff(t, axis=0) + 1e-9
        # Rounding roughens the far quantiles, and no table can follow that.
        is_wide = np.diff(scores) > np.where(abs(tests) > 4, 1e-2, 1e-6)
        cells = np.flatnonzero(is_off.reshape(len(tests), -1).any(axis=1) & is_wide)
        if not len(cells) or len(scores) + len(cells) > _MOST_NODES:
            break
        scores, t = (
            np.insert(scores, cells + 1, tests[cells]),
            np.insert(t, cells + 1, truths[cells], 0),
        )
        tests, truths = 0.6 * scores[:-1] + 0.4 * scores[1:], np.insert(truths, cells, 0, axis=0)
        new = (cells + np.arange(len(cells)) + np.arange(2)[:, None]).ravel()
        truths[new] = stretched(tests[new])
    return Quantiles(spline.x, spline.c, np.array(frame), (has_low, has_high))


def _each(function: Callable, tails: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """NaN for the tails at which SciPy's root finder gives up."""
    try:
        return function(tails)
    except (ValueError, RuntimeError, OverflowError):
        parts = [_each(function, tail[None], shape) for tail in tails] if len(tails) > 1 else []
        return np.concatenate(parts) if parts else np.full((1, *shape), np.nan)


def _chances(distribution: PyTree, median: np.ndarray, ends: np.ndarray) -> Chances:
    listed: PyTree = getattr(distribution, "dist", distribution)
    if hasattr(listed, "xk"):
        values = listed.xk + (ends[0] - listed.xk[0])
        return Chances(values, np.log(listed.pk))
    # Doubling outwards reaches chances far below those that the quantile functions resolve.
    centre, reach, column = float(median.min()), 64, (-1, *[1] * median.ndim)
    while True:
        values = np.arange(
            max(centre - reach, ends[0].min()), min(centre + reach, ends[1].max()) + 1
        )
        log_chances = distribution.logpmf(values.reshape(column))
        is_open = np.array([values[0] > ends[0].min(), values[-1] < ends[1].max()])
        is_whole = not np.any(log_chances[[0, -1]][is_open] > -_LOG_RANGE)
        if (is_whole and values[-1] >= median.max()) or len(values) > _MOST_VALUES / 2:
            break
        reach *= 2
    log_chances = np.where(np.isnan(log_chances), -np.inf, log_chances)
    if np.any(abs(np.exp(log_chances).sum(axis=0) - 1) > _NEGLIGIBLE):
        raise ValueError(
            f"its mass is spread over more than {_MOST_VALUES // 2:,} values. Truncate it, or use "
            "jg.Integer or a continuous prior."
        )
    return Chances(values.astype(int) if np.all(values % 1 == 0) else values, log_chances)
