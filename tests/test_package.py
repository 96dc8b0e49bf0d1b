"""The shape of the package: its layers, its public names, and what importing it does."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxns_geo as jg

PACKAGE = Path(jg.__file__).parent
LAYERS = [
    {"_version", "_limits", "_checks", "_tree", "_arithmetic", "_random", "geometry", "_spaces"},
    {"_priors"},
    {"_target", "_host", "_record", "_density"},
    {"kernels"},
    {"_engine"},
    {"_analysis"},
    {"_changes"},
    {"_driver"},
    {"_edges", "plot"},
    {"__init__", "__main__"},
]
LAYER_OF = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    """The top-level parts of the package that a file imports from."""
    folders = path.relative_to(PACKAGE).parent.parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = folders[: len(folders) - node.level + 1]
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from ((*base, *name.split("."))[0] for name in names)


def test_layers_import_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for part in imported_parts(path):
            assert LAYER_OF[part] <= LAYER_OF[own], f"{path.name} imports {part}"


def test_only_the_listed_names_are_public():
    for module in (jg, jg.kernels, jg.plot):
        assert {name for name in vars(module) if name[0] != "_"} <= set(module.__all__)


def test_importing_changes_no_state_and_loads_no_extra():
    script = """
import os, sys, warnings, jax, jax.scipy.special, jax.scipy.linalg
state = lambda: (dict(jax.config.values), dict(os.environ), list(warnings.filters))
before = state()
import jaxns_geo
assert state() == before
assert not {"matplotlib", "optax", "numpyro", "bilby", "arviz", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
