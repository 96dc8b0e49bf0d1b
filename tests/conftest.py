"""Tests run in float64, and share compiled programs through JAX's cache on disk."""

import os
from pathlib import Path

import jax

# Set in the environment too, for the processes that tests start.
CACHE = os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
)
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.config.update("jax_enable_x64", True)
if jax.__version_info__ < (0, 11):  # as the driver does for its own programs: it compiles faster
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )
