"""What the plots are given: results to overlay, the parameters chosen, and their true values."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._api.result import Result
from .._core.tree import PyTree, in_plain_containers
from .._priors.base import Domain
from .._priors.structure import as_pytree
from .._result import angles, entries, moments
from .._result.entries import Entry, Labels, Names, real_parts, varying
from .._result.modes import Mode

Fit = Result | Mode
Results = Fit | Sequence[Fit] | Mapping[str, Fit]

_NEGLIGIBLE = 1e-9  # of the greatest weight


class Layer(NamedTuple):
    """One result's part of a plot."""

    label: str
    weights: np.ndarray
    entries: dict[str, Entry]


def labelled(results: Results) -> dict[str, Fit]:
    """The results or modes under their legend entries. A lone one has the label ""."""
    if isinstance(results, Fit):
        return {"": results}
    if isinstance(results, list | tuple):
        kinds = ["mode" if isinstance(each, Mode) else "run" for each in results]
        results = {f"{k} {kinds[: i + 1].count(k)}": results[i] for i, k in enumerate(kinds)}
    if not (isinstance(results, Mapping) and all(isinstance(r, Fit) for r in results.values())):
        raise TypeError("results must be a result or a mode, or a list or dict of those.")
    if not results:
        raise ValueError("results is empty: there is nothing to plot.")
    return {str(label): result for label, result in results.items()}


def layers_of(results: Results) -> list[Layer]:
    layers: list[Layer] = []
    for label, result in labelled(results).items():
        weights = np.exp(result.log_weights)
        rows = weights > _NEGLIGIBLE * weights.max()
        found = {
            k: e._replace(values=e.values[rows]) for k, e in result._weighted.varying().items()
        }
        layer = Layer(label, weights[rows] / weights[rows].sum(), found)
        layers.append(layer._replace(entries=_faced(found, [*layers, layer])))
    return layers


def true_entries(
    truths: Mapping[str, PyTree] | None, results: Results, layers: list[Layer]
) -> dict[str, Entry]:
    """`truths`, which is shaped like the likelihood's `params`, as a sample of one."""
    if not isinstance(truths, Mapping | None):
        raise TypeError(f"truths must be a dict from name to value, not {truths!r}.")
    found: dict[str, Entry] = {}
    for name, truth in (truths or {}).items():
        owner = next((r for r in labelled(results).values() if name in r.samples), None)
        if owner is None:
            raise ValueError(f"truths has {name!r}, which is not a parameter of the results.")
        shaped = _shaped_like(owner.samples[name], truth, name)
        found |= varying({name: shaped}, owner._weighted.domains)
    return _faced(found, layers)


def _faced(found: dict[str, Entry], layers: list[Layer]) -> dict[str, Entry]:
    """Axes and symmetric rotations all take the copy that is nearest to the first layer's mean."""

    def faced(name: str, entry: Entry) -> Entry:
        if entry.domain.kind not in moments.POINT_AXES:
            return entry
        first = next(layer for layer in layers if _is_like(layer.entries.get(name), entry))
        centre = moments.mean(first.entries[name].values, first.weights, entry.domain)
        return entry._replace(values=moments.facing(entry.values, centre, entry.domain))

    return {name: faced(name, entry) for name, entry in found.items()}


def _is_like(other: Entry | None, entry: Entry) -> bool:
    return other is not None and other.values.shape[1:] == entry.values.shape[1:]


def _shaped_like(samples: PyTree, truth: PyTree, name: str) -> PyTree:
    def shaped(values: np.ndarray, value: PyTree) -> np.ndarray:
        if np.shape(value) != values.shape[1:]:
            raise ValueError(
                f"truths[{name!r}] must have the shape {values.shape[1:]}, not {np.shape(value)}."
            )
        return np.asarray(value, np.result_type(values, np.float64))[None]

    return jax.tree.map(shaped, *map(in_plain_containers, (samples, as_pytree(truth))))


def as_numbers(found: dict[str, Entry]) -> dict[str, Entry]:
    """The entries as single real numbers. Directions and rotations become angles."""
    numbers: dict[str, Entry] = {}
    for name, (values, domain, owners) in found.items():
        if domain.kind in moments.POINT_AXES:
            convert = angles.of_rotations if domain.kind == "rotation" else angles.of_directions
            parts = {f"{name} {k}": part for k, part in convert(values.astype(float)).items()}
        else:
            is_whole = values.dtype.kind in "biu" and domain.kind != "integer"
            domain = Domain("integer") if is_whole else domain
            parts = {k: (x.astype(float), domain) for k, x in real_parts(name, values).items()}
        numbers |= {key: Entry(*part, (*owners, key)) for key, part in parts.items()}
    return numbers


def as_directions(found: dict[str, Entry]) -> dict[str, Entry]:
    """Those that lie in three dimensions. A rotation gives its columns: the axes of the body."""
    directions = {}
    for name, entry in found.items():
        if entry.domain.kind == "rotation":
            for letter, column in zip("xyz", np.moveaxis(entry.values, -1, 0), strict=True):
                key = f"{name} {letter}"
                directions[key] = Entry(column, Domain("sphere"), (*entry.owners, key))
        elif entry.domain.kind in moments.POINT_AXES and entry.values.shape[1] == 3:
            directions[name] = entry
    return directions


def pooled(layers: Iterable[Layer]) -> dict[str, Entry]:
    """An entry for each name that any layer has, in the order first met."""
    found: dict[str, Entry] = {}
    for layer in layers:
        found |= {name: entry for name, entry in layer.entries.items() if name not in found}
    return found


def choose(found: dict[str, Entry], names: Names, what: str) -> list[str]:
    if not found:
        raise ValueError(f"The results have no {what} to plot.")
    return entries.choose(found, names, what)


def check_labels(labels: Labels, results: Results, layers: list[Layer]) -> None:
    """One dict may serve every plot, so it may name anything that any of them would show."""
    firsts = {name: x._replace(values=x.values[:1]) for name, x in pooled(layers).items()}
    parts = as_numbers(firsts) | as_directions(firsts)
    known = [name for result in labelled(results).values() for name in result.samples]
    known += [owner for entry in parts.values() for owner in entry.owners]
    entries.check_labels(labels, dict.fromkeys(known))


def checked_levels(levels: PyTree) -> list[float]:
    """The credible levels, widest first."""
    shares = np.ravel(levels)
    if not (shares.size and shares.dtype.kind == "f" and np.all((shares > 0) & (shares < 1))):
        raise ValueError(f"levels must lie between 0 and 1, such as (0.5, 0.9), not {levels!r}.")
    return sorted(set(shares.tolist()), reverse=True)
