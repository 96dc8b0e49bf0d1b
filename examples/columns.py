"""Reading a table of data, with a check of what was read."""

import contextlib
import csv
from pathlib import Path

import numpy as np


def read_columns(path, **kinds):
    """The named columns of a CSV file, as arrays.

    Each kind is `float`, `str`, or a tuple of the words that the column may hold.
    """
    lines = Path(path).read_text("utf-8-sig").splitlines()
    reader = csv.DictReader(lines, skipinitialspace=True, restval="")
    reader.fieldnames = [name.strip().lower() for name in reader.fieldnames or ()]
    if missing := [name for name in kinds if name not in reader.fieldnames]:
        raise ValueError(
            f"{path} must begin with a header that names its columns, with commas between them. "
            f"It lacks {missing}: its first line is {''.join(lines[:1])!r}."
        )
    columns = {name: [] for name in kinds}
    for row in reader:
        place = f"{path}, line {reader.line_num}"
        if None in row:
            raise ValueError(f"{place} has more cells than the header has.")
        if not "".join(row.values()).strip():  # spreadsheets leave empty rows
            continue
        for name, kind in kinds.items():
            columns[name].append(_cell(row[name].strip().lower(), kind, f"{place}: {name}"))
    if not all(columns.values()):
        raise ValueError(f"{path} has a header, but no data.")
    return [np.array(column) for column in columns.values()]


def _cell(text, kind, place):
    if kind is float:
        with contextlib.suppress(ValueError):
            if np.isfinite(float(text)):
                return float(text)
    elif text and (kind is str or text in kind):
        return text
    wanted = {float: "a finite number", str: "a word"}.get(kind, f"one of {kind}")
    raise ValueError(f"{place} must be {wanted}, not {text!r}.")
