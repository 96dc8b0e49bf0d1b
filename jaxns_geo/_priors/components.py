"""An unordered set of like components, whose count may be unknown."""

import math
from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arguments import is_count
from .._core.arrays import namespace
from .._core.limits import MAX_DIM
from .._core.random import Key, Shape, fold
from .._core.tree import Params, PyTree, float_type
from ..spaces import Integers, Space
from .base import Domain, Nested, Prior
from .foreign import as_prior
from .joint import Layout, check_dict, held_fixed

_ADDED = ("count", "is_on")


class Components(Prior):
    """An unordered set of like components, such as lines, planets, stars or clusters.

    The likelihood gets a dict with the names of `prior`, each with a leading axis as long as the
    largest count. It also has `count`, and the mask `is_on`, which marks the first so many. Those
    that are off hold harmless values. The likelihood must not depend on those, nor on the order of
    the rest.

    Args:
        prior: the dict of priors of one component.
        count: a number, or a prior on whole numbers with a largest value, such as `Integer(0, 9)`.

    Raises:
        TypeError: unless `prior` is a dict.
        ValueError: if `count` is neither of those, or `prior` has no free parameter.

    Example:
        >>> lines = jg.Components({"place": jg.Uniform(0, 10)}, jg.Integer(0, 4))
        >>> sorted(lines.draw(0)), lines.draw(0)["place"].shape
        (['count', 'is_on', 'place'], (3,))
    """

    static = ("shape", "num_slots", "_names")

    def __init__(self, prior: Mapping[str, PyTree], count: PyTree) -> None:
        check_dict(prior)
        given = {name: as_prior(value, name) for name, value in prior.items()}
        free = [value for value in given.values() if isinstance(value, Prior)]
        self._require(bool(free), "prior must have a free parameter")
        is_flat = not any(isinstance(each, Components) for each in free)
        self._require(is_flat, "a component can't hold another set. Put the sets side by side")
        rule = "the names 'count' and 'is_on' are added for you, so prior must not have them"
        self._require(not set(given) & set(_ADDED), rule)
        self._names = tuple(given)
        self._parts = tuple(
            x if isinstance(x, Prior) else held_fixed(k, x) for k, x in given.items()
        )
        count = as_prior(count, "count")
        self.num_slots = self._largest(count)
        self._count = count if isinstance(count, Prior) else None

    def _largest(self, count: PyTree) -> int:
        largest = count
        if isinstance(count, Prior) and count.spaces == (Integers(1),) and not count.value_shape:
            domain = count.domain()
            is_bounded = domain.high is not None and domain.low is not None and domain.low >= 0
            largest = int(domain.high) if is_bounded else None
        rule = (
            f"count must be a number from 1 to {MAX_DIM:,}, or a prior on whole numbers from 0 up "
            "to such a number, like Integer(0, 9) or Categorical(probs)"
        )
        self._require(is_count(largest) and largest <= MAX_DIM, rule, count=count)
        return int(largest)

    def __repr__(self) -> str:
        count = self.num_slots if self._count is None else self._count
        return f"Components({dict(zip(self._names, self._parts, strict=True))}, count={count})"

    @property
    def _one(self) -> Layout:
        """The prior of one component. It is made on use, in the precision of the run."""
        return Layout(dict(zip(self._names, self._parts, strict=True)))

    @property
    def spaces(self) -> tuple[Space, ...]:
        factors = (replace(f, count=f.count * self.num_slots) for f in self._one.space.factors)
        return *factors, Integers(int(self._count is not None))

    @property
    def coordinate_shape(self) -> Shape:
        return (sum(space.count * space.width for space in self.spaces),)

    def _split(self, x: PyTree) -> tuple[Array, Array]:
        """The coordinates of the slots, (slots, size), and that of the count, (0 or 1,)."""
        sizes = [space.count * space.width for space in self.spaces]
        xp = namespace(x)
        *factors, count = xp.split(x, np.cumsum(sizes[:-1]))
        return xp.hstack([part.reshape(self.num_slots, -1) for part in factors]), count

    def _joined(self, slots: PyTree, count: PyTree) -> Array:
        """The inverse of `_split`."""
        sizes = [factor.count * factor.width for factor in self._one.space.factors]
        xp = namespace(slots, count)
        factors = xp.split(slots, np.cumsum(sizes[:-1]), axis=1)
        return xp.concatenate([*(part.ravel() for part in factors), xp.ravel(count)])

    def _is_on(self, count: Array) -> Array:
        if self._count is None:
            return jnp.ones(self.num_slots, bool)
        return jnp.arange(self.num_slots, dtype=count.dtype) + 1 <= count[0]

    def draw_coordinates(self, key: Key) -> Array:
        slots = jax.vmap(self._one.draw)(random.split(fold(key, 0), self.num_slots))
        count = slots[0, :0] if self._count is None else self._count.draw_coordinates(fold(key, 1))
        return self._joined(slots, count)

    def log_density(self, x: Array) -> Array:
        slots, count = self._split(x)
        of_count = 0 if self._count is None else self._count.log_density(count[0])
        return jnp.sum(jax.vmap(self._one.log_density)(slots)) + of_count

    def decode(self, x: Array) -> Params:
        slots, count = self._split(x)
        is_on = self._is_on(count)
        return jax.vmap(self._one.params)(slots) | {"count": is_on.sum(dtype=int), "is_on": is_on}

    def log_jacobian(self, x: Array) -> Array:
        """A component that is off is no value, so all of its density counts here."""
        (slots, count), one = self._split(x), self._one
        of_on, of_off = jax.vmap(lambda x: (one.log_jacobian(x) + 0 * x[0], one.log_density(x)))(
            slots
        )
        return jnp.sum(jnp.where(self._is_on(count), of_on, of_off))

    def log_prob(self, value: PyTree) -> Array:
        """Of a dict like the likelihood's, with any leading axes. What is off doesn't count."""
        is_on = jnp.asarray(value["is_on"])
        self._require(
            is_on.shape[-1:] == (self.num_slots,), "is_on must have an entry for each slot"
        )
        each = sum(prior.log_prob(value[name]) for name, prior in self._one.priors().items())
        count = is_on.sum(axis=-1)
        is_whole = jnp.where(count == self.num_slots, 0.0, -math.inf)
        of_count = is_whole if self._count is None else self._count.log_prob(count)
        return jnp.sum(jnp.where(is_on, each, 0), axis=-1) + of_count

    def domain(self) -> Domain:
        count = Domain("fixed") if self._count is None else self._count.domain()
        return Nested(
            "components", parts=self._one.domains() | {"count": count, "is_on": Domain("mask")}
        )

    def _box(self) -> tuple[PyTree, PyTree]:
        """A `Layout` asks this of a stack of sets."""
        members = max(map(len, jax.tree.leaves(self)), default=1)
        boxes = [jax.tree.map(lambda x, i=i: x[i], self)._own_box() for i in range(members)]
        low, high = namespace(*boxes).stack(boxes, axis=1)
        return low, high

    def _own_box(self) -> Array:
        one = self._one
        box: PyTree = one.box()
        box = np.repeat([[-np.inf], [np.inf]], one.space.size, axis=1) if box is None else box
        counts = np.array([[0], [self.num_slots + 1]], float_type())[:, : self._count is not None]
        xp = namespace(box)
        ends = (xp.tile(end.astype(float_type())[None], (self.num_slots, 1)) for end in box)
        return xp.stack(list(map(self._joined, ends, counts)))
