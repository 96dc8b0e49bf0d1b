"""How our programs are compiled, under which of JAX's settings, and for how long they are kept."""

import contextlib
import functools
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Generic, ParamSpec, TypeVar

import jax
import numpy as np

from .arrays import namespace
from .tree import PyTree, to_host

P = ParamSpec("P")
R = TypeVar("R")

_OPTIONS: dict[str, int | str] = {
    # The widest vectors that the CPU has: XLA's default is half as fast.
    "xla_cpu_prefer_vector_width": 512,
    # Kernels run in turn, each on all cores. Handing small ones between threads costs more.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_llvm_disable_expensive_passes": True,  # they gain nothing on short loops
}
# For a CPU. The lower level of optimisation compiles a fifth sooner, and its code is as fast.
_QUICK: dict[str, int | str] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):
    # XLA's older generator compiles twice as fast. Its code takes up to three times as long over a
    # likelihood's data, as in a Kepler fit or a logistic regression.
    _QUICK = {"xla_cpu_use_fusion_emitters": False}

_MOST_VARIANTS = 24  # of one function. A model has up to four, of a few megabytes each.
_variants: Counter[PyTree] = Counter()  # by jitted function


def bounded_jit(fn: Callable[P, R], static: tuple[str, ...] = (), **options: PyTree) -> PyTree:
    """`jax.jit`, whose programs `release_programs` drops once there are many."""

    @functools.wraps(fn)
    def counted(*args: P.args, **kwargs: P.kwargs) -> R:
        _variants[jitted] += 1
        with jax.numpy_dtype_promotion("standard"):  # it may be traced under a user's `jit`
            return fn(*args, **kwargs)

    jitted = jax.jit(counted, static_argnames=static, **options)
    return jitted


def release_programs() -> None:
    """Called between runs, so that none loses a program that it is using."""
    for jitted, count in list(_variants.items()):
        if count > _MOST_VARIANTS:
            jitted.clear_cache()
            del _variants[jitted]


class compiled(Generic[P, R]):
    """A program that the host calls, with options that suit the sampler. Traced code can't.

    A costly function is compiled to run fast, and any other to compile fast.
    """

    def __init__(self, fn: Callable[P, R], *static: str, is_costly: bool = False) -> None:
        self._fn = fn
        self._static = static
        self._is_costly = is_costly

    @functools.cached_property
    def jitted(self) -> PyTree:
        """It is made on first use, since asking for the backend starts it."""
        is_quick = not self._is_costly and jax.default_backend() == "cpu"
        options = _OPTIONS | _QUICK if is_quick else _OPTIONS
        return bounded_jit(self._fn, self._static, compiler_options=options)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.jitted(*args, **kwargs)


class staged(Generic[P, R]):
    """A JAX function for code of either namespace.

    If its last argument is NumPy's, it is compiled and gives NumPy. Otherwise it is traced.
    """

    def __init__(self, fn: Callable[P, R], *static: str) -> None:
        self.fn = fn
        self._program = compiled(fn, *static)
        self._compiling: threading.Thread | None = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if namespace(*jax.tree.leaves(args[-1])) is not np:
            return self.fn(*args, **kwargs)
        if self._compiling:
            self._compiling.join()
        return to_host(self._program(*args, **kwargs))

    def compile_ahead(self, *args: P.args, **kwargs: P.kwargs) -> None:
        """Start compiling for arguments like these, on another core."""
        lowered = self._program.jitted.lower(*args, **kwargs)
        self._compiling = threading.Thread(target=lowered.compile)
        self._compiling.start()


@contextlib.contextmanager
def usual_rules() -> Iterator[None]:
    """Lifts the checks that users set for their own code. Ours mixes types, and sends arrays."""
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
        yield


def full_precision() -> contextlib.AbstractContextManager:
    """For tracing. Left alone, a GPU multiplies float32 matrices to 10 bits, and a TPU to 7."""
    chosen = jax.config.values["jax_default_matmul_precision"]
    return jax.default_matmul_precision(chosen or "highest")
