"""A dict of priors as one distribution over flat arrays."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import namespace
from .._core.limits import check_dim
from .._core.random import Key
from .._core.status import FLOAT64
from .._core.tree import Params, PyTree, Tree, float_type, is_concrete, is_traced
from ..spaces import Product, Space
from ..spaces._product import rank
from .base import FEWEST_STEPS, Domain, Prior
from .foreign import as_prior
from .line import Uniform
from .ordered import Ordered
from .structure import flattened, is_function


class Coordinates(NamedTuple):
    """Where a parameter's coordinates lie in a point."""

    rows: np.ndarray  # its leading axes are those of the value
    simplex: str | None = None  # for weights that sum to one: "ratios", or "stick" as in NumPyro
    is_ordered: bool = False  # along its last axis


class Joint(Tree):
    """The prior as the engine sees it. Every method takes one point, of shape (space.size,).

    A change of model is a `Joint` with another density, whose `log_shift` makes up the
    difference, so that prior times likelihood stays the same.
    """

    space: Product
    has_free_parameters = True
    fixed: Params = {}  # the parameters that are held at one value
    log_integral: PyTree = 0.0  # of users' densities as they were written, where that isn't 1
    log_integral_err: PyTree = 0.0
    form: PyTree = None  # (2, size), for a hierarchy whose coordinates suit its data: see `frames`

    def draw(self, key: Key) -> Array:
        raise NotImplementedError

    def log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def log_shift(self, x: Array) -> Array | float:
        """What to add to the user's log-likelihood."""
        return 0.0

    def log_jacobian(self, x: Array) -> Array | float:
        """ln |d values / d coordinates|, as far as it is known."""
        return 0.0

    def params(self, x: Array) -> Params:
        """What the likelihood receives."""
        raise NotImplementedError

    def recorded(self, x: Array) -> Params:
        """What the result's samples hold."""
        return self.params(x)

    def domains(self) -> dict[str, Domain]:
        """The domain of each recorded parameter, in the order to show them."""
        raise NotImplementedError

    def box(self) -> Array | None:
        """(2, size): bounds that no coordinate can pass, or ∓inf. None if none is known."""
        return None

    def arrays(self) -> dict[str, Coordinates]:
        """Of the parameters whose axes could be searched for symmetries."""
        return {}

    def standardised_rows(self) -> np.ndarray:
        """The coordinates that the `form` shapes."""
        raise NotImplementedError

    def conditionals(self, x: Array) -> Array:
        """(3, size): for each of those, the centre and the width of its prior, and its z."""
        raise NotImplementedError

    def matched(self, x: Array, values: Params) -> Array:
        """A point that has these values in another form, in this one."""
        return x

    @property
    def form_place(self) -> int:
        """Among the arrays that a `Program` of this prior binds."""
        return [x is self.form for x in jax.tree.leaves(self) if is_traced(x)].index(True)


@dataclass(frozen=True)
class _Group:
    """Priors of one type and shape, which are stacked and handled by one `vmap`."""

    names: tuple[str | None, ...]
    shape: tuple[int, ...]
    spaces: tuple[Space, ...]  # of one member

    def length(self, space: Space) -> int:
        return len(self.names) * space.count * space.width


