"""Tables as pandas's, whose CSV files are safe to open in a spreadsheet."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._core.extras import require
from .._priors.base import Domain
from .columns import safe_names
from .entries import entries, leaves, real_parts
from .figures import Figures
from .text import in_spreadsheet

Frame: TypeAlias = Any  # pandas is an extra


def dataframe(named: Iterable[tuple[str, np.ndarray]], own: Mapping[str, np.ndarray]) -> Frame:
    """Columns of numbers under users' names, and then our `own`, whose names are kept for them."""
    pandas, named = require("pandas", "pandas"), list(named)
    names = safe_names((in_spreadsheet(name) for name, _ in named), r"(?!)", own)
    return pandas.DataFrame(dict(zip(names, (x for _, x in named), strict=True)) | dict(own))


def of_samples(result: Figures) -> Frame:
    """A column for each real number that isn't fixed."""
    named = [
        pair
        for name, array, domain in leaves(result.samples, result._run.domains)
        if domain.kind != "fixed"
        for label, values, _ in entries(name, array, Domain())
        for pair in real_parts(label, values).items()
    ]
    weights = np.exp(result.log_weights)
    return dataframe(named, {"weight": weights, "log_likelihood": result.log_likelihood})
