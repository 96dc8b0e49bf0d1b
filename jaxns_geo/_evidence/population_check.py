"""Whether a likelihood that holds a population is precise enough where its posterior lies.

The variance is read from the likelihood's trace, so it is judged whatever the user does with it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiled import compiled
from .._core.tree import PyTree, float_type
from .._model import jaxprs
from .._model.model import called
from .._model.program import Program
from .._nested.budget import Tally
from .._nested.setup import Setup
from .population import MARK, Variance

USERS_MARK = "jaxns_geo.population_of_users"  # in a trace: its prior has a density of a user's
POINTS, _MEASURED_POINTS = 128, 2  # of the posterior
_MOST_VARIANCE = 1.0  # of ln L (Talbot & Golomb 2023)
_MOST_SHARE = 0.05  # of the posterior, that may have more

_ADVICE = Variance(
    draws="Too few of the objects' draws carry their weight. Raise `keep` in sample_many, fit the "
    "objects under a prior that is nearer the population, or keep the population from getting "
    "much narrower than one object's posterior.",
    selection="Most of it is from the selection. Simulate more objects, from a density that is "
    "nearer the population and covers all of it.",
    beyond="The population reaches beyond the prior that the objects were fitted under, into "
    "places that some of their data allow. Fit them under a wider prior, or cut the population "
    "off there.",
    evidences=None,
)
_UNREAD = (
    "The likelihood calls a population inside a loop, a branch or a function with its own "
    "derivative, so its Monte Carlo variance can't be judged. Call it outside, or check yourself "
    "that the variance is below 1 all over the posterior."
)


class NotNormalised(ValueError):
    """A population's density."""


def is_needed(setup: Setup) -> bool:
    program = setup.target._likelihood
    return isinstance(program, Program) and MARK in program.code.names


def judge(setup: Setup, x: np.ndarray, tally: Tally) -> float:
    """The error that it adds to ln Z, from these rows of posterior draws. Doubts join the tally."""
    program: PyTree = setup.target._likelihood
    found = [_variances(program, point) for point in x.astype(float_type())]
    tally.calls += len(x)
    marks = sum(map(_is_mark, jaxprs.equations(program.code.jaxpr)))
    if len(found[0]) < marks:
        tally.notes += (_UNREAD,)
    parts = np.array([sum(each, np.zeros(len(Variance._fields))) for each in found], float)
    varying = parts[:, :-1].sum(axis=1)  # the evidences' errors don't change the posterior
    is_rough = ~(varying <= _MOST_VARIANCE)
    if is_rough.mean() > _MOST_SHARE:
        advice = _ADVICE[np.median(parts[is_rough, :-1], axis=0).argmax()]
        tally.faults += (
            f"The population's Monte Carlo variance is above {_MOST_VARIANCE:g} in "
            f"{is_rough.mean():.0%} of the posterior, and about {np.median(varying[is_rough]):.2g} "
            f"there, so neither the posterior nor the evidence can be trusted. {advice}",
        )
    if USERS_MARK in program.code.names:
        _check_densities(setup, x[:: len(x) // _MEASURED_POINTS], tally)
    # The noise of an average is at most the average of the noises, however they are correlated.
    return float(np.sqrt(parts.sum(axis=1)).mean())


def _check_densities(setup: Setup, x: np.ndarray, tally: Tally) -> None:
    """A population measures them when it is called with known numbers."""
    try:
        with jax.disable_jit():
            for point in x:
                tally.calls += 1
                params = setup.prior.params(jnp.asarray(point))
                called(setup.model.log_likelihood, params, setup.model.args)
    except NotNormalised as error:
        tally.faults += (str(error),)


def _is_mark(equation: jaxprs.JaxprEqn) -> bool:
    return bool(equation.params.get("name") == MARK)


@compiled
def _variances(program: Program, point: Array) -> list[Array]:
    """The parts of the variance, for each call of a population that can be read."""
    found = []

    def note(equation: jaxprs.JaxprEqn, _: PyTree, output: Array, is_inner: bool = False) -> Array:
        if _is_mark(equation) and not is_inner:
            # Under a user's `vmap`, it has leading axes.
            found.append(output.reshape(-1, len(Variance._fields)).max(axis=0))
        return output

    program(point, after=note)
    return found
