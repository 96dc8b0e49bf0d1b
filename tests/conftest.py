"""Tests run in float64, and share compiled programs through JAX's cache on disk."""

import os
from pathlib import Path

# Tests run on every core, so threads within one would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")

import jax  # noqa: E402
import pytest  # noqa: E402

# Set in the environment too, for the processes that tests start.
CACHE = os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
)
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
jax.config.update("jax_enable_x64", True)
# Most programs run for far less time than they take to compile.
FLAGS = ["--xla_llvm_disable_expensive_passes=true"]
FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *FLAGS])


@pytest.fixture(params=["cpu", "accelerator"])
def plan(request, monkeypatch):
    """Runs a test with each plan. `tests.support.on_plans` chooses among them."""
    monkeypatch.setenv("JAXNS_GEO_PLAN", request.param)
    return request.param
