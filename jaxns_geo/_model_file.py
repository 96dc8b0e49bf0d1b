"""Reading the Python file in which a user defines a model."""

import contextlib
import importlib.util
import inspect
import os
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from pathlib import Path

from ._api.sample import sample
from ._core.tree import Settings
from ._interop.numpyro import from_numpyro
from ._interop.pymc import from_pymc, is_pymc
from ._model.cube import from_unit_cube
from ._model.model import Model

_DERIVED = "derived", "derived_spaces"


class UsageError(Exception):
    """The command or the model file asks for something that can't be done."""


@contextlib.contextmanager
def read(path: Path) -> Iterator[tuple[Model | dict[str, Model], Settings]]:
    """The file's model, or its `models`, and its `options` for `sample`.

    Meanwhile the file stands where a script would, but its `__main__` block isn't run.
    """
    if not path.is_file():
        raise UsageError(f"{path} is not a file. Give the path of a Python file with a model.")
    try:
        source = importlib.util.decode_source(path.read_bytes())
    except (SyntaxError, UnicodeError):
        raise UsageError(f"{path} is not UTF-8 text. Save it as UTF-8, as Python asks.") from None
    # A spawned worker runs the main module's file again under this name, to find its functions.
    module = types.ModuleType("__mp_main__")
    module.__file__ = str(path.resolve())
    sys.path.insert(0, str(path.resolve().parent))
    argv, main, folder = sys.argv, sys.modules["__main__"], os.getcwd()
    sys.argv = [module.__file__]
    sys.modules["__main__"] = sys.modules["__mp_main__"] = module
    try:
        exec(compile(source, module.__file__, "exec"), vars(module))
        names = {k: x for k, x in vars(module).items() if not isinstance(x, types.ModuleType)}
        yield _models(path, names), _options(path, names.get("options", {}))
    except SystemExit as stop:
        raise UsageError(
            f"{path} called sys.exit({stop.code!r}), so there is no result. Put what is only for "
            'the script under `if __name__ == "__main__":`.'
        ) from None
    finally:
        sys.argv = argv
        sys.modules["__main__"] = sys.modules["__mp_main__"] = main
        os.chdir(folder)


def _models(path: Path, names: Settings) -> Model | dict[str, Model]:
    if "models" in names:
        models = names["models"]
        is_table = (
            isinstance(models, Mapping) and models and all(isinstance(k, str) for k in models)
        )
        if not (is_table and all(isinstance(model, Model) for model in models.values())):
            raise UsageError(f"`models` in {path} must be a dict from name to jg.Model(...).")
        return dict(models)
    if "prior" not in names and "prior_transform" in names:
        return _from_unit_cube(path, names)
    if "prior" not in names and is_pymc(names.get("model")):
        return Model(*from_pymc(names["model"]), (), *map(names.get, _DERIVED))
    if "prior" not in names and callable(model := names.get("model")):
        log_likelihood, prior = from_numpyro(
            model, *names.get("args", ()), **names.get("kwargs", {})
        )
        return Model(log_likelihood, prior, (), *map(names.get, _DERIVED))
    if missing := [f"`{name}`" for name in ("prior", "log_likelihood") if name not in names]:
        raise UsageError(
            f"{path} must define {' and '.join(missing)}; or `prior_transform`, `log_likelihood` "
            "and `ndim`; or a NumPyro or PyMC `model`; or `models`."
        )
    return Model(**{field: names[field] for field in Model._fields if field in names})


def _from_unit_cube(path: Path, names: Settings) -> Model:
    found = [names[k] for k in ("log_likelihood", "loglikelihood", "loglike") if k in names]
    if not found or not {"ndim", "names"} & set(names):
        raise UsageError(f"{path} has `prior_transform`, so it needs `log_likelihood` and `ndim`.")
    ndim = names["ndim"] if "ndim" in names else len(names["names"])
    options = {k: names[k] for k in ("names", "periodic", "vectorized", "executor") if k in names}
    pair = from_unit_cube(found[0], names["prior_transform"], ndim, **options)
    return Model(*pair, names.get("args", ()), *map(names.get, _DERIVED))


def _options(path: Path, options: object) -> Settings:
    allowed = set(inspect.signature(sample).parameters) - {*Model._fields, "checkpoint"}
    if not (isinstance(options, Mapping) and set(options) <= allowed):
        raise UsageError(f"`options` in {path} must be a dict of any of {sorted(allowed)}.")
    return dict(options)


def users_lines(error: BaseException, path: Path) -> list[str]:
    """The lines of the user's own code that led to `error`, ready to print."""
    folder = path.resolve().parent

    def is_theirs(filename: str) -> bool:
        file = Path(filename)
        installed = {"site-packages", "dist-packages", "jaxns_geo"} & set(
            file.parts[len(folder.parts) :]
        )
        return file.is_relative_to(folder) and not installed

    for cause in (error, error.__cause__):
        frames = traceback.extract_tb(cause.__traceback__) if cause else []
        if theirs := [
            frame for frame in frames if is_theirs(frame.filename) and frame.filename != sys.argv[0]
        ]:
            return traceback.format_list(theirs)
    return []
