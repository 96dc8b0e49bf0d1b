"""The prior and the likelihood on batches of points, and the loop that runs chains on them."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import random
from .._core.arrays import barrier, lanes_of, namespace, vectorised
from .._core.compiled import compiled
from .._core.plan import EXTERNAL, Workload
from .._core.random import Key, fold
from .._core.tree import PyTree, Tree, float_type, is_concrete, replaced, to_host
from ..spaces import Product
from ..spaces._box import Box
from ..spaces._sets import Set
from .batching import Batching
from .data import find_nan
from .external import BoundExternal
from .program import Program

GRADIENT_COST = 2  # in likelihood calls, beside that of the value: a sweep forward and one back
_PRIOR_WIDTH = 2048  # points in each of the host's calls of the prior


class Points(NamedTuple):
    """Points of the prior, one in each lane.

    Args:
        position: (size, lanes), in the prior's coordinates.
        log_likelihood, log_prior: (lanes,).

    Example:
        >>> jg.kernels.Points(np.zeros((3, 8)), np.zeros(8), np.zeros(8)).position.shape
        (3, 8)
    """

    position: Array
    log_likelihood: Array
    log_prior: Array


class Calls(NamedTuple):
    """A count of likelihood calls, and of what went wrong in them. `+` joins two."""

    total: Array
    gradients: Array
    nans: Array
    infinite: Array  # whether ln L was ever +inf
    culprit: Array  # (size,): a point that gave +inf or, failing that, NaN

    @classmethod
    def none(cls, size: int) -> "Calls":
        return cls._make([*np.zeros(3, np.int32), np.False_, np.zeros(size, float_type())])

    def __add__(self, later: "Calls") -> "Calls":  # type: ignore[override]
        is_worse = (later.infinite | (later.nans > 0)) & ~self.infinite
        culprit = namespace(is_worse).where(is_worse, later.culprit, self.culprit)
        counts = (a + b for a, b in zip(self[:3], later[:3], strict=True))
        return Calls._make([*counts, self.infinite | later.infinite, culprit])


class BatchedPrior(Tree):
    """The prior, for (size, lanes) arrays of coordinates in its `space`."""

    static = ("space", "has_free_parameters")

    def __init__(self, box: Box, draw: Program, log_density: Program, is_free: bool) -> None:
        self.space, self._box, self.has_free_parameters = box.space, box, is_free
        self._draw, self._log_density = draw, log_density

    def draw(self, key: Key, lanes: int) -> Array:
        return self._draw_each(random.split(key, lanes))

    def log_density(self, x: PyTree) -> PyTree:
        return each_lane(self._log_density, x)

    def _draw_each(self, keys: Array) -> Array:
        return each_lane(self._draw, keys.T)


def _vectorised(program: Program, x: Array) -> Array:
    return vectorised(program, x, axis=1).T


def each_lane(program: Program, x: PyTree) -> PyTree:
    """The host's calls are of one width, so that each of the prior's programs compiles once."""
    if namespace(x) is jnp:
        return _vectorised(program, x)
    if not x.shape[1]:
        return np.zeros((*program.shapes.shape, 0), program.shapes.dtype)
    starts = range(0, x.shape[1], _PRIOR_WIDTH)
    found = [_each_compiled(program, lanes_of(x, i, i + _PRIOR_WIDTH)) for i in starts]
    return np.concatenate(found, axis=-1)[..., : x.shape[1]]


class Proposal(NamedTuple):
    """Where a step wants ln L. Every lane must hold a point of the prior, active or not.

    Args:
        position: (size, lanes).
        log_prior: (lanes,).
        active: (lanes,). The others are told the lowest ln L, and may cost no call.
        notes: anything, for `accept`.

    Example:
        >>> jg.kernels.Proposal(np.zeros((3, 8)), np.zeros(8), np.ones(8, bool)).notes
        ()
    """

    position: Array
    log_prior: Array
    active: Array
    notes: PyTree = ()


class Move(Tree, abc.ABC):
    """One kind of step of all the chains: it proposes, is told the likelihoods, and accepts.

    Its attributes are arrays that stay fixed while it runs, among them `num_steps`. `chains` is
    any pytree. Both methods are compiled, and should have no loop or branch.

    Example:
        >>> class Redraw(jg.kernels.Move):
        ...     num_steps = 1
        ...     def propose(self, points, step, key, prior):
        ...         x = prior.draw(key, len(points.log_prior))
        ...         return jg.kernels.Proposal(x, prior.log_density(x), jnp.ones(x.shape[1], bool))
        ...     def accept(self, points, step, proposal, log_likelihood):
        ...         return jg.kernels.Points(proposal.position, log_likelihood, proposal.log_prior)
        >>> Redraw().is_running(None, step=0)
        True
    """

    num_steps: Array

    @abc.abstractmethod
    def propose(self, chains: PyTree, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        """The points to try at step number `step`."""

    @abc.abstractmethod
    def accept(
        self, chains: PyTree, step: Array, proposal: Proposal, log_likelihood: Array
    ) -> PyTree:
        """The chains after that step."""

    def is_running(self, chains: PyTree, step: Array) -> Array:
        """Whether to take another step. The host calls this too."""
        return step < self.num_steps

    def _step(
        self, chains: PyTree, step: Array, key: Key, target: "Target", calls: Calls
    ) -> tuple[PyTree, Calls]:
        proposal = self.propose(chains, step, key, target.prior)
        log_likelihood, calls = _evaluate(target, proposal.position, proposal.active, calls)
        return self.accept(chains, step, proposal, log_likelihood), calls


class Target(Tree):
    """What a kernel samples. Its methods run compiled programs on the host, and trace elsewhere.

    Attributes:
        prior: has `draw(key, lanes)` and `log_density(x)`, for use in a `Move`.
        space: the `Product` that the prior's coordinates lie in.
    """

    static = ("_batching", "sets")
    sets: tuple[Set, ...] = ()  # of like components
    _is_wanted: PyTree = True  # if not, its chains take no steps

    def __init__(
        self, prior: BatchedPrior, likelihood: Program | BoundExternal, batching: Batching
    ) -> None:
        self.prior, self._likelihood, self._batching = prior, likelihood, batching

    @property
    def space(self) -> Product:
        return self.prior.space

    @property
    def is_external(self) -> bool:
        return isinstance(self._likelihood, BoundExternal)

    @property
    def has_by_products(self) -> bool:
        """Whether an external likelihood has given any."""
        likelihood = self._likelihood
        return isinstance(likelihood, BoundExternal) and bool(likelihood.by_products.names)

    @property
    def _workload(self) -> Workload:
        return (
            EXTERNAL if isinstance(self._likelihood, BoundExternal) else self._likelihood.workload
        )

    def with_prior_array(self, place: int, array: PyTree) -> "Target":
        """With another for one of the arrays of the prior, which all its programs bind first."""
        prior, likelihood = self.prior, self._likelihood
        prior = replaced(
            prior,
            _draw=prior._draw.with_array(place, array),
            _log_density=prior._log_density.with_array(place, array),
        )
        if isinstance(likelihood, BoundExternal):
            likelihood = replaced(likelihood, decode=likelihood.decode.with_array(place, array))
        else:
            likelihood = likelihood.with_array(place, array)
        return replaced(self, prior=prior, _likelihood=likelihood)

    def _has_nan_data(self) -> PyTree:
        if isinstance(self._likelihood, BoundExternal):
            return np.bool_(find_nan(self._likelihood.args) is not None)
        program = self._likelihood
        found: PyTree = np.False_
        for array in (*program.constants, *program.bound[-1]):
            if jnp.issubdtype(jnp.result_type(array), np.floating):
                found |= (
                    np.isnan(np.asarray(array)) if is_concrete(array) else jnp.isnan(array)
                ).any()
        return found

    def run(self, move: Move, chains: PyTree, key: Key) -> tuple[PyTree, Calls]:
        """The chains after all the steps of `move`, and the calls that those took."""
        calls, xp = Calls.none(self.space.size), namespace(key)
        if xp is jnp:
            return _run(self, move, chains, key, calls)
        if not move.is_running(chains, step := xp.int32(0)):
            return chains, calls
        packs, fuses = self._batching.packs, self._batching.fuses
        if type(move)._step is not Move._step or fuses:
            return to_host(_run_compiled(self, move, chains, key, calls))
        # Nothing is read back between steps unless lanes are packed, so dispatch runs ahead.
        placed, key = jax.device_put((move, key))
        while move.is_running(chains, step):
            proposal = _propose(placed, chains, step, key, self.prior)
            if packs:
                values, more = self.evaluate(*to_host((proposal.position, proposal.active)))
                chains, calls = _accept(placed, chains, step, proposal, values), calls + more
            else:
                raw = _raw_compiled(self._likelihood, self._batching, proposal.position)
                count = self._batching.padded(len(raw))
                chains, calls = _check_and_accept(placed, chains, step, proposal, raw, calls, count)
            step += 1
            if packs and calls.infinite:
                break
        return to_host((chains, calls))

    def evaluate(self, x: PyTree, active: PyTree) -> tuple[Array, Calls]:
        """ln L of each lane. Every lane must hold a point of the prior, active or not.

        NaN, -inf and inactive lanes give the lowest finite number. That leaves -inf to mean
        "born from the whole prior", so a point's birth is always strictly below its likelihood.
        """
        calls, xp = Calls.none(len(x)), namespace(x, active)
        if xp is jnp:
            return _evaluate(self, x, active, calls)
        rows = np.flatnonzero(active)
        values = xp.full(len(active), np.finfo(float_type()).min, float_type())
        if len(rows):
            x = x if len(rows) == len(active) else x.take(rows, axis=1)
            values[rows], calls = checked(x, *self._raw_on_host(x))
        return values, calls

    def _raw_on_host(self, x: PyTree) -> tuple[PyTree, int]:
        """What the likelihood gives for each lane, and the calls that it took."""
        batching, count = self._batching, x.shape[1]
        if isinstance(self._likelihood, BoundExternal):
            return self._likelihood(x.T.copy(), batching.width, batching.batch_size), count
        program, spans = _raw_costly if batching.packs else _raw_compiled, batching.spans(count)
        found = [program(self._likelihood, batching, lanes_of(x, *span)) for span in spans]
        return np.concatenate(found)[:count], sum(batching.padded(b - a) for a, b in spans)

    def _draw(self, keys: Array) -> tuple[Points, Calls]:
        x = barrier(self.prior._draw_each(keys))
        log_likelihood, calls = self.evaluate(x, namespace(keys).ones(len(keys), bool))
        return Points(x, log_likelihood, self.prior.log_density(x)), calls


def _run(target: Target, move: Move, chains: PyTree, key: Key, calls: Calls) -> PyTree:
    def advance(state: tuple[Array, PyTree, Calls]) -> tuple[Array, PyTree, Calls]:
        step, chains, calls = state
        return step + 1, *move._step(chains, step, fold(key, step), target, calls)

    start = jnp.int32(0), chains, calls
    return lax.while_loop(
        lambda s: move.is_running(s[1], s[0]) & target._is_wanted, advance, start
    )[1:]


def _evaluate(target: Target, x: Array, active: Array, calls: Calls) -> tuple[Array, Calls]:
    raw = _raw(target._likelihood, target._batching, x)
    values, more = _checked_if(active, x, raw, target._batching.padded(len(active)))
    return values, calls + more


def _raw(likelihood: PyTree, batching: Batching, x: Array) -> Array:
    return batching.map(Program.__call__, likelihood, x)


def _checked_if(active: Array, x: Array, raw: Array, count: int) -> tuple[Array, Calls]:
    # Without the barrier, XLA computes a short likelihood again for each of its readers.
    return checked(x, barrier(jnp.where(active, raw, np.finfo(raw.dtype).min)), count)


def checked(x: Array, raw: Array, count: int) -> tuple[Array, Calls]:
    xp, lanes, lowest = namespace(raw), len(raw), np.finfo(raw.dtype).min
    is_nan = xp.isnan(raw).astype(np.int32)
    fault = xp.where(raw == np.inf, np.int32(2), is_nan) * lanes + xp.arange(lanes, dtype=np.int32)
    if xp is np:
        nans, worst = is_nan.sum(dtype=np.int32), fault.max()
    else:  # in one kernel
        zeros = np.int32(0), np.int32(0)
        nans, worst = lax.reduce(
            (is_nan, fault), zeros, lambda a, b: (a[0] + b[0], lax.max(a[1], b[1])), [0]
        )
    calls = Calls(
        total=xp.asarray(count, np.int32),
        gradients=xp.zeros((), np.int32),
        nans=nans,
        infinite=worst >= 2 * lanes,
        culprit=x[:, worst % lanes],
    )
    return xp.where(raw > lowest, raw, lowest), calls


@compiled
def _propose(move: Move, chains: PyTree, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
    return move.propose(chains, step, fold(key, step), prior)


@compiled
def _check_and_accept(
    move: Move,
    chains: PyTree,
    step: Array,
    proposal: Proposal,
    raw: Array,
    calls: Calls,
    count: int,
) -> tuple[PyTree, Calls]:
    values, more = _checked_if(proposal.active, proposal.position, raw, count)
    return move.accept(chains, step, proposal, values), calls + more


_each_compiled = compiled(_vectorised)
_accept = compiled(lambda move, *inputs: move.accept(*inputs))
_run_compiled = compiled(_run)
_raw_compiled = compiled(_raw, "batching")
_raw_costly = compiled(_raw, "batching", is_costly=True)