class Layout(Joint):
    """Independent named priors. Coordinates of one kind of space lie together.

    Like priors are stacked, so a hundred named scalars compile as fast as one vector.
    """

    static: ClassVar[tuple[str, ...]] = (
        "space",
        "structures",
        "groups",
        "slots",
        "has_free_parameters",
    )

    def __init__(self, prior: Mapping[str, PyTree]) -> None:
        check_dict(prior)
        self.structures, flat = flattened(prior)
        prior = {name: as_prior(value, name) for name, value in flat.items()}
        free: dict = {k: v for k, v in prior.items() if isinstance(v, Prior)}
        held = {k: held_fixed(k, v) for k, v in prior.items() if k not in free}
        self.fixed = {k: x for k, x in held.items() if k in self.names}
        self._nested_fixed = {k: x for k, x in held.items() if k not in self.fixed}
        self.has_free_parameters = bool(free)
        dim = sum(space.count * space.dim for each in free.values() for space in each.spaces)
        check_dim(dim)
        members: dict[tuple, dict[str | None, Prior]] = {}
        for name, each in (free or {None: Uniform(0, 1)}).items():
            _check_resolution(name, each)
            leaves, structure = jax.tree.flatten(each)
            if not all(isinstance(x, int) or is_traced(x) for x in leaves):
                raise TypeError(
                    f"The prior of {name!r} has an attribute that is not a number or an array. "
                    f"Name it in `{type(each).__name__}.static`."
                )
            members.setdefault((structure, tuple(map(np.shape, leaves))), {})[name] = each
        self.stacks = [jax.tree.map(_stack, *group.values()) for group in members.values()]
        self.groups = tuple(_describe(group) for group in members.values())
        self.space, self.slots = _arrange(self.groups)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.structures)

    @property
    def held(self) -> Params:
        """All the fixed values, by their dotted names."""
        return self.fixed | self._nested_fixed

    def priors(self) -> dict[str, Prior]:
        """The priors of the free parameters, unstacked, by their dotted names."""
        return self._named(self.stacks)

    def _named(self, stacks: list[PyTree]) -> Params:
        return {
            name: jax.tree.map(lambda leaf, i=i: leaf[i], stack)
            for group, stack in zip(self.groups, stacks, strict=True)
            for i, name in enumerate(group.names)
            if name is not None
        }

    def _rows(self) -> dict[str, np.ndarray]:
        """The coordinates of each parameter."""
        return self._named(self.unpack(np.arange(self.space.size)))  # type: ignore[arg-type]

    def unpack(self, x: Array) -> list[Array]:
        """The coordinates of each stack, (members, *shape)."""
        pieces, start = {}, 0
        for g, s in self.slots:
            group = self.groups[g]
            stop = start + group.length(group.spaces[s])
            pieces[g, s], start = x[start:stop].reshape(len(group.names), -1), stop
        return [
            namespace(x)
            .concatenate([pieces[g, s] for s in range(len(group.spaces))], axis=1)
            .reshape(len(group.names), *group.shape)
            for g, group in enumerate(self.groups)
        ]

    def pack(self, coordinates: list[Array]) -> Array:
        """The inverse of `unpack`."""
        pieces = []
        for g, s in self.slots:
            group = self.groups[g]
            sizes = [space.count * space.width for space in group.spaces]
            rows = coordinates[g].reshape(len(group.names), -1)
            pieces.append(rows[:, sum(sizes[:s]) : sum(sizes[: s + 1])].ravel())
        return namespace(*pieces).concatenate(pieces)

    def box(self) -> Array | None:
        def spread(end: PyTree, group: _Group) -> Array:
            xp, shape = namespace(end), (len(group.names), *group.shape)
            end = xp.asarray(end, float_type())
            return xp.broadcast_to(end.reshape(end.shape + (1,) * (len(shape) - end.ndim)), shape)

        if not any(boxes := [stack._box() for stack in self.stacks]):
            return None
        sides = zip(*(box or (-np.inf, np.inf) for box in boxes), strict=True)
        ends = [self.pack(list(map(spread, side, self.groups))) for side in sides]
        return namespace(*ends).stack(ends)

    def apply(self, fn: Callable[[Prior, Array], PyTree], inputs: list[Array]) -> list[PyTree]:
        """`fn(prior, its input)` for every prior, stacked like `unpack`."""
        return [jax.vmap(fn)(*pair) for pair in zip(self.stacks, inputs, strict=True)]

    def _keys(self, key: Key) -> list[Array]:
        """One key for every prior, stacked like `unpack`."""
        edges = np.cumsum([0, *(len(group.names) for group in self.groups)])
        keys = random.split(key, int(edges[-1]))
        return [keys[start:stop] for start, stop in zip(edges, edges[1:], strict=False)]

    def draw(self, key: Key) -> Array:
        return self.pack(self.apply(lambda p, s: p.draw_coordinates(s), self._keys(key)))

    def log_density(self, x: Array) -> Array:
        coordinates = self.unpack(x)
        terms = self.apply(lambda p, part: p.log_density(part), coordinates)
        total = sum(map(jnp.sum, terms), self.log_dependent(coordinates))
        return total - jnp.asarray(self.log_integral, x.dtype)

    def log_dependent(self, coordinates: list[Array]) -> Array | int:
        """The log density of any priors that depend on others."""
        return 0

    def log_jacobian(self, x: Array) -> Array | float:
        return sum(map(jnp.sum, self.apply(lambda p, part: p.log_jacobian(part), self.unpack(x))))

    def params(self, x: Array) -> Params:
        return self.decoded(self.unpack(x))

    def encoded(self, values: Params) -> Array:
        """The point that has these values of `priors`."""
        stacks = [jnp.stack([values[str(name)] for name in group.names]) for group in self.groups]
        return self.matched(self.pack(self.apply(lambda p, x: p.encode(x), stacks)), values)

    def decoded(self, coordinates: list[Array]) -> Params:
        """The parameters, from what `unpack` gives."""
        values = self._values(coordinates)
        return {each.name: each.assembled(values) for each in self.structures}

    def _values(self, coordinates: list[Array]) -> Params:
        """By their dotted names."""
        return self._named(self.apply(lambda p, x: p.decode(x), coordinates)) | self.held

    def arrays(self) -> dict[str, Coordinates]:
        rows, found = self._rows(), {}
        for group, stack in zip(self.groups, self.stacks, strict=True):
            for name in filter(None, group.names):
                is_flattened = len(group.shape) == 1 and math.prod(stack.shape) == group.shape[0]
                shape = stack.shape if is_flattened else group.shape
                is_ordered = isinstance(stack, Ordered)
                found[name] = Coordinates(rows[name].reshape(shape), stack._simplex, is_ordered)
        return {k: found[k] for each in self.structures for k in each.leaves if k in found}

    def domains(self) -> dict[str, Domain]:
        flat = dict.fromkeys(self.held, Domain("fixed"))
        flat |= {name: each.domain() for name, each in self.priors().items()}
        return {each.name: each.domain(flat) for each in self.structures}


