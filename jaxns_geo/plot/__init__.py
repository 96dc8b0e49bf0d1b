"""Figures of results. Each function returns a Matplotlib figure, and needs the `plot` extra."""

from ._band import band
from ._corner import corner
from ._files import _write_all as _write_all
from ._run import run
from ._sphere import sphere
from ._torus import torus

__all__ = ["band", "corner", "run", "sphere", "torus"]
