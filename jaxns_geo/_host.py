"""The door from a compiled run to a likelihood outside JAX.

The program carries only a ticket. The function and its arguments stay on the host as they were
given, so nothing is rounded or copied, and another function or other data compile nothing.
"""

import itertools
import weakref
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from ._tree import Traced, cache_key, float_type


class HostLikelihood:
    """A likelihood that runs outside JAX. It is costly, and is called on active lanes only."""

    def batch(self, params: dict[str, Any], args: tuple[Any, ...], batch_size: int | None) -> Any:
        """ln L (points,) for NumPy parameters with a leading axis."""
        raise NotImplementedError


@dataclass
class _Booking:
    likelihood: HostLikelihood
    args: tuple[Any, ...]
    failure: BaseException | None = None


_BOOKINGS: dict[int, _Booking] = {}
_TICKETS = itertools.count()


class HostCall(Traced):
    """`args`, with the ticket of the likelihood that takes them. It is good while this lives."""

    def __init__(self, likelihood: HostLikelihood, args: Traced) -> None:
        super().__init__(args.get())
        # `derived` is still given traced arrays, but for those that JAX can't hold.
        foreign = [_is_foreign(array) for array in self.arrays]
        leaves = list(zip(foreign, self.arrays, self.constants, strict=True))
        self.arrays = [None if is_foreign else array for is_foreign, array, _ in leaves]
        self.constants = tuple(cache_key(a) if is_foreign else c for is_foreign, a, c in leaves)
        self.ticket = np.int32(number := next(_TICKETS))
        _BOOKINGS[number] = _Booking(likelihood, args.get())
        weakref.finalize(self, _BOOKINGS.pop, number)

    def evaluate(self, params: dict[str, Any], active: Array, batch_size: int | None) -> Array:
        """ln L (lanes,). An exception can't cross the program: it ends the run as +inf does."""
        names, dtype = list(params), float_type()

        def answer(ticket: Any, values: list[Any], active: Any) -> np.ndarray:
            booking, rows = _BOOKINGS.get(int(np.asarray(ticket))), np.flatnonzero(np.array(active))
            result = np.full(active.shape, np.inf, dtype)
            if booking and booking.failure is None and len(rows):
                chosen = jax.tree.map(lambda x: _widened(np.asarray(x)[rows]), values)
                try:
                    named = dict(zip(names, chosen, strict=True))
                    found = booking.likelihood.batch(named, booking.args, batch_size)
                    result[rows] = np.maximum(found, np.finfo(dtype).min)
                except BaseException as error:  # Ctrl-C too
                    booking.failure = error
            return result

        shape, values = jax.ShapeDtypeStruct(active.shape, dtype), list(params.values())
        return jax.pure_callback(
            answer, shape, self.ticket, values, active, vmap_method="sequential"
        )

    def raise_failure(self) -> None:
        """Raise what the likelihood raised, if anything."""
        booking = _BOOKINGS[int(np.asarray(self.ticket))]
        if booking.failure is not None:
            # Its traceback will hold the run, and so would keep the booking alive for ever.
            failure, booking.failure = booking.failure, None
            raise failure


def _is_foreign(array: Any) -> bool:
    """Masked arrays, big-endian data from FITS files, long doubles and the like."""
    if not isinstance(array, np.ndarray | np.generic):
        return False
    is_subclass = isinstance(array, np.ndarray) and type(array) is not np.ndarray
    return is_subclass or not array.dtype.isnative or array.dtype.char in "gG"


def _widened(values: np.ndarray) -> np.ndarray:
    """C and Fortran code expects doubles, whatever the precision of the run."""
    return values.astype(np.float64) if values.dtype.kind == "f" else values


def refuse_external(log_likelihood: Any, name: str) -> None:
    if isinstance(log_likelihood, HostLikelihood):
        raise TypeError(f"{name} needs a JAX likelihood. Run an external one with jg.sample.")
