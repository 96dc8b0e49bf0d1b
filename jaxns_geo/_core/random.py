"""Counter-based random numbers that fuse into the code that uses them.

On a CPU each call of JAX's own generator takes about as long to compile as a whole kernel, and
as long to run as a cheap likelihood. A key here is a raw JAX key, two 32-bit words, so users'
code can give it to `jax.random`. `fold` derives independent keys, and a draw hashes each index
under the key, as SplitMix does (Steele, Lea & Flood 2014). A NumPy key gives NumPy results.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads its subpackages on first use
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .arrays import barrier, namespace, rough_log
from .tree import PyTree, float_type

Key = Array  # uint32[2]
Seed = int | np.integer | np.ndarray | Array  # what users give as `key`
Shape = tuple[int, ...]

GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, are spread as evenly as any can be
_STRIDE = np.uint32(GOLDEN * 2**32)
_CENTRE = 5.0  # the range of -ln(1 - x²) over which erfinv(x) is a polynomial


def _mix(word: Array) -> Array:
    """A bijection of 32-bit words in which each input bit flips each output bit half the time."""
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15)) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


def raw_key(key: Seed) -> Key:
    """The raw key of an integer seed or a JAX key; `key=3` and `jax.random.key(3)` agree."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return namespace(key).array(
            [(int(key) >> 32) & 0xFFFFFFFF, int(key) & 0xFFFFFFFF], np.uint32
        )
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jax.random.key_data(key)[-2:]
        if key.dtype == np.uint32 and key.shape in ((2,), (4,)):  # "rbg" has four words
            return namespace(key).asarray(key)[-2:]
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return namespace(key).stack([np.uint32(0), key.astype(np.uint32)])
    raise TypeError(f"key must be an integer or one JAX key, such as key=0, not {key!r}.")


def typed_key(key: Key) -> Array:
    """A JAX key, for users' own `draw` functions."""
    return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")


def fold(key: Key, index: ArrayLike) -> Key:
    """A key that is independent of `key` and of its other folds."""
    return barrier(_fold(key, namespace(key, index).asarray(index).astype(np.uint32).reshape(1)))


def _fold(key: Key, index: Array) -> Key:
    half = _mix(key + index * _STRIDE + np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32))
    return _mix(half[::-1] + (half << 7 | half >> 25))


def split(key: Key, count: int) -> Array:
    """`count` independent keys, as (count, 2)."""
    return barrier(bits(key, (count, 2)))


def bits(key: Key, shape: Shape = ()) -> Array:
    return _bits(key, shape) if namespace(key) is np else _traced_bits(key, shape)


def _bits(key: Key, shape: Shape) -> Array:
    counter = namespace(key).arange(math.prod(shape), dtype=np.uint32)
    return _mix(_mix(counter * _STRIDE + key[0]) ^ key[1]).reshape(shape)


_traced_bits = jax.jit(_bits, static_argnums=1, inline=True)  # traced once for each shape


