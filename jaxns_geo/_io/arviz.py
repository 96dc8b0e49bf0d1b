"""A result as ArviZ's tree, with the groups that its checks of a model need."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax.typing import ArrayLike

from .._core.extras import require
from .._core.record import resample
from .._core.tree import Params, PyTree
from .._model.model import Model
from .._result.columns import arrays, safe_names
from .._result.figures import Figures
from .._version import __version__
from .exports import Export

Data = ArrayLike | Mapping[str, ArrayLike]
Pointwise = Callable[[Params], Data]
Predictive = Callable[[Params, jax.Array], Data]


def export(result: Figures, model: Model | None, *_: PyTree) -> Export:
    arviz = require("arviz", "arviz")
    if arviz.__version__.startswith("0."):
        raise ImportError(
            f"This needs ArviZ 1.0 or later, not {arviz.__version__}. The extra "
            "`jaxns-geo[arviz]` brings it on Python 3.12 or later."
        )
    posterior, found = result._run.posterior, list(arrays(result))
    # ArviZ reads the order of draws as a chain's, so the order of death would look like a trend.
    rows = np.random.default_rng(0).permutation(resample(posterior.weights, round(posterior.ess)))
    axes = [f"{array.name}_dim_{i}" for array in found for i in range(array.values.ndim - 1)]
    names = safe_names((array.name for array in found), "/", ["chain", "draw", *axes])
    draws = {name: array.values[None, rows] for name, array in zip(names, found, strict=True)}
    draws = {k: x.astype(int) if x.dtype == bool else x for k, x in draws.items()}
    statistics = {"total_log_likelihood": result.log_likelihood[None, rows]}
    tree = arviz.from_dict(
        {"posterior": draws, "sample_stats": statistics}, sample_dims=["chain", "draw"]
    )
    tree["posterior"].attrs.update(
        inference_library="jaxns_geo",
        inference_library_version=__version__,
        log_z=result.log_z,
        log_z_err=result.log_z_err,
    )
    for name, array in zip(names, found, strict=True):
        tree["posterior"][name].attrs["long_name"] = array.name
    return tree
