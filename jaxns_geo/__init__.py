"""Nested sampling in JAX, on lines, circles, spheres and rotations.

`__all__` is the public interface. Modules whose names start with an underscore are private.
"""

from . import geometry, kernels, plot, spaces
from ._descend.step import State
from ._interop.numpyro import from_numpyro
from ._log_evidence import log_evidence
from ._model.external import external
from ._model.model import Model
from ._priors.angular import Circle, Rotation, Sphere, Torus, VonMises, VonMisesFisher
from ._priors.base import Prior
from ._priors.composite import Custom, Dirichlet, Ordered, Transformed
from ._priors.discrete import Categorical, Integer
from ._priors.line import Laplace, LogUniform, MultivariateNormal, Normal, TruncatedNormal, Uniform
from ._result.compare import compare
from ._result.modes import Mode
from ._result.result import Result, load, merge
from ._sample import sample
from ._sample_many import sample_many
from ._status import SamplingWarning, Status
from ._stepping import init, step
from ._version import __version__
from .spaces import Space

__all__ = [
    "Categorical",
    "Circle",
    "Custom",
    "Dirichlet",
    "Integer",
    "Laplace",
    "LogUniform",
    "Mode",
    "Model",
    "MultivariateNormal",
    "Normal",
    "Ordered",
    "Prior",
    "Result",
    "Rotation",
    "SamplingWarning",
    "Space",
    "Sphere",
    "State",
    "Status",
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
    "spaces",
    "step",
]
