"""Whether a population's prior can take the place of the one that its objects were fitted under."""

import jax
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from .._core.tree import PyTree, is_concrete, part_named
from .._evidence.population_check import USERS_MARK, NotNormalised
from .._model.normaliser import is_users, normalised
from .._priors import plain
from .._priors.base import Domain, Prior, domain_named, flat_domains
from .._priors.joint import Layout
from .._priors.ordered import Ordered
from .._priors.tabulated import Quantiles
from .run import Run


def checked(prior: PyTree, run: Run) -> dict[str, Prior]:
    """Those of the free parameters. `run` is that of any object."""
    joint = Layout(prior)
    domains = flat_domains(run.domains)
    for name in (leaf for each in joint.structures for leaf in each.leaves):
        if name not in domains:
            raise ValueError(
                f"The objects have no parameter {name!r}, only {list(domains)}. A derived "
                "value has no prior density, so fit them with it as a parameter."
            )
    for name, value in joint.held.items():
        is_fixed = domains[name].kind == "fixed" and is_concrete(value)
        if not (is_fixed and np.allclose(value, part_named(run.samples, name)[0], 1e-6, 0)):
            raise ValueError(
                f"A population can't fix {name!r} at a value that the fits didn't. Give it a "
                "prior, or leave it out."
            )
    if not (priors := joint.priors()):
        raise ValueError("A population needs a prior for at least one free parameter.")
    for name, each in priors.items():
        if isinstance(each, Quantiles):
            raise TypeError(
                f"The population's prior of {name!r} is SciPy's, whose density JAX can't compute. "
                "Use one of ours or of NumPyro's, or a jg.Custom."
            )
        if difference := _difference(name, each, run):
            raise ValueError(
                f"The objects' {name!r} {difference[0]}, but the population's {difference[1]}."
            )
    return priors


def _difference(name: str, prior: Prior, run: Run) -> tuple[str, str] | None:
    """In words, between the space of the objects' parameter and that of this prior."""
    old, new = domain_named(run.domains, name).kind, _domain(prior).kind
    if old != new and {old, new} != {"line", "circle"}:
        return f"is of the kind {old!r}", f"is of the kind {new!r}"
    samples = part_named(run.samples, name)
    if isinstance(samples, np.ndarray) and samples.shape[1:] != prior.value_shape:
        return f"has the shape {samples.shape[1:]}", f"has {prior.value_shape}"
    interim = (plain.whole(run.priors, [name]) or {name: prior})[name]
    dims = [sum(space.count * space.dim for space in each.spaces) for each in (interim, prior)]
    if dims[0] != dims[1]:
        return f"has {dims[0]} degrees of freedom", f"has {dims[1]}"
    if isinstance(interim, Ordered) and not (isinstance(prior, Ordered) or is_users(prior)):
        return "is ordered", "is not"
    return None


def wraps(name: str, prior: Prior, run: Run) -> bool:
    """Whether this prior joins the two ends of the objects' prior, so that nothing lies beyond."""
    old, new = domain_named(run.domains, name), _domain(prior)
    if new.kind != "circle" or new.low is None or new.high is None:
        return new.kind == "circle"
    period = np.subtract(new.high, new.low)
    span = np.inf if None in (old.low, old.high) else np.subtract(old.high, old.low)
    is_whole = np.allclose(span, period, rtol=1e-5)
    if not (is_whole or (old.kind == "line" and np.all(span < period))):
        raise ValueError(
            f"The population's prior of {name!r} has the period {period}, but the objects' prior "
            f"spans {span}. Fit them over one turn, in the same unit."
        )
    return is_whole


def _domain(prior: Prior) -> Domain:
    """Without any bound that is being traced."""
    known = jax.tree.map(lambda x: x if is_concrete(x) else np.full(x.shape, np.nan), prior)
    with jax.core.eval_context():
        return known.domain()


def if_normalised(value: Array, priors: dict[str, Prior]) -> Array:
    """A user's density is measured now if its numbers are known, and otherwise after the run.

    A measured constant can't be divided out, since every object would multiply its error.
    """
    if not (own := {name: each for name, each in priors.items() if is_users(each)}):
        return value
    if not is_concrete(value):
        return checkpoint_name(value, USERS_MARK)
    try:
        with jax.disable_jit(False):
            log_integral = normalised(Layout(own)).log_integral
    except ValueError as error:
        raise NotNormalised(str(error)) from None
    if log_integral:
        raise NotNormalised(
            f"The population's density of {list(own)} isn't normalised: ln of its integral is "
            f"about {log_integral:.3g}. Give it every factor, those of its parameters too."
        )
    return value
