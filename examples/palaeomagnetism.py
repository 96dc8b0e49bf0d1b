"""The reversal test: do McMurdo Sound's normal and reversed lava flows share one direction?

If the Earth's field flips cleanly, the reversed directions, once negated, follow the same
Fisher (1953) distribution as the normal ones. Data: Lawrence et al. (2009); see data/README.md.

    jaxns-geo run examples/palaeomagnetism.py
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from columns import read_columns

import jaxns_geo as jg

path = Path(__file__).parent / "data" / "mcmurdo.csv"
*degrees, polarity = read_columns(
    path, dec_deg=float, inc_deg=float, polarity=("normal", "reversed")
)
dec, inc = np.radians(degrees)
directions = np.stack([np.cos(inc) * np.cos(dec), np.cos(inc) * np.sin(dec), np.sin(inc)], axis=-1)
normal = directions[polarity == "normal"]
flipped = -directions[polarity == "reversed"]


def log_fisher(directions, mean, kappa):
    """The log density per steradian of all the directions, which enter only through their sum."""
    log_norm = jnp.log(kappa / (2 * jnp.pi)) - jnp.log1p(-jnp.exp(-2 * kappa))
    return len(directions) * (log_norm - kappa) + kappa * jnp.sum(directions.sum(axis=0) * mean)


def shared(params, normal, flipped):
    return log_fisher(jnp.concatenate([normal, flipped]), params["mean"], params["kappa"])


def separate(params, normal, flipped):
    mean, kappa = params["mean"], params["kappa"]
    return log_fisher(normal, mean[0], kappa[0]) + log_fisher(flipped, mean[1], kappa[1])


models = {
    "shared": jg.Model(
        shared,
        {"mean": jg.Sphere(), "kappa": jg.LogUniform(1, 1000)},
        (normal, flipped),
    ),
    "separate": jg.Model(
        separate,
        {"mean": jg.Sphere(shape=(2,)), "kappa": jg.LogUniform(1, 1000, shape=(2,))},
        (normal, flipped),
    ),
}
