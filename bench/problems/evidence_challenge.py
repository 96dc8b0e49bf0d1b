"""The EPRV3 Evidence Challenge (Nelson et al., 2020, arXiv:1806.04683).

The data are not shipped. They are at github.com/EPRV3EvidenceChallenge/Inputs.
"""

import itertools
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg
from bench.problems.integrals import LOG_TWO_PI
from bench.problems.problem import Problem
from bench.problems.real import example

_BROAD = 1.25, 1e4  # days
# (data set, planets): ln Z and its uncertainty under the narrow period priors, from quadrature or
# importance sampling.
_REFERENCES = {
    (1, 0): (-488.095, 0.0005),
    (1, 1): (-441.593, 0.002),
    (1, 2): (-390.771, 0.003),
    (2, 0): (-453.863, 0.0005),
    (2, 1): (-380.802, 0.002),
    (3, 0): (-390.622, 0.0005),
    (3, 1): (-372.665, 0.002),
    (3, 2): (-359.567, 0.004),
}


def eprv3(folder, data_set, planets, broad=False):
    """One model of the challenge. Its `log_z` is NaN where there is no reference value.

    Args:
        folder: Holds the challenge's `rvs_000N.txt` and `prior_bounds_000N.txt`.
        data_set: The number N.
        planets: From 0 to 3.
        broad: Search periods from 1.25 to 10,000 days, in place of the data set's narrow bounds.
    """
    if planets not in range(4):
        raise ValueError(f"The challenge has models with 0 to 3 planets, not {planets}.")
    time, velocity, error = np.loadtxt(Path(folder) / f"rvs_{data_set:04d}.txt", unpack=True)
    lag = time[:, None] - time
    activity = 3 * np.exp(-0.5 * (np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500))
    # Jitter adds a multiple of the identity, so one eigendecomposition serves every call.
    variances, basis = np.linalg.eigh(activity + np.diag(error**2))
    args = (time - time.mean(), velocity, variances, basis)

    prior = {"offset": jg.Uniform(-1000, 1000), "one_plus_jitter": jg.LogUniform(1, 100)}
    if planets:
        prior |= {
            "period": _period_prior(Path(folder), data_set, planets, broad),
            "one_plus_k": jg.LogUniform(1, 1000, shape=(planets,)),
            "e": jg.Transformed(_cut_rayleigh, shape=(planets,)),
            "omega": jg.Torus(planets),
            # Uniform like the mean anomaly, but well measured for a round orbit too.
            "longitude": jg.Torus(planets),
        }
    references = {} if broad and planets else _REFERENCES
    log_z, log_z_err = references.get((data_set, planets), (math.nan, math.nan))
    name = f"eprv3_{data_set}_{planets}" + ("_broad" if broad else "")
    return Problem(name, _log_likelihood, prior, log_z, args, log_z_err, dim=2 + 5 * planets)


def planet_count(folder, data_set):
    """None to three planets with broad periods, equally likely, as one model."""
    alone = eprv3(folder, data_set, 0)
    planet = {
        "period": jg.LogUniform(*_BROAD),
        "one_plus_k": jg.LogUniform(1, 1000),
        "e": jg.Transformed(_cut_rayleigh),
        "omega": jg.Circle(),
        "longitude": jg.Circle(),
    }
    prior = alone.prior | {"planets": jg.Components(planet, jg.Integer(0, 4))}
    return Problem(f"eprv3_{data_set}_any", _of_any_count, prior, math.nan, alone.args, dim=18)


def _of_any_count(params, *args):
    planets = params["planets"]
    one_plus_k = jnp.where(planets["is_on"], planets["one_plus_k"], 1)
    return _log_likelihood(params | planets | {"one_plus_k": one_plus_k}, *args)


def _period_prior(folder, data_set, planets, broad):
    if broad:
        # The planets are exchangeable, so ordering them leaves the evidence as it is.
        return jg.Ordered(jg.LogUniform(*_BROAD), planets)
    return jg.LogUniform(*_narrow_bounds(folder, data_set, planets))


def _narrow_bounds(folder, data_set, planets):
    path = folder / f"prior_bounds_{data_set:04d}.txt"
    return np.loadtxt(path, delimiter=",", usecols=(2, 3))[:planets].T


def narrow_labellings(folder, data_set, periods):
    """For each row of periods, how many of their orders lie within the narrow bounds.

    Returns:
        Those counts, and ln of the factor from the ratio of the narrow evidence over the broad one
        to their mean over the broad posterior. A count is 0 or 1 unless the bounds overlap.
    """
    low, high = _narrow_bounds(folder, data_set, periods.shape[1])
    orders = list(itertools.permutations(range(len(low))))
    counts = ((periods[:, orders] > low) & (periods[:, orders] < high)).all(axis=2).sum(axis=1)
    shares = np.log(high / low) / math.log(_BROAD[1] / _BROAD[0])
    return counts, math.log(len(orders) * shares.prod())


def _cut_rayleigh(u):
    """The quantile of a Rayleigh distribution of scale 0.2, cut at 1."""
    return 0.2 * jnp.sqrt(-2 * jnp.log1p(u * math.expm1(-0.5 / 0.2**2)))


def _log_likelihood(params, time, velocity, variances, basis):
    residual = velocity - params["offset"]
    if "period" in params:
        period, k, *rest = (params[x] for x in ("period", "one_plus_k", "e", "omega", "longitude"))
        residual -= example("kepler").total_velocity(time, period, k - 1, *rest)
    variances = variances + (params["one_plus_jitter"] - 1) ** 2
    rotated = jnp.matmul(residual, basis, precision="highest")
    return -0.5 * jnp.sum(rotated**2 / variances + jnp.log(variances) + LOG_TWO_PI)