def _stack(*leaves: PyTree) -> PyTree:
    return (np if is_concrete(leaves) else jnp).stack(leaves)


def _describe(members: dict[str | None, Prior]) -> _Group:
    first = next(iter(members.values()))
    spaces = tuple(space for space in first.spaces if space.count)
    return _Group(tuple(members), first.coordinate_shape, spaces)


def _arrange(groups: tuple[_Group, ...]) -> tuple[Product, tuple[tuple[int, int], ...]]:
    """The product space, and the order in which (group, space) pairs lie in it."""
    parts = {(g, s): space for g, gr in enumerate(groups) for s, space in enumerate(gr.spaces)}
    slots = tuple(sorted(parts, key=lambda slot: rank(parts[slot])))
    return Product._of(parts[g, s] for g, s in slots for _ in groups[g].names), slots


def check_dict(prior: object) -> None:
    example = 'such as {"x": jg.Uniform(0, 1)}'
    if not isinstance(prior, Mapping):
        raise TypeError(f"prior must be a dict from name to prior, {example}, not {prior!r}.")
    if not prior:
        raise ValueError(f"prior is empty. It must name at least one parameter, {example}.")
    for name in prior:
        if not isinstance(name, str):
            raise TypeError(f"The names in prior must be strings, not {name!r}.")


def _is_like_bounds(value: object) -> bool:
    pair: PyTree = value if isinstance(value, tuple | list) and len(value) == 2 else ()
    return (
        bool(pair)
        and all(isinstance(x, int | float | np.number) for x in pair)
        and pair[0] < pair[1]
    )


def held_fixed(name: str, value: PyTree) -> PyTree:
    if _is_like_bounds(value):
        raise ValueError(
            f"prior[{name!r}] is {value}, which looks like bounds. For those, write "
            f"jg.Uniform({value[0]}, {value[1]}). To hold it fixed, write np.array({list(value)})."
        )
    if isinstance(value, int | float | jax.Array):
        return value
    if is_function(value):
        raise TypeError(
            f"prior[{name!r}] is a function, but the priors of `Components` and of a population "
            "can't depend on other parameters."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"prior[{name!r}] must be a prior, such as jg.Uniform(0, 1), or a number or array "
            f"to hold it fixed, not {value!r}."
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _check_resolution(name: str, prior: Prior) -> None:
    if not is_concrete(prior):
        return
    size, width = prior._resolution()
    precision = np.finfo(float_type())
    step = np.maximum(size * float(precision.eps), float(precision.tiny))
    if np.all((width >= FEWEST_STEPS * step) & (size < float(precision.max))):
        return
    cure = "Shift or rescale it, so that its values are near 1"
    if precision.bits < 64:
        cure += f", or {FLOAT64}"
    raise ValueError(
        f"float{precision.bits} can't resolve the prior of {name!r}, whose values are near "
        f"{np.max(size):.3g} and whose width is {np.min(width):.3g}. {cure}."
    )
