"""Every plot that applies to a result, as files."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .._api.result import Result
from .._result.columns import safe_names
from . import _inputs, _style
from ._corner import corner
from ._run import run
from ._sphere import maps, sphere
from ._torus import angles, torus
from ._types import Figure

_MOST_MAPS = 12
_DPI = 150
_SIGNATURE = {"Software": "jaxns-geo"}


def _write_all(result: Result, folder: str | os.PathLike[str]) -> list[Path]:
    """Write PNG files into `folder`, which is made if need be, and return their paths."""
    pyplot, layers = _style.matplotlib("pyplot"), _inputs.layers_of(result)
    plots: dict[str, Callable[[], Figure]] = {"run": partial(run, result)}
    if layers[0].entries:
        plots["corner"] = partial(corner, result)
    if len(angles(layers)) > 1:
        plots["torus"] = partial(torus, result)
    names = maps(_inputs.as_directions(layers[0].entries))[:_MOST_MAPS]
    # Lower case, because some file systems can't tell cases apart.
    stems = safe_names((f"sphere_{name[:60].lower()}" for name in names), r"[^a-z0-9_-]+")
    plots |= {stem: partial(sphere, result, name) for stem, name in zip(stems, names, strict=True)}
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [Path(folder) / f"{stem}.png" for stem in plots]
    for path in filter(Path.exists, paths):
        if not _is_ours(path):
            raise FileExistsError(
                f"{path} isn't one of our plots. Choose another folder, or move it."
            )
    for path, plot in zip(paths, plots.values(), strict=True):
        with pyplot.ioff():
            fig = plot()
        try:
            fig.savefig(path, dpi=_DPI, metadata=_SIGNATURE)
        finally:
            pyplot.close(fig)
    return paths


def _is_ours(path: Path) -> bool:
    from PIL import Image, UnidentifiedImageError  # it comes with Matplotlib

    try:
        with Image.open(path) as image:
            return image.info.items() >= _SIGNATURE.items()
    except UnidentifiedImageError:
        return False
