"""`external`: likelihoods written in NumPy, C or Fortran."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import check_flag
from .._core.tree import Params, PyTree, float_type
from .executors import num_workers, submit
from .program import Program

Rows = int | np.ndarray  # of one call
Answers = tuple[np.ndarray, list[Params]]  # ln L, and each point's by-products


def external(
    fn: Callable[..., PyTree], *, vectorized: bool = False, executor: Executor | None = None
) -> "External":
    """Wrap a likelihood that isn't JAX, so that `sample` takes it.

    It is never called outside the prior, and `sample` defaults to settings that save calls.

    Args:
        fn: `fn(params, *args)`. The parameters are NumPy values, and `args` may be of any type.
            It may return `(value, dict)`, and the dict then joins the samples.
        vectorized: whether `fn` takes parameters with a leading axis, and returns a vector.
        executor: a `concurrent.futures` executor to spread the calls over, such as a process
            pool or Dask's `client.get_executor()`.

    Returns:
        What to pass to `sample` as the log-likelihood.

    Raises:
        TypeError: unless `fn` is a function, and `executor` has `submit`.

    Example:
        >>> import math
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
class External:
    """What `external` returns. Calling it gives ln L of one point."""

    fn: Callable[..., PyTree]
    vectorized: bool
    executor: Executor | None

    def __call__(self, params: Params, *args: object) -> float:
        return float(
            self.batch(jax.tree.map(lambda x: np.asarray(x)[None], params), args, None)[0][0]
        )

    def batch(self, params: Params, args: tuple, batch_size: int | None) -> Answers:
        """For NumPy parameters with a leading axis."""
        parts, futures = self._divide(len(jax.tree.leaves(params)[0]), batch_size), []
        calls: list[Callable[[], ArrayLike]]
        try:
            if self.executor is None:
                calls = [functools.partial(self.fn, _take(params, rows), *args) for rows in parts]
            else:
                for rows in parts:
                    futures.append(submit(self.executor, self.fn, _take(params, rows), *args))
                calls = [future.result for future in futures]
            pairs = zip(calls, parts, strict=True)
            answers = [_checked(_located(call, params, rows), rows) for call, rows in pairs]
            return np.hstack([a for a, _ in answers]), [row for _, rows in answers for row in rows]
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    def _divide(self, count: int, batch_size: int | None) -> list[Rows]:
        """The row, or the rows, of each call."""
        if not self.vectorized:
            return list(range(count))
        workers = 1 if self.executor is None else num_workers(self.executor)
        calls = math.ceil(count / batch_size) if batch_size else min(workers, count)
        return [*np.array_split(np.arange(count), calls)]


