"""Going on with smaller batches when the device runs out of memory."""

from collections.abc import Callable
from dataclasses import replace

import jax

from .._core.tree import T
from .failure import failure_of_callback
from .setup import Setup

OUT_OF_MEMORY = (
    "The device ran out of memory, so the run went on with smaller batches of calls. That does "
    "the result no harm. A lower `batch_size` would save the time that it took."
)


def within_memory(
    work: Callable[[Setup], T], setup: Setup, widest: Callable[[Setup], int] = Setup.widest_call
) -> tuple[T, tuple[str, ...]]:
    """`work(setup)`, tried again with half the batch until it fits, and any warning of that.

    `work` should keep what it has done, and `widest` gives the points of its widest call.
    """
    notes: tuple[str, ...] = ()
    while True:
        try:
            return work(setup), notes
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
            if "callback" in str(error).lower() and not setup.target.is_external:
                raise failure_of_callback(setup, error) from error
            if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                raise
            batch_size = min(widest(setup), setup.plan.batch_size or widest(setup)) // 2
            if not batch_size:
                raise MemoryError(
                    "The run ran out of memory, even with a `batch_size` of one point. Lower "
                    "`num_live`, make the likelihood's arrays smaller, or free the device. "
                    f"JAX says: {str(error).splitlines()[0]}"
                ) from error
        setup = setup.with_plan(replace(setup.plan, batch_size=batch_size))
        notes = (OUT_OF_MEMORY,)
