"""The ways to draw new points above a contour. Pass one as `kernel=` to change its settings."""

import importlib
from typing import Any

from ._differential import Differential
from ._learned import Auto, Mixture

__all__ = ["Auto", "Differential", "Mixture"]
__all__ += ["Ellipsoids", "Flow", "Friends", "Galilean", "Geometric", "Slice"]  # noqa: F822


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(importlib.import_module(f"._{name.lower()}", __name__), name)
    raise AttributeError(name)
