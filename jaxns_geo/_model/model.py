"""A user's model, and its tracing into what the sampler runs."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.tree import Params, PyTree, float_type
from .._priors.joint import Joint
from ..spaces._box import Box
from .cube import UnitCube
from .data import UnsafeData
from .derived import DerivedSpaces
from .external import BoundExternal, External, with_by_products
from .program import Program
from .target import BatchedPrior

LogLikelihood = Callable[..., PyTree]  # of (params, *args)
Derived = Callable[..., Params]
PriorDict = Mapping[str, PyTree]  # priors, and values that are held fixed

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Model(NamedTuple):
    """One entry of a model file's `models`.

    Args:
        log_likelihood, prior, args, derived, derived_spaces: as in `sample`.

    Example:
        >>> model = jg.Model(lambda p: -p["x"] ** 2 / 2, {"x": jg.Uniform(-10, 10)})
        >>> round(jg.sample(**model._asdict(), key=0).log_z, 1)
        -2.1
    """

    log_likelihood: LogLikelihood
    prior: PriorDict
    args: tuple = ()
    derived: Derived | None = None
    derived_spaces: DerivedSpaces | None = None


def point_of(prior: Joint) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((prior.space.size,), float_type())


def trace_prior(prior: Joint) -> BatchedPrior:
    key = jax.ShapeDtypeStruct((2,), np.uint32)
    with jax.default_prng_impl("threefry2x32"):  # what a raw key of two words is
        draw = Program(lambda prior, key: prior.draw(key).astype(float_type()), (prior,), key)
    log_density = Program(type(prior).log_density, (prior,), point_of(prior))
    box = Box(prior.space, prior.box())
    return BatchedPrior(box, draw, log_density, prior.has_free_parameters)


def trace_likelihood(
    fn: LogLikelihood, prior: Joint, args: tuple, names: list[str] | None = None
) -> Program | BoundExternal:
    """ln L of one point's coordinates, with `args` bound last. `names` gets its by-products."""
    if isinstance(fn, External):
        order: list[str] = []

        def decode(prior: Joint, x: Array) -> tuple[Params, Array]:
            order.extend(params := prior.params(x))  # a pytree would forget their order
            return params, jnp.asarray(prior.log_shift(x), x.dtype)

        return BoundExternal(fn, args, Program(decode, (prior,), point_of(prior)), order)

    def log_likelihood(prior: Joint, args: tuple, x: Array) -> Array:
        value, products = called(fn, prior.params(x), args)
        if names is not None:
            names.extend(products)
        return value.astype(x.dtype) + prior.log_shift(x)

    return Program(log_likelihood, (prior, args), point_of(prior))


def trace_samples(model: Model, prior: Joint, args: tuple, has_by_products: bool) -> Program:
    """For one point: the free, derived and by-product values, and two terms of the prior.

    Those are its ln Jacobian, and what a change of model has added to ln L.

    Its last bound value is `args`.
    """

    def joined(values: Params, params: Params, args: tuple) -> Params:
        more = {} if model.derived is None else _called("derived", model.derived, params, args)
        if not (isinstance(more, dict) and all(isinstance(name, str) for name in more)):
            raise TypeError("derived must return a dict from name to value.")
        return _merged(values, more, "derived")

    def values(prior: Joint, args: tuple, x: Array) -> tuple[Params, PyTree]:
        found, params = prior.recorded(x), prior.params(x) if is_wanted else {}
        if has_by_products:
            found = _merged(found, called(model.log_likelihood, params, args)[1], "log_likelihood")
        found = joined(found, params, args)
        terms = prior.log_jacobian(x), prior.log_shift(x)
        return {k: x for k, x in found.items() if k not in prior.fixed}, terms

    is_wanted = has_by_products or model.derived is not None
    if isinstance(model.prior, UnitCube):  # its values come from the host
        named = model.prior.values_at(np.full((1, prior.space.size), 0.5))
        example = {name: x[0] for name, x in named.items()}
        return Program(
            lambda args, params: (joined({}, params, args), (0.0, 0.0)), (args,), example
        )
    return Program(values, (prior, args), point_of(prior))


def samples_at(
    model: Model, prior: Joint, program: Program, rows: np.ndarray, given: Params, most: int
) -> tuple[Params, list[np.ndarray]]:
    """The samples and the prior's terms at rows of coordinates, with the by-products `given`."""
    inputs = (
        {name: given[name] for name in model.prior} if isinstance(model.prior, UnitCube) else rows
    )
    samples, terms = program.map(inputs, most)
    for name, value in prior.fixed.items():  # one value stands for all the rows
        array = np.array(value, jnp.result_type(value))
        samples[name] = np.broadcast_to(array, (len(rows), *array.shape))
    samples = _merged(samples, given, "log_likelihood")
    return {name: samples[name] for name in {**prior.domains(), **samples}}, [
        _compact(x) for x in terms
    ]


def _compact(column: np.ndarray) -> np.ndarray:
    return column if column.any() else np.broadcast_to(column[:1].copy(), column.shape)


def _merged(values: Params, more: Params, source: str) -> Params:
    if taken := set(more) & set(values):
        raise ValueError(
            f"{source} must not reuse the names of parameters: {sorted(taken)}. To add to a nested "
            'one, use a dotted name, such as "b.mass".'
        )
    return values | more


def called(log_likelihood: LogLikelihood, params: Params, args: tuple) -> tuple[Array, Params]:
    """ln L, checked, and the by-products."""
    value, products = with_by_products(_called("log_likelihood", log_likelihood, params, args))
    return _one_number(value), products


def _called(name: str, fn: Callable[..., PyTree], params: Params, args: tuple) -> PyTree:
    if not callable(fn):
        raise TypeError(f"{name} must be a function of (params, *args), not {fn!r}.")
    try:
        return fn(params, *args)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} can't be compiled: it calls NumPy or `math` on a parameter, or branches on "
            "one with `if`. Use jax.numpy, and jnp.where for branches, or wrap a likelihood that "
            f"isn't JAX in jg.external. JAX says: {str(error).splitlines()[0]}"
        ) from error
    except ValueError as error:
        if "masked arrays are not supported" not in str(error):
            raise
        raise UnsafeData(
            f"{name} reads a masked array, and JAX has no masks. Drop the masked rows from every "
            "array, as in y[~y.mask]. Don't fill them: the fill value would be fitted."
        ) from None


def _one_number(value: object) -> Array:
    rule = "log_likelihood must return one real number"
    if not isinstance(value, Array | np.ndarray | np.generic | int | float | complex):
        got = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(f"{rule}, but it returned {got}.")
    array = jnp.asarray(value)
    if array.size != 1:
        cure = "Sum over the data with jnp.sum."
        raise TypeError(f"{rule}, but it returned shape {array.shape}. {cure}")
    if array.dtype.kind in "bc":
        raise TypeError(f"{rule}, not {array.dtype}.")
    return array.reshape(())
