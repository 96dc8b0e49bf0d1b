"""Virtual environments for the peers, kept under `.bench/`."""

import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from bench.peers import SAMPLERS

ROOT = Path(__file__).resolve().parents[2]
WORKSPACE = ROOT / ".bench"


def install(environment):
    """The interpreter of a peers' environment, which is built unless it is up to date."""
    # Every sampler gets the same JAX, so that the same compiler builds every likelihood.
    requirements = [f"{name}=={version(name)}" for name in ("jax", "jaxlib")] + ["scipy", "tqdm"]
    requirements += [s.distribution for s in SAMPLERS.values() if s.environment == environment]
    folder = WORKSPACE / environment
    python, receipt = folder / "bin" / "python", folder / "installed.txt"
    if not receipt.exists() or receipt.read_text().split() != requirements:
        print(f"Installing {' '.join(requirements)} into {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
        receipt.write_text("\n".join(requirements))
    return str(python)
