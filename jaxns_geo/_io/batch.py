"""The runs of a batch, each packed into one array, and their file. See docs/surveys.md.

A run is some thirty arrays and hundreds of small values. As objects, or as members of a zip, those
would take more room and time than a thinned run's samples do.
"""

import dataclasses
import json
import math
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from .._core.tree import Params, Settings, in_plain_containers
from .._result import diagnostics
from .._result.run import Run
from . import storage

KIND = "batch of runs"
_MOST_TEXT = 2**28  # bytes of one run's JSON, once inflated
_COLUMNS = {"log_z": float, "log_z_err": float, "converged": bool, "num_calls": int}


class Fit(NamedTuple):
    """What is kept of one data set."""

    log_z: float
    log_z_err: float
    converged: bool
    num_calls: int
    warning: str  # its first, or nothing
    packed: np.ndarray | None  # its run, unless it has no evidence

    @classmethod
    def failure(cls, reason: str, num_calls: int) -> "Fit":
        return cls(math.nan, math.nan, False, num_calls, reason, None)

    @classmethod
    def of(cls, run: Run) -> "Fit":
        doubts = diagnostics.doubts(run, diagnostics.measure(run))
        leaves = {name: jax.tree.leaves(value) for name, value in run.samples.items()}
        log_z, log_z_err = run.estimate
        return cls(
            log_z=log_z,
            log_z_err=log_z_err,
            converged=not any(doubt.is_grave for doubt in doubts),
            num_calls=run.num_calls,
            warning=doubts[0].message if doubts else "",
            packed=_packed(storage.run_to_tree(dataclasses.replace(run, samples=leaves))),
        )

    def run(self, form: "Form | None") -> Run:
        """Without a `form`, it has no samples."""
        assert self.packed is not None
        tree = _unpacked(self.packed)
        return storage.run_from_tree(tree | {"samples": form.of(tree["samples"]) if form else {}})


class Form(NamedTuple):
    """How the samples of all the runs are nested. It keeps users' pytrees, which JSON can't."""

    places: Params  # like the samples, with each array's place among those of its name
    blank: dict[str, list[np.ndarray]]  # those arrays, with no rows

    @classmethod
    def like(cls, samples: Params) -> "Form":
        flat: Settings = {name: jax.tree.flatten(value) for name, value in samples.items()}
        return cls(
            places={k: tree.unflatten(range(len(leaves))) for k, (leaves, tree) in flat.items()},
            blank={k: [x[:0].copy() for x in leaves] for k, (leaves, _) in flat.items()},
        )

    def of(self, leaves: dict[str, list[np.ndarray]]) -> Params:
        return {k: jax.tree.map(leaves[k].__getitem__, each) for k, each in self.places.items()}


def _packed(tree: Settings) -> np.ndarray:
    """Its JSON, deflated, and then the bytes of its arrays."""
    arrays: dict[str, np.ndarray] = {}
    content = storage._encode(tree, arrays)
    listed = {name: (array.dtype.name, array.shape) for name, array in arrays.items()}
    text = zlib.compress(json.dumps({"content": content, "arrays": listed}).encode())
    return np.frombuffer(b"".join([text, *(x.tobytes() for x in arrays.values())]), np.uint8)


def _unpacked(packed: np.ndarray) -> Settings:
    inflater = zlib.decompressobj()
    document = json.loads(inflater.decompress(packed.data, _MOST_TEXT))
    arrays, start = {}, 0
    for name, (dtype, shape) in document["arrays"].items():
        flat = np.frombuffer(inflater.unused_data, dtype, math.prod(shape), start)
        arrays[name] = flat.reshape(shape).copy()
        start += flat.nbytes
    return storage._decode(document["content"], arrays.__getitem__)


def write(
    path: storage.PathLike, fits: Mapping[int, Fit], count: int, form: Form, resume: Settings
) -> None:
    """Those that are finished, of `count`. `resume` is what makes the file a checkpoint."""
    columns: Settings = {"index": np.array(list(fits), int)}
    for name in Fit._fields:
        values = [getattr(fit, name) for fit in fits.values()]
        columns[name] = np.array(values, _COLUMNS[name]) if name in _COLUMNS else values
    content = {"count": count, "form": in_plain_containers(form), "fits": columns, "runs": {}}
    storage.write_tree(path, KIND, content | resume)


def fits_in(content: Settings) -> dict[int, Fit]:
    """By index. The runs of an early checkpoint have no samples."""
    if "fits" not in content:
        runs = {i: Fit.of(storage.run_from_tree(tree)) for i, tree in content["runs"].items()}
        return runs | {i: Fit.failure(*each) for i, each in content["failures"].items()}
    stored = content["fits"]
    columns = (stored[k].tolist() if k in _COLUMNS else stored[k] for k in Fit._fields)
    return dict(zip(stored["index"].tolist(), map(Fit, *columns), strict=True))


def save(path: storage.PathLike, fits: list[Fit], form: Form) -> None:
    """It replaces only an earlier saved batch."""
    path = Path(path).expanduser()
    if path.is_file() and path.stat().st_size:
        try:
            is_checkpoint = "problem" in storage.read_tree(path, KIND)
        except ValueError as error:
            raise storage.left_alone(path, error) from None
        if is_checkpoint:
            raise storage.left_alone(path, "It is a checkpoint of sample_many.")
    write(path, dict(enumerate(fits)), len(fits), form, {})


def read(path: storage.PathLike) -> tuple[list[Fit], Form]:
    """A saved batch, or a checkpoint as the batch so far."""
    content = storage.read_tree(storage.file_at(path), KIND)
    if "fits" not in content:
        raise storage.Unreadable(
            f"{path} is an early checkpoint of sample_many, which kept no samples. Call "
            "sample_many again with it as `checkpoint`, and `save` what that returns."
        )
    unfinished = Fit.failure("It is unfinished. Call sample_many with the same `checkpoint`.", 0)
    fits = fits_in(content)
    return [fits.get(i, unfinished) for i in range(content["count"])], Form(**content["form"])
