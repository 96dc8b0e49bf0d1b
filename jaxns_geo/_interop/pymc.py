"""A PyMC model as a log-likelihood and a prior, by way of a NumPyro model of the same variables."""

import sys
from collections.abc import Mapping

from .._core.extras import require
from .._core.tree import PyTree
from .._model import normaliser
from .numpyro import ModelLikelihood, ModelPrior


def is_pymc(model: object) -> bool:
    """With no import of PyMC, which a model's author has made already."""
    return "pymc" in sys.modules and isinstance(model, sys.modules["pymc"].Model)


def from_pymc(model: PyTree) -> tuple[ModelLikelihood, Mapping[str, PyTree]]:
    """The `(log_likelihood, prior)` of a PyMC model, for `sample`.

    Free variables make the prior, and observed variables and potentials make the likelihood.
    Deterministics are added to the samples. The data are those that the model holds now. Needs the
    `pymc` extra. As whenever PyMC is used with JAX, that turns on JAX's float64.

    Args:
        model: a `pymc.Model`.

    Returns:
        The first two arguments of `sample` or `log_evidence`.

    Raises:
        TypeError: unless it is such a model.
        ValueError: if the model has no evidence, as with a flat prior or a minibatch, or has a
            variable that JAX can't draw or evaluate.
        ImportError: without the extra.

    Example:
        >>> import pymc as pm  # doctest: +SKIP
        >>> with pm.Model() as model:  # doctest: +SKIP
        ...     y = pm.Normal("y", pm.Normal("mean"), observed=0.5)
        >>> result = jg.sample(*jg.from_pymc(model), key=0)  # doctest: +SKIP
    """
    require("pymc", "pymc")
    numpyro = require("numpyro", "pymc")
    from . import pymc_variables

    if not is_pymc(model):
        raise TypeError(f"model must be a pymc.Model, not {model!r}.")
    if not model.free_RVs:
        raise ValueError("model has no free variable: it needs one without `observed`.")
    graph = pymc_variables.Graph(model)

    def as_numpyro() -> None:
        values: dict[str, PyTree] = {}
        for each in graph.free:
            values[each.name] = numpyro.sample(each.name, each.given(values))
        for seen in graph.observed:
            numpyro.sample(seen.name, seen.given(values), obs=graph.data[seen.name])
        for name, potential in graph.potentials.items():
            numpyro.factor(name, potential(values))
        for name, deterministic in graph.deterministics.items():
            numpyro.deterministic(name, deterministic(values))

    prior = ModelPrior(as_numpyro)
    _check_draws(prior)
    return ModelLikelihood(prior, graph.labels), prior


def _check_draws(prior: ModelPrior) -> None:
    """PyMC itself never draws in JAX, and its samplers need no constants, so both may be off."""
    measured = normaliser.measure(prior)
    if not measured.is_followed or measured.log_integral:
        fault = "isn't normalised" if measured.is_followed else "is not that of its draws in JAX"
        raise ValueError(
            f"PyMC's density of the prior of {', '.join(map(repr, prior))} {fault}, so the "
            "evidence would be wrong. Build any unusual one among them from simpler variables."
        )
