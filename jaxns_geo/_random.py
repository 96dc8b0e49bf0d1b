"""Counter-based random numbers that fuse into the code that uses them.

On a CPU each call of JAX's own generator takes about as long to compile as a whole kernel, and
as long to run as a cheap likelihood. A *stream* here is two 32-bit words. `fold` derives
independent streams, and a draw hashes each index under the stream, as SplitMix does (Steele, Lea
& Flood 2014). As with a JAX key, use each stream once.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._arithmetic import module_of, rough_log
from ._tree import float_type

Stream = Any  # uint32[2], a NumPy or JAX array
Shape = tuple[int, ...]

GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, are spread as evenly as any can be
_STRIDE = np.uint32(GOLDEN * 2**32)


def _mix(word: Any) -> Any:
    """A bijection of 32-bit words in which each input bit flips each output bit half the time."""
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15)) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


def stream_of(key: Any) -> Stream:
    """The stream of an integer seed or a JAX key; `key=3` and `jax.random.key(3)` agree."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array([(int(key) >> 32) & 0xFFFFFFFF, int(key) & 0xFFFFFFFF], np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jax.random.key_data(key)[-2:]
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jnp.stack([jnp.zeros((), jnp.uint32), key.astype(jnp.uint32)])
    raise TypeError(f"key must be an integer or one JAX key, such as key=0, not {key!r}.")


def key_of(stream: Stream) -> Array:
    """A JAX key, for users' own `draw` functions."""
    return jax.random.wrap_key_data(jnp.asarray(stream), impl="threefry2x32")


def fold(stream: Stream, index: Any) -> Stream:
    """A stream that is independent of `stream` and of its other folds.

    NumPy inputs give a NumPy result, so the host can fold without compiling anything.
    """
    xp = module_of(stream, index)
    counter = xp.asarray(index).astype(np.uint32).reshape(1) * _STRIDE
    half = _mix(stream + counter + np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32))
    folded = _mix(half[::-1] + (half << 7 | half >> 25))
    # The barrier stops XLA from copying a chain of folds into every loop that reads the result.
    return folded if xp is np else lax.optimization_barrier(folded)


def split(stream: Stream, count: int) -> Array:
    """`count` independent streams, as (count, 2)."""
    return lax.optimization_barrier(bits(stream, (count, 2)))


def bits(stream: Stream, shape: Shape = ()) -> Array:
    counter = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return _mix(_mix(counter * _STRIDE + stream[0]) ^ stream[1])


def uniform(stream: Stream, shape: Shape = (), dtype: Any = None) -> Array:
    """Uniform on the open interval (0, 1), symmetric about one half."""
    dtype = np.dtype(dtype or float_type())
    digits = 31 if dtype == np.float64 else 23
    whole = (bits(stream, shape) >> (32 - digits)).astype(np.int32)
    return (whole.astype(dtype) + 0.5) * 2.0**-digits


def log_uniform(stream: Stream, shape: Shape = ()) -> Array:
    """The logarithm of a uniform number, as a Metropolis test takes it."""
    return rough_log(uniform(stream, shape))


def integers(stream: Stream, shape: Shape, high: Any) -> Array:
    """Uniform on 0, ..., high - 1, for `high` far below 2³²."""
    return (bits(stream, shape) % jnp.asarray(high).astype(np.uint32)).astype(np.int32)


def normal(stream: Stream, shape: Shape = ()) -> Array:
    """Standard normal to single precision, which is three times cheaper than double."""
    centred = 2 * uniform(stream, shape, np.float32) - 1
    return (math.sqrt(2) * lax.erf_inv(centred)).astype(float_type())


def categorical(stream: Stream, shape: Shape, weights: Array) -> Array:
    """Indices drawn in proportion to a short vector of `weights`."""
    below = jnp.sum(jnp.tril(jnp.broadcast_to(weights, 2 * weights.shape)), axis=1)
    level = uniform(stream, shape) * below[-1]
    edges = below[:-1].reshape((-1,) + (1,) * len(shape))
    return jnp.sum(level[None] > edges, axis=0, dtype=np.int32)


def rejection(stream: Stream, propose: Callable[[Stream], tuple[Array, Array]]) -> Array:
    """Call `propose(stream) -> (values, accepted)` until every entry has been accepted once.

    Each caller accepts more than half of its proposals, so only NaN arguments reach the limit.
    """
    values, accepted = jax.eval_shape(propose, stream)

    def attempt(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        count, kept, done = state
        values, accepted = propose(fold(stream, count))
        return count + 1, jnp.where(done, kept, values), done | accepted

    start = (0, jnp.zeros(values.shape, values.dtype), jnp.zeros(accepted.shape, bool))
    return lax.while_loop(lambda s: (s[0] < 100) & ~jnp.all(s[2]), attempt, start)[1]


def log_gamma(stream: Stream, concentration: Array) -> Array:
    """The logarithm of a gamma variate (Marsaglia & Tsang 2000), safe for tiny shapes."""
    shape, d = concentration.shape, concentration + 2 / 3

    def propose(stream: Stream) -> tuple[Array, Array]:
        x = normal(fold(stream, 0), shape)
        log_v = 3 * jnp.log1p(x / jnp.sqrt(9 * d))
        bound = x**2 / 2 + d * (log_v - jnp.expm1(log_v))
        return jnp.log(d) + log_v, jnp.log(uniform(fold(stream, 1), shape)) < bound

    boosted = rejection(fold(stream, 0), propose)
    return boosted + jnp.log(uniform(fold(stream, 1), shape)) / concentration


def uniform_of(point: Array) -> Array:
    """A uniform number that a point, (size,), always gets, unrelated to those of points near it."""
    words = lax.bitcast_convert_type(lax.stop_gradient(point), jnp.uint32).ravel()
    streams = jnp.stack([words, lax.iota(jnp.uint32, len(words))], axis=1)
    return uniform(jnp.sum(jax.vmap(lambda s: bits(s, (2,)))(streams), 0, "uint32"))