def uniform(key: Key, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Uniform on the open interval (0, 1), symmetric about one half."""
    return _unit(bits(key, shape), np.dtype(dtype or float_type()))


def _unit(words: Array, dtype: np.dtype) -> Array:
    digits = 31 if dtype == np.float64 else 23
    return ((words >> (32 - digits)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-digits


def lattices(key: Key, dim: int, count: int, size: int) -> Array:
    """(dim, count × size) uniforms in single precision, in `count` independent, evenly spread sets.

    Each is a rank-1 lattice with a random shift (Cranley & Patterson 1976), in a random order.
    `size` is a power of two.
    """
    words = bits(key, (1 + dim, count, 1))
    place = (words[:1] | 1) * np.arange(size, dtype=np.uint32)[None, None]
    strides = (_generator(dim, size) * (2**32 // size)).astype(np.uint32)
    return _unit(words[1:] + strides[:, None, None] * place, np.dtype(np.float32)).reshape(dim, -1)


@functools.cache
def _generator(dim: int, size: int) -> np.ndarray:
    """Built one component at a time, by the worst-case error (Sloan & Reztsov 2002)."""
    candidates, chosen, product = np.arange(1, size // 2, 2), [], np.ones(size)
    x = np.outer(candidates, np.arange(size)) % size / size
    bernoulli = 2 * math.pi**2 * (x**2 - x + 1 / 6)
    for axis in range(dim):
        chosen.append(best := (bernoulli @ product).argmin())
        product *= 1 + bernoulli[best] / (4 + axis)
        product /= product.max()
    return candidates[chosen].astype(np.int64)


def even_levels(key: Key, count: int, sets: int) -> Array:
    """Uniform numbers to choose among parts, such that every set gives each nearly its share."""
    shifts = uniform(key, (max(sets, 1), 1))
    steps = (np.arange(count // len(shifts)) * GOLDEN % 1).astype(shifts.dtype)
    return ((shifts + steps[None]) % 1).ravel()


def log_uniform(key: Key, shape: Shape = ()) -> Array:
    """The logarithm of a uniform number, as a Metropolis test takes it."""
    return rough_log(uniform(key, shape))


def integers(key: Key, shape: Shape, high: int) -> Array:
    """Uniform on 0, ..., high - 1, for `high` far below 2³²."""
    return (bits(key, shape) % np.uint32(high)).astype(np.int32)


def normal(key: Key, shape: Shape = ()) -> Array:
    """Standard normal to single precision, which is three times cheaper than double."""
    return normal_quantile(uniform(key, shape, np.float32))


def normal_quantile(u: Array) -> Array:
    """Of single-precision numbers."""
    erf_inv = _erf_inv if namespace(u) is np else lax.erf_inv
    return (math.sqrt(2) * erf_inv(2 * u - 1)).astype(float_type())


def _erf_inv(x: PyTree) -> PyTree:
    """SciPy's takes each number alone. A polynomial serves all but 3 in 1,000 (Giles 2011)."""
    shifted = -np.log((1 - x) * (1 + x)) - _CENTRE / 2
    first, *rest = _central_polynomial()
    ratio = np.full_like(x, first)
    for coefficient in rest:
        ratio *= shifted
        ratio += coefficient
    ratio *= x
    is_far = shifted > _CENTRE / 2
    ratio[is_far] = scipy.special.erfinv(x[is_far])
    return ratio


@functools.cache
def _central_polynomial() -> list[float]:
    """For erfinv(x) / x, to single precision, in -ln(1 - x²) less the middle of its range."""

    def ratio(t: PyTree) -> PyTree:
        x = np.sqrt(-np.expm1(-(t + 1) * _CENTRE / 2))
        return scipy.special.erfinv(x) / x

    powers = np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(ratio, 9))
    return (powers / (_CENTRE / 2) ** np.arange(len(powers)))[::-1].tolist()


def categorical(key: Key, shape: Shape, weights: Array) -> Array:
    """Indices drawn in proportion to a short vector of `weights`."""
    below = jnp.sum(jnp.tril(jnp.broadcast_to(weights, 2 * weights.shape)), axis=1)
    level = uniform(key, shape) * below[-1]
    edges = below[:-1].reshape((-1,) + (1,) * len(shape))
    return jnp.sum(level[None] > edges, axis=0, dtype=np.int32)


def rejection(key: Key, propose: Callable[[Key], tuple[Array, Array]]) -> Array:
    """Call `propose(key) -> (values, accepted)` until every entry has been accepted once.

    Each caller accepts more than half of its proposals, so only NaN arguments reach the limit.
    """
    values, accepted = jax.eval_shape(propose, key)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, kept, done = state
        values, accepted = propose(fold(key, count))
        return count + 1, jnp.where(done, kept, values), done | accepted

    start = (jnp.int32(0), jnp.zeros(values.shape, values.dtype), jnp.zeros(accepted.shape, bool))
    return lax.while_loop(lambda s: (s[0] < 100) & ~jnp.all(s[2]), attempt, start)[1]


def log_gamma(key: Key, concentration: Array) -> Array:
    """The logarithm of a gamma variate (Marsaglia & Tsang 2000), safe for tiny shapes."""
    shape, d = concentration.shape, concentration + 2 / 3

    def propose(key: Key) -> tuple[Array, Array]:
        x = normal(fold(key, 0), shape)
        log_v = 3 * jnp.log1p(x / jnp.sqrt(9 * d))
        bound = x**2 / 2 + d * (log_v - jnp.expm1(log_v))
        return jnp.log(d) + log_v, jnp.log(uniform(fold(key, 1), shape)) < bound

    boosted = rejection(fold(key, 0), propose)
    return boosted + jnp.log(uniform(fold(key, 1), shape)) / concentration


def uniform_of(point: Array) -> Array:
    """A uniform number that a point, (size,), always gets, unrelated to those of points near it."""
    words = lax.bitcast_convert_type(lax.stop_gradient(point), jnp.uint32).ravel()
    keys = jnp.stack([words, lax.iota(jnp.uint32, len(words))], axis=1)
    return uniform(jnp.sum(jax.vmap(lambda s: bits(s, (2,)))(keys), 0, "uint32"))
