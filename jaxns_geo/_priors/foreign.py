"""Other packages' distributions as priors. They are known by their classes, with no import."""

from .._core.tree import PyTree
from .from_numpyro import from_numpyro
from .from_scipy import from_scipy


def package_of(value: PyTree) -> str | None:
    modules = [kind.__module__ for kind in type(value).__mro__]
    packages = ("numpyro.distributions", "scipy.stats")
    return next((each for each in packages if any(x.startswith(each) for x in modules)), None)


def is_foreign(value: PyTree) -> bool:
    return package_of(value) is not None


def as_dict(prior: PyTree) -> PyTree:
    """A `Prior` of nautilus as a dict of priors, and anything else as it is."""
    if not type(prior).__module__.startswith("nautilus."):
        return prior
    if copies := [
        name for name, each in zip(prior.keys, prior.dists, strict=True) if isinstance(each, str)
    ]:
        raise ValueError(
            f"The parameter {copies[0]!r} is a copy of another. Leave it out of the prior, and "
            "use the other in the likelihood."
        )
    return dict(zip(prior.keys, prior.dists, strict=True))


def as_prior(value: PyTree, name: str) -> PyTree:
    """A distribution of SciPy or NumPyro as one of ours, and anything else as it is."""
    try:
        if package_of(value) == "numpyro.distributions":
            return from_numpyro(value, name)
        if package_of(value) == "scipy.stats":
            return from_scipy(value)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"The prior of {name!r} can't be used: {error}") from error
    return value
