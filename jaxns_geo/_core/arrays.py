"""One way of writing array code for NumPy and for JAX.

A function that starts with `xp = namespace(x)` runs at once on NumPy arrays, and compiles nothing.
On JAX's arrays it is traced. The helpers here cover what the two libraries spell differently, in
the forms that XLA compiles and runs fastest.
"""

import contextlib
import functools
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from .tree import PyTree

T = TypeVar("T")


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    for x in arrays:
        if type(x) is not np.ndarray and isinstance(x, Array):  # the second test is slow
            return jnp
    return np


def while_loop(xp: ModuleType, going: Callable[[T], ArrayLike], body: Callable[[T], T], x: T) -> T:
    if xp is jnp:
        return lax.while_loop(going, lambda x: cast_like(body(x), x), x)
    while going(x):
        x = body(x)
    return x


def fori_loop(xp: ModuleType, count: int, body: Callable[[Array, T], T], x: T) -> T:
    start = xp.zeros((), np.int32), x
    return while_loop(xp, lambda s: s[0] < count, lambda s: (s[0] + 1, body(*s)), start)[1]


def cond(holds: ArrayLike, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    if namespace(holds) is jnp:
        return lax.cond(holds, then, otherwise)
    return then() if holds else otherwise()


def each_until_done(advance: Callable[[T], T], lanes: T, outputs: Callable[[T], PyTree]) -> PyTree:
    """The `outputs` of a state with lanes last, once all of its `is_done` hold.

    `advance` must leave the outputs of finished lanes as they are. NumPy drops those lanes.
    """
    state: PyTree = lanes
    if namespace(state.is_done) is jnp:
        return outputs(while_loop(jnp, lambda s: ~s.is_done.all(), advance, state))
    found = jax.tree.map(np.array, outputs(state))
    rows = np.arange(len(state.is_done))
    while len(rows):
        state = advance(state)
        if state.is_done.any():
            for whole, part in zip(*map(jax.tree.leaves, (found, outputs(state))), strict=True):
                whole[..., rows] = part
            going = np.flatnonzero(~state.is_done)
            rows = rows[going]
            state = jax.tree.map(functools.partial(np.take, indices=going, axis=-1), state)
    return found


def lanes_of(x: PyTree, start: int, stop: int) -> PyTree:
    """`x[..., start:stop]` on the host, filled up with copies of the last lane."""
    if stop <= x.shape[-1]:
        return x[..., start:stop]
    return x.take(np.arange(start, stop), axis=-1, mode="clip")


def in_chunks(fn: Callable[[PyTree], T], x: PyTree, lanes: int) -> T:
    """`fn(x)`, with lanes last. NumPy takes so many at a time, to stay within its cache."""
    leaves, tree = jax.tree.flatten(x)
    count = leaves[0].shape[-1]
    if namespace(*leaves) is jnp or count <= lanes:
        return fn(x)
    chunks = ([each[..., at : at + lanes] for each in leaves] for at in range(0, count, lanes))
    parts = (fn(jax.tree.unflatten(tree, chunk)) for chunk in chunks)
    return jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *parts)


def on_lanes(
    is_wanted: PyTree, fn: Callable[[PyTree], PyTree], x: PyTree, otherwise: PyTree
) -> PyTree:
    """`fn(x)` in the wanted lanes, and `otherwise` in the rest. NumPy computes only the first."""
    if namespace(x, is_wanted) is jnp:
        return jnp.where(jnp.broadcast_to(is_wanted, otherwise.shape), fn(x), otherwise)
    found, lanes = np.array(otherwise), np.flatnonzero(is_wanted)
    if len(lanes):
        found[..., lanes] = fn(x[..., lanes])
    return found


def vectorised(fn: Callable[[PyTree], T], rows: PyTree, axis: int = 0) -> T:
    """`fn` of each entry along an axis: all at once or, where `vmap` has no rule, one by one."""
    try:
        return jax.vmap(fn, in_axes=axis)(rows)
    except NotImplementedError:
        return lax.map(fn, jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), rows))


