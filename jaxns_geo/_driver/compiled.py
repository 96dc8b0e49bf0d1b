"""How the driver compiles its programs."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import jax

# The widest vectors that the CPU has: XLA's default is half as fast.
_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
if jax.__version_info__ < (0, 11):
    # The older code generator, while it lasts, compiles in 60% of the time and runs as fast.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


class compiled:
    """`jax.jit`, with options that suit the sampler, and a way to start early."""

    def __init__(self, fn: Callable[..., Any], *static: str) -> None:

        self.jitted = jax.jit(fn, static_argnames=static, compiler_options=_OPTIONS)
        self._compiling: list[threading.Thread] = []

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with contextlib.suppress(IndexError):
            while True:
                self._compiling.pop().join()
        return self.jitted(*args, **kwargs)

    def ahead(self, *args: Any) -> Any:
        """Start compiling for arguments like these on another core. Returns the output's shapes."""
        lowered = self.jitted.lower(*args)

        def compile_() -> None:
            with contextlib.suppress(Exception):  # the call itself will raise it
                lowered.compile()

        thread = threading.Thread(target=compile_)
        thread.start()
        self._compiling.append(thread)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type),
            self.jitted.eval_shape(*args),
        )
