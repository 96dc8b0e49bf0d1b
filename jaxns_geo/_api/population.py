"""`population`: from the fits of many objects to the likelihood of the prior that they share."""

import functools
import warnings
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.compiled import usual_rules
from .._core.status import FLOAT64, SamplingWarning, Status
from .._core.tree import Params, PyTree, by_dotted_name, float_type, is_concrete, part_named
from .._evidence.population import Objects, Selection, Terms, log_likelihood
from .._model.model import PriorDict
from .._priors.base import Prior
from .._result import population_prior
from .._result.entries import leaves
from .._result.objects import gathered
from .._result.run import Run
from .._result.thinning import default_draws
from .results import Results, listed

_FEWEST_STEPS = 10  # of the floats, in the standard deviation of an object's draws
_LEAVE_OUT = (
    "Mend or finish those fits. Or leave them out, as in batch[batch.converged], which biases the "
    "population if what spoils a fit depends on the parameters."
)


def population(
    batch: Results, *, selection: tuple[Params, ArrayLike, float] | None = None
) -> Callable[[PriorDict], tuple[Array, dict[str, Array]]]:
    """The likelihood of a prior that many objects share, from the samples of their own fits.

    It makes no new fit, and works under `jit`, `vmap` and `grad`. A run of `sample` whose
    likelihood calls it is not converged if its variance is above 1 where the posterior lies.

    Args:
        batch: from `sample_many` or `load`.
        selection: `(params, log_density, num_total)`, if not all objects can be detected. Of
            `num_total` simulated objects, `params` has the true values of those that were, as a
            dict of arrays, and `log_density` has ln of the density that they were drawn from.
            Leave out of both any parameter that has no bearing on detection.

    Returns:
        A function of a dict of priors, which gives the objects' summed ln Z under those priors
        and its Monte Carlo variance, as `(log_likelihood, {"variance": v})`. A parameter that the
        dict leaves out keeps the prior that it was fitted under. A density of your own must be
        normalised.

    Raises:
        TypeError: unless it is given a batch.
        ValueError: if a fit has no evidence or is unfinished, or `selection` is malformed.

    Example:
        >>> def seen(params, datum):
        ...     return jax.scipy.stats.norm.logpdf(datum, params["x"], 1.0)
        >>> batch = jg.sample_many(seen, prior, key=0, args=(np.array([0.0, 1.0]),), search=0)
        >>> value, extras = jg.population(batch)({"x": jg.Normal(0.5, 1.0)})
        >>> round(float(value), 1)
        -2.7
    """
    _check_batch(batch)
    detected = None if selection is None else _selection(selection)
    first = batch._fits[0].run(batch._form)

    @functools.cache
    def arrays(wraps: tuple[tuple[str, bool], ...], dtype: np.dtype) -> PyTree:
        """They are made at the first call, which is the first to name the parameters."""
        with jax.core.eval_context():
            runs = (fit.run(batch._form) for fit in batch._fits)
            objects = gathered(runs, default_draws(len(batch)), dict(wraps))
            _check_precision(objects, first, dtype)
            return jax.tree.map(jnp.asarray, (objects, detected))

    def of_prior(prior: PriorDict) -> tuple[Array, dict[str, Array]]:
        with usual_rules():
            priors = population_prior.checked(prior, first)
            wraps = {k: population_prior.wraps(k, priors[k], first) for k in sorted(priors)}
            if detected:
                _check_detected(detected, priors, first)
            objects, selected = arrays(tuple(wraps.items()), float_type())
            value, variance = log_likelihood(priors, objects, selected)
            return population_prior.if_normalised(value, priors), {"variance": variance}

    return of_prior


def _check_batch(batch: Results) -> None:
    if not isinstance(batch, Results):
        raise TypeError(
            f"population takes a batch from jg.sample_many or jg.load, not a "
            f"{type(batch).__name__}. For part of one, index it, as in batch[[0, 2]]."
        )
    if not len(batch):
        raise ValueError("The batch is empty, so it has no population.")
    doubtful = {int(i): batch._fits[i] for i in np.flatnonzero(~batch.converged)}
    unusable = {
        index: fit
        for index, fit in doubtful.items()
        if fit.packed is None or fit.run(None).ending != Status.CONVERGED
    }
    state = "have no finished fit" if unusable else "are not converged, and are used as they are"
    if not (fits := unusable or doubtful):
        return
    message = (
        f"{len(fits):,} of {len(batch):,} objects {state} ({listed(fits)}). {_LEAVE_OUT} "
        f"The first: {next(iter(fits.values())).warning}"
    )
    if unusable:
        raise ValueError(message)
    warnings.warn(message, SamplingWarning, stacklevel=3)


def _selection(selection: PyTree) -> Selection:
    is_triple = isinstance(selection, tuple | list) and len(selection) == 3
    if not (is_triple and isinstance(selection[0], Mapping) and is_concrete(selection)):
        raise ValueError(
            "selection must be (params, log_density, num_total): a dict of arrays for the "
            "simulated objects that were detected, an array, and the number that were simulated."
        )
    params, log_density, num_total = selection
    log_density = np.asarray(log_density, float)
    values = jax.tree.map(np.asarray, dict(params), is_leaf=lambda x: not isinstance(x, dict))
    shapes = {name: x.shape for name, x in by_dotted_name(values).items()}
    if not (log_density.size and shapes) or any(
        shape[:1] != log_density.shape for shape in shapes.values()
    ):
        raise ValueError(
            "selection needs one log_density and one row of each parameter for every detected "
            f"object, but their shapes are {log_density.shape} and {shapes}."
        )
    if not all(np.isfinite(x).all() for x in (log_density, *jax.tree.leaves(values))):
        raise ValueError("selection has a value or a log_density that isn't finite.")
    if not (np.ndim(num_total) == 0 and len(log_density) <= num_total < np.inf):
        raise ValueError(
            "selection's num_total counts all the simulated objects, detected or not, so it must "
            f"be at least {len(log_density):,}, not {num_total!r}."
        )
    terms = Terms(values, -log_density - np.log(float(num_total)))
    return Selection(jax.tree.map(lambda x: x[None], terms), float(num_total))


def _check_detected(selection: Selection, priors: dict[str, Prior], run: Run) -> None:
    values = selection.detected.values
    if unknown := sorted(set(values) - set(priors)):
        raise ValueError(
            f"selection has the parameters {unknown}, so the population needs a prior for them. "
            "Give it one, even if that is the prior that the objects were fitted under."
        )
    wanted = by_dotted_name({name: part_named(run.samples, name) for name in priors})
    for name, x in by_dotted_name(values).items():
        if name not in wanted or x.shape[2:] != wanted[name].shape[1:]:
            raise ValueError(f"selection's {name!r} must be shaped like the objects' samples.")


def _check_precision(objects: Objects, run: Run, dtype: np.dtype) -> None:
    for name, x, domain in leaves(objects.draws.values, run.domains):
        if domain.kind == "line" and x.dtype.itemsize > dtype.itemsize:
            spread, step = x.std(axis=1), abs(x).max(axis=1) * np.finfo(dtype).eps
            if np.any((spread > 0) & (spread < _FEWEST_STEPS * step)):
                raise ValueError(
                    f"{dtype} can't resolve the objects' posteriors of {name!r}. Subtract its "
                    f"offset before fitting them, or {FLOAT64}."
                )
