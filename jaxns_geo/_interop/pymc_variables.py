"""PyMC's variables as JAX functions and NumPyro distributions. Importing this needs both."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pymc
import pytensor.tensor as pt
from jax import Array
from numpyro.distributions import constraints
from pymc.distributions import SymbolicRandomVariable
from pymc.distributions.transforms import _default_transform
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import constant_fold, replace_vars_in_graphs
from pymc.sampling.jax import get_jaxified_graph
from pytensor.graph.rewriting.basic import SequentialGraphRewriter, in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.random.type import RandomType

from .._core.tree import Params, PyTree, float_type
from .._io.arviz import Labels

Function = Callable[[Params], PyTree]
Draw = Callable[[Params, Array], Array]

_VALUE = ""  # names a variable's own value among its parents', as no variable can be called that
_BISECTIONS = 72
_SUPPORTS = {
    "NoneType": constraints.real,
    "LogTransform": constraints.positive,
    "LogOddsTransform": constraints.unit_interval,
    "CircularTransform": constraints.circular,
    "SimplexTransform": constraints.simplex,
}
# NumPyro's own are used for these, from PyMC's parameters: we keep their mass that rounds to zero.
_TWINS: dict[str, Callable[..., dist.Distribution]] = {
    "GammaRV": lambda alpha, scale: dist.Gamma(alpha, 1 / scale),
    "InvGammaRV": dist.InverseGamma,
    "BetaRV": dist.Beta,
    "BetaClippedRV": dist.Beta,
    "DirichletRV": dist.Dirichlet,
}
# And for these where they have parents, since we know their frames.
_DEPENDENT_TWINS = _TWINS | {
    "NormalRV": dist.Normal,
    "LogNormalRV": dist.LogNormal,
    "LaplaceRV": dist.Laplace,
    "StudentTRV": dist.StudentT,
    "CauchyRV": dist.Cauchy,
    "MvNormalRV": dist.MultivariateNormal,
}
_IMPROPER = (
    "has an improper prior, so the model has no evidence: Z is the likelihood's average over the "
    "prior, and a prior that doesn't integrate to one leaves it an arbitrary factor. Give it a "
    "proper prior."
)
_HAS_ATOMS = "has mass on single values, so it has no density. It suits data, and not a parameter."
_NO_PRIORS = {
    "FlatRV": _IMPROPER,
    "HalfFlatRV": _IMPROPER,
    "ICARRV": _IMPROPER,
    "CensoredRV": _HAS_ATOMS,
    "DiracDeltaRV": _HAS_ATOMS,
    "_HurdleRV": _HAS_ATOMS,
}
_RANDOM_LIKELIHOODS = ("MinibatchRandomVariable", "SimulatorRV")


class Graph:
    """A model's parts, each as a function of the values of the free variables, by name."""

    def __init__(self, model: pymc.Model) -> None:
        dims = {name: list(each) for name, each in model.named_vars_to_dims.items() if all(each)}
        coords = {name: list(each) for name, each in model.coords.items() if each is not None}
        self.labels = Labels(dims, coords)
        written = [rv.name for rv in model.free_RVs]
        model = freeze_dims_and_data(model)
        free = [model[name] for name in written]  # the copy has another order
        self.inputs = {rv.name: rv.type(name=rv.name) for rv in model.free_RVs}
        self.examples = {
            rv.name: jax.ShapeDtypeStruct(_shape(rv), rv.dtype) for rv in model.free_RVs
        }
        self.data = {
            rv.name: constant_fold([model.rvs_to_values[rv]], raise_not_constant=False)[0]
            for rv in model.observed_RVs
        }
        for rv in model.observed_RVs:
            if _kinds(rv) & set(_RANDOM_LIKELIHOODS) or hasattr(self.data[rv.name], "owner"):
                raise ValueError(
                    f"The likelihood of {rv.name!r} is random, as it takes a minibatch or runs a "
                    "simulator. The evidence needs a density, and all of the data."
                )
        self._stand_ins = {rv: self.inputs[rv.name] for rv in model.free_RVs}
        self._stand_ins |= {rv: pt.as_tensor(self.data[rv.name]) for rv in model.observed_RVs}
        self.free = [Parameter(self, rv, model.rvs_to_transforms[rv]) for rv in free]
        self.observed = [Variable(self, rv) for rv in model.observed_RVs]
        self.potentials = {x.name: self._named(x) for x in model.potentials}
        self.deterministics = {x.name: self._named(x) for x in model.deterministics}

    def _named(self, expression: PyTree) -> Function:
        own = replace_vars_in_graphs([expression], self._stand_ins)[0]
        if any(isinstance(each.type, RandomType) for each in ancestors([own])):
            raise ValueError(f"{expression.name!r} is random. Give its `.dist()` a name instead.")
        return self.evaluating(expression.name, own)

    def given_parents(self, rv: PyTree) -> PyTree:
        others = {each: value for each, value in self._stand_ins.items() if each is not rv}
        return replace_vars_in_graphs([rv], others)[0]

    def evaluating(self, name: str, *outputs: PyTree, value: PyTree = None) -> Function:
        """Of one output, or of a list of several."""
        try:
            return self.in_jax(*outputs, value=value)
        except NotImplementedError as error:
            raise _not_in_jax(name, error) from None

    def in_jax(self, *outputs: PyTree, value: PyTree = None) -> Callable[..., PyTree]:
        """The function takes a key too, if the outputs are random."""
        used = list(ancestors(outputs))
        inputs = {k: x for k, x in (self.inputs | {_VALUE: value}).items() if x in used}
        streams = {x: x.type() for x in used if isinstance(x.type, RandomType) and not x.owner}
        graphs = replace_vars_in_graphs(outputs, streams)
        # JAX would drop PyMC's checks of parameters, and give a finite density beyond them.
        checks = in2out(local_check_parameter_to_ninf_switch)
        graphs = rewrite_graph(graphs, include=(), custom_rewrite=checks, clone=True)
        function = get_jaxified_graph([*inputs.values(), *streams.values()], graphs)

        def of(values: Params, key: Array | None = None) -> PyTree:
            keys = () if key is None else jax.random.split(key, len(streams))
            found = function(*(values[k] for k in inputs), *({"jax_state": k} for k in keys))
            return found[0] if len(outputs) == 1 else found

        return of


