"""Nested sampling in JAX, on lines, circles, spheres and rotations.

`__all__` is the public interface. Modules whose names start with an underscore are private.
"""

from . import geometry, kernels, plot
from ._analysis.diagnostics import SamplingWarning
from ._edges.compare import compare
from ._edges.external import external
from ._edges.machine import init, step
from ._edges.many import sample_many
from ._edges.numpyro import from_numpyro
from ._edges.pure import log_evidence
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
    "external",
    "from_numpyro",
    "geometry",
    "init",
    "kernels",
    "load",
    "log_evidence",
    "merge",
    "plot",
    "sample",
    "sample_many",
    "step",
]
