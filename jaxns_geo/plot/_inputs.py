"""What the plots are given: results to overlay, the parameters chosen, and their true values."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._api.result import Result
from .._core.tree import Params, PyTree
from .._priors.base import Domain
from .._result import entries as parts_of
from .._result.columns import real_parts

Results = Result | Sequence[Result] | Mapping[str, Result]
Names = str | Sequence[str] | None

_NEGLIGIBLE = 1e-9  # of the greatest weight


class Entry(NamedTuple):
    """The samples of one number, angle, direction or rotation."""

    values: np.ndarray
    domain: Domain
    owners: tuple[str, ...]  # the names that choose it: its own, and those of what it is part of


class Layer(NamedTuple):
    """One result's part of a plot."""

    label: str
    weights: np.ndarray
    entries: dict[str, Entry]


def labelled(results: Results) -> dict[str, Result]:
    """The results under their legend entries. A lone result has the label ""."""
    if isinstance(results, Result):
        return {"": results}
    if isinstance(results, list | tuple):
        results = {f"run {i + 1}": result for i, result in enumerate(results)}
    if not (isinstance(results, Mapping) and all(isinstance(r, Result) for r in results.values())):
        raise TypeError("results must be a result, or a list or dict of results.")
    if not results:
        raise ValueError("results is empty: there is nothing to plot.")
    return {str(label): result for label, result in results.items()}


def layers_of(results: Results) -> list[Layer]:
    layers = []
    for label, result in labelled(results).items():
        weights = np.exp(result.log_weights)
        rows = weights > _NEGLIGIBLE * weights.max()
        entries = _entries(result.samples, result._run.domains, rows)
        layers.append(Layer(label, weights[rows] / weights[rows].sum(), entries))
    return layers


def true_entries(truths: Mapping[str, PyTree] | None, results: Results) -> dict[str, Entry]:
    """`truths`, which is shaped like the likelihood's `params`, as a sample of one."""
    if not isinstance(truths, Mapping | None):
        raise TypeError(f"truths must be a dict from name to value, not {truths!r}.")
    found: dict[str, Entry] = {}
    for name, truth in (truths or {}).items():
        owner = next((r for r in labelled(results).values() if name in r.samples), None)
        if owner is None:
            raise ValueError(f"truths has {name!r}, which is not a parameter of the results.")
        shaped = _shaped_like(owner.samples[name], truth, name)
        found |= _entries({name: shaped}, owner._run.domains, slice(None))
    return found


def _shaped_like(samples: PyTree, truth: PyTree, name: str) -> PyTree:
    def shaped(values: np.ndarray, value: PyTree) -> np.ndarray:
        if np.shape(value) != values.shape[1:]:
            raise ValueError(
                f"truths[{name!r}] must have the shape {values.shape[1:]}, not {np.shape(value)}."
            )
        return np.asarray(value, np.result_type(values, np.float64))[None]

    return jax.tree.map(shaped, samples, truth)


def _entries(
    samples: Params, domains: dict[str, Domain], rows: np.ndarray | slice
) -> dict[str, Entry]:
    return {
        label: Entry(values[rows], domain, (top, leaf, label))
        for top, tree in samples.items()
        for leaf, array, whole in parts_of.leaves({top: tree}, domains)
        if whole.kind not in ("fixed", "mask")
        for label, values, domain in parts_of.entries(leaf, array, whole)
    }


def as_numbers(entries: dict[str, Entry]) -> dict[str, Entry]:
    """The entries as single real numbers. Directions and rotations become angles."""
    numbers: dict[str, Entry] = {}
    for name, (values, domain, owners) in entries.items():
        if domain.kind in ("sphere", "rotation"):
            angles = _direction_angles if domain.kind == "sphere" else _rotation_angles
            parts = {f"{name} {k}": part for k, part in angles(values.astype(np.float64)).items()}
        else:
            is_whole = values.dtype.kind in "biu" and domain.kind != "integer"
            domain = Domain("integer") if is_whole else domain
            parts = {key: (part, domain) for key, part in real_parts(name, values).items()}
        numbers |= {key: Entry(*part, (*owners, key)) for key, part in parts.items()}
    return numbers


def _direction_angles(vectors: np.ndarray) -> dict[str, tuple[np.ndarray, Domain]]:
    azimuth = np.arctan2(vectors[:, 1], vectors[:, 0]) % math.tau
    angles = {"azimuth": (azimuth, Domain("circle", 0.0, math.tau))}
    for axis in range(2, vectors.shape[1]):
        polar = np.arctan2(np.linalg.norm(vectors[:, :axis], axis=1), vectors[:, axis])
        name = "polar" if vectors.shape[1] == 3 else f"polar {axis - 1}"
        angles[name] = polar, Domain("line", 0.0, math.pi)
    return angles


def _rotation_angles(matrices: np.ndarray) -> dict[str, tuple[np.ndarray, Domain]]:
    """The angles of Rz(yaw) Ry(pitch) Rx(roll), which are regular near the identity."""
    turn, half = Domain("circle", -math.pi, math.pi), Domain("line", -math.pi / 2, math.pi / 2)
    return {
        "yaw": (np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0]), turn),
        "pitch": (-np.arcsin(np.clip(matrices[:, 2, 0], -1, 1)), half),
        "roll": (np.arctan2(matrices[:, 2, 1], matrices[:, 2, 2]), turn),
    }


def numeric_layers(results: Results) -> list[Layer]:
    return [layer._replace(entries=as_numbers(layer.entries)) for layer in layers_of(results)]


def pooled(layers: Iterable[Layer]) -> dict[str, Entry]:
    """An entry for each name that any layer has, in the order first met."""
    found: dict[str, Entry] = {}
    for layer in layers:
        found |= {name: entry for name, entry in layer.entries.items() if name not in found}
    return found


def choose(entries: dict[str, Entry], names: Names, what: str) -> list[str]:
    """The entries that `names` ask for, in that order; all of them by default."""
    if not entries:
        raise ValueError(f"The results have no {what} to plot.")
    if names is None:
        return list(entries)
    chosen = []
    for name in [names] if isinstance(names, str) else names:
        if not (matches := [key for key, entry in entries.items() if name in entry.owners]):
            raise ValueError(f"There is no {what} named {name!r}. There are {list(entries)}.")
        chosen += matches
    if not chosen:
        raise ValueError(f"names is empty. Choose from {list(entries)}.")
    return list(dict.fromkeys(chosen))


def checked_levels(levels: PyTree) -> list[float]:
    """The credible levels, widest first."""
    shares = np.ravel(levels)
    if not (shares.size and shares.dtype.kind == "f" and np.all((shares > 0) & (shares < 1))):
        raise ValueError(f"levels must lie between 0 and 1, such as (0.5, 0.9), not {levels!r}.")
    return sorted(set(shares.tolist()), reverse=True)
