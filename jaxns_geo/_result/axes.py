"""Which arrays of the samples follow a set of like components, and along which axis."""

import numpy as np

from .._core.record import Record
from .._core.tree import by_dotted_name
from .._nested.budget import Tally
from .._nested.setup import Setup
from ..spaces._sets import Set


def following_axes(setup: Setup, of: Set, record: Record, tally: Tally | None) -> dict[str, int]:
    """Those that turn as the components do, derived ones too, with the axis in one sample.

    An external likelihood's by-products take two calls, and are left out if there is no `tally`.
    """
    x = record.position[-1:].T
    x = np.where(of.is_count_row, of.num_slots + 0.5, x).astype(x.dtype)
    order = np.roll(np.arange(of.num_slots), 1)
    both = np.hstack([x, of.permuted(x, order[:, None])])
    if tally and setup.target.has_by_products:
        tally.calls += int(setup.target.evaluate(both, np.ones(2, bool))[1].total)
    found = {}
    for name, values in by_dotted_name(setup.samples_at(both.T.copy())[0]).items():
        before, after = values[0], values[1]
        for axis in np.flatnonzero(np.equal(before.shape, of.num_slots))[::-1].tolist():
            if np.allclose(before.take(order, axis), after, rtol=1e-4, atol=0):
                found[name] = axis
    return {name: axis for name, axis in found.items() if name not in setup.prior.fixed}
