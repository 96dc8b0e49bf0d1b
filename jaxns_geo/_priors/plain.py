"""Our own priors as plain values, which a file can hold. One with a user's function has none."""

from collections.abc import Iterable

import numpy as np

from .._core.tree import PyTree, Settings
from .base import Prior
from .components import Components

_OURS = __name__.rpartition(".")[0]


def of(priors: dict[str, Prior]) -> Settings:
    """One that isn't plain is None. A set's count is there by itself too, as it seldom isn't."""
    counts = {f"{k}.count": x._count for k, x in priors.items() if isinstance(x, Components)}
    return {name: _plain_or_none(prior) for name, prior in (priors | counts).items() if prior}


def priors_from(values: Settings) -> dict[str, Prior | None]:
    return {name: _prior(each) for name, each in values.items()}


def whole(values: Settings | None, names: Iterable[str]) -> dict[str, Prior] | None:
    """The priors of these parameters, unless one is missing."""
    priors = {name: _prior((values or {}).get(name)) for name in names}
    return priors if all(priors.values()) else None


def is_plain(prior: Prior) -> bool:
    """Whether it is all ours, with no function of a user's."""
    return _plain_or_none(prior) is not None


def _plain_or_none(prior: Prior) -> PyTree:
    try:
        return _plain(prior)
    except TypeError:
        return None


def _classes(kind: type[Prior] = Prior) -> dict[str, type]:
    found: dict[str, type] = {kind.__name__: kind} if kind.__module__.startswith(_OURS) else {}
    for each in kind.__subclasses__():
        found |= _classes(each)
    return found


def _plain(value: PyTree) -> PyTree:
    if isinstance(value, Prior) and type(value).__module__.startswith(_OURS):
        return {"class": type(value).__name__} | {k: _plain(x) for k, x in vars(value).items()}
    if type(value) is tuple:
        return tuple(map(_plain, value))
    if value is None or isinstance(value, int | float | str | np.ndarray | np.generic):
        return np.asarray(value) if isinstance(value, np.generic) else value
    raise TypeError(f"{type(value).__name__} is not plain.")


def _prior(value: PyTree) -> PyTree:
    if type(value) is tuple:
        return tuple(map(_prior, value))
    if not isinstance(value, dict):
        return value
    prior: Prior = object.__new__(_classes()[value["class"]])
    vars(prior).update({name: _prior(each) for name, each in value.items() if name != "class"})
    return prior
