"""The file of a run: a NumPy `.npz` with one JSON document and no pickle. See docs/format.md."""

import contextlib
import dataclasses
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from .._core.limits import MAX_FILE_BYTES
from .._core.record import Record
from .._core.status import Status
from .._core.tree import PyTree, Settings, in_plain_containers
from .._discover.best_fits import Search
from .._evidence.measurement import Measurement
from .._model.identity import Problem
from .._modes.neighbours import Cells, Metric
from .._priors.base import Domain, Nested, Symmetric
from .._result.branches import Branch
from .._result.run import Run
from .._result.samples import PeakLabels, Reweighting
from .._version import __version__
from ..spaces import Product
from ..spaces._product import BUILT_IN
from ..spaces._sets import Set, Simplex
from . import migration

FORMAT, VERSION = "jaxns-geo", 3
FILE_NAME = "run.npz"  # within a folder
_SPACES = {kind.__name__: kind for kind in BUILT_IN}

PathLike = str | os.PathLike[str]


class TooLarge(ValueError):
    """For one file."""


class Unreadable(ValueError):
    """Its message names the file."""


class OtherKind(Unreadable):
    """Of content than was asked for."""


def write_tree(path: PathLike, kind: str, tree: PyTree) -> None:
    """Store nested dicts, lists, tuples, plain values and arrays. The old file survives failure."""
    path = Path(path).expanduser().resolve()  # a link stays a link
    arrays = Settings()
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__, "kind": kind}
    document["content"] = _encode(tree, arrays)
    document["checksum"] = _checksum(document["content"])
    if (size := sum(array.nbytes for array in arrays.values())) > MAX_FILE_BYTES:
        raise TooLarge(f"{path} would hold {size:,} bytes; the limit is {MAX_FILE_BYTES:,}.")
    arrays["document"] = np.frombuffer(json.dumps(document).encode(), np.uint8)
    # One fixed name, so that a killed writer leaves one spare file at most.
    draft = path.with_name(f".{path.name}.partial")
    try:
        with open(draft, "wb") as file:
            if path.exists():  # a private file stays so, from the first byte
                shutil.copymode(path, draft)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        advice = "Check that its folder exists, is writable and has room"
        raise OSError(error.errno, f"Can't write {path}: {error.strerror}. {advice}.") from error
    finally:
        if draft.exists():
            draft.unlink()


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Damage can make any step of decoding fail, in any way. Each such error names the file."""
    try:
        yield
    except (Unreadable, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise Unreadable(
            f"{path} is not a jaxns-geo file, or is cut short or corrupt ({error!r:.200}). Check "
            "the path, or restore it from a copy."
        ) from error


def read_tree(path: PathLike, kind: str) -> PyTree:
    path = Path(path).expanduser()
    if path.stat().st_size == 0:
        raise Unreadable(f"{path} is empty, so it holds no run. Remove it, or choose another path.")
    with reading(path), zipfile.ZipFile(path) as archive:
        return _read_archive(path, kind, archive)


def _checksum(content: PyTree) -> int:
    return zlib.crc32(json.dumps(content).encode())


def _read_archive(path: Path, kind: str, archive: zipfile.ZipFile) -> PyTree:
    if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
        raise Unreadable(f"{path} unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes.")
    if damaged := archive.testzip():  # first, since a damaged header may ask for any memory
        raise zipfile.BadZipFile(f"{damaged} fails its checksum")

    def array(name: str) -> np.ndarray:
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    has_document = "document.npy" in archive.namelist()
    document = json.loads(array("document").tobytes()) if has_document else {}
    if document.get("format") != FORMAT:
        raise Unreadable(f"{path} is not a jaxns-geo file.")
    if document["version"] > VERSION:
        raise Unreadable(
            f"{path} has a newer format (version {document['version']}) than this release reads "
            f"({VERSION}). Upgrade jaxns-geo."
        )
    if document["kind"] != kind:
        raise OtherKind(f"{path} holds a {document['kind']}, not a {kind}.")
    if document.get("checksum") not in (None, _checksum(document["content"])):
        raise Unreadable(f"{path} has been edited, so it is corrupt. Restore it from a copy.")
    content = _decode(document["content"], array)
    return migration.upgraded(document["version"], kind, content)


def _encode(node: PyTree, arrays: dict[str, np.ndarray]) -> PyTree:
    if node is None or isinstance(node, str | bool | int | float):
        return node
    if isinstance(node, np.generic):
        return node.item()
    if isinstance(node, np.ndarray | jax.Array):
        array, name = np.asarray(node), f"array{len(arrays)}"
        repeated = array.ndim and len(array) > 1 and array.strides[0] == 0
        arrays[name] = array[0] if repeated else array
        return {"array": name, "repeat": len(array)} if repeated else {"array": name}
    if isinstance(node, list | tuple):
        items = [_encode(item, arrays) for item in node]
        return {"list" if isinstance(node, list) else "tuple": items}
    if not isinstance(node, dict):  # a user's own pytree
        node = in_plain_containers(node)
    return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in node.items()]}


def _decode(node: PyTree, array: PyTree) -> PyTree:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        values = array(node["array"])
        return (
            np.broadcast_to(values, (node["repeat"], *values.shape)) if "repeat" in node else values
        )
    if "dict" in node:
        return {_decode(key, array): _decode(item, array) for key, item in node["dict"]}
    items = [_decode(item, array) for item in node["list" if "list" in node else "tuple"]]
    return items if "list" in node else tuple(items)


def _fields(instance: PyTree) -> Settings:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def run_to_tree(run: Run) -> Settings:
    return _fields(run) | {
        "record": run.record.columns(),
        "space": [(type(f).__name__, *dataclasses.astuple(f)) for f in run.space.factors],
        "ending": run.ending.name.lower(),
        "problem": _fields(run.problem),
        "samples": in_plain_containers(run.samples),
        "domains": _domains_to_tree(run.domains),
        "derived_domains": _domains_to_tree(run.derived_domains),
        "sets": [_set_to_tree(each) for each in run.sets],
        "measurement": run.measurement
        and _fields(run.measurement) | {"draws": run.draws.columns()},
        "search": run.search and _fields(run.search),
        "peaks": run.peaks and run.peaks._asdict(),
        "reweighting": run.reweighting and run.reweighting._asdict(),
        "branches": [_branch_to_tree(branch) for branch in run.branches],
    }


def _set_to_tree(of: Set) -> Settings:
    tree = _fields(of) | {"simplexes": [_fields(each) for each in of.simplexes]}
    del tree["space"]
    return tree


def _set_from_tree(space: Product, tree: Settings) -> Set:
    rebuilt: Settings = {"simplexes": tuple(Simplex(**each) for each in tree["simplexes"])}
    return Set(space, **tree | rebuilt)


def _domains_to_tree(domains: dict[str, Domain]) -> Settings:
    return {name: dataclasses.asdict(domain) for name, domain in domains.items()}


def _domains_from_tree(trees: Settings) -> dict[str, Domain]:
    def domain(tree: Settings) -> Domain:
        if "parts" in tree:
            return Nested(tree["kind"], parts=_domains_from_tree(tree["parts"]))
        return Symmetric(**tree) if "symmetry" in tree else Domain(**tree)

    return {name: domain(tree) for name, tree in trees.items()}


def _branch_to_tree(branch: Branch) -> Settings:
    cells = branch.cells._asdict() | {"metric": branch.cells.metric._asdict()}
    return _fields(branch) | {"run": run_to_tree(branch.run), "cells": cells}


def _branch_from_tree(tree: Settings) -> Branch:
    cells = Cells(**tree["cells"] | {"metric": Metric(**tree["cells"]["metric"])})
    rebuilt: Settings = {"run": run_from_tree(tree["run"]), "cells": cells}
    return Branch(**(tree | rebuilt))


def run_from_tree(tree: Settings) -> Run:
    search, peaks, measured = tree.get("search"), tree.get("peaks"), tree["measurement"]
    space = Product(tuple(_SPACES[kind](*sizes) for kind, *sizes in tree["space"]))
    rebuilt: Settings = {
        "record": Record(**tree["record"]),
        "space": space,
        "sets": tuple(_set_from_tree(space, each) for each in tree.get("sets", ())),
        "ending": Status[tree["ending"].upper()],
        "problem": Problem(**tree["problem"]),
        "domains": _domains_from_tree(tree["domains"]),
        "derived_domains": _domains_from_tree(tree.get("derived_domains", {})),
        "measurement": measured
        and Measurement(**measured | {"draws": Record(**measured["draws"])}),
        "search": search and Search(**search),
        "peaks": peaks and PeakLabels(**peaks),
        "reweighting": (new := tree.get("reweighting")) and Reweighting(**new),
        "branches": tuple(map(_branch_from_tree, tree.get("branches", ()))),
    }
    return Run(**(tree | rebuilt))


def write_run(path: PathLike, run: Run, resume: Settings | None = None) -> None:
    write_tree(path, "run", {"run": run_to_tree(run), "resume": resume})


def write_result(path: PathLike, run: Run) -> None:
    """It replaces only an earlier result. The run's own checkpoint keeps its state."""
    path = Path(path).expanduser()
    if not path.is_file() or not path.stat().st_size:
        return write_run(path, run)
    try:
        old, resume = read_run(path)
    except ValueError as error:
        raise left_alone(path, error) from None
    if resume is None:
        return write_run(path, run)
    if run.reweighting or not np.array_equal(old.record.position, run.record.position):
        raise FileExistsError(
            f"{path} is the checkpoint of another run, whose state would be lost. Choose another "
            "path, or remove it."
        )
    if not np.array_equal(old.position, run.position):  # its last save had failed
        write_run(path, run, resume | {"request": None})


def read_run(path: PathLike) -> tuple[Run, Settings | None]:
    """The run and, if the file is a checkpoint, what is needed to go on with it."""
    with reading(path):
        content = read_tree(file_at(path), "run")
        return run_from_tree(content["run"]), content["resume"]


def file_at(path: PathLike) -> Path:
    """The file itself, or the one in a checkpoint's folder."""
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def left_alone(path: Path, reason: object) -> FileExistsError:
    return FileExistsError(f"{path} is left as it is: choose another path. {reason}")
