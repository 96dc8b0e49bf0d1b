"""`external`: likelihoods written in NumPy, C or Fortran."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._checks import check_flag
from .._host import HostLikelihood


def external(
    fn: Callable[..., Any], *, vectorized: bool = False, executor: Executor | None = None
) -> "External":
    """Wrap a likelihood that isn't JAX, so that `sample` takes it.

    It is never called outside the prior, and `sample` defaults to settings that save calls.

    Args:
        fn: `fn(params, *args)`. The parameters are NumPy values, and `args` may be of any type.
        vectorized: whether `fn` takes parameters with a leading axis, and returns a vector.
        executor: a `concurrent.futures` executor to spread the calls over, such as a process
            pool or Dask's `client.get_executor()`.

    Example:
        >>> import math, jaxns_geo as jg
        >>> log_likelihood = jg.external(lambda p: -math.fabs(p["x"]))
        >>> round(jg.sample(log_likelihood, {"x": jg.Uniform(-10, 10)}, key=0).log_z, 1)
        -2.3
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of (params, *args), not {fn!r}.")
    check_flag(vectorized=vectorized)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(4) or "
            f"Dask's client.get_executor(), not {executor!r}."
        )
    return External(fn, vectorized, executor)


@dataclass(frozen=True, eq=False)
class External(HostLikelihood):
    """What `external` returns. Calling it gives ln L of one point."""

    fn: Callable[..., Any]
    vectorized: bool
    executor: Executor | None

    def __call__(self, params: dict[str, Any], *args: Any) -> float:
        return float(self.batch(_take(params, None), args, None)[0])

    def batch(self, params: dict[str, Any], args: tuple[Any, ...], batch_size: int | None) -> Any:
        parts, futures = self._divide(len(jax.tree.leaves(params)[0]), batch_size), []
        calls: list[Callable[[], Any]]
        try:
            if self.executor is None:
                calls = [functools.partial(self.fn, _take(params, rows), *args) for rows in parts]
            else:
                for rows in parts:
                    futures.append(self.executor.submit(self.fn, _take(params, rows), *args))
                calls = [future.result for future in futures]
            pairs = zip(calls, parts, strict=True)
            return np.hstack([_checked(_located(call, params, rows), rows) for call, rows in pairs])
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    def _divide(self, count: int, batch_size: int | None) -> list[Any]:
        """The row, or the rows, of each call."""
        if not self.vectorized:
            return list(range(count))
        workers = 1 if self.executor is None else os.cpu_count() or 1
        calls = math.ceil(count / batch_size) if batch_size else min(workers, count)
        return np.array_split(np.arange(count), calls)


def _take(params: dict[str, Any], rows: Any) -> dict[str, Any]:
    return {k: jax.tree.map(lambda x: np.asarray(x)[rows], value) for k, value in params.items()}


def _located(call: Callable[[], Any], params: dict[str, Any], rows: Any) -> Any:
    """The value of `call()`. Its exception is told which point it was at."""
    try:
        return call()
    except Exception as error:
        where = f"on a batch of {len(rows)} points:" if np.ndim(rows) else "at"
        point = jax.tree.map(lambda x: x.tolist(), _take(params, rows))
        error.add_note(f"log_likelihood was called {where} {str(point)[:1000]}")
        raise


def _checked(value: Any, rows: Any) -> np.ndarray:
    shape = np.shape(rows)
    rule = "log_likelihood must return one real number"
    if shape:
        rule += f" for each of the {len(rows)} points that it is given (vectorized=True)"
    if value is None or isinstance(value, dict | str) or (isinstance(value, tuple) and not shape):
        got = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(f"{rule}, but it returned {got}.")
    array = np.asarray(value)
    if array.shape != shape:
        cure = "Sum over the data with np.sum" + (", along the later axes." if shape else ".")
        raise TypeError(f"{rule}, but it returned shape {array.shape}. {cure}")
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{rule}, not {array.dtype}.")
    return array.astype(np.float64)  # a copy, since the function may reuse its buffer
