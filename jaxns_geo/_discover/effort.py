"""How much a search does at first, and when it goes on. For NumPy's arrays or JAX's."""

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import namespace
from .._core.limits import MAX_SEARCH_NUMBERS
from .._core.tree import PyTree
from .._density.peaks import FAINT, MATTERS
from .._nested.setup import Setup
from .starts import FEW_DIMENSIONS

# A summit that is this many times higher than the mixture expects would seldom be drawn.
LOG_UNCOVERED = math.log(32)
_ENOUGH_HITS = 5  # with three, one run in 70 would stop short among 24 like modes
_RISK = 1e-3  # of stopping one short among several like modes, though each has enough
PATIENCE = 4  # a search ends once it has spent this many times what its last find took

_STARTS, _STARTS_IF_FEW = 3 * 2**14, 2**14 + 2**11  # in few dimensions, each has two chances
_CORE_DIM = 22  # from here on there are two draws of the cores for every three starts
_FREE_OPERATIONS = 2**28  # they take a CPU less than a second
_STARTS_A_LIVE = 15  # all that a given `num_live` gets: few live points ask for a quick run
_CALLS_A_START = 16  # of the descent
_MOST_NUMBERS = 2**22  # coordinates of the default starts


class Effort(NamedTuple):
    """What the first round spends."""

    screened: int  # draws of the prior, at two calls each
    cores: int  # draws near the summits, at one
    unscreened: int  # climbs from draws of the prior
    chosen: int  # the most climbs from each other kind of start. The screen has twice as many.

    @classmethod
    def of(cls, starts: int, dim: int, slope_cost: int) -> "Effort":
        calls_a_climb = slope_cost * (12 + dim)
        return cls(
            screened=starts,
            cores=max(2 * starts // 3 * min(dim, _CORE_DIM) ** 2 // _CORE_DIM**2, 1),
            unscreened=8 * max(starts // 24 // calls_a_climb, 1),
            chosen=8 * min(max(starts // 24 // calls_a_climb, 1), max(starts // 4096, 1)),
        )


def default_starts(setup: Setup, calls: int = 0) -> int:
    """As many as are next to free, and no fewer than the descent calls for. That took `calls`."""
    space, sizes = setup.target.space, setup.plan.sizes
    deep = min(
        _STARTS_IF_FEW if space.dim <= FEW_DIMENSIONS else _STARTS, _MOST_NUMBERS // space.size
    )
    free = 0 if sizes.saves_calls else _FREE_OPERATIONS // setup.target._workload.cost
    wanted = 0 if sizes.is_given else max(free, calls // _CALLS_A_START)
    return 256 * max(min(max(wanted, _STARTS_A_LIVE * setup.num_live), deep) // 256, 1)


def check_search(search: int | None, size: int) -> None:
    most = MAX_SEARCH_NUMBERS // size
    is_whole = isinstance(search, int | np.integer) and not isinstance(search, bool)
    if search is not None and not (is_whole and 0 <= search <= most):
        raise ValueError(f"search must be a number of starts from 0 to {most:,}, not {search!r}.")


def depth(unscreened: int) -> float:
    """The share of the prior that so many climbs find 19 times in 20."""
    return -math.expm1(math.log(0.05) / unscreened) if unscreened else 1.0


def are_seldom_hit(hits: PyTree, shares: PyTree) -> PyTree:
    """Whether peaks that matter were reached by so few climbs that their like may have had none."""
    xp = namespace(hits, shares)
    count = shares.sum() ** 2 / xp.maximum((shares**2).sum(), 1e-30)  # in effect
    mean_hits = (shares * hits).sum() / xp.maximum(shares.sum(), 1e-30)
    # Were there one more like them, this is about the chance that some one of them had no hit.
    may_lack_one = (count * xp.exp(-mean_hits) > _RISK) & (count > 1.5) & (shares.sum() > MATTERS)
    return may_lack_one | ((shares * (hits < _ENOUGH_HITS)).sum() > MATTERS)


def num_unseen(hits: PyTree) -> PyTree:
    """The summits that no climb has hit, from those that were hit once and twice (Chao 1984)."""
    once, twice = (hits == 1).sum(), (hits == 2).sum()
    return once * (once - 1) / (2 * (twice + 1))


def unseen_share(hits: PyTree, shares: PyTree) -> PyTree:
    """Of the evidence, were those as heavy as the peaks that were hit once (Good 1953)."""
    is_single = hits == 1
    typical = (shares * is_single).sum() / namespace(hits).maximum(is_single.sum(), 1)
    return num_unseen(hits) * typical


def lowest_that_matters(log_z: PyTree, log_volume: PyTree) -> PyTree:
    """The height below which even a summit as broad as the known posterior holds too little.

    A broader one could not have been lost, since live points favour the broad.
    """
    return log_z + math.log(FAINT) - log_volume
