"""Compiling all the programs of a run side by side, so that the first answer comes sooner."""

import jax
import numpy as np

from .._target import Target
from ..kernels._protocol import Kernel
from . import loop, refine
from .likelihood import once_per_shape
from .setup import Setup


def compile_ahead(setup: Setup, refining: bool) -> None:
    target = setup.target
    if target.prior.has_free_parameters and not (target.on_host or target.mesh):
        _compile(target, setup.kernel, setup.num_live, refining)


@once_per_shape
def _compile(target: Target, kernel: Kernel, num_live: int, refining: bool) -> None:
    setup = Setup(target, kernel, jax.ShapeDtypeStruct((2,), np.uint32), num_live, 0.0)
    loop.compile_ahead(setup)
    if refining:
        refine.compile_ahead(setup)
