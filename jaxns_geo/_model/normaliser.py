"""A density that a user wrote, held against its own draws.

Its integral is measured by bridge sampling (Meng & Wong 1996). Whether the draws follow it shows
in Metropolis steps, which move them on average only if they don't.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import argsort, fori_loop, namespace
from .._core.compiled import bounded_jit
from .._core.random import Key, fold
from .._core.tree import PyTree, is_concrete, replaced
from .._density import students
from .._priors.base import Prior
from .._priors.components import Components
from .._priors.composite import Custom
from .._priors.dependent import Dependent
from .._priors.joint import Joint, Layout
from .._priors.ordered import Ordered
from .batching import Batching
from .model import trace_prior
from .target import Target

_FITTED, _FEWEST, _MOST, _MOST_NUMBERS = 2**12, 2**12, 2**16, 2**21  # draws
_MOST_STEPS = 8  # of single blocks, from each draw
_AGREES, _DRIFTS = 4.5, 6.0  # standard errors
_LEAST_OVERLAP = 30  # draws that could be of either density, below which no error can be told
_ROUGH = 0.1  # an error of ln Z that is too large to correct by
_OURS = __name__.partition(".")[0] + "."


class Measured(NamedTuple):
    log_integral: PyTree  # 0 where it agrees with that
    error: PyTree
    is_followed: PyTree  # by the draws


def is_users(prior: Prior) -> bool:
    if isinstance(prior, Components):
        return any(is_users(part) for part in prior._parts if isinstance(part, Prior))
    return _is_users_kind(type(prior.prior if isinstance(prior, Ordered) else prior))


def _is_users_kind(kind: type) -> bool:
    return issubclass(kind, Custom) or not kind.__module__.startswith(_OURS)


def normalised(prior: Layout) -> Layout:
    """With the integrals of users' densities divided out. A traced one that fails gives NaN."""
    prior = _with_integrals(prior)
    return _checked(prior) if isinstance(prior, Dependent) else prior


def _checked(prior: Dependent) -> Dependent:
    """What a dependent density lacks may vary with its parents, so it can't be made up."""
    if is_concrete(batched := trace_prior(prior)):
        with jax.core.eval_context():
            x = batched.draw(jax.device_get(random.raw_key(0)), _FITTED)
            for point in x.T[~np.isfinite(batched.log_density(x))][:1]:
                prior.check_arguments(point)
    if not any(map(_is_users_kind, prior.kinds)):
        return prior
    measured = measure(prior)
    is_sound = measured.is_followed & (measured.log_integral == 0)
    if is_concrete(is_sound) and not is_sound:
        raise ValueError(
            "A dependent prior of your own isn't normalised, or its draws don't follow its "
            "density. Give it every factor, including those that depend only on its parents."
        )
    fault = namespace(is_sound).where(is_sound, 0.0, np.nan)
    return replaced(prior, log_integral=prior.log_integral + fault)


def _with_integrals(prior: Layout) -> Layout:
    if not any(map(is_users, prior.stacks)):
        return prior
    groups: dict[PyTree, tuple[str, Prior, int]] = {}
    for name, each, slots in _parts(prior):
        if is_users(each):
            one, copies = _one_copy(each)
            copies *= slots
            alike = jax.tree.structure(one) if isinstance(one, Custom) else name
            groups[alike] = name, one, copies + groups.get(alike, (0, 0, 0))[2]
    log_integral, error = 0.0, 0.0
    for name, one, copies in groups.values():
        measured = measure(Layout({"": one}))
        is_sound = measured.is_followed & (copies * measured.error < _ROUGH)
        if is_concrete(is_sound) and not is_sound:
            raise _refusal(name, measured)
        log_integral += copies * namespace(is_sound).where(is_sound, measured.log_integral, np.nan)
        error += copies * measured.error
    if is_concrete(log_integral) and not log_integral:
        return prior
    return replaced(prior, log_integral=log_integral, log_integral_err=error)


def _parts(prior: Layout) -> Iterator[tuple[str, Prior, int]]:
    """Each prior by name, with the number of components that have it."""
    for name, each in prior.priors().items():
        if isinstance(each, Components):
            yield from ((f"{name}.{k}", x, each.num_slots) for k, x in each._one.priors().items())
        else:
            yield name, each, 1


def _one_copy(prior: Prior) -> tuple[Prior, int]:
    if isinstance(prior, Ordered):
        one, copies = _one_copy(prior.prior)
        return one, copies * math.prod(prior.coordinate_shape)
    if isinstance(prior, Custom):
        return replaced(prior, shape=()), math.prod(prior.shape)
    return prior, 1


def _refusal(name: str, measured: Measured) -> ValueError:
    if not measured.is_followed:
        return ValueError(
            f"The draws of the prior of {name!r} don't follow its density. Check that the density "
            "has the draws' bounds, and every factor, such as that of a hyperparameter."
        )
    return ValueError(
        f"The density of the prior of {name!r} isn't normalised: ln of its integral is about "
        f"{measured.log_integral:.3g} ± {measured.error:.2g}, which is too rough to correct by. "
        "Subtract the exact constant from it."
    )


