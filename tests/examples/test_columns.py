"""The examples' reader gives the same data, or an error that names the cause."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from bench.problems.real import example

EXAMPLES = Path(__file__).parents[2] / "examples"
FLOWS = (EXAMPLES / "data" / "mcmurdo.csv").read_text()


def read(text, folder):
    (folder / "flows.csv").write_text(text, "utf-8")
    kinds = {"dec_deg": float, "polarity": ("normal", "reversed")}
    return example("columns").read_columns(folder / "flows.csv", **kinds)


@pytest.mark.parametrize(
    ("script", "data"),
    [("palaeomagnetism", "mcmurdo"), *((x, x) for x in ("turtles", "k2_24", "hd164922"))],
)
def test_an_example_refuses_a_file_with_no_header(script, data, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    (tmp_path / "data").mkdir()
    rows = (EXAMPLES / "data" / f"{data}.csv").read_text().partition("\n")[2]
    (tmp_path / "data" / f"{data}.csv").write_text(rows)
    with pytest.raises(ValueError, match="must begin with a header"):
        runpy.run_path(shutil.copy(EXAMPLES / f"{script}.py", tmp_path))


@pytest.mark.parametrize(
    "text",
    [
        FLOWS.replace(",", ", "),
        FLOWS.replace("normal", '"Normal"'),
        FLOWS.upper(),
        f"\ufeff{FLOWS}\n",
        f"{FLOWS}  \n,,,\n",
    ],
    ids=["spaces", "quotes", "capitals", "marks", "empty rows"],
)
def test_harmless_changes_give_the_same_data(text, tmp_path):
    np.testing.assert_equal(found := read(text, tmp_path), read(FLOWS, tmp_path))
    assert len(found[0]) == 121 and found[0][0] == 258.6


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (",", ";", "with commas"),
        ("site,", "McMurdo\nsite,", "first line is 'McMurdo'"),
        ("328.6", "", "line 3: dec_deg must be a finite number"),
        ("328.6", "328,6", "line 3 has more cells"),
        ("-80.0,normal", "-80.0,N", "line 3: polarity must be one of"),
        (FLOWS.partition("\n")[2], "", "no data"),
    ],
    ids=range(6),
)
def test_a_fault_is_named(old, new, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(FLOWS.replace(old, new), tmp_path)
