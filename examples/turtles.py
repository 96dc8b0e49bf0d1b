"""Do 76 turtles head in one direction, or in two?

One von Mises distribution against a mixture of two. The mixture's labels are not ordered, so its
posterior has two mirror modes. Data: Stephens (1969); see data/README.md.

    jaxns-geo run examples/turtles.py
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from columns import read_columns
from jax.scipy.special import i0e

import jaxns_geo as jg

(degrees,) = read_columns(Path(__file__).parent / "data" / "turtles.csv", direction_deg=float)
headings = np.radians(degrees)
args = (np.cos(headings), np.sin(headings))


def log_von_mises(cos, sin, mean, kappa):
    """The log density per radian of each heading, given its cosine and sine."""
    alignment = cos * jnp.cos(mean) + sin * jnp.sin(mean)
    return kappa * (alignment - 1) - jnp.log(2 * jnp.pi * i0e(kappa))


def one_direction(params, cos, sin):
    return jnp.sum(log_von_mises(cos, sin, params["mean"], params["kappa"]))


def two_directions(params, cos, sin):
    mean, kappa, weight = params["mean"], params["kappa"], params["weight"]
    first = jnp.log(weight) + log_von_mises(cos, sin, mean[0], kappa[0])
    second = jnp.log1p(-weight) + log_von_mises(cos, sin, mean[1], kappa[1])
    return jnp.sum(jnp.logaddexp(first, second))


models = {
    "one": jg.Model(one_direction, {"mean": jg.Circle(), "kappa": jg.LogUniform(0.1, 100)}, args),
    "two": jg.Model(
        two_directions,
        {
            "mean": jg.Torus(2),
            "kappa": jg.LogUniform(0.1, 100, shape=(2,)),
            "weight": jg.Uniform(0, 1),
        },
        args,
    ),
}
