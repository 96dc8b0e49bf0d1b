"""The command `jaxns-geo`. Results go to standard output, and all else to standard error."""

import argparse
import contextlib
import hashlib
import io
import json
import math
import sys
import traceback
import urllib.parse
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from . import _model_file, kernels
from ._api.compare import compare
from ._api.load import load_result as load
from ._api.result import Result
from ._api.sample import sample
from ._core.status import SamplingWarning
from ._core.tree import PyTree, Settings
from ._io.storage import FILE_NAME
from ._model.model import Model
from ._model_file import UsageError
from ._nested.setup import prepare
from ._result.text import printable
from ._run.diffusive import METHODS
from ._version import __version__
from .plot._files import _write_all

Outcome = Result | dict[str, Result]

_PREFIX = "model-"  # of the file of each of several models
_LONGEST_NAME = 235  # leaves room in a file's 255 bytes for what is added to it
_LATEST = ".jaxns-geo.json"  # names the models of the last command, among any of earlier ones


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 converged, 1 not converged or failed, 2 wrong usage."""
    flags = vars(_parser().parse_args(argv))
    command, path, as_json = flags.pop("command"), flags.pop("path"), flags.pop("json")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a narrow code page loses no result
    try:
        with contextlib.redirect_stdout(sys.stderr):  # a model's own prints stay out of the result
            outcome = command(path, **flags)
        print(json.dumps(_plain(outcome), indent=2) if as_json else _text(outcome))
    except KeyboardInterrupt:
        print("jaxns-geo: interrupted.", file=sys.stderr)
        return 1
    except Exception as error:
        return _complain(error, path)
    results = outcome.values() if isinstance(outcome, dict) else [outcome]
    return 0 if all(result.converged for result in results) else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxns-geo",
        description="Nested sampling in JAX.",
        epilog="Exit status: 0 converged, 1 not converged or failed, 2 wrong usage.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True)
    run = commands.add_parser("run", help="sample the model or models of a Python file")
    run.set_defaults(command=_run)
    add = run.add_argument
    add(
        "path",
        metavar="MODEL.py",
        type=Path,
        help="a model of ours, dynesty's, NumPyro's or PyMC's",
    )
    add("--out", metavar="DIR", type=Path, help="save there as the run goes, and resume from there")
    add("--seed", dest="key", metavar="N", type=int, help="the same seed gives the same run")
    add("--num-live", metavar="N", type=int, help="the number of live points")
    add("--kernel", choices=list(kernels._NAMED))
    add("--method", choices=METHODS)
    add("--search", metavar="N", type=int, help="starts in the search for missed modes; 0 for none")
    add("--num-steps", metavar="N", type=int, help="the chain length; by default it adapts")
    add(
        "--tolerance", metavar="X", type=_positive, help="the share of the evidence left to stop at"
    )
    add("--target-error", metavar="X", type=_positive, help="work until ln Z is this precise")
    add("--target-ess", metavar="N", type=_positive, help="work until there are this many samples")
    add("--max-calls", metavar="N", type=_positive, help="a budget of likelihood calls")
    add("--max-time", metavar="SECONDS", type=_positive, help="a budget of time")
    add("--batch-size", metavar="N", type=int, help="the most points in one likelihood call")
    add(
        "--refine", action=argparse.BooleanOptionalAction, help="importance sampling; on by default"
    )
    add("--progress", action=argparse.BooleanOptionalAction, help="on by default in a terminal")
    add("--float32", action="store_true", help="run in float32")
    show = commands.add_parser("show", help="print a saved run, or a folder of them")
    show.set_defaults(command=_show)
    show.add_argument("path", metavar="RUN", type=Path, help="a saved file, or the folder of --out")
    show.add_argument("--plot", metavar="DIR", type=Path, help="write the plots that apply there")
    for command in (run, show):
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _run(path: Path, out: Path | None, float32: bool, **flags: PyTree) -> Outcome:
    jax.config.update("jax_enable_x64", not float32)
    _keep_compiled_programs()
    out = out and out.expanduser().absolute()  # the file may change the working folder
    with _model_file.read(path) as (models, options):
        options = {"key": 0} | options | {k: v for k, v in flags.items() if v is not None}
        return _sampled(models, options | ({"dtype": np.float32} if float32 else {}), out)


def _sampled(models: Model | dict[str, Model], options: Settings, out: Path | None) -> Outcome:
    for model in models.values() if isinstance(models, dict) else [models]:
        _check(model, options)
    if out:
        out.mkdir(parents=True, exist_ok=True)
        (out / _LATEST).write_text(json.dumps(list(models) if isinstance(models, dict) else []))

    def one(model: Model, file_name: str) -> Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SamplingWarning)  # the result shows them
            return sample(**model._asdict(), checkpoint=out and out / file_name, **options)

    if isinstance(models, dict):
        return {name: one(model, f"{_file_stem(name)}.npz") for name, model in models.items()}
    return one(models, FILE_NAME)


def _check(model: Model, options: Settings) -> None:
    """Refuse a wrong option, or a fault in the last model, before the first model has run."""
    shaping = ("key", "num_live", "kernel", "num_steps", "tolerance", "batch_size")
    chosen = {name: options[name] for name in shaping if name in options}
    try:
        prepare(model, **chosen, may_anneal=True)
    except ValueError as error:
        if str(error).startswith(shaping):
            raise UsageError(error) from None
        raise


def _keep_compiled_programs() -> None:
    if not jax.config.values["jax_compilation_cache_dir"]:
        import platformdirs

        with contextlib.suppress(OSError):  # with no home to write in, go without
            folder = platformdirs.user_cache_dir("jaxns-geo", ensure_exists=True)
            jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.__version_info__ < (0, 12) and jax.config.values["jax_logging_level"] in (
        None,
        "NOTSET",
    ):
        # Its XLA logs pages of false errors about CPU features for each program that it reloads.
        jax.config.update("jax_logging_level", "CRITICAL")


def _file_stem(name: str) -> str:
    quoted = urllib.parse.quote(name, safe="")
    if len(quoted) > _LONGEST_NAME:
        quoted = f"{quoted[: _LONGEST_NAME // 2]}-{hashlib.sha256(quoted.encode()).hexdigest()}"
    return _PREFIX + quoted


def _show(path: Path, plot: Path | None) -> Outcome:
    stems = (file.stem.removeprefix(_PREFIX) for file in path.glob(f"{_PREFIX}*.npz"))
    names = list(map(urllib.parse.unquote, stems))
    if (path / _LATEST).is_file():
        names = json.loads((path / _LATEST).read_text())
    files = {name: path / f"{_file_stem(name)}.npz" for name in sorted(names, key=_file_stem)}
    files = {name: file for name, file in files.items() if file.is_file()}
    if not (files or path.is_file() or (path / FILE_NAME).is_file()):
        raise UsageError(f"There is no saved run at {path}.")
    results = {name: load(file) for name, file in files.items()}
    outcome = results or load(path)
    if plot:
        places = {plot / _file_stem(name): result for name, result in results.items()}
        if isinstance(outcome, Result):
            places = {plot: outcome}
        for folder, result in places.items():
            for written in _write_all(result, folder):
                print(f"wrote {printable(str(written))}")
    return outcome


def _text(outcome: Outcome) -> str:
    if isinstance(outcome, Result):
        return outcome.summary()
    parts = [f"== {printable(name)}\n{result}" for name, result in outcome.items()]
    return "\n\n".join([*parts, f"== comparison\n{compare(outcome)}"])


def _plain(value: PyTree) -> PyTree:
    """As strict JSON, in which a number that isn't finite is null."""
    if isinstance(value, Result):
        names = (
            *("log_z", "log_z_err", "converged", "log_z_nested", "log_z_nested_err"),
            *("information", "ess", "num_calls", "warnings", "diagnostics"),
        )
        figures = {name: getattr(value, name) for name in names}
        modes = [
            {name: getattr(mode, name) for name in ("log_z", "log_z_err", "weight", "mean")}
            for mode in value.modes
        ]
        figures |= {
            "mean": value.mean(),
            "median": value.quantile(0.5),
            "interval": value.interval(),
        }
        return _plain(figures | {"modes": modes})
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, complex):
        return _plain({"real": value.real, "imag": value.imag})
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _complain(error: Exception, path: Path) -> int:
    if isinstance(error, UsageError):
        print(f"jaxns-geo: {printable(str(error))}", file=sys.stderr)
        return 2
    lines = _model_file.users_lines(error, path)
    if lines or isinstance(error, SyntaxError):
        notes = getattr(error, "__notes__", [])
        notes[:] = [note for note in notes if "JAX has removed" not in note]
        sys.stderr.writelines([*lines, *traceback.format_exception_only(error)])
    elif isinstance(
        error, ValueError | TypeError | OSError | RuntimeError | MemoryError | ImportError
    ):
        print(f"jaxns-geo: {error}", file=sys.stderr)
    else:
        traceback.print_exception(error)
    return 1
