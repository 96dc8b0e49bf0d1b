"""Stored files, damaged at random. Each is read rightly, or gets a `ValueError` that names it."""

import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxns_geo as jg
from tests.support import run_peak

DATA = Path(__file__).parents[1] / "data"
MOST_BYTES = 2**27
JUNK = None, -1, 10**12, "text", [], {}, {"array": "array0", "repeat": 10**12}, {"list": []}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "run.npz"
    run_peak(num_live=30, refine=False, search=0, checkpoint=path)
    return path.read_bytes()


def flipped(content, generator):
    """In a header of the archive or of an array, or anywhere."""
    marks = [
        i for mark in (b"PK", b"NUMPY") for i in range(len(content)) if content.startswith(mark, i)
    ]
    while True:
        near = generator.choice(marks) + generator.integers(80)
        place = (near if generator.random() < 0.8 else generator.integers(len(content))) % len(
            content
        )
        damaged = bytearray(content)
        damaged[place] ^= 1 << generator.integers(8)
        yield bytes(damaged)


def edited(content, generator):
    """With one value of its document replaced or removed, in a sound archive."""
    arrays = dict(np.load(io.BytesIO(content)))
    while True:
        node = document = json.loads(arrays["document"].tobytes())
        key = "content"
        while isinstance(node[key], dict | list) and node[key] and generator.random() < 0.9:
            node = node[key]
            key = (
                list(node)[generator.integers(len(node))]
                if isinstance(node, dict)
                else generator.integers(len(node))
            )
        if (choice := generator.integers(len(JUNK) + 1)) < len(JUNK):
            node[key] = JUNK[choice]
        else:
            del node[key]
        text = np.frombuffer(json.dumps(document).encode(), np.uint8)
        np.savez(file := io.BytesIO(), **arrays | {"document": text})
        yield file.getvalue()


def figures(loaded):
    return [
        (each.log_z, each.log_z_err, each.ess)
        for each in (loaded if hasattr(loaded, "__len__") else [loaded])
    ]


def assert_right_or_refused(content, damage, count, path, must_be_right=True):
    path.write_bytes(content)
    truth, refused = figures(jg.load(path)), 0
    tracemalloc.start()
    try:
        for _, damaged in zip(
            range(count), damage(content, np.random.default_rng(0)), strict=False
        ):
            path.write_bytes(damaged)
            try:
                found = figures(jg.load(path))
            except ValueError as error:
                assert str(path) in str(error)
                refused += 1
            else:
                assert found == truth or not must_be_right
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
    assert refused > count / 4


@pytest.mark.parametrize("damage", [flipped, edited])
@pytest.mark.parametrize("count", [100, pytest.param(2000, marks=pytest.mark.long)])
def test_a_run(whole, damage, count, tmp_path):
    assert_right_or_refused(whole, damage, count, tmp_path / "run.npz")


@pytest.mark.long
@pytest.mark.parametrize("damage", [flipped, edited])
@pytest.mark.parametrize("name", ["result-v1", "warm-v2"])
def test_earlier_formats(name, damage, tmp_path):
    """Their documents have no checksum, so an edit that leaves one whole can't be told."""
    content = (DATA / f"{name}.npz").read_bytes()
    assert_right_or_refused(content, damage, 300, tmp_path / "run.npz", damage is flipped)


def test_a_file_keeps_its_place_and_its_mode(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result, path, link = jg.load(DATA / "warm-v3.npz"), tmp_path / "run.npz", tmp_path / "link.npz"
    result.save("~/run.npz")
    result.write_chains("~/chains/run")
    assert zipfile.is_zipfile(path) and (tmp_path / "chains" / "run.txt").is_file()
    path.chmod(0o600)
    link.symlink_to(path)
    (other := jg.load(DATA / "result-v1.npz")).save(link)
    assert link.is_symlink() and jg.load("~/run.npz").log_z == other.log_z
    assert path.stat().st_mode & 0o777 == 0o600
