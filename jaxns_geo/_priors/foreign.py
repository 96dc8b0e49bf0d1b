"""Other packages' distributions as priors. They are known by their classes, with no import."""

from .._core.tree import PyTree
from .from_numpyro import from_numpyro
from .from_scipy import from_scipy


def as_prior(value: PyTree, name: str) -> PyTree:
    """A distribution of SciPy or NumPyro as one of ours, and anything else as it is."""
    modules = [kind.__module__ for kind in type(value).__mro__]
    try:
        if any(module.startswith("numpyro.distributions") for module in modules):
            return from_numpyro(value, name)
        if any(module.startswith("scipy.stats") for module in modules):
            return from_scipy(value)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"The prior of {name!r} can't be used: {error}") from error
    return value
