"""What an H100 would be given: every program of a default run, built by the real CUDA compiler.

No GPU is needed, and nothing runs on one. The compiler reads the card's description from the data.
"""

import json
import os
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

import jaxns_geo as jg
from bench import environments, problems
from bench.cells import kept
from bench.gpu.meter import programs_of
from bench.manual import Block, number, table

CARD = "h100_sxm.txtpb"
_NAMES = (*problems.SPEED, "k2_24_b", "regression64", "linear in float32")
_DESCENT = "_advance_once"
_HEADER = (
    "Problem | Programs | Kernels in an iteration | Kernels in the others | "
    "Most scratch memory (MB) | Products in TF32"
)


def _compiled(jitted, args, kwargs):
    from jax.experimental import topologies

    card = (Path(os.environ[problems.DATA]) / CARD).read_text()
    topology = topologies.get_topology_desc("h100", "cuda", target_config=card, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])

    def placed(x):
        is_array = isinstance(x, jax.Array | np.ndarray | np.generic)
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) if is_array else x

    args, kwargs = jax.tree.map(placed, (args, kwargs))
    program = jitted.lower(*args, **kwargs).compile()
    text = program.as_text()
    products = re.findall(r"^.*= \(?(?:f32|c64).*(?: dot\(|__cublas\$(?:gemm|lt)).*$", text, re.M)
    return {
        "name": jitted.__name__,
        "kernels": len(re.findall(r" (?:fusion|custom-call)\(", text)),
        "scratch": program.memory_analysis().temp_size_in_bytes,
        "tf32": sum("highest" not in line.lower() for line in products),
    }


def _measure(name):
    name, _, dtype = name.partition(" in ")
    problem = problems.get(name)
    jax.devices()  # registers the plugin
    if not _compiled(jax.jit(lambda x: x @ x), (np.ones((512, 512), np.float32),), {})["tf32"]:
        raise RuntimeError("A plain product wasn't seen to be in TF32, so none would be.")
    model = problem.log_likelihood, problem.prior
    options = {"args": problem.args, "dtype": dtype or None}
    return programs_of(lambda: jg.sample(*model, key=0, **options), _compiled)


@kept
def compiled_for_h100(name):
    """The figures of each program."""
    plugin = f"jax-cuda12-plugin=={version('jaxlib')}"
    needs = plugin, "nvidia-cuda-nvcc-cu12", "nvidia-cuda-runtime-cu12", "optax"
    command = [environments.having("jax_cuda12_plugin", *needs), "-m", __name__, name]
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "JAXNS_GEO_PLAN": "accelerator"}
    return json.loads(subprocess.check_output(command, cwd=environments.ROOT, env=variables))


def blocks():
    lines = []
    for name in _NAMES:
        programs = compiled_for_h100(name)
        descent = [each["kernels"] for each in programs if each["name"] == _DESCENT]
        others = sum(each["kernels"] for each in programs) - sum(descent)
        scratch = number(max(each["scratch"] for each in programs) / 1e6)
        tf32 = sum(each["tf32"] for each in programs)
        lines.append((name, len(programs), max(descent), others, scratch, tf32))
    text = f"{table(_HEADER, lines)}\n\nThese are with JAX {jax.__version__}."
    yield Block("h100", text, passes=not any(line[-1] for line in lines))


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1])))
