"""Results as the objects and files of neighbouring packages."""

import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._core.extras import require
from .._core.record import Record
from .._nested import errors
from .._result.columns import Column, columns, latex, safe_names
from .._result.figures import Figures
from .._result.run import Run
from .storage import PathLike

Export: TypeAlias = Any  # an object of an optional package

# anesthetic drops rows at or below -1e30, and with them the invalid share of the prior.
_LOWEST = -1e29
_MOST_ROWS = 30_000_000  # a few gigabytes, as text or as a table
_ANESTHETIC_COLUMNS = ("logL", "logL_birth", "nlive", "insertion", "weights", "chain")
_NOTHING = r"(?!)"
_AGREES = 3  # standard errors
_PROPERTIES = "sampler = nested\nburn_removed = T\n"  # by which we know our own export
_SUFFIXES = ".paramnames", ".ranges", ".txt", "_dead-birth.txt", ".py_mcsamples", ".properties.ini"
# Ours, GetDist's cache and numbered chains, and the files of PolyChord and MultiNest.
_READ_WITH_A_ROOT = (
    r"(\.(paramnames|ranges|py_mcsamples|properties\.ini)|([._]\d+|_?(dead|phys_live)-birth)?\.txt)"
)


def to_anesthetic(result: Figures) -> Export:
    anesthetic = require("anesthetic", "anesthetic")
    record, found = result._run.record, columns(result)
    names = safe_names((column.name for column in found), _NOTHING, _ANESTHETIC_COLUMNS)
    labels = {name: f"${latex(c.name)}$" for name, c in zip(names, found, strict=True)}
    if not _is_told_by_the_dead(result):
        weights = np.exp(result.log_weights)
        return anesthetic.Samples(
            data=np.column_stack([column.values for column in found])[weights > 0],
            columns=names,
            weights=weights[weights > 0],
            logL=result.log_likelihood[weights > 0],
            labels=labels,
        )
    table = np.repeat(_dead_birth(result._run, found), _repeats(record), axis=0)
    return anesthetic.NestedSamples(
        data=table[:, :-2],
        columns=names,
        logL=table[:, -2],
        logL_birth=table[:, -1],
        labels=labels,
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


def write_chains(result: Figures, root: PathLike) -> None:
    root = os.path.expanduser(root)
    if not os.path.basename(root):
        raise ValueError(f"root must end in the start of a file name, such as {root + 'run'!r}.")
    record, found = result._run.record, columns(result)
    named = list(zip(_chain_names(found), found, strict=True))
    has_dead = _is_told_by_the_dead(result)
    repeats = _repeats(record) if has_dead else ()
    _clear(root)

    def write(suffix: str, lines: Iterable[str]) -> None:
        with open(root + suffix, "w", encoding="utf-8", newline="\n") as file:
            file.writelines(lines)

    write(".properties.ini", [_PROPERTIES])
    write(".paramnames", (f"{name}{'*' * c.is_derived}\t{latex(c.name)}\n" for name, c in named))
    write(".ranges", (f"{name} {' '.join(_range(c))}\n" for name, c in named))
    write(".txt", map(_line, _weighted(result._run, found)))
    if has_dead:
        rows = zip(_dead_birth(result._run, found), repeats, strict=True)
        write("_dead-birth.txt", (_line(row) * int(count) for row, count in rows))


def _clear(root: str) -> None:
    """Remove an earlier export of ours. Refuse other files that readers would take with it."""
    folder, properties = Path(root).parent, Path(root + ".properties.ini")
    folder.mkdir(parents=True, exist_ok=True)
    is_ours = properties.is_file() and properties.read_bytes() == _PROPERTIES.encode()
    ours = [Path(root + suffix) for suffix in _SUFFIXES] * is_ours
    pattern = re.compile(re.escape(Path(root).name) + _READ_WITH_A_ROOT)
    for path in folder.iterdir():
        if pattern.fullmatch(path.name) and path.name not in (each.name for each in ours):
            raise FileExistsError(
                f"{path} isn't ours, and would be replaced or be read with our files. Choose "
                "another root, or move it."
            )
    for path in ours:
        path.unlink(missing_ok=True)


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


def _is_told_by_the_dead(result: Figures) -> bool:
    """Whether births and deaths alone, by which anesthetic weighs points, give what we found."""
    run = result._run
    has_found = result.diagnostics["search"]["found"]
    if run.reweighting or run.thinned or run.takes_gradients or has_found:
        return False
    error = math.hypot(errors.log_z_error(run.record), result.log_z_err)
    return abs(run.record.log_z - result.log_z) <= _AGREES * error


def _repeats(record: Record) -> np.ndarray:
    """anesthetic counts rows, so a row that stands for many tied draws is given that often."""
    if record.count.sum() > _MOST_ROWS:
        raise ValueError(
            f"anesthetic would need {record.count.sum():,} rows, one for each draw that fell on "
            "the likelihood's floor. Narrow the prior, or use GetDist or ArviZ."
        )
    return record.count
