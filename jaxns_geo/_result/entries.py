"""The samples, array by array and number by number, with their names and domains."""

import dataclasses
import difflib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._core.tree import Params, PyTree, by_dotted_name, map_named
from .._priors.base import Domain, domain_named, flat_domains
from .moments import POINT_AXES

Names = str | Sequence[str] | None
Labels = Mapping[str, str] | None

_MOST_LISTED = 40  # names in a message


class Entry(NamedTuple):
    """The samples of one number, angle, direction or rotation."""

    values: np.ndarray
    domain: Domain
    owners: tuple[str, ...]  # the names that choose it: those of what it is part of, then its own


def map_arrays(
    fn: Callable[[str, np.ndarray, Domain], PyTree], samples: Params, domains: dict[str, Domain]
) -> Params:
    """`fn(name, values, domain)` for each array of samples. A pytree's leaves are named by path."""
    return map_named(lambda name, x: fn(name, x, domain_named(domains, name)), samples)


def leaves(samples: Params, domains: dict[str, Domain]) -> Iterator[tuple[str, np.ndarray, Domain]]:
    """Each array of samples with its name and domain. A nested prior's are in the written order."""
    for top, tree in samples.items():
        arrays = by_dotted_name({top: tree})
        written = flat_domains({top: domains.get(top, Domain())})
        for name in dict.fromkeys([*filter(arrays.__contains__, written), *arrays]):
            yield name, arrays[name], domain_named(domains, name)


def shape_of(values: np.ndarray, domain: Domain) -> tuple[int, ...]:
    """Of the array of numbers, directions or rotations that one sample holds."""
    return values.shape[1 : values.ndim - POINT_AXES.get(domain.kind, 0)]


def entries(
    name: str, values: np.ndarray, domain: Domain
) -> Iterator[tuple[str, np.ndarray, Domain]]:
    """The samples of each single number, angle, direction or rotation in an array of them."""
    shape = shape_of(values, domain)
    for index in np.ndindex(shape):
        low, high = (
            b if b is None else np.broadcast_to(b, shape)[index].item()
            for b in (domain.low, domain.high)
        )
        label = f"{name}[{', '.join(map(str, index))}]" if index else name
        own = dataclasses.replace(domain, low=low, high=high)
        is_line = own.kind == "circle" and math.isinf(own.high)
        yield label, values[:, *index], Domain() if is_line else own


def real_parts(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    if values.dtype.kind == "c":
        return {f"{name}.real": values.real, f"{name}.imag": values.imag}
    return {name: values}


def varying(samples: Params, domains: dict[str, Domain]) -> dict[str, Entry]:
    """By name, every entry but the fixed ones and the masks."""
    return {
        label: Entry(values, domain, (top, leaf, label))
        for top, tree in samples.items()
        for leaf, array, whole in leaves({top: tree}, domains)
        if whole.kind not in ("fixed", "mask")
        for label, values, domain in entries(leaf, array, whole)
    }


def choose(found: dict[str, Entry], names: Names, what: str) -> list[str]:
    """The entries that `names` ask for, in that order; all of them by default."""
    if names is None:
        return list(found)
    chosen = []
    for name in [names] if isinstance(names, str) else names:
        matches = [k for k, x in found.items() if name in x.owners or k.startswith(f"{name}.")]
        if not matches:
            raise ValueError(f"There is no {what} named {name!r}. {suggestion(name, found)}")
        chosen += matches
    if not chosen:
        raise ValueError(f"names is empty. Choose from {list(found)[:_MOST_LISTED]}.")
    return list(dict.fromkeys(chosen))


def check_labels(labels: Labels, known: Collection[str]) -> None:
    if labels is None:
        return
    if not (isinstance(labels, Mapping) and all(isinstance(x, str) for x in labels.values())):
        raise TypeError(f"labels must be a dict from name to text, not {labels!r}.")
    for name in labels:
        if name not in known:
            raise ValueError(
                f"labels has {name!r}, which is no parameter. {suggestion(name, known)}"
            )


def label_of(owners: Sequence[str], labels: Labels, plain: Callable[[str], str]) -> str:
    """The user's label, or else the name made `plain`. That of an array serves its entries too."""
    name = owners[-1]
    for owner in reversed(owners):
        if labels and owner in labels:
            return labels[owner] + plain(name.removeprefix(owner))
    return plain(name)


def suggestion(name: object, known: Collection[str]) -> str:
    close = difflib.get_close_matches(str(name), list(known), 1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}There are {list(known)[:_MOST_LISTED]}."
