"""Nested sampling in JAX, on lines, circles, spheres and rotations.

`__all__` is the public interface. Modules whose names start with an underscore are private.
"""

from . import geometry, kernels, plot, spaces
from ._api.compare import compare
from ._api.load import load
from ._api.log_evidence import log_evidence
from ._api.population import population
from ._api.result import Result, merge
from ._api.sample import sample
from ._api.sample_many import sample_many
from ._api.stepping import init, step
from ._api.tension import tension
from ._core.status import SamplingWarning, Status
from ._interop.numpyro import from_numpyro
from ._interop.pymc import from_pymc
from ._model.cube import from_unit_cube
from ._model.external import external
from ._model.model import Model
from ._nested.step import State
from ._priors.angular import Axis, Circle, Rotation, Sphere, Torus, VonMises, VonMisesFisher
from ._priors.base import Prior
from ._priors.components import Components
from ._priors.composite import Custom, Dirichlet, Transformed
from ._priors.discrete import Categorical, Integer
from ._priors.line import (
    Exponential,
    HalfNormal,
    Laplace,
    LogUniform,
    MultivariateNormal,
    Normal,
    TruncatedNormal,
    Uniform,
)
from ._priors.ordered import Ordered
from ._priors.stretched import Beta, Cauchy, Gamma, LogNormal, PowerLaw, StudentT
from ._priors.tabulated import Tabulated
from ._result.modes import Mode
from ._version import __version__
from .spaces import Space

__all__ = [
    "Axis",
    "Beta",
    "Categorical",
    "Cauchy",
    "Circle",
    "Components",
    "Custom",
    "Dirichlet",
    "Exponential",
    "Gamma",
    "HalfNormal",
    "Integer",
    "Laplace",
    "LogNormal",
    "LogUniform",
    "Mode",
    "Model",
    "MultivariateNormal",
    "Normal",
    "Ordered",
    "PowerLaw",
    "Prior",
    "Result",
    "Rotation",
    "SamplingWarning",
    "Space",
    "Sphere",
    "State",
    "Status",
    "StudentT",
    "Tabulated",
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
    "from_pymc",
    "from_unit_cube",
    "geometry",
    "init",
    "kernels",
    "load",
    "log_evidence",
    "merge",
    "plot",
    "population",
    "sample",
    "sample_many",
    "spaces",
    "step",
    "tension",
]
