"""From the record's coordinates to the named samples that users see."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._target import Target
from .compiled import compiled
from .likelihood import Function, check_derived

_ROWS = 8192  # a fixed number, so that runs of any length share one program


def samples_of(target: Target, derived: Function | None, position: np.ndarray) -> dict[str, Any]:
    """Parameters, and derived ones, with one row for each row of `position`."""
    rows = _ROWS
    if derived:
        rows = min(rows, target.batch_size or rows, check_derived(target, derived))
    fixed = {name for name, domain in target.prior.domains().items() if domain.kind == "fixed"}
    batches = []
    for start in range(0, len(position), rows):
        batch = position[start : start + rows]
        if len(batch) < rows:
            batch = np.concatenate([batch, np.repeat(batch[-1:], rows - len(batch), axis=0)])
        batches.append(_values(target, derived, frozenset(fixed), batch))
    varying, constants = zip(*jax.device_get(batches), strict=True)
    samples = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(position)], *varying)
    for name, value in constants[0].items():
        samples[name] = np.broadcast_to(value, (len(position), *value.shape))
    return {name: samples[name] for name in {**target.prior.domains(), **samples}}


def _batch_values(target: Target, derived: Function | None, fixed: frozenset, x: Array) -> Any:
    def one(point: Array) -> tuple[dict[str, Any], dict[str, Any]]:
        values = dict(target.prior.recorded(point))
        constants = {name: values.pop(name) for name in fixed}
        if derived:
            values.update(derived.value(target.prior.params(point), *target.args.get()))
        return values, constants

    return jax.vmap(one, out_axes=(0, None))(x)


_values = compiled(_batch_values, "derived", "fixed")
