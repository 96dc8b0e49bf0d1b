"""How the driver compiles its programs."""

from collections.abc import Callable
from typing import Any

import jax


def compiled(fn: Callable[..., Any], *static: str) -> Any:
    """`jax.jit`, with the widest vectors that the CPU has: XLA's default is half as fast."""
    options = {"xla_cpu_prefer_vector_width": 512}
    return jax.jit(fn, static_argnames=static, compiler_options=options)
