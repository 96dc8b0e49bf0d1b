"""Nested sampling in JAX, on lines, circles, spheres and rotations.

`__all__` is the public interface. Modules whose names start with an underscore are private.
"""

import importlib
from typing import Any

from . import geometry, kernels
from ._analysis.diagnostics import SamplingWarning
from ._edges.compare import compare
from ._edges.machine import init, step
from ._edges.result import Result, load, merge
from ._edges.sample import Model, sample
from ._priors.angular import Circle, Rotation, Sphere, Torus, VonMises, VonMisesFisher
from ._priors.composite import Custom, Dirichlet, Ordered, Transformed
from ._priors.discrete import Categorical, Integer
from ._priors.line import Laplace, LogUniform, MultivariateNormal, Normal, TruncatedNormal, Uniform
from ._version import __version__

__all__ = [
    "Categorical",
    "Circle",
    "Custom",
    "Dirichlet",
    "Integer",
    "Laplace",
    "LogUniform",
    "Model",
    "MultivariateNormal",
    "Normal",
    "Ordered",
    "Result",
    "Rotation",
    "SamplingWarning",
    "Sphere",
    "Torus",
    "Transformed",
    "TruncatedNormal",
    "Uniform",
    "VonMises",
    "VonMisesFisher",
    "__version__",
    "compare",
    "geometry",
    "init",
    "kernels",
    "load",
    "merge",
    "sample",
    "step",
]


def __getattr__(name: str) -> Any:
    homes = {
        "external": "external",
        "log_evidence": "pure",
        "sample_many": "many",
        "from_numpyro": "numpyro",
    }
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name in homes:
        return getattr(importlib.import_module(f"._edges.{homes[name]}", __name__), name)
    raise AttributeError(name)
