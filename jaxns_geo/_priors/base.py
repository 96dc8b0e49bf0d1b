"""What every prior is, and the checks that their constructors share."""

import abc
import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import random
from .._core.arguments import is_count
from .._core.arrays import namespace
from .._core.limits import MAX_DIM
from .._core.random import Key, Seed, Shape
from .._core.tree import PyTree, Tree, float_type, is_concrete
from ..spaces import Line, Space

LOG_TAU = math.log(math.tau)
_MOST_ENTRIES = 10**7  # a prior may be larger than a run's, for its `draw`, but must fit in memory

# A prior that spans fewer representable numbers than this leaves no room for a posterior.
FEWEST_STEPS = 1000


class InfiniteArgument(ValueError):
    """A prior was given infinity where it needs a number."""


@dataclass(frozen=True)
class Domain:
    """Where a parameter's values lie: all that means, tables, plots and exports need to know.

    `kind` is "line", "integer", "circle", "sphere", "axis", "rotation" or "fixed"; or "mask", for
    which components of a set are on.
    """

    kind: str = "line"
    low: PyTree = None  # a number or nested lists; None where there is no bound
    high: PyTree = None

    def at(self, path: str) -> "Domain":
        """That of the part of the value that has this dotted path."""
        return self

    def unbounded(self) -> "Domain":
        """The whole of its space. A circle's ends are part of that."""
        return self if self.kind == "circle" else replace(self, low=None, high=None)


@dataclass(frozen=True)
class Symmetric(Domain):
    """The domain of a rotation R that is the same as R S for each of these matrices S."""

    symmetry: tuple = ()


@dataclass(frozen=True)
class Nested(Domain):
    """The domains of a value's parts, by dotted path. Its `kind` is "components" or "structure"."""

    parts: dict[str, Domain] = field(default_factory=dict)

    def at(self, path: str) -> Domain:
        owners = (name for name in self.parts if f"{path}.".startswith(f"{name}."))
        if (owner := max(owners, key=len, default=None)) is None:
            return Domain() if path else self
        return self.parts[owner].at(path[len(owner) + 1 :])


def domain_named(domains: dict[str, Domain], name: str) -> Domain:
    """Of a parameter, or of a part of one by its dotted name. An unknown one is a plain line."""
    return domains.get(name) or Nested(parts=domains).at(name)


def flat_domains(domains: dict[str, Domain]) -> dict[str, Domain]:
    """With the parts of each nested prior in its place, by their dotted names."""
    flat: dict[str, Domain] = {}
    for name, domain in domains.items():
        if isinstance(domain, Nested) and domain.kind == "structure":
            flat |= flat_domains({f"{name}.{path}": part for path, part in domain.parts.items()})
        else:
            flat[name] = domain
    return flat


