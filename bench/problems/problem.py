"""The record that describes a test problem."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with a known evidence.

    Attributes:
        log_z: The true ln Z, never from nested sampling; NaN where none is known.
        log_z_err: The uncertainty of that truth.
        dim: The number of degrees of freedom.
        options: Further arguments that `sample` needs for this problem.
        mode_log_z: The true local evidences by falling size, or None where the modes are unclear.
        local_log_z: The true local evidence of the mode that has a given mean, where that is known.
        highest: The greatest ln L, where that is certified.
    """

    name: str
    log_likelihood: Callable[..., Any]
    prior: dict[str, Any]
    log_z: float
    args: tuple[Any, ...] = ()
    log_z_err: float = 0.0
    dim: int = field(kw_only=True)
    options: dict[str, Any] = field(default_factory=dict, kw_only=True)
    mode_log_z: tuple[float, ...] | None = field(default=None, kw_only=True)
    local_log_z: Callable[[dict], float] | None = field(default=None, kw_only=True)
    highest: float | None = field(default=None, kw_only=True)


def key_of(name: str, seed: int) -> int:
    """Problems get different keys, or their errors would be correlated."""
    return (zlib.crc32(name.encode()) + seed) % 2**32


def with_modes(name, log_likelihood, prior, mode_log_z, *, dim, **fields) -> Problem:
    """A problem whose evidence is the sum of the local evidences `mode_log_z`."""
    modes = tuple(sorted(map(float, mode_log_z), reverse=True))
    log_z = float(np.logaddexp.reduce(modes))
    return Problem(name, log_likelihood, prior, log_z, dim=dim, mode_log_z=modes, **fields)


def unimodal(name, log_likelihood, prior, log_z, *, dim, **fields) -> Problem:
    """A problem whose one mode holds all the evidence."""
    return with_modes(name, log_likelihood, prior, [log_z], dim=dim, **fields)
