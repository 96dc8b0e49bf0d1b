"""A batch as a table, with a row for each data set."""

from collections.abc import Iterable, Iterator

import numpy as np

from .._core.extras import require
from .._priors.base import Domain
from .._result import moments
from .._result.entries import entries, leaves, real_parts
from .._result.figures import Figures
from .._result.text import in_spreadsheet
from .exports import Export

_FIGURES = "log_z", "log_z_err", "converged", "information", "ess", "num_calls"


def to_dataframe(results: Iterable[Figures]) -> Export:
    pandas = require("pandas", "pandas")
    rows = [_row(result) for result in results]
    table = pandas.DataFrame(rows, columns=None if rows else [*_FIGURES, "warnings"])
    return table.rename(columns=in_spreadsheet).rename_axis("data_set")


def _row(result: Figures) -> dict[str, object]:
    """A data set with no evidence has no moments, so its cells for those are NaN."""
    row = {name: getattr(result, name) for name in _FIGURES}
    row["warnings"] = in_spreadsheet(" ".join(result.warnings))
    return row | dict(_moments(result) if len(result.log_weights) else ())


def _moments(result: Figures) -> Iterator[tuple[str, float]]:
    weights = np.exp(result.log_weights)
    for name, values, domain in leaves(result.samples, result._run.all_domains):
        if domain.kind == "fixed":
            continue
        for suffix, statistic in (("mean", moments.mean), ("std", moments.spread)):
            array = np.asarray(statistic(values, weights, domain))[None]
            for label, entry, _ in entries(f"{name}_{suffix}", array, Domain()):
                yield from ((part, float(x[0])) for part, x in real_parts(label, entry).items())
