"""The ways to draw new points above a contour. Pass one as `kernel=` to change its settings.

A new one subclasses `Kernel`, and gives its steps as a `Move`.
"""

from .._model.target import Move, Points, Proposal
from ._base import Kernel, Report, Survivors
from ._differential import Differential
from ._ellipsoids import Ellipsoids
from ._fitted import Auto, Mixture
from ._flow import Flow
from ._friends import Friends
from ._geometric import Geometric
from ._hamiltonian import Hamiltonian
from ._slice import Slice

_CHAINS = Auto, Differential, Flow, Geometric, Hamiltonian, Mixture, Slice
_NAMED: dict[str, type[Kernel]] = {
    kind.__name__.lower(): kind for kind in (*_CHAINS, Ellipsoids, Friends)
}

__all__ = [
    "Auto",
    "Differential",
    "Ellipsoids",
    "Flow",
    "Friends",
    "Geometric",
    "Hamiltonian",
    "Kernel",
    "Mixture",
    "Move",
    "Points",
    "Proposal",
    "Report",
    "Slice",
    "Survivors",
]
