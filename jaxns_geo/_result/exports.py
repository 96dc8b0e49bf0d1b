"""Results as the objects and files of neighbouring packages."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._extras import require
from .._record import Record, resample
from .._status import SamplingWarning
from .._version import __version__
from .columns import Column, arrays, columns, latex, safe_names
from .figures import Figures
from .run import Run
from .storage import PathLike

Export: TypeAlias = Any  # an object of an optional package

# anesthetic drops rows at or below -1e30, and with them the invalid share of the prior.
_LOWEST = -1e29
_MOST_ROWS = 30_000_000  # a few gigabytes, as text or as a table
_ANESTHETIC_COLUMNS = ("logL", "logL_birth", "nlive", "insertion", "weights", "chain")
_NOTHING = r"(?!)"


def to_anesthetic(result: Figures) -> Export:
    anesthetic = require("anesthetic", "anesthetic")
    if result._run.reweighting:
        raise ValueError(
            "anesthetic weighs points by their births and deaths, which a reweighted result "
            "doesn't have. Use GetDist or ArviZ for it."
        )
    record, found = result._run.record, columns(result)
    _warn_of_found_modes(result)
    names = safe_names((column.name for column in found), _NOTHING, _ANESTHETIC_COLUMNS)
    table = np.repeat(_dead_birth(result._run, found), _repeats(record), axis=0)
    return anesthetic.NestedSamples(
        data=table[:, :-2],
        columns=names,
        logL=table[:, -2],
        logL_birth=table[:, -1],
        labels={name: f"${latex(c.name)}$" for name, c in zip(names, found, strict=True)},
    )


def to_getdist(result: Figures) -> Export:
    getdist = require("getdist", "getdist")
    found = columns(result)
    names, table = _chain_names(found), _weighted(result._run, found)
    return getdist.MCSamples(
        samples=table[:, 2:],
        weights=table[:, 0],
        loglikes=table[:, 1],
        names=[name + "*" * column.is_derived for name, column in zip(names, found, strict=True)],
        labels=[latex(column.name) for column in found],
        ranges=dict(zip(names, map(_range, found), strict=True)),
        sampler="nested",
        ignore_rows=0,
    )


def to_arviz(result: Figures) -> Export:
    arviz = require("arviz", "arviz")
    if arviz.__version__.startswith("0."):
        raise ImportError(
            f"This needs ArviZ 1.0 or later, not {arviz.__version__}. The extra "
            "`jaxns-geo[arviz]` brings it on Python 3.12 or later."
        )
    posterior, found = result._run.posterior, list(arrays(result))
    # ArviZ reads the order of draws as a chain's, so the order of death would look like a trend.
    rows = np.random.default_rng(0).permutation(resample(posterior.weights, round(posterior.ess)))
    axes = [f"{array.name}_dim_{i}" for array in found for i in range(array.values.ndim - 1)]
    names = safe_names((array.name for array in found), "/", ["chain", "draw", *axes])
    draws = {name: array.values[None, rows] for name, array in zip(names, found, strict=True)}
    draws = {k: x.astype(int) if x.dtype == bool else x for k, x in draws.items()}
    statistics = {"total_log_likelihood": result.log_likelihood[None, rows]}
    tree = arviz.from_dict(
        {"posterior": draws, "sample_stats": statistics}, sample_dims=["chain", "draw"]
    )
    tree["posterior"].attrs.update(
        inference_library="jaxns_geo",
        inference_library_version=__version__,
        log_z=result.log_z,
        log_z_err=result.log_z_err,
    )
    for name, array in zip(names, found, strict=True):
        tree["posterior"][name].attrs["long_name"] = array.name
    return tree


def write_chains(result: Figures, root: PathLike) -> None:
    root = os.fspath(root)
    if not os.path.basename(root):
        raise ValueError(f"root must end in the start of a file name, such as {root + 'run'!r}.")
    record, found = result._run.record, columns(result)
    named = list(zip(_chain_names(found), found, strict=True))
    Path(root).parent.mkdir(parents=True, exist_ok=True)

    def write(suffix: str, lines: Iterable[str]) -> None:
        with open(root + suffix, "w", encoding="utf-8", newline="\n") as file:
            file.writelines(lines)

    write(".paramnames", (f"{name}{'*' * c.is_derived}\t{latex(c.name)}\n" for name, c in named))
    write(".ranges", (f"{name} {' '.join(_range(c))}\n" for name, c in named))
    write(".properties.ini", ["sampler = nested\n", "burn_removed = T\n"])
    write(".txt", map(_line, _weighted(result._run, found)))
    if result._run.reweighting:
        return
    _warn_of_found_modes(result)
    rows = zip(_dead_birth(result._run, found), _repeats(record), strict=True)
    write("_dead-birth.txt", (_line(row) * int(count) for row, count in rows))


def _line(row: np.ndarray) -> str:
    """Every digit is kept, or false ties would appear."""
    return " ".join(map(repr, row.tolist())) + "\n"


def _chain_names(found: list[Column]) -> list[str]:
    names = (column.name.replace(", ", ",") for column in found)
    return safe_names(names, r"[\s*?]", _ANESTHETIC_COLUMNS)


def _range(column: Column) -> list[str]:
    ends = (column.domain.low, column.domain.high)
    words = ["N" if end is None or np.isinf(end) else repr(float(end)) for end in ends]
    return words + ["periodic"] * (column.domain.kind == "circle")


def _weighted(run: Run, found: list[Column]) -> np.ndarray:
    """GetDist's table: the weight, -ln(likelihood times prior density) and the parameters."""
    posterior, points = run.posterior, run.posterior.points
    log_jacobian = 0 if run.log_jacobian is None else run.log_jacobian[posterior.rows]
    weights = posterior.weights / posterior.weights.max()
    depth = log_jacobian - points.log_prior - points.log_likelihood
    table = np.column_stack([weights, depth, *(column.values for column in found)])
    return table[weights > 0]


def _dead_birth(run: Run, found: list[Column]) -> np.ndarray:
    """anesthetic's table. Contours too low for it are raised, in their order, with their ties."""
    contours = np.column_stack([run.record.log_likelihood, run.record.log_birth])
    too_low = np.isfinite(contours) & (contours <= _LOWEST)
    levels, rank = np.unique(contours[too_low], return_inverse=True)
    contours[too_low] = _LOWEST * (2 - rank / max(len(levels), 1))
    return np.column_stack([*(c.values[run.posterior.is_dead] for c in found), contours])


def _warn_of_found_modes(result: Figures) -> None:
    if missed := result.diagnostics["search"]["found"]:
        warnings.warn(
            f"anesthetic weighs points by their births and deaths, so it lacks the {missed} "
            "mode(s) that only the search found. Use GetDist or ArviZ for this run.",
            SamplingWarning,
            stacklevel=4,
        )


def _repeats(record: Record) -> np.ndarray:
    """anesthetic counts rows, so a row that stands for many tied draws is given that often."""
    if record.count.sum() > _MOST_ROWS:
        raise ValueError(
            f"anesthetic would need {record.count.sum():,} rows, one for each draw that fell on "
            "the likelihood's floor. Narrow the prior, or use GetDist or ArviZ."
        )
    return record.count
