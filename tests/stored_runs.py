"""The calls that wrote the sample files in `data`, which later releases must be able to repeat."""

import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg

PRIOR = {"x": jg.Normal(0, 1), "turn": jg.Circle(0, 1)}
WIDTH = 0.01
LOG_Z = -np.log(2 * np.pi * (1 + WIDTH**2)) / 2


def log_likelihood(params, faint=-np.inf, xp=jnp):
    """A normalised peak on the seam, and another that is exp(`faint`) times as high."""
    x, turn = params["x"], params["turn"]
    bright, other = x**2 + (turn - xp.round(turn)) ** 2, (x - 0.5) ** 2 + (turn - 0.5) ** 2
    peaks = xp.logaddexp(-bright / (2 * WIDTH**2), faint - other / (2 * WIDTH**2))
    return peaks - np.log(2 * np.pi * WIDTH**2)


def run(model=log_likelihood, **options):
    return jg.sample(model, PRIOR, **{"key": 0, "num_live": 100} | options)


def earlier(folder, version):
    return jg.load(folder / f"faint-v{version}.npz")


# For each unfinished checkpoint, the options of its run.
UNFINISHED = {
    "ellipsoids": lambda *_: {"kernel": jg.kernels.Ellipsoids(max_ellipsoids=2)},
    "external": lambda *_: {"model": jg.external(lambda p: log_likelihood(p, xp=np))},
    "repartition": lambda *_: {"repartition": True, "kernel": "slice"},
    "warm": lambda *file: {"warm_start": earlier(*file), "num_live": 200},
}


def run_faint(**options):
    return run(args=(-40.0,), faint_modes=True, target_ess=600, **options)


def run_many(**options):
    faint = np.full(2, -np.inf)
    return jg.sample_many(log_likelihood, PRIOR, key=0, args=(faint,), num_live=40, **options)


def run_annealed(**options):
    """A normalised Gaussian of width 0.5 in 32 dimensions, under a standard normal prior."""

    def wide(params):
        return -jnp.sum(2 * params["x"] ** 2 + np.log(np.pi / 2) / 2)

    return jg.sample(wide, {"x": jg.Normal(0, 1, shape=32)}, key=0, **options)


def with_narrow_peak(params):
    """Half of the mass is in a peak that the live points lose."""
    x, turn = params["x"], params["turn"]
    narrow = -((x - 0.5) ** 2 + (turn - 0.5) ** 2) / (2 * 0.0005**2) - np.log(2 * np.pi * 0.0005**2)
    return jnp.logaddexp(log_likelihood(params), narrow + 0.125) - np.log(2)


def run_found(**options):
    return run(with_narrow_peak, search=8192, **options)


def reweighted(result):
    return result.reweight(prior=PRIOR | {"x": jg.Normal(0, 0.5)})
