"""The device that a run will use. This is the only place that asks JAX what that is."""

import functools
import importlib.metadata
import os
import shutil
import subprocess
import warnings
from typing import NamedTuple

import jax
from jax.sharding import Mesh

PLAN_VARIABLE = "JAXNS_GEO_PLAN"
CPU, ACCELERATOR = "cpu", "accelerator"
_UNSTATED_MEMORY = 2**32  # bytes, for a device that doesn't say
_PLUGINS = ("cuda12", "cuda13")


class Device(NamedTuple):
    kind: str  # of the plan that it gets
    memory: int  # the bytes that JAX may use
    has_float64: bool


def find_device(mesh: Mesh | None) -> Device:
    """One of the mesh, or else the one on which JAX would now put a new array."""
    chosen = mesh.local_devices[0] if mesh else jax.config.values["jax_default_device"]
    device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
    kind = os.environ.get(PLAN_VARIABLE) or (CPU if device.platform == "cpu" else ACCELERATOR)
    if kind not in (CPU, ACCELERATOR):
        raise ValueError(f"{PLAN_VARIABLE} must be {ACCELERATOR}, {CPU} or unset, not {kind!r}.")
    memory = (device.memory_stats() or {}).get("bytes_limit") or _UNSTATED_MEMORY
    return Device(kind, memory, has_float64=device.platform != "tpu")


def warn_of_unused_gpu(mesh: Mesh | None) -> None:
    """JAX falls back on the CPU when it can't load its plugin, and only logs that."""
    is_chosen = (
        mesh
        or jax.config.values["jax_default_device"]
        or jax.config.values["jax_platforms"] == "cpu"
        or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    )
    if is_chosen or jax.default_backend() != "cpu" or not (gpu := _nvidia_gpu()):
        return
    warnings.warn(
        f"This machine has a GPU ({gpu}), but the run is on the CPU, because {_why_unused()} "
        "To stay on the CPU without this warning, set JAX_PLATFORMS=cpu.",
        stacklevel=1,  # one place, so that Python shows it once
    )


@functools.cache
def _nvidia_gpu() -> str:
    """The name of the first, as its driver gives it, or nothing."""
    if not (program := shutil.which("nvidia-smi")):
        return ""
    command = [program, "--query-gpu=name", "--format=csv,noheader"]
    try:
        names = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):  # as on a cluster's login node
        return ""
    return names.stdout.partition("\n")[0].strip()


def _why_unused() -> str:
    wanted = importlib.metadata.version("jaxlib")
    for extra in _PLUGINS:
        for plugin in importlib.metadata.distributions(name=f"jax-{extra}-plugin"):
            if plugin.version == wanted:
                return "JAX couldn't start CUDA. `jax.devices('cuda')` gives its reason."
            return (
                f"JAX's CUDA plugin is of version {plugin.version}, and jaxlib of {wanted}. "
                f'Run `pip install -U "jax[{extra}]"`, and restart Python.'
            )
    return 'JAX has no CUDA plugin. Run `pip install -U "jax[cuda12]"`, and restart Python.'
