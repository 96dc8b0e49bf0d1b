"""Finding the like components of a model: those that it declares, and those in ordinary arrays."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._core import random
from .._core.arrays import namespace
from .._core.random import Key, fold
from .._core.tree import PyTree, float_type
from .._model.target import BatchedPrior
from .._priors.components import Components
from .._priors.joint import Coordinates, Joint, Layout
from ..spaces import Product
from ..spaces._sets import Set, Simplex, shuffled

LogLikelihoods = Callable[[PyTree], PyTree]  # of (size, lanes)

_FIRST_DRAWS, _DRAWS = 4, 64  # of the prior: to screen all candidates, and to try one that passes
_MOST_CANDIDATES = 256  # for each length of axis
_HARMLESS = 1e-4  # nats, by which two labellings may differ, beside rounding
_HARMLESS_IF_DECLARED = 0.03  # the user has vouched for those, and a solver's error may differ
_ROUNDINGS = 8
_REPULSION = 1.0  # nats


class _Axis(NamedTuple):
    name: str
    axis: int
    coordinates: Coordinates

    @property
    def length(self) -> int:
        return self.coordinates.rows.shape[self.axis] + bool(self.coordinates.simplex)


class Ordering(NamedTuple):
    """Like components whose prior keeps them in the order of one parameter."""

    set: Set
    rows: np.ndarray  # of that parameter


def declared(prior: Joint) -> dict[Set, Layout]:
    """Each with the prior of one component."""
    if not (isinstance(prior, Layout) and any(isinstance(s, Components) for s in prior.stacks)):
        return {}
    found, block_of = {}, prior.space.block_of()
    for name, each in prior.priors().items():
        if isinstance(each, Components):
            slots, count = each._split(prior.arrays()[name].rows)
            axes = tuple((f"{name}.{part}", 0) for part in (*each._names, "is_on"))
            count_block = int(block_of[count[0]]) if len(count) else None
            found[Set(prior.space, _blocks(prior.space, slots), axes, True, count_block)] = (
                each._one
            )
    return found


def detected(prior: Joint, batched: BatchedPrior, evaluate: LogLikelihoods) -> tuple[Set, ...]:
    """The smallest groups of axes that can be permuted together, and whose components repel.

    Where they don't, as in a round Gaussian, the labellings are no separate modes.
    """
    candidates = list(_candidates(prior))
    if not candidates:
        return ()
    key = random.raw_key(0)  # every run of a model finds the same
    x = np.asarray(batched.draw(fold(key, 0), _DRAWS))
    log_prior = batched.log_density(x[:, :1])
    moved = np.hstack([_rotated(each, x[:, :1]) for each in candidates])
    candidates = list(itertools.compress(candidates, _agree(batched.log_density(moved), log_prior)))
    if not candidates:
        return ()
    first = evaluate(x[:, :_FIRST_DRAWS])
    best = x[:, [first.argmax()]]
    rotated = evaluate(np.hstack([_rotated(each, best) for each in candidates]))

    found: list[Set] = []
    taken: set[str] = set()
    for each in itertools.compress(candidates, _agree(rotated, first.max())):
        names = {name for name, _ in each.axes}
        if not names & taken and _repels(each, x, batched, evaluate, fold(key, 1)):
            found.append(each)
            taken |= names
    return tuple(found)


def orderings(
    prior: Joint, batched: BatchedPrior, evaluate: LogLikelihoods
) -> tuple[Ordering, ...]:
    """For each `Ordered` array, the largest group of axes that make components with it."""
    found = []
    for name, (rows, _, is_ordered) in prior.arrays().items():
        if is_ordered and rows.ndim == 1 and len(rows) > 1:
            candidates = [each for each in _candidates(prior) if (name, 0) in each.axes]
            alike = _alike_at_a_tie(candidates, rows, batched, evaluate)
            found += [Ordering(each, rows) for each in alike[-1:]]
    return tuple(found)


def _alike_at_a_tie(
    candidates: list[Set], rows: np.ndarray, batched: BatchedPrior, evaluate: LogLikelihoods
) -> list[Set]:
    """The prior allows `rows` no other order. But where they are tied, the rest can be permuted."""
    x = np.array(batched.draw(random.raw_key(0), _FIRST_DRAWS))
    # A likelihood may need them to differ, as the knots of a spline must.
    gap = np.finfo(x.dtype).eps ** 0.75 * abs(x[rows]).max()
    steps = gap * np.arange(len(rows))[:, None]
    x[rows] = x[rows[0]] + steps
    tied = x[:, [evaluate(x).argmax()]]
    for values in (batched.log_density, evaluate):
        points = np.hstack([tied, *(_rotated(each, tied) for each in candidates)])
        points[rows] = tied[rows]
        wanted, *rotated = values(points)
        candidates = list(itertools.compress(candidates, _agree(np.array(rotated), wanted)))
    return candidates


def is_symmetric(
    of: Set,
    x: PyTree,
    batched: BatchedPrior,
    evaluate: LogLikelihoods,
    key: Key,
    noise: float = 0.0,
) -> PyTree:
    """For each point, whether the model is the same in two other labellings. It can be traced.

    The likelihood must also be the same with other components off. `noise` is the spread of its
    rounding, where that is known.
    """
    xp, lanes = namespace(x), x.shape[1]
    points = xp.hstack([x, _rotated(of, x), shuffled((of,), fold(key, 0), x)])
    log_prior = batched.log_density(points).reshape(3, lanes)
    if of.is_counted:
        points = xp.where(of.is_off_row(points), batched.draw(fold(key, 1), 3 * lanes), points)
    terms = xp.stack([log_prior, evaluate(points).reshape(3, lanes)], axis=1)
    harmless = _HARMLESS_IF_DECLARED if of.is_declared else _HARMLESS
    return _agree(terms[1:], terms[:1], harmless + _ROUNDINGS * noise).all(axis=(0, 1))


def _repels(
    of: Set, x: np.ndarray, batched: BatchedPrior, evaluate: LogLikelihoods, key: Key
) -> bool:
    """Whether it is symmetric, and two different components can be better than two of either."""
    components = x[of.rows]
    copied = [components[[slot, slot, *range(2, of.num_slots)]] for slot in range(2)]
    points = np.hstack([x, *(of.with_components(x, each) for each in copied)])
    mixed, *alike = evaluate(points).reshape(3, -1)
    best_alike = np.maximum(*alike)
    is_better = (mixed > best_alike + _REPULSION) & ~_agree(mixed, best_alike)
    highest = x[:, np.argsort(-mixed)[: _DRAWS // 4]]
    return bool(is_better.any() and is_symmetric(of, highest, batched, evaluate, key).all())


def _agree(values: PyTree, wanted: PyTree, harmless: float = _HARMLESS) -> PyTree:
    rounding = float(np.finfo(float_type()).eps) ** 0.5
    return namespace(values).isclose(values, wanted, rtol=rounding, atol=harmless)


def _rotated(of: Set, x: PyTree) -> PyTree:
    """With each component that is on in the slot before its own."""
    slots, count = np.arange(of.num_slots, dtype=np.int32)[:, None], of.count(x)[None]
    return of.permuted(x, namespace(x).where(slots < count, (slots + 1) % count.clip(1), slots))


def _candidates(prior: Joint) -> Iterator[Set]:
    sets = {name for each in declared(prior) for name, _ in each.axes}
    axes = [
        _Axis(name, axis, coordinates)
        for name, coordinates in prior.arrays().items()
        for axis in range(coordinates.rows.ndim)
        if f"{name}.is_on" not in sets and (coordinates.rows.ndim == 1 or not coordinates.simplex)
    ]
    # A longer axis has more labellings, so it is the one to use where an array has two.
    for length in sorted({axis.length for axis in axes} - {1}, reverse=True):
        for group in _groups([axis for axis in axes if axis.length == length]):
            if found := _set_of(prior.space, group):
                yield found


def _groups(axes: list[_Axis]) -> Iterator[tuple[_Axis, ...]]:
    """From small to large. Where there are too many, those of middling size are left out."""
    sizes = sorted(range(1, len(axes) + 1), key=lambda size: min(size, len(axes) - size))
    groups = itertools.chain.from_iterable(itertools.combinations(axes, size) for size in sizes)
    for group in sorted(itertools.islice(groups, _MOST_CANDIDATES), key=len):
        if len({axis.name for axis in group}) == len(group):
            yield group


def _set_of(space: Product, group: tuple[_Axis, ...]) -> Set | None:
    """None unless the axes cut the space into like components."""
    arrays = [axis for axis in group if not axis.coordinates.simplex]
    if not arrays:
        return None
    parts = [np.moveaxis(each.coordinates.rows, each.axis, 0) for each in arrays]
    rows = np.sort(np.hstack([part.reshape(len(part), -1) for part in parts]), axis=1)
    blocks = _blocks(space, rows)
    if len({space._part(each) for each in blocks}) > 1 or space._part(blocks[0]).size != len(
        rows[0]
    ):
        return None
    simplexes = tuple(
        Simplex(_blocks(space, each.rows[None])[0], breaks_a_stick=each.simplex == "stick")
        for _, _, each in group
        if each.simplex
    )
    axes = tuple((each.name, each.axis) for each in group)
    return Set(space, blocks, axes, is_declared=False, simplexes=simplexes)


def _blocks(space: Product, rows: PyTree) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(np.unique(each).tolist()) for each in space.block_of()[rows])