def cast_like(new: T, old: T) -> T:
    """A pytree with the dtypes of another, so that a loop's state keeps its type."""
    return jax.tree.map(lambda a, b: namespace(a, b).asarray(a, b.dtype), new, old)


def with_row(stack: Array, index: ArrayLike, row: ArrayLike) -> Array:
    """`stack` with one row replaced. A NumPy stack is changed in place."""
    if namespace(stack, index, row) is jnp:
        return lax.dynamic_update_index_in_dim(stack, jnp.asarray(row, stack.dtype), index, 0)
    stack[index] = row
    return stack


def with_rows(x: Array, rows: Array | np.ndarray, new: Array) -> Array:
    """A copy of `x` with other values in those rows."""
    if namespace(x, rows, new) is jnp:
        return jnp.asarray(x).at[rows].set(new.astype(x.dtype))
    changed: PyTree = np.array(x)
    changed[rows] = new
    return changed


def appended(stacks: T, count: ArrayLike, rows: PyTree) -> T:
    """Pytrees with `count` rows, and then one more. JAX's have room for it, and NumPy's grow."""
    if namespace(*jax.tree.leaves(rows)) is jnp:
        return jax.tree.map(lambda stack, row: with_row(stack, count, row), stacks, rows)
    rows = jax.tree.map(lambda row: np.asarray(row)[None], rows)
    return rows if stacks is None else jax.tree.map(lambda *x: np.concatenate(x), stacks, rows)


def barrier(x: T) -> T:
    """Keeps XLA from computing `x` again in each loop that reads it."""
    is_on_host = type(x) is np.ndarray or namespace(*jax.tree.leaves(x)) is np
    return x if is_on_host else lax.optimization_barrier(x)


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """A product at full precision, which GPUs don't give by default."""
    xp = namespace(a, b)
    return xp.matmul(a, b) if xp is np else jnp.matmul(a, b, precision="highest")


def total(x: Array, axis: int = 0) -> Array:
    """A sum over coordinates. Written out, a short one fuses with its neighbours."""
    if x.shape[axis] == 1:
        return x.squeeze(axis)
    if namespace(x) is np or x.shape[axis] > 32:
        return x.sum(axis=axis)
    return functools.reduce(jnp.add, jnp.unstack(x, axis=axis))


def sums(*terms: Array) -> tuple[Array, ...]:
    """The sums along the last axis of arrays of one shape, in one kernel and not three each."""
    if namespace(*terms) is np:
        return tuple(term.sum(axis=-1, dtype=term.dtype) for term in terms)
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), [terms[0].ndim - 1])


def argsort(x: Array) -> Array:
    """Along the last axis. XLA sorts floats three times faster as integers."""
    if namespace(x) is np:
        return x.argsort(stable=True)
    if x.dtype.kind == "f":
        bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
        x = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    index = lax.broadcasted_iota(np.int32, x.shape, x.ndim - 1)
    return lax.sort((x, index), num_keys=1, is_stable=False)[1]


def cholesky(matrices: Array) -> Array:
    """The lower root of each matrix, or NaN for one that has none."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return namespace(matrices).linalg.cholesky(matrices)
    xp = namespace(matrices)
    return xp.stack([cholesky(m) for m in matrices]) if matrices.ndim > 2 else matrices * np.nan


def invert_lower(roots: Array) -> Array:
    xp = namespace(roots)
    if xp is np:
        return xp.linalg.inv(roots)
    eye = jnp.broadcast_to(jnp.eye(roots.shape[-1], dtype=roots.dtype), roots.shape)
    return solve_triangular(roots, eye, lower=True)


def rough_log(x: Array) -> Array:
    """ln x to single precision, which vectorises, and is ample for a chance or a density."""
    xp = namespace(x)
    return xp.asarray(xp.log(xp.asarray(x, np.float32)), x.dtype)


def rough_logaddexp(a: Array, b: Array) -> Array:
    """ln(exp a + exp b), to within 1e-7."""
    xp = namespace(a, b)
    # The floor keeps out subnormal numbers, which are slow, and the NaN of two infinities.
    gap = xp.fmax(-abs(a - b), -30)
    return xp.maximum(a, b) + rough_log(1 + xp.exp(xp.asarray(gap, np.float32)))
