"""Five of NIST's reference fits, read from the files of its Statistical Reference Datasets."""

import math
import re

import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg
from bench.problems.curves import log_gaussian
from bench.problems.problem import Problem

# name: the curve, ln Z and its uncertainty. The values come from integration, as in `curves`.
FITS = {
    "Misra1a": (lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)), -3.141, 0.004),
    "MGH09": (lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]), 18.631, 0.003),
    "MGH10": (lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])), -80.455, 0.002),
    "Bennett5": (lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]), 721.583, 0.003),
    "Lanczos3": (lambda b, x: b[::2] @ jnp.exp(-b[1::2, None] * x), 163.326, 0.003),
}


def read(path):
    """x, y, a row for each parameter of its two starts and its certified value, and the squares."""
    header, table = re.split(r"Data: +y +x", path.read_text())
    y, x = np.loadtxt(table.splitlines(), unpack=True)
    values = np.array(re.findall(r"b\d = +(\S+) +(\S+) +(\S+)", header), float)
    return x, y, values, float(re.search(r"Sum of Squares: +(\S+)", header)[1])


def nist(path):
    """Each parameter is uniform from 0 to three times the largest of its values in the file."""
    x, y, values, squares = read(path)
    curve, log_z, log_z_err = FITS[path.stem]
    ends = 3 * abs(values).max(axis=1) * np.sign(values[:, 2])
    prior = {
        "b": jg.Uniform(ends.clip(max=0), ends.clip(min=0)),
        "noise": jg.LogUniform(math.sqrt(squares / len(x)) / 100, 100 * y.std()),
    }

    def log_likelihood(params):
        return log_gaussian(y - curve(params["b"], x), params["noise"])

    highest = -len(x) / 2 * (1 + math.log(math.tau * squares / len(x)))
    known = {"log_z_err": log_z_err, "dim": len(ends) + 1, "highest": highest}
    return Problem(path.stem, log_likelihood, prior, log_z, **known)
