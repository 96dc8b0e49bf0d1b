"""The ways to draw new points above a contour. Pass one as `kernel=` to change its settings."""

from ._differential import Differential
from ._learned import Auto, Mixture

__all__ = ["Auto", "Differential", "Mixture"]
