"""How the driver compiles its programs."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import jax

from .._tree import float_type

_OPTIONS: dict[str, Any] = {
    # The widest vectors that the CPU has: XLA's default is half as fast.
    "xla_cpu_prefer_vector_width": 512,
    # Kernels run in turn, each on all cores. Handing small ones between threads costs more.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
if jax.__version_info__ < (0, 11):
    # The older code generator, while it lasts, saves seconds of compiling. On a cheap likelihood
    # it can double the tenths of a second that the run takes.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


_precisions_used: set[Any] = set()


def forget_other_precision() -> None:
    """Our warnings tell users to turn float64 on. JAX 0.12 then fails on any NumPy array that an
    earlier program closed over, since it keeps the array's float32 copy with that program.
    """
    if _precisions_used - {float_type()}:
        jax.clear_caches()
        _precisions_used.clear()
    _precisions_used.add(float_type())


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
