"""Where each peer runs: here if it is installed, or else in an environment under `.bench/`."""

import functools
import importlib.util
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from bench.peers import SAMPLERS

ROOT = Path(__file__).resolve().parents[1]
WORKSPACE = ROOT / ".bench"


def interpreter(sampler):
    _, module, distribution = SAMPLERS[sampler]
    return having(module, distribution)


@functools.cache
def having(module, *distributions):
    """A Python that can import `module`."""
    if importlib.util.find_spec(module):
        return sys.executable
    # Every sampler gets the same JAX, so that the same compiler builds every likelihood.
    requirements = [f"{name}=={version(name)}" for name in ("jax", "jaxlib")]
    requirements += ["scipy", "tqdm", *distributions]
    folder = WORKSPACE / module
    python, receipt = folder / "bin" / "python", folder / "installed.txt"
    if not receipt.exists() or receipt.read_text().split() != requirements:
        print(f"Installing {' '.join(requirements)} into {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
        receipt.write_text("\n".join(requirements))
    return str(python)


def release(sampler):
    """Its name and version."""
    name = SAMPLERS[sampler].distribution
    script = f"from importlib.metadata import version; print(version({name!r}))"
    found = subprocess.check_output([interpreter(sampler), "-c", script], text=True)
    return f"{name} {found.strip()}"
