"""Priors that are functions of the parameters before them."""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.random import Key, fold
from .._core.tree import ByIdentity, Params, PyTree, float_type, part_named
from ..spaces import Line, Product, Space
from ..spaces._box import Box
from .base import Domain, InfiniteArgument, Nested, Prior
from .composite import Transformed
from .foreign import as_prior, package_of
from .frames import AsWritten, Frame, Standardised
from .joint import Layout, check_dict, held_fixed
from .line import Normal, TruncatedNormal
from .ordered import Ordered
from .stretched import StudentT
from .structure import Structure, flattened, is_function


def layout_of(prior: Mapping[str, PyTree]) -> Layout:
    check_dict(prior)
    has_functions = any(map(is_function, flattened(prior)[1].values()))
    return Dependent(prior) if has_functions else Layout(prior)


class StandIn(Prior):
    """Holds the place of a dependent prior among the independent ones."""

    static = ("shape", "_spaces", "_value_shape", "_domain")

    def __init__(self, prior: Prior) -> None:
        self.shape = prior.coordinate_shape
        self._spaces = prior.spaces
        self._value_shape = prior.value_shape
        self._domain = ByIdentity(prior.domain())

    @property
    def spaces(self) -> tuple[Space, ...]:
        return self._spaces

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self._value_shape

    def draw_coordinates(self, key: Key) -> Array:
        return jnp.zeros(self.shape)

    def log_density(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def encode(self, value: Array) -> Array:
        return jnp.zeros(self.shape)

    def domain(self) -> Domain:
        return self._domain.value


class _Conditional:
    """A prior, given its parents. Any bounds may move with those, so its coordinates have none."""

    def __init__(self, prior: Prior, form: Array | None) -> None:
        self.prior = prior
        size = math.prod(prior.coordinate_shape)
        ends = prior._box() if prior.spaces == (Line(size),) else None
        sides = [jnp.broadcast_to(end, prior.coordinate_shape).ravel() for end in ends or ()]
        bounds = jnp.stack(sides).astype(float_type()) if sides else None
        self._box = Box(Product((Line(size),)), bounds)
        self.frame = Frame.of(prior)
        if type(prior) is TruncatedNormal:
            arguments = prior.loc, prior.scale, prior.low, prior.high
            self.frame = Frame.of_truncated(*arguments, self._opened)
        self.map: AsWritten = AsWritten()
        self._plain = prior
        if self.frame and form is not None:
            self.map = Standardised(self.frame, form)
            if isinstance(prior, StudentT):  # its own coordinates move with its centre
                self._plain = Normal(0, 1, shape=prior.shape)

    def _opened(self, x: Array) -> Array:
        return self._box.opened(x.reshape(-1, 1)).reshape(x.shape)

    def _closed(self, plain: Array) -> Array:
        return self._box.closed(plain.reshape(-1, 1)).reshape(plain.shape)

    def _log_stretch(self, x: Array) -> Array:
        return self._box.log_jacobian(x.reshape(-1, 1))[0]

    def draw(self, key: Key) -> Array:
        x = self.prior.draw_coordinates(fold(key, 0))
        if self._plain is not self.prior:
            x = self.prior.decode(x)
        return self.map.drawn(self._opened(x), fold(key, 1))

    def log_density(self, u: Array) -> Array:
        def of_plain(plain: Array) -> Array:
            x = self._closed(plain)
            return self.prior.log_density(x) + self._log_stretch(x)

        total = self.map.log_density(u, of_plain)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def log_jacobian(self, u: Array) -> Array:
        x = self._closed(self.map.plain(u))
        return self._plain.log_jacobian(x) + self._log_stretch(x) + self.map.log_slope()

    def decode(self, u: Array) -> PyTree:
        return self._plain.decode(self._closed(self.map.plain(u)))

    def encode(self, value: Array, spare: Array) -> Array:
        return self.map.coordinates(self._opened(self._plain.encode(value)), spare)


class _Link(NamedTuple):
    """A function, and what is known of the priors that it gives."""

    name: str  # dotted
    function: Callable[[Params], PyTree]
    entries: tuple[Structure, ...]  # of the outer dict, that hold what was written before it
    earlier: tuple[str, ...]  # the dotted names of that

    @classmethod
    def of(cls, name: str, function: PyTree, structures: tuple[Structure, ...]) -> "_Link":
        written = [leaf for each in structures for leaf in each.written]
        earlier = tuple(written[: written.index(name)])
        entries = tuple(each for each in structures if each.written[0] in earlier)
        return cls(name, function, entries, earlier)

    def prior(self, values: Params) -> Prior:
        """The later parts of its own nested entry are None."""
        known = {leaf: None for each in self.entries for leaf in each.leaves}
        known |= {leaf: values[leaf] for leaf in self.earlier}
        given = {each.name: each.assembled(known) for each in self.entries}
        try:
            found = self.function(given)
        except KeyError as error:
            raise ValueError(
                f"The prior of {self.name!r} reads {error}, but is given only the parameters "
                f"before it: {list(self.earlier)}. Check the spelling, and put its parents first. "
                'A nested one is read from the top, as in p["star"]["mass"].'
            ) from error
        except ValueError as error:
            error.add_note(f"This is from the prior of {self.name!r}.")
            raise
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"The prior of {self.name!r} can't be compiled. Build it with jax.numpy, from our "
                "priors or NumPyro's, and with no `if` on a parameter. "
                f"JAX says: {str(error).splitlines()[0]}"
            ) from error
        if package_of(found) == "scipy.stats":
            raise TypeError(
                f"The prior of {self.name!r} is SciPy's, which can't depend on other parameters. "
                "Use one of ours or of NumPyro's."
            )
        if not isinstance(found := as_prior(found, self.name), Prior):
            raise TypeError(
                f"The function prior[{self.name!r}] must return one prior, such as jg.Normal(0, "
                "1). Compute any other value in the function that needs it, or in `derived`."
            )
        if isinstance(found, Transformed) or isinstance(found.domain(), Nested):
            raise TypeError(
                f"The prior of {self.name!r} is a {type(found).__name__}, which can't depend on "
                "other parameters. Give it a fixed prior, and shift or scale it in the likelihood."
            )
        return found