class Variable:
    """An observed one."""

    def __init__(self, graph: Graph, rv: PyTree) -> None:
        self.name: str = rv.name
        self._graph = graph
        self._rv = graph.given_parents(rv)
        self._value = rv.type()
        self.shape = _shape(rv)
        try:
            log_density = pymc.logp(self._rv, self._value, warn_rvs=False)
        except NotImplementedError as error:
            raise ValueError(f"PyMC knows no density of {self.name!r}: {error}") from None
        self.batch_ndim: int = log_density.ndim
        self.log_density = graph.evaluating(self.name, log_density, value=self._value)
        example = jax.ShapeDtypeStruct(self.shape, rv.dtype)
        try:
            jax.eval_shape(self.log_density, graph.examples | {_VALUE: example})
        except (NotImplementedError, TypeError) as error:
            raise _not_in_jax(self.name, error) from None

    def given(self, values: Params) -> dist.Distribution:
        return _Conditional(self, dict(values), constraints.real)

    @cached_property
    def draw(self) -> Draw | None:
        """PyTensor's own sampler or, without one, the inverse of the distribution function.

        Its truncations reject draws for a limited time, so they are always inverted.
        """
        is_truncated = "TruncatedRV" in _kinds(self._rv)
        for way in (self._by_sampler, self._by_inversion)[is_truncated:]:
            with contextlib.suppress(NotImplementedError, TypeError):
                jax.eval_shape(draw := way(), self._graph.examples, jax.random.key(0))
                return draw
        return None

    def _by_sampler(self) -> Draw:
        return self._graph.in_jax(_with_true_choices(self._rv))

    def _by_inversion(self) -> Draw:
        if self.batch_ndim < len(self.shape):
            raise NotImplementedError
        log_cdf = pymc.logcdf(self._rv, self._value, warn_rvs=False)
        function = self._graph.in_jax(log_cdf, value=self._value)
        return _inverting(function, self.shape, self._rv.dtype)


class Parameter(Variable):
    """A free variable."""

    def __init__(self, graph: Graph, rv: PyTree, transform: PyTree) -> None:
        own = graph.given_parents(rv)
        for kind in _kinds(own) & set(_NO_PRIORS):
            if _NO_PRIORS[kind] != _HAS_ATOMS or own.dtype.startswith("float"):
                raise ValueError(f"The variable {rv.name!r} {_NO_PRIORS[kind]}")
        super().__init__(graph, rv)
        has_parents = not set(graph.inputs.values()).isdisjoint(ancestors([own]))
        self._twin = (_DEPENDENT_TWINS if has_parents else _TWINS).get(type(own.owner.op).__name__)
        self._support = self._support_of(transform)
        if self._twin:
            self._parameters = graph.evaluating(self.name, *own.owner.op.dist_params(own.owner))
        elif not self.draw:
            raise ValueError(
                f"JAX can't draw from the prior of {self.name!r}, and nested sampling starts "
                "there: PyTensor has no sampler of it, and PyMC no distribution function that JAX "
                "can run. Build it from simpler variables."
            )

    def given(self, values: Params) -> dist.Distribution:
        if not self._twin:
            return _Conditional(self, dict(values), self._support(values))
        parameters = jax.tree.leaves(self._parameters(values))
        floats = (jnp.asarray(each, float_type()) for each in parameters)
        return self._twin(*floats).expand(self.shape[: self.batch_ndim])

    def _support_of(self, chosen: PyTree) -> Function:
        """PyMC tells it only by the transform that it would sample with."""
        node = self._rv.owner
        usual = _default_transform(node.op, self._rv)
        kind, is_whole = type(usual).__name__, not self._rv.dtype.startswith("float")
        if chosen is not None and not (type(chosen) is type(usual) and _are_alike(chosen, usual)):
            raise ValueError(
                f"The variable {self.name!r} has a transform of its own, which may cut its prior "
                "without making up the lost mass. Remove it. Bound a prior with pm.Truncated. Like "
                "components need no ordering here, since their symmetry is found."
            )
        if is_whole and self.batch_ndim == len(self.shape):
            return lambda _: constraints.integer_greater_than(-math.inf)
        if kind in _SUPPORTS and not is_whole:
            return lambda _: _SUPPORTS[kind]
        if kind == "ZeroSumTransform":
            return lambda _: constraints.zero_sum(len(usual.zerosum_axes))
        if kind in ("Interval", "IntervalTransform"):
            ends = map(pt.as_tensor, usual.get_a_and_b(node.inputs)[:2])
            of = self._graph.evaluating(self.name, *ends)
            return lambda values: constraints.interval(*of(values))
        raise ValueError(
            f"The variable {self.name!r} has a support that can't be sampled. Build it from real, "
            "whole, circular or Dirichlet variables."
        )