class Prior(Tree, abc.ABC):
    """A normalised distribution of `shape` independent copies. Subclass it for a new one.

    The sampler moves *coordinates* in the prior's `spaces`, and the likelihood receives *values*.
    A subclass gives `draw_coordinates` and `log_density`, and whatever else differs from a prior
    on real numbers. Its methods take one point. Its attributes are numbers or arrays, but for
    those that it names in `static`.

    Example:
        >>> class Logistic(jg.Prior):
        ...     def draw_coordinates(self, key):
        ...         return jax.random.logistic(key)
        ...     def log_density(self, x):
        ...         return jax.scipy.stats.logistic.logpdf(x)
        >>> round(float(jnp.exp(Logistic().log_prob(0.0))), 3)
        0.25
    """

    static: ClassVar[tuple[str, ...]] = ("shape",)
    shape: Shape = ()
    _simplex: ClassVar[str | None] = None  # the kind of coordinates, for weights that sum to one

    def draw(self, key: Seed) -> PyTree:
        """One value, from a JAX key or an integer seed."""
        prior = jax.tree.map(jnp.asarray, self)
        return prior.decode(
            prior.draw_coordinates(random.fold(jnp.asarray(random.raw_key(key)), 0))
        )

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density of one value, summed over its independent copies."""
        prior = jax.tree.map(jnp.asarray, self)
        value = jnp.asarray(value, float_type())
        expected = prior.value_shape
        leading = value.shape[: max(value.ndim - len(expected), 0)]
        if value.shape[len(leading) :] != expected:
            raise ValueError(f"value must end in the shape {expected}, but has {value.shape}.")
        return jax.vmap(prior._log_prob)(value.reshape(-1, *expected)).reshape(leading)

    def __repr__(self) -> str:
        shown = [f"{k}={v}" for k, v in vars(self).items() if not k.startswith("_")]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def spaces(self) -> tuple[Space, ...]:
        """The spaces that the flattened coordinates run through, in order."""
        return (Line(math.prod(self.coordinate_shape)),)

    @property
    def coordinate_shape(self) -> Shape:
        return self.shape

    @property
    def value_shape(self) -> Shape:
        return self.coordinate_shape

    @abc.abstractmethod
    def draw_coordinates(self, key: Key) -> Array:
        """One draw, shaped `coordinate_shape`, from a raw JAX key."""

    @abc.abstractmethod
    def log_density(self, x: Array) -> Array:
        """The normalised log density of the coordinates: a scalar, -inf outside the support."""

    def decode(self, x: Array) -> PyTree:
        """The value of the coordinates."""
        return x

    def encode(self, value: Array) -> Array:
        """The coordinates of a value, for `log_prob` and warm starts."""
        return value

    def log_jacobian(self, x: Array) -> Array:
        """`ln |d value / d coordinates|`."""
        return jnp.zeros((), x.dtype)

    def _log_prob(self, value: Array) -> Array:
        x = self.encode(value)
        log_density = self.log_density(x)
        return jnp.where(log_density > -jnp.inf, log_density - self.log_jacobian(x), -jnp.inf)

    def domain(self) -> Domain:
        """How to average and show the values: like those of `jg.Circle().domain()`, say."""
        return Domain()

    def _resolution(self) -> tuple[PyTree, PyTree]:
        """The size of typical values and the width of the prior, to check the precision."""
        return 1.0, 1.0

    def _ends(self) -> tuple[Array, Array] | None:
        """The bounds of the coordinates, if they move with the arguments."""
        return None

    def _box(self) -> tuple[PyTree, PyTree] | None:
        """Bounds that no coordinate can pass, if any are known."""
        return self._ends()

    def _set(
        self, shape: Shape | int, infinite: tuple[str, ...] = (), **arguments: ArrayLike
    ) -> None:
        """Store numeric arguments, broadcast against each other and `shape`."""
        arrays = {k: self._numeric(k, value, k not in infinite) for k, value in arguments.items()}
        self.shape = self._broadcast(shape, **{name: a.shape for name, a in arrays.items()})
        for name, array in arrays.items():
            setattr(self, name, broadcast(array, self.shape))

    def _numeric(self, name: str, value: PyTree, finite: bool = True) -> PyTree:
        """Known values stay in float64 NumPy, so that checks see them unrounded."""
        if isinstance(value, Prior):
            raise TypeError(
                f"{type(self).__name__}: {name} is itself a prior. Make that a parameter, and this "
                f'a function of it: lambda p: jg.{type(self).__name__}(..., p["name"]).'
            )
        if not is_concrete(value):
            return jnp.asarray(value, float_type())
        try:
            array = np.asarray(value)
            array = array.astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            message = f"{type(self).__name__}: {name} must be real numbers, not {value!r}."
            raise TypeError(message) from None
        self._require(array.size > 0, f"{name} must not be empty")
        self._require(~np.isnan(array), f"{name} must not be NaN")
        if finite and np.isinf(array).any():
            raise InfiniteArgument(f"{type(self).__name__}: {name} must be finite; got {array}.")
        return array

    def _broadcast(self, shape: Shape | int, **shapes: Shape) -> Shape:
        asked = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        self._require(all(map(is_count, asked)), "shape must be positive integers", shape=shape)
        try:
            whole = np.broadcast_shapes(asked, *shapes.values())
        except ValueError:
            message = (
                f"{type(self).__name__}: the shapes {shapes} and shape={asked} must broadcast."
            )
            raise ValueError(message) from None
        rule = f"the shape {whole} is far too many dimensions; the limit is {MAX_DIM:,}"
        self._require(math.prod(whole) <= _MOST_ENTRIES, rule)
        return whole

    def _require_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            self._require(value > 0, f"{name} must be above 0", **{name: value})

    def _require(self, holds: PyTree, rule: str, **shown: PyTree) -> None:
        """Refuse arguments that break `rule`. Traced ones can't be checked, and fail the run."""
        if is_concrete(holds) and not np.all(holds):
            got = ", ".join(f"{name}={value}" for name, value in shown.items())
            raise ValueError(f"{type(self).__name__}: {rule}" + (f"; got {got}." if got else "."))


def broadcast(array: PyTree, shape: Shape) -> PyTree:
    return namespace(array).broadcast_to(array, shape)


def bounds(kind: str, low: PyTree, high: PyTree) -> Domain:
    def plain(bound: PyTree) -> PyTree:
        """A bound that depends on another parameter is no bound of the marginal."""
        is_known = is_concrete(bound) and np.isfinite(bound).any()
        return np.asarray(bound).tolist() if is_known else None

    return Domain(kind, plain(low), plain(high))


def positive(log_value: Array) -> Array:
    """exp, held where it would round to zero or to infinity."""
    precision = np.finfo(log_value.dtype)
    return jnp.exp(jnp.clip(log_value, math.log(precision.tiny) + 1, math.log(precision.max) - 1))


def within(inside: Array, log_density: Array) -> Array:
    """The sum of `log_density`, or -inf unless every entry is `inside`."""
    return jnp.sum(jnp.where(inside, log_density, -jnp.inf))
