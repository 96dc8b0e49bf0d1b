"""The ways to draw new points above a contour. Pass one as `kernel=` to change its settings."""

from ._differential import Differential
from ._ellipsoids import Ellipsoids
from ._flow import Flow
from ._friends import Friends
from ._galilean import Galilean
from ._geometric import Geometric
from ._learned import Auto, Mixture
from ._slice import Slice

__all__ = [
    "Auto",
    "Differential",
    "Ellipsoids",
    "Flow",
    "Friends",
    "Galilean",
    "Geometric",
    "Mixture",
    "Slice",
]
