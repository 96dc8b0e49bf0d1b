"""Which of a search's finds to follow along a valley, and what becomes of the summits there."""

import math

import numpy as np

from .._core.random import Key, fold
from .._density.peaks import FAINT, taken
from . import effort
from .choices import Known
from .stock import Stock
from .valleys import MOST_ROUNDS, are_held, follow

_MOST_VALLEYS = 12
_MOST_FOLLOWED, _MOST_IN_VAIN = 16, 2  # patches, in a round
_LOG_OUT_OF_REACH = 2 * effort.LOG_UNCOVERED  # later fits of the bulk get to a lighter summit
_WORTH_A_VALLEY = 0.2  # nats more than Laplace's shape holds. Else a Student-t will do.


def follow_valleys(stock: Stock, known: Known, key: Key, is_winding: bool) -> None:
    """From each patch of a ridge that the mixture doesn't cover, the highest first.

    `is_winding` says that some climb has needed several times the usual number of steps.
    """
    _gather_valleys(stock)
    in_vain = 0
    for _ in range(_MOST_FOLLOWED):
        if not stock.finds or in_vain == _MOST_IN_VAIN or len(stock.valley_names) == _MOST_VALLEYS:
            return
        tops, finds = stock.summit_of_finds(), stock.finds
        # Laplace's rays can take the top of a valley for a peak, but the climbs there don't.
        is_open = ~finds.is_peaked | is_winding | bool(stock.valley_names)
        is_open &= (finds.log_weight >= _LOG_OUT_OF_REACH) & (tops.height > stock.floor)
        is_open &= ~np.isin(finds.name, stock.followed)
        if not is_open.any():
            return
        row = int(np.where(is_open, tops.height, -np.inf).argmax())
        in_vain += not _follow(stock, row, known, key)


def _follow(stock: Stock, row: int, known: Known, key: Key) -> bool:
    """Whether that find has led to a valley that the mixture needs, new or not."""
    assert stock.finds
    name, others = stock.finds.name[row], list(stock.valleys.values())
    stock.followed = np.append(stock.followed, name)
    key = fold(key, name)
    if not (end := follow(stock.surface, taken(stock.finds.shapes, [row]), others, key)):
        return False
    if not are_held(others, end.top):
        gain = end.log_z - stock.finds.log_z[row]
        if gain < _WORTH_A_VALLEY or end.log_z < stock.log_z + math.log(FAINT):
            return False
        stock.add_valley(name, end.valley, end.log_z)
    stock.summits = stock.summits.raised(name, end.top, end.height)
    _gather_valleys(stock)
    if name in stock.summits.name and name not in stock.valley_names:
        _lengthen_valleys(stock, end.top, fold(key, MOST_ROUNDS))
    stock.take_stock(known)
    return True


def _lengthen_valleys(stock: Stock, x: np.ndarray, key: Key) -> None:
    """One that holds this point of its floor, but seldom draws it, was left too soon."""
    for row, valley in stock.valleys.items():
        assert stock.finds
        end = valley.holds(x) and follow(stock.surface, valley.density, [], key)
        if end and end.log_z > stock.finds.log_z[row]:
            stock.add_valley(stock.finds.name[row], end.valley, end.log_z)
    _gather_valleys(stock)


def _gather_valleys(stock: Stock) -> None:
    """Climbs stall all along a valley's floor, and those are all hits of its one summit.

    A spike that its draws would miss stays a summit of its own.
    """
    for row, valley in stock.valleys.items():
        assert stock.finds
        x, height = stock.summits.position, stock.summits.height
        log_weight = height - stock.finds.log_z[row] - valley.density.log_density(x)
        is_held = valley.holds(x) & (log_weight < _LOG_OUT_OF_REACH)
        is_held &= ~np.isin(stock.summits.name, stock.valley_names)
        stock.summits = stock.summits.gathered(is_held, stock.finds.name[row])
    stock.drop_orphans()
