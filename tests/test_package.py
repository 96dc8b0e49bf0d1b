"""The shape of the package: its layers, its public names, and what importing it does."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxns_geo as jg

PACKAGE = Path(jg.__file__).parent
LAYERS = [
    {"_version"},
    {"_core"},
    {"geometry", "spaces"},
    {"_priors", "_density"},
    {"_model"},
    {"kernels"},
    {"_sets"},
    {"_nested", "_modes"},
    {"_discover"},
    {"_evidence"},
    {"_result"},
    {"_io"},
    {"_run"},
    {"_api"},
    {"_interop", "plot"},
    {"_model_file"},
    {"_cli", "__init__"},
    {"__main__"},
]
LAYER_OF = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imported_files(path):
    """The files of the package that one imports, even if only for its annotations."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                places = (base / alias.name, base)
                files = (f for p in places for f in (p.with_suffix(".py"), p / "__init__.py"))
                yield next(file for file in files if file.exists())


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_layers_import_one_way_and_no_files_in_a_circle():
    imports = {path: set(imported_files(path)) for path in PACKAGE.rglob("*.py")}
    graphlib.TopologicalSorter(imports).prepare()
    for path, imported in imports.items():
        for part in set(map(part_of, imported)) - {part_of(path)}:
            assert LAYER_OF[part] < LAYER_OF[part_of(path)], f"{path.name} imports {part}"


def test_only_the_listed_names_are_public():
    for module in (jg, jg.kernels, jg.plot, jg.spaces):
        assert {name for name in vars(module) if name[0] != "_"} <= set(module.__all__)


def test_importing_and_running_change_no_state_and_importing_loads_no_extra():
    script = """
import os, sys, warnings, jax, jax.scipy.special, jax.scipy.linalg
state = lambda: (dict(jax.config.values), dict(os.environ), list(warnings.filters))
before = state()
import jaxns_geo
assert state() == before
assert not {"matplotlib", "optax", "numpyro", "bilby", "arviz", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
jaxns_geo.sample(lambda p: -p["x"] ** 2, {"x": jaxns_geo.Normal(0, 1)}, key=0, search=0)
assert not jax.config.jax_enable_x64
import multiprocessing
multiprocessing.set_start_method("spawn")  # refused once anything has fixed it
"""
    subprocess.run([sys.executable, "-c", script], check=True)