def measure(prior: Joint) -> Measured:
    batched = trace_prior(prior)
    target = Target(batched, batched._log_density, Batching(width=_FITTED, fuses=False))
    key = random.raw_key(0)  # the same for every run, so that they can be merged and resumed
    if not is_concrete(target):
        return _traced(target, key)
    with jax.core.eval_context(), np.errstate(all="ignore"):  # at once, even under a `jit`
        return _bridged(target, jax.device_get(key))


def _bridged(target: Target, key: Key) -> Measured:
    xp, space = namespace(key), target.space
    count = int(np.clip(_MOST_NUMBERS // space.size, _FEWEST, _MOST))
    pool, (x, height) = (
        _draws(target, fold(key, 0), _FITTED)[0],
        _draws(target, fold(key, 1), count),
    )
    components = 4 if space.dim < 10 else 1
    fit = students.fit(fold(key, 2), space, pool, xp.ones_like(pool[0]), components=components)
    y = xp.asarray(fit.draw(fold(key, 3), count))
    # ln of the density over the fit, at the draws of each.
    own, fitted = height - fit.log_density(x), target.prior.log_density(y) - fit.log_density(y)
    own, fitted = (xp.where(xp.isnan(each), -np.inf, each) for each in (own, fitted))

    def terms(log_integral: Array) -> Array:
        return 1 / (1 + xp.exp(xp.stack([log_integral - fitted, own - log_integral]).clip(max=60)))

    def improved(_: Array, log_integral: Array) -> Array:
        above, below = terms(log_integral).mean(axis=1)
        return log_integral + xp.log(above / below)

    log_integral = fori_loop(xp, 8, improved, xp.median(own))
    last = terms(log_integral)
    means = last.mean(axis=1)
    error = xp.sqrt((last.var(axis=1) / means**2).sum() / count) + abs(xp.log(means[0] / means[1]))
    error = xp.where(count * means.min() < _LEAST_OVERLAP, np.inf, error)
    # With next to no overlap, Jensen's inequality still bounds it.
    is_between = (fitted.mean() < 0) & (own.mean() > 0)
    is_one = xp.where(error > _ROUGH, is_between, abs(log_integral) < _AGREES * error + 1e-4)
    is_followed = _drift(target, fold(key, 4), pool, x, height) < _DRIFTS
    return Measured(xp.where(is_one, 0, log_integral), xp.where(is_one, 0, error), is_followed)


def _draws(target: Target, key: Key, count: int) -> tuple[Array, Array]:
    """An integer is drawn as the middle of its cell, but its density is over all of that."""
    x = target.prior.draw(fold(key, 0), count)
    height = target.prior.log_density(x)
    xp, within = namespace(x), random.uniform(fold(key, 1), x.shape)
    return xp.where(target.space._is_smooth, x, xp.floor(x) + within), height


def _drift(target: Target, key: Key, pool: Array, x: Array, height: Array) -> Array:
    """In standard errors, the most that Metropolis steps shift or spread the draws, on any axis."""
    xp, space, count = namespace(key), target.space, x.shape[1]
    known = space.embed(pool)
    quartiles = xp.take_along_axis(known, argsort(known)[:, _FITTED // 4 :: _FITTED // 4], axis=1)
    low, middle, high = quartiles.T[..., None]

    def squashed(points: Array) -> Array:
        return xp.tanh((space.embed(points) - middle) / (high - low + 1e-30))

    def flow(key: Key, is_moved: PyTree, scale: float) -> Array:
        """The expected change of the squashed draws and of their squares, in a step and back."""
        keys = random.split(key, 3)
        a, b = (pool[:, random.integers(each, (count,), _FITTED)] for each in keys[:2])
        fraction = is_moved * scale * xp.exp(-2 * random.uniform(keys[2], (1, count)))
        total = 0.0
        for pair in ((a, b), (b, a)):
            moved = xp.asarray(space.displace(x, *pair, fraction))
            after, new = target.prior.log_density(moved), squashed(moved)
            chance = xp.where(after > -np.inf, xp.exp(xp.minimum(after - height, 0)), 0)[None]
            total += xp.stack([chance * (new - old), chance * (new**2 - old**2)])
        return xp.asarray(total)

    def one_block(number: Array, total: Array) -> Array:
        blocks = (xp.arange(count, dtype=np.int32) + number) % space.num_blocks
        is_moved = xp.arange(space.num_blocks, dtype=np.int32)[:, None] == blocks[None]
        return total + flow(fold(key, 1 + number), is_moved.astype(x.dtype), 1.0)

    # Steps of all blocks follow a ridge, and those of one follow a funnel.
    old = squashed(x)
    whole = flow(fold(key, 0), xp.ones((space.num_blocks, 1), x.dtype), 2 * space.dim**-0.5)
    single = fori_loop(xp, min(space.num_blocks, _MOST_STEPS), one_block, 0 * whole)
    flows = xp.stack([whole, single])
    return (abs(flows.sum(axis=-1)) / xp.sqrt((flows**2).sum(axis=-1) + 1e-3)).max()


_traced = bounded_jit(lambda target, key: _bridged(target, key))
