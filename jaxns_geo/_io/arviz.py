"""A result as ArviZ's tree, with the groups that its checks of a model need."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.extras import require
from .._core.record import resample
from .._core.tree import Params, PyTree
from .._model.model import Model
from .._result.columns import arrays, safe_names
from .._result.figures import Figures
from .._result.predictions import at_draws
from .._result.terms import Terms
from .._version import __version__
from .exports import Export

Data = ArrayLike | Mapping[str, ArrayLike]
Pointwise = Callable[[Params], Data]
Predictive = Callable[[Params, Array], Data]
Group = dict[str, np.ndarray]

# With many data there are fewer draws, so that a group takes 256 MB, but never under ArviZ's usual.
_MOST_NUMBERS, _USUAL_DRAWS = 2**25, 4000


class Labels(NamedTuple):
    dims: dict[str, list[str]]  # the names of each array's axes
    coords: dict[str, list]  # the names of each axis's entries


@runtime_checkable
class KnowsItsData(Protocol):
    """A log-likelihood that supplies the arguments of `to_arviz`."""

    labels: Labels

    def pointwise(self, params: Params) -> Data: ...
    def predictive(self, params: Params, key: Array) -> Data: ...
    def observed(self) -> Data: ...


@runtime_checkable
class KnowsItsTerms(Protocol):
    """A prior whose levels can be told apart, so that one of them can be varied."""

    def log_densities(self, params: Params) -> Data: ...


def export(
    result: Figures,
    model: Model | None,
    pointwise: Pointwise | None,
    predictive: Predictive | None,
    observed: Data | None,
) -> Export:
    arviz = require("arviz", "arviz")
    if arviz.__version__.startswith("0."):
        raise ImportError(
            f"This needs ArviZ 1.0 or later, not {arviz.__version__}. The extra "
            "`jaxns-geo[arviz]` brings it on Python 3.12 or later."
        )
    is_own = pointwise is None and predictive is None and observed is None
    labels = Labels({}, {})
    if is_own and model and isinstance(own := model.log_likelihood, KnowsItsData):
        pointwise, predictive, labels = own.pointwise, own.predictive, own.labels
        with jax.enable_x64(True):
            observed = own.observed()
    functions = {"log_likelihood": pointwise, "posterior_predictive": predictive}
    if not all(each is None or callable(each) for each in functions.values()):
        raise TypeError("pointwise(params) and predictive(params, key) must be functions.")

    def evaluated(rows: np.ndarray) -> dict[str, PyTree]:
        params = jax.tree.map(lambda x: x[rows], result.samples)
        keys = jax.random.split(jax.random.key(0), len(rows))
        inputs = {"log_likelihood": (params,), "posterior_predictive": (params, keys)}
        return {group: at_draws(fn, *inputs[group]) for group, fn in functions.items() if fn}

    rows = _rows(result, evaluated(np.array([result.log_weights.argmax()])))
    data = {} if observed is None else {"observed_data": observed}
    groups = _of_data(evaluated(rows) | data, is_own)
    found = list(arrays(result))
    groups["posterior"] = {array.name: array.values[rows] for array in found}
    groups["sample_stats"] = {"total_log_likelihood": result.log_likelihood[rows]}
    groups["log_prior"] = _log_prior(result, model, rows)

    datasets = {name: _dataset(arviz, name, each, labels) for name, each in groups.items() if each}
    tree = require("xarray", "arviz").DataTree.from_dict(datasets)
    tree["posterior"].attrs.update(
        inference_library="jaxns_geo",
        inference_library_version=__version__,
        log_z=result.log_z,
        log_z_err=result.log_z_err,
    )
    for exported, array in zip(tree["posterior"].data_vars.values(), found, strict=True):
        exported.attrs["long_name"] = array.name
    return tree


def _rows(result: Figures, of_one_draw: PyTree) -> np.ndarray:
    """ArviZ reads their order as a chain's, so the order of death would look like a trend."""
    size = max((x.size for x in jax.tree.leaves(of_one_draw)), default=0)
    count = min(round(result.ess), max(_MOST_NUMBERS // max(size, 1), _USUAL_DRAWS))
    return np.random.default_rng(0).permutation(resample(result._run.posterior.weights, count))


def _of_data(given: dict[str, Data], is_own: bool) -> dict[str, Group]:
    """ArviZ pairs their arrays by name, so a bare array takes the name that the others have."""
    names = (name for each in given.values() if isinstance(each, Mapping) for name in each)
    first_name = next(names, "y")
    groups: dict[str, Group] = {}
    shapes: dict[str, tuple[str, tuple[int, ...]]] = {}
    for group, data in given.items():
        named = data if isinstance(data, Mapping) else {first_name: data}
        groups[group] = {name: np.asarray(values) for name, values in named.items()}
        for name, values in groups[group].items():
            shape = values.shape[group != "observed_data" :]
            other, known = shapes.setdefault(name, (group, shape))
            # A datum may be a vector, with one ln L. But a lone ln L is a sum, given by mistake.
            may_be_longer = other == "log_likelihood" and (known or is_own)
            if shape[: len(known) if may_be_longer else None] != known:
                raise ValueError(
                    f"{name!r} has the shape {known} in {other}, but {shape} in {group}. Give "
                    "one entry for each datum in `pointwise`, `predictive` and `observed`."
                )
    return groups


def _log_prior(result: Figures, model: Model | None, rows: np.ndarray) -> Group:
    """It is empty if the density isn't known: in format 1, or where a prior is a transform."""
    if model and isinstance(model.prior, KnowsItsTerms):
        return at_draws(model.prior.log_densities, jax.tree.map(lambda x: x[rows], result.samples))
    run = result._run
    is_known = run.log_jacobian is not None and not run.transforms
    return {"total": Terms.of(run).log_prior[rows]} if is_known else {}


def _dataset(arviz: PyTree, group: str, values: Group, labels: Labels) -> Export:
    axes = [f"{name}_dim_{axis}" for name, x in values.items() for axis in range(x.ndim)]
    names = safe_names(map(str, values), "/", ["chain", "draw", *axes])
    numbers = (x.astype(int) if x.dtype == bool else x for x in values.values())
    is_drawn = group != "observed_data"
    chains = {name: x[None] if is_drawn else x for name, x in zip(names, numbers, strict=True)}
    # The density of a vector lacks its last axes.
    dims = {k: labels.dims[k][: x.ndim - is_drawn] for k, x in values.items() if k in labels.dims}
    sample_dims = ["chain", "draw"] * is_drawn
    return arviz.dict_to_dataset(chains, dims=dims, coords=labels.coords, sample_dims=sample_dims)