class _Conditional(dist.Distribution):
    """A variable, given the values of its parents."""

    def __init__(self, variable: Variable, values: Params, support: constraints.Constraint) -> None:
        self._variable = variable
        self._values = values
        self._support = support
        shape, ndim = variable.shape, variable.batch_ndim
        super().__init__(shape[:ndim], shape[ndim:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def log_prob(self, value: PyTree, intermediates: PyTree = None) -> Array:
        terms = self._variable.log_density(self._values | {_VALUE: value})
        return jnp.broadcast_to(terms, self.batch_shape)

    def sample(self, key: PyTree, sample_shape: tuple[int, ...] = ()) -> Array:
        if not self._variable.draw:
            raise NotImplementedError
        return jnp.broadcast_to(self._variable.draw(self._values, key), self._variable.shape)


def _with_true_choices(rv: PyTree) -> PyTree:
    """PyTensor's categorical draws in JAX follow the odds p / (1 - p), so we make our own."""

    @node_rewriter([SymbolicRandomVariable])
    def inlined(_: PyTree, node: PyTree) -> list[PyTree]:
        return node.op.fgraph.bind(node.inputs)

    @node_rewriter([CategoricalRV])
    def by_uniform(_: PyTree, node: PyTree) -> list[PyTree]:
        stream, _, chances = node.inputs
        choice = node.outputs[1]
        uniform = pt.random.uniform(size=_shape(choice), rng=stream, return_next_rng=True)
        below = chances.cumsum(axis=-1)[..., :-1] / chances.sum(axis=-1, keepdims=True)
        return [uniform[0], (uniform[1][..., None] > below).sum(axis=-1).astype(choice.dtype)]

    rewrites = SequentialGraphRewriter(in2out(inlined), in2out(by_uniform))
    return rewrite_graph(rv, include=(), custom_rewrite=rewrites, clone=True)


def _not_in_jax(name: str, error: Exception) -> ValueError:
    return ValueError(f"PyTensor can't evaluate {name!r} in JAX: {str(error).splitlines()[0]}")


def _shape(rv: PyTree) -> tuple[int, ...]:
    return tuple(map(int, constant_fold(list(rv.shape))))


def _kinds(rv: PyTree) -> set[str]:
    """The names of the classes of all the operations that make it."""
    ops = (each.owner.op for each in ancestors([rv]) if each.owner)
    return {kind.__name__ for op in ops for kind in type(op).__mro__}


def _are_alike(chosen: PyTree, usual: PyTree) -> bool:
    """The usual bounds are made by a function in PyMC, anew for each variable."""
    code = (getattr(getattr(each, "args_fn", None), "__code__", None) for each in (chosen, usual))
    return len(set(code)) == 1


def _inverting(log_cdf: Function, shape: tuple[int, ...], dtype: str) -> Draw:
    """By bisection of arcsinh x, which resolves small numbers and large ones alike."""
    is_whole = not dtype.startswith("float")

    def value(position: Array) -> Array:
        return jnp.floor(jnp.sinh(position)).astype(int) if is_whole else jnp.sinh(position)

    def draw(values: Params, key: Array) -> Array:
        level = jnp.log1p(-jax.random.uniform(key, shape))
        largest = jnp.iinfo(int).max if is_whole else np.finfo(level.dtype).max ** 0.25
        reach = jnp.full(shape, math.log(largest), level.dtype)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            found = log_cdf({**values, _VALUE: value(middle)})
            is_low = jnp.where(jnp.isnan(found), middle < 0, found < level)  # far out, it may fail
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        return value(jax.lax.fori_loop(0, _BISECTIONS, halve, (-reach, reach))[1])

    return draw