class ByProducts:
    """What a likelihood returned besides ln L, by coordinates, so that no call is made twice."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self._recent: dict[bytes, Params] = {}
        self._kept: dict[bytes, Params] = {}

    def add(self, rows: np.ndarray, products: Sequence[Params]) -> None:
        self.names.update(*products)
        if self.names:
            self._recent.update(zip(map(np.ndarray.tobytes, rows), products, strict=True))

    def keep(self, rows: PyTree) -> None:
        """Forget the recent points but for these."""
        keys = map(np.ndarray.tobytes, rows if self._recent else ())
        self._kept |= {key: self._recent[key] for key in keys if key in self._recent}
        self._recent = {}

    def stored(self) -> tuple[np.ndarray, Params] | None:
        """All that are kept, as `restore` takes them."""
        if not self._kept:
            return None
        rows = np.stack([np.frombuffer(key, float_type()) for key in self._kept])
        return rows, self.at(rows)

    def restore(self, rows: np.ndarray, samples: Params) -> None:
        stored = {name: samples[name] for name in self.names if name in samples}
        for i, row in enumerate(rows if stored else ()):
            self._kept[row.tobytes()] = jax.tree.map(operator.itemgetter(i), stored)

    def at(self, rows: np.ndarray) -> Params:
        """One array for each name. A point that gave none, such as an invalid one, has NaN."""
        keys = map(np.ndarray.tobytes, rows if self.names else ())
        found = [self._kept.get(key) or self._recent.get(key, {}) for key in keys]
        stacks = {}
        for name, like in {k: x for each in found for k, x in each.items()}.items():
            shapes, blank = (
                _shapes(like),
                jax.tree.map(lambda x: np.full(np.shape(x), np.nan), like),
            )
            column = (x if _shapes(x := each.get(name)) == shapes else blank for each in found)
            stacks[name] = jax.tree.map(lambda *leaves: np.stack(leaves), *column)
        return stacks


def _shapes(tree: PyTree) -> PyTree:
    return tree.shape if isinstance(tree, np.ndarray) else jax.tree.map(np.shape, tree)


class BoundExternal:
    """An external likelihood as a function of coordinates. Its `args` stay as they were given."""

    def __init__(self, external: External, args: tuple, decode: Program, names: list[str]) -> None:
        """`decode(point)` gives the parameters, and what to add to the likelihood."""
        self.external, self.args, self.decode, self.names = external, args, decode, names
        self.by_products = ByProducts()
        self.errors = np.geterr()  # the run silences its own, and the user's should still show

    def __call__(self, rows: np.ndarray, width: int, batch_size: int | None) -> PyTree:
        values, shift = self.decode.map(rows, width)
        # C and Fortran code expects doubles, whatever the precision of the run.
        values = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, values)
        with np.errstate(**self.errors):
            params = {name: values[name] for name in self.names}
            found, products = self.external.batch(params, self.args, batch_size)
        self.by_products.add(rows, products)
        return np.maximum(found + shift, np.finfo(float_type()).min).astype(float_type())


def refuse_external(log_likelihood: object, name: str) -> None:
    if isinstance(log_likelihood, External):
        raise TypeError(f"{name} needs a JAX likelihood. Run an external one with jg.sample.")


def _take(params: Params, rows: Rows) -> Params:
    return {k: jax.tree.map(lambda x: np.asarray(x)[rows], value) for k, value in params.items()}


def _located(call: Callable[[], ArrayLike], params: Params, rows: Rows) -> ArrayLike:
    """The value of `call()`. Its exception is told which point it was at."""
    try:
        return call()
    except Exception as error:
        where = f"on a batch of {np.size(rows)} points:" if np.ndim(rows) else "at"
        point = jax.tree.map(lambda x: x.tolist(), _take(params, rows))
        error.add_note(f"log_likelihood was called {where} {str(point)[:1000]}")
        raise


def _checked(returned: PyTree, rows: Rows) -> Answers:
    shape = np.shape(rows)
    rule = "log_likelihood must return one real number"
    if shape:
        rule += f" for each of the {np.size(rows)} points that it is given (vectorized=True)"
    value, products = with_by_products(returned)
    if value is None or isinstance(value, dict | str) or (isinstance(value, tuple) and not shape):
        got = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(f"{rule}, but it returned {got}.")
    array = np.asarray(value)
    if array.shape[: len(shape)] != shape or array.size != np.size(rows):
        cure = "Sum over the data with np.sum" + (", along the later axes." if shape else ".")
        raise TypeError(f"{rule}, but it returned shape {array.shape}. {cure}")
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{rule}, not {array.dtype}.")
    # Copies, since the function may reuse its buffers.
    products = {k: jax.tree.map(_numbers, x, is_leaf=_is_list) for k, x in products.items()}
    if any(x.shape[: len(shape)] != shape for x in jax.tree.leaves(products)):
        raise TypeError("Each by-product must have one row for each point (vectorized=True).")
    each = [_take(products, i) for i in range(np.size(rows))] if shape else [products]
    return array.astype(np.float64).reshape(shape), each


def with_by_products(returned: PyTree) -> tuple[PyTree, Params]:
    """A likelihood returns its value, or that and a dict."""
    if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], dict)):
        return returned, {}
    if not all(isinstance(name, str) for name in returned[1]):
        raise TypeError(f"The names of by-products must be strings, not {list(returned[1])}.")
    return returned


def _is_list(value: object) -> bool:
    return isinstance(value, list)


def _numbers(value: PyTree) -> PyTree:
    array = np.array(value)
    if array.dtype.names:
        return {name: _numbers(array[name]) for name in array.dtype.names}
    if array.dtype.kind not in "biufc" and array.shape == () and array.item() is None:
        return None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"By-products must be numbers or arrays of them, not {value!r}.")
    return array
