"""Reading the Python file in which a user defines a model."""

import importlib.util
import inspect
import sys
import traceback
import types
from collections.abc import Mapping
from pathlib import Path

from ._api.sample import sample
from ._core.tree import Settings
from ._interop.numpyro import from_numpyro
from ._model.cube import from_unit_cube
from ._model.model import Model

_DERIVED = "derived", "derived_spaces"


class UsageError(Exception):
    """The command or the model file asks for something that can't be done."""


def read(path: Path) -> tuple[Model | dict[str, Model], Settings]:
    """The file's model, or its `models`, and its `options` for `sample`."""
    if not path.is_file():
        raise UsageError(f"{path} is not a file. Give the path of a Python file with a model.")
    try:
        source = importlib.util.decode_source(path.read_bytes())
    except (SyntaxError, UnicodeError):
        raise UsageError(f"{path} is not UTF-8 text. Save it as UTF-8, as Python asks.") from None
    module = types.ModuleType("jaxns_geo_model")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module  # so that dataclasses and worker processes can find it
    sys.path.insert(0, str(path.resolve().parent))
    names = vars(module)
    exec(compile(source, module.__file__, "exec"), names)
    return _models(path, names), _options(path, names.get("options", {}))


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
    if "prior" not in names and callable(model := names.get("model")):
        log_likelihood, prior = from_numpyro(
            model, *names.get("args", ()), **names.get("kwargs", {})
        )
        return Model(log_likelihood, prior, (), *map(names.get, _DERIVED))
    if missing := [f"`{name}`" for name in ("prior", "log_likelihood") if name not in names]:
        raise UsageError(
            f"{path} must define {' and '.join(missing)}; or `prior_transform`, `log_likelihood` "
            "and `ndim`; or a NumPyro `model`; or `models`."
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
