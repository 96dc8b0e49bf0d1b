"""From the user's arguments to what the engine needs, refusing wrong ones at once."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import kernels
from .._analysis.run import Run
from .._changes import change_model
from .._checks import check_args, check_count, is_count
from .._limits import MAX_DIM, MAX_LIVE, fewest_live
from .._priors.joint import Joint, Layout
from .._random import Stream, stream_of
from .._target import Target
from .._tree import Traced
from ..kernels._protocol import Kernel
from .compiled import forget_other_precision
from .devices import mesh_of
from .likelihood import Function, check_likelihood

LogLikelihood = Callable[..., Any]
TOLERANCE = 0.01


class Setup(NamedTuple):
    target: Target
    kernel: Kernel
    stream: Stream
    num_live: int
    tolerance: float

    def settings(self) -> dict[str, Any]:
        """What fixes the course of a run, as plain values."""
        return {
            "kernel": type(self.kernel).__name__.lower(),
            "kernel_settings": dataclasses.asdict(self.kernel),
            "num_live": self.num_live,
            "key": np.asarray(self.stream).tolist(),
            "tolerance": self.tolerance,
        }


def prepare(
    log_likelihood: LogLikelihood,
    prior: Mapping[str, Any] | Joint,
    *,
    key: Any,
    args: tuple[Any, ...] = (),
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    batch_size: int | None = None,
    repartition: bool | float = False,
    warm_start: Run | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Setup:
    forget_other_precision()
    check_args(args)
    if not (isinstance(tolerance, int | float | np.number) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    check_count(batch_size=batch_size)
    stream, function = stream_of(key), Function.of(log_likelihood, "log_likelihood")
    joint = prior if isinstance(prior, Joint) else Layout(prior)
    if joint.space.dim > MAX_DIM:
        raise ValueError(f"prior has {joint.space.dim:,} dimensions; the limit is {MAX_DIM:,}.")
    target = Target(function, change_model(joint, repartition, warm_start), Traced(tuple(args)))
    chosen = _choose_kernel(kernel, num_steps, target)
    num_live = _choose_num_live(num_live, chosen, target)
    if not target.on_host:
        fitting = check_likelihood(target)
        # Equal limits share one compiled program.
        target.batch_size = batch_size or (fitting if fitting < MAX_LIVE else None)
    else:
        target.batch_size = batch_size
    target.mesh = mesh_of(devices)
    chosen._check(target)
    return Setup(target, chosen, stream, num_live, float(tolerance))


def _choose_kernel(kernel: Any, num_steps: int | None, target: Target) -> Kernel:
    named = {name.lower(): getattr(kernels, name) for name in kernels.__all__}
    if isinstance(kernel, str) and kernel in named:
        kernel = named["mixture" if kernel == "auto" and target.on_host else kernel]()
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel must be one of {', '.join(map(repr, named))}, or an object from jg.kernels "
            f"such as jg.kernels.Differential(), not {kernel!r}."
        )
    if num_steps is None:
        return kernel
    if not hasattr(kernel, "num_steps"):
        raise ValueError(f"num_steps must be None: {type(kernel).__name__} runs no chains.")
    return dataclasses.replace(kernel, num_steps=num_steps)  # type: ignore[call-arg]


def _choose_num_live(num_live: Any, kernel: Kernel, target: Target) -> int:
    dim = target.space.dim
    if num_live is None:
        if kernel._frugal or target.on_host:
            return max(448, 24 * dim)
        # Multiples of 128 fill whole vectors.
        # An accelerator takes about as long over a few thousand lanes as over a few hundred.
        return max(2048 if jax.default_backend() == "cpu" else 8192, 128 * -(-dim // 12))
    if not (is_count(num_live) and fewest_live(dim) <= num_live <= MAX_LIVE):
        raise ValueError(
            f"num_live must be an integer from {fewest_live(dim)} to {MAX_LIVE:,} for a prior of "
            f"{dim} dimensions, not {num_live!r}."
        )
    return int(num_live)


def digest(tree: Any) -> str:
    """A fingerprint of the names and numbers in a pytree, the same in every process."""
    summary = hashlib.sha256()
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        array = np.asarray(leaf)
        summary.update(f"{jax.tree_util.keystr(path)}{array.shape}".encode())
        if array.dtype.kind != "O":
            summary.update(array.tobytes())
    return summary.hexdigest()[:32]
