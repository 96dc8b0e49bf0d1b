"""The models of `examples/` on real data, with their reference evidences."""

import functools
import importlib
import math
import sys
from pathlib import Path

from bench.problems.problem import Problem

_EXAMPLES = Path(__file__).resolve().parents[2] / "examples"

# name: example, model, dimension, ln Z, its uncertainty, number of equal modes (None if unclear).
# The values come from quadrature, quasi-Monte Carlo or importance sampling.
REFERENCES = {
    "mcmurdo_one": ("palaeomagnetism", "shared", 3, 41.341, 0.0005, 1),
    "mcmurdo_two": ("palaeomagnetism", "separate", 6, 32.769, 0.0005, 1),
    "turtles_one": ("turtles", "one", 2, -125.050, 0.0005, 1),
    "turtles_two": ("turtles", "two", 5, -117.199, 0.005, 2),
    "k2_24_none": ("k2_24", "none", 2, -109.999, 0.0005, 1),
    "k2_24_b": ("k2_24", "b", 5, -107.884, 0.001, None),
    # 4 million draws from a scikit-learn mixture, fitted by annealing from the prior.
    "k2_24_bc": ("k2_24", "bc", 8, -98.679, 0.002, None),
}


@functools.cache
def example(name):
    """Import a file of `examples/`, which finds its neighbours as a script would."""
    sys.path.insert(0, str(_EXAMPLES))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(_EXAMPLES))


def real(name):
    """The problem of `REFERENCES` with this name."""
    file, model_name, dim, log_z, log_z_err, num_modes = REFERENCES[name]
    model = example(file).models[model_name]
    modes = None if num_modes is None else (log_z - math.log(num_modes),) * num_modes
    return Problem(
        name,
        model.log_likelihood,
        model.prior,
        log_z,
        model.args,
        log_z_err,
        dim=dim,
        mode_log_z=modes,
    )


def whole(name, dim):
    """An example that has one model, and no reference evidence."""
    model = example(name)
    return Problem(name, model.log_likelihood, model.prior, math.nan, model.args, dim=dim)
