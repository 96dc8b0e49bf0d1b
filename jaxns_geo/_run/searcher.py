"""A run's search: the model that it climbs, and how many calls it may have."""

import copy
from functools import partial

from .._core.random import fold
from .._core.record import Record
from .._core.tree import PyTree
from .._discover import effort
from .._discover.census import Census
from .._discover.choices import Known
from .._discover.surface import Surface, usable_gradient_width
from .._model.changed import unchanged
from .._nested.meter import Meter
from .._nested.setup import Setup
from .._sets.quotient import Quotient
from .._sets.relocation import Relocation
from . import streams, symmetry
from .request import Request

# While it keeps finding modes, it may take this many operations and calls, or twice the descents'.
# After a light descent, it may take as many as the full one that it has saved.
_MOST_OPERATIONS, _MOST_CALLS = 2**34, 2**24
_ROUNDS_WORTH = 4  # and always so many times its first round


class Searcher:
    """It is made before the descent, so that its gradient compiles meanwhile."""

    def __init__(self, setup: Setup, request: Request, is_needed: bool = False) -> None:
        self._request = request
        is_asked = request.search != 0 or request.faint_modes
        self._is_on = is_asked and setup.prior.has_free_parameters
        self._calls = self._first_calls = 0
        self._has_new_record = False
        self.quotient = Quotient.of(setup.prior, setup.target)
        if self._is_on or is_needed:
            # A change of model keeps L π, but the starts and the best fit are the user's own.
            plain = setup.with_prior(unchanged(setup.prior)).target
            self._target = self.quotient.unwalled if plain.sets else plain
            self._gradient_width = usable_gradient_width(self._target, setup.plan.gradient_width)

    def surface(self, record: Record, meter: Meter) -> Surface:
        best: PyTree = record.position[record.weights.argmax(), :, None]
        return Surface(self._target, best, meter, self._gradient_width)

    def census(self, record: Record, meter: Meter, quotient: Quotient) -> Census | None:
        """`record` has entered the `quotient`."""
        self._meter, self._descended = meter, meter.tally.calls
        if not self._is_on:
            return None
        self._target = quotient.unwalled if quotient.sets else self._target
        usual = effort.default_starts(meter.setup, meter.tally.calls)
        # Relocations of like components get the other half of the effort.
        starts = self._request.search or (usual // 2 if quotient.labellings else usual)
        key = fold(meter.setup.key, streams.SEARCH)
        surface = self.surface(record, meter)
        relocation = Relocation(quotient, partial(symmetry.orderings, self._target, meter))
        return Census(surface, key, starts, self._request.faint_modes, relocation)

    def goes_on(self, census: Census) -> bool:
        work = self._target._workload
        free = 0 if work.is_serial else min(_MOST_OPERATIONS // work.cost, _MOST_CALLS)
        setup = self._meter.setup
        descents = max(2, setup.full_live // setup.num_live)
        most = max(free, descents * self._descended, _ROUNDS_WORTH * self._first_calls)
        # The next round takes about as many as all so far.
        return self._has_new_record or (census.is_due and 2 * self._calls <= most)

    def explore(self, census: Census, known: Known) -> None:
        before = self._meter.tally.calls
        # A round that a budget stops leaves the census as it was.
        trial = copy.copy(census)
        trial.explore(known)
        vars(census).update(vars(trial))
        self._calls += self._meter.tally.calls - before
        self._first_calls = self._first_calls or self._calls
        self._has_new_record = False

    def start_again(self) -> None:
        """After a larger descent, whose dead points are new starts."""
        self._descended = self._meter.tally.calls - self._calls
        self._has_new_record = True