class Dependent(Layout):
    """Named priors, of which some are functions. It is non-centred until its form is fitted."""

    static: ClassVar[tuple[str, ...]] = (*Layout.static, "_links", "_framed", "kinds")

    def __init__(self, prior: Mapping[str, PyTree]) -> None:
        structures, flat = flattened(prior)
        self._links = tuple(
            _Link.of(leaf, flat[leaf], structures)
            for each in structures
            for leaf in each.written
            if is_function(flat[leaf])
        )
        flat = {k: x if is_function(x) else as_prior(x, k) for k, x in flat.items()}
        framed, kinds = [], []

        independent = {k: x for k, x in flat.items() if isinstance(x, Prior)}
        held = {
            k: held_fixed(k, x) for k, x in flat.items() if not (k in independent or is_function(x))
        }

        def look(independent: dict[str, Prior], key: Key) -> None:
            values = held | {k: x.decode(x.draw_coordinates(key)) for k, x in independent.items()}
            for link in self._links:
                found = _Conditional(link.prior(values), None)
                values[link.name] = found.decode(found.draw(key))
                flat[link.name] = StandIn(found.prior)
                framed.extend([link.name] if found.frame else [])
                own = found.prior
                kinds.append(type(own.prior if isinstance(own, Ordered) else own))

        jax.eval_shape(look, independent, random.raw_key(0))
        self._framed = tuple(framed)
        self.kinds = tuple(kinds)  # of the dependent priors
        super().__init__({each.name: each.assembled(flat) for each in structures})
        self.form = np.zeros((2, self.space.size)) if framed else None

    def standardised_rows(self) -> np.ndarray:
        return np.concatenate([self._rows()[name].ravel() for name in self._framed])

    def _conditional(self, link: _Link, values: Params) -> _Conditional:
        rows = self._rows()[link.name]
        form = None if self.form is None else jnp.asarray(self.form)[:, rows]
        return _Conditional(link.prior(values), form)

    def _walk(self, coordinates: list[Array], key: Key | None = None) -> tuple[Params, list]:
        """All the values, and each dependent prior with its coordinates. A key draws those anew."""
        values, steps = super()._values(coordinates), []
        for index, link in enumerate(self._links):
            conditional = self._conditional(link, values)
            u = values[link.name] if key is None else conditional.draw(fold(key, index))
            values[link.name] = conditional.decode(u)
            steps.append((conditional, u))
        return values, steps

    def _with(self, x: Array, parts: list[Array]) -> Array:
        """With these for the dependent coordinates, along the last axis."""
        for link, part in zip(self._links, parts, strict=True):
            x = x.at[..., self._rows()[link.name]].set(part.astype(x.dtype))
        return x

    def draw(self, key: Key) -> Array:
        x = super().draw(fold(key, 0))
        return self._with(x, [u for _, u in self._walk(self.unpack(x), fold(key, 1))[1]])

    def log_dependent(self, coordinates: list[Array]) -> Array | int:
        return sum(each.log_density(u) for each, u in self._walk(coordinates)[1])

    def log_jacobian(self, x: Array) -> Array | float:
        steps = self._walk(self.unpack(x))[1]
        return super().log_jacobian(x) + sum(each.log_jacobian(u) for each, u in steps)

    def _values(self, coordinates: list[Array]) -> Params:
        return self._walk(coordinates)[0]

    def conditionals(self, x: Array) -> Array:
        parts = [each.map.conditionals(u) for each, u in self._walk(self.unpack(x))[1]]
        return self._with(jnp.zeros((3, len(x)), x.dtype), parts)

    def _at_values(self, x: Array, values: Params) -> list[tuple[_Conditional, Array]]:
        flat = {name: part_named(values, name) for name in self.priors()} | self.held
        conditionals = {link.name: self._conditional(link, flat) for link in self._links}
        return [(c, c.encode(flat[k], x[self._rows()[k]])) for k, c in conditionals.items()]

    def matched(self, x: Array, values: Params) -> Array:
        return self._with(x, [u for _, u in self._at_values(x, values)])

    def log_dependent_prob(self, x: Array, values: Params) -> Array | int:
        """The density of the dependent values. `x` is as in `matched`."""
        return sum(c.log_density(u) - c.log_jacobian(u) for c, u in self._at_values(x, values))

    def check_arguments(self, x: Array) -> None:
        """Give each function known numbers, so that a prior can refuse those that it can't take."""
        try:
            self._walk(self.unpack(jnp.asarray(x)))
        except InfiniteArgument:  # a vague parent may overflow
            pass
        except ValueError as error:
            raise ValueError(
                f"A dependent prior can't take all the values of its parents. {error} "
                f"{' '.join(getattr(error, '__notes__', ()))} Give its parents a prior that "
                "keeps them in range."
            ) from None
