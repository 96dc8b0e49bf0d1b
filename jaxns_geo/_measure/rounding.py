"""What float32 costs: how far its rounding moves ln L where the posterior is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _random
from .._arrays import namespace
from .._compiled import bounded_jit, compiled
from .._descend.setup import Setup
from .._model.batching import Batching
from .._model.jaxprs import has_callback
from .._model.model import trace_likelihood
from .._model.program import Program
from .._random import Key, fold
from .._tree import PyTree, float_type, is_concrete, replaced, to_host

POINTS, _DITHERS = 32, 4
CALLS = POINTS * (_DITHERS + 2)


class Rounding(NamedTuple):
    shift: PyTree  # the likely change of ln Z
    spread: PyTree  # of the change of ln L over the posterior, which distorts it


def is_needed(setup: Setup) -> bool:
    return float_type() == np.float32 and not setup.target.is_external


def measure(setup: Setup, x: PyTree) -> Rounding:
    """From equally weighted posterior points, (size, POINTS).

    Arrays may have been rounded before they reach us, so they are moved by their last bit. Where
    nothing is traced, the model is also run in float64, which shows the rounding of all else.
    """
    inputs: PyTree = setup.target._likelihood, Batching(setup.plan.batch_size), x, setup.key
    if not is_concrete(inputs):
        return _summary(*_traced_dithered(*inputs))
    plain, changes = to_host(_traced_dithered(*inputs))
    dithered = _summary(plain, changes)
    # A callback's types are declared, and it is called outside any scope of ours.
    if not setup.plan.device.has_float64 or has_callback(inputs[0].code.jaxpr):
        return dithered
    with jax.enable_x64(True):
        try:
            program = trace_likelihood(setup.model.log_likelihood, setup.prior, setup.model.args)
            exact = np.asarray(_values(program, inputs[1], np.asarray(x, np.float64)))
        except (TypeError, ValueError):  # such as a loop whose state is fixed in float32
            return dithered
    return Rounding(*np.fmax(dithered, _summary(plain, (exact - plain)[None])).tolist())


def _summary(plain: Array, changes: Array) -> Rounding:
    """`changes` is (trials, points). A point that fell over a cut says nothing of rounding."""
    xp = namespace(changes)
    counts = xp.isfinite(changes) & (plain > -1e30)[None] & (abs(changes) < 1e30)
    changes, n = xp.where(counts, changes, 0), xp.maximum(counts.sum(axis=1), 1)
    mean = changes.sum(axis=1) / n
    variance = (xp.where(counts, changes - mean[:, None], 0) ** 2).sum(axis=1) / n
    return Rounding(xp.sqrt((mean**2).mean()) + variance.mean() / 2, xp.sqrt(variance.mean()))


def _dithered(program: Program, batching: Batching, x: Array, key: Key) -> tuple[Array, Array]:
    """ln L, and its changes under rounding errors of the usual size, (dithers, points)."""
    leaves, structure = jax.tree.flatten((program.constants, program.bound[-1], x))

    def values(trial: Array) -> Array:
        keys = _random.split(fold(fold(key, 4), trial), len(leaves))
        moved = [_moved(jnp.asarray(leaf), keys[i], trial > 0) for i, leaf in enumerate(leaves)]
        constants, data, points = jax.tree.unflatten(structure, moved)
        changed = replaced(program, constants=constants, bound=[*program.bound[:-1], data])
        return batching.map(Program.__call__, changed, points)

    found = lax.map(values, jnp.arange(_DITHERS + 1))
    # A rounding error is uniform over one last bit.
    return found[0], (found[1:] - found[:1]) / 12**0.5


def _moved(array: Array, key: Key, moves: Array) -> Array:
    """Each entry one last bit up or down. Whole numbers and short fractions are taken as exact."""
    if array.dtype != np.float32:
        return array
    bits = lax.bitcast_convert_type(array, np.int32)
    is_whole = jnp.all((array % 1 == 0) & (abs(array) < 2**24))
    step = 2 * (_random.bits(key, array.shape) >> 31).astype(np.int32) - 1
    is_rounded = moves & ~is_whole & (bits % 256 != 0) & jnp.isfinite(array)
    return lax.bitcast_convert_type(jnp.where(is_rounded, bits + step, bits), np.float32)


_traced_dithered = bounded_jit(_dithered, ("batching",))
_values = compiled(
    lambda program, batching, x: batching.map(Program.__call__, program, x), "batching"
)
