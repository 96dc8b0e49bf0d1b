"""Following a curved valley from one point on its floor, on the host.

Laplace's shape covers only a patch of it. Each round draws from the shape so far, tempers the
weights until enough draws count, and fits a straightening to those. The polynomials foretell where
the floor goes on, so the shape grows along the valley by a share of its length each round.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from .._core.random import Key, fold
from .._core.record import effective_size
from .._core.tree import PyTree
from .._density import regression, students
from .._density.peaks import Valley
from .._density.protocol import Density
from .._density.straightening import Bent
from .surface import Surface

_DRAWS, _DRAWS_A_DIMENSION = 1024, 128  # in a round
_COUNTING = 1 / 4  # the share of them that are effective, once tempered
MOST_ROUNDS = 64
_FEWEST_COMPARED = 6  # rounds
_SETTLED = 0.02  # nats
_STRETCH = 2  # draws reach this many times as far along the valley as the last round's weights did
_DOF = 4


class Followed(NamedTuple):
    valley: Valley
    log_z: float
    top: np.ndarray  # (size, 1): the highest of its draws
    height: PyTree  # (1,)


def are_held(valleys: list[Valley], x: np.ndarray) -> np.ndarray:
    return np.any([np.zeros(x.shape[1], bool), *(each.holds(x) for each in valleys)], axis=0)


def follow(surface: Surface, patch: Density, others: list[Valley], key: Key) -> Followed | None:
    """To its ends, or into one of the `others`. None if it has no straightening."""
    count = 1 << (max(_DRAWS, _DRAWS_A_DIMENSION * surface.space.dim) - 1).bit_length()
    along = (np.arange(surface.space.dim) == 0) * math.sqrt(_STRETCH**2 - 1)
    density, found = patch, None
    log_zs, powers = [], []
    for number in range(MOST_ROUNDS):
        x = density.draw(fold(key, number), count, 1)
        heights = surface.heights(x).astype(float)
        log_weights = np.nan_to_num(
            heights - density.log_density(x), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
        )
        if log_weights.max() == -np.inf:
            break
        log_z = np.logaddexp.reduce(log_weights) - math.log(count)
        weights, power = _tempered(log_weights)
        rows = np.flatnonzero(weights > 1e-3)
        bend = regression.fit(surface.target.prior._box, x[:, rows], weights[rows], -math.inf)
        if not bend:
            break
        z = bend.straight(x[:, rows])[0]
        fitted = students.fit_one(bend.lines, z, weights[rows].astype(z.dtype), _DOF)[0]
        density = Bent(bend, fitted.blurred(along))
        best = [heights.argmax()]
        found = Followed(Valley.of(density, x[:, rows]), log_z, x[:, best], heights[best])
        log_zs.append(log_z)
        powers.append(power)
        if _has_settled(log_zs, powers) or are_held(others, found.top):
            break
    return found


def _has_settled(log_zs: list[float], powers: list[float]) -> bool:
    """Whether ln Z has stopped rising. It rises ever more slowly, so more rounds are compared."""
    count = max(len(log_zs) // 4, _FEWEST_COMPARED)
    if len(log_zs) < 2 * count or np.median(powers[-count:]) < 1 / 2:
        return False
    before, after = np.median(np.reshape(log_zs[-2 * count :], (2, -1)), axis=1)
    return bool(after < before + _SETTLED)


def _tempered(log_weights: np.ndarray) -> tuple[PyTree, float]:
    """The weights, at the highest power that leaves enough of them effective; and that power."""
    is_valid = log_weights > -np.inf
    falls = np.where(is_valid, log_weights - log_weights.max(), 0)

    def weights(log_power: float) -> np.ndarray:
        return is_valid * np.exp(math.exp(log_power) * falls)

    def surplus(log_power: float) -> float:
        return effective_size(weights(log_power)) - _COUNTING * is_valid.sum()

    log_power = 0 if surplus(0) >= 0 else scipy.optimize.brentq(surplus, -100, 0, xtol=0.01)
    return weights(log_power), math.exp(log_power)
