"""What the `concurrent.futures` interface leaves unsaid about a pool of workers."""

from collections.abc import Callable
from concurrent.futures import Executor, Future

from .._core.tree import PyTree

_WORKERS_IF_UNKNOWN = 64  # a call too many costs far less than an idle worker


def submit(executor: Executor, fn: Callable[..., PyTree], *args: PyTree) -> Future:
    """Dask would take the call to be pure, and give an old answer or an old exception again."""
    options = {"pure": False} if _dask_client(executor) else {}
    return executor.submit(fn, *args, **options)


def num_workers(executor: Executor) -> int:
    """The size of the pool, which may have nothing to do with this machine's cores."""
    if client := _dask_client(executor):
        return sum(client.nthreads().values()) or _WORKERS_IF_UNKNOWN
    # The standard library's and loky's name, and then mpi4py's.
    sizes = (getattr(executor, name, None) for name in ("_max_workers", "num_workers"))
    return next(filter(None, sizes), _WORKERS_IF_UNKNOWN)


def _dask_client(executor: Executor) -> PyTree:
    is_dask = type(executor).__module__.startswith("distributed.")
    return getattr(executor, "_client", executor) if is_dask else None
