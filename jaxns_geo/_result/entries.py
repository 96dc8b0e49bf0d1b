"""The samples, array by array and number by number, with their names and domains."""

import math
from collections.abc import Iterator

import numpy as np

from .._core.tree import Params, map_named
from .._priors.base import Domain


def leaves(samples: Params, domains: dict[str, Domain]) -> Iterator[tuple[str, np.ndarray, Domain]]:
    """Each array of samples with its name and domain. A pytree's leaves are named by path."""
    for name, tree in samples.items():
        domain, found = domains.get(name, Domain()), list[tuple]()
        map_named(lambda *each, found=found: found.append(each), {name: tree})
        yield from ((dotted, values, domain.at(path)) for dotted, path, values in found)


def entries(
    name: str, values: np.ndarray, domain: Domain
) -> Iterator[tuple[str, np.ndarray, Domain]]:
    """The samples of each single number, angle, direction or rotation in an array of them."""
    shape = values.shape[1 : values.ndim - {"sphere": 1, "rotation": 2}.get(domain.kind, 0)]
    for index in np.ndindex(shape):
        ends = (
            b if b is None else np.broadcast_to(b, shape)[index].item()
            for b in (domain.low, domain.high)
        )
        label = f"{name}[{', '.join(map(str, index))}]" if index else name
        own = Domain(domain.kind, *ends)
        is_line = own.kind == "circle" and math.isinf(own.high)
        yield label, values[:, *index], Domain() if is_line else own
