"""How many planets do the radial velocities of HD 164922 show? One run weighs none to three.

The data and the model are those of hd164922.py, with the planets as a set of unknown count.

    python examples/planet_count.py
"""

import jax.numpy as jnp
from hd164922 import args, instruments
from kepler import total_velocity

import jaxns_geo as jg

planet = {
    "period": jg.LogUniform(10, 5000),
    "k": jg.LogUniform(0.5, 20),
    "e": jg.Uniform(0, 0.8),
    "omega": jg.Circle(),
    "longitude": jg.Circle(),
}
prior = {
    "planets": jg.Components(planet, count=jg.Integer(0, 4)),
    "offset": jg.Uniform(-10, 10, shape=instruments.shape),
    "jitter": jg.LogUniform(0.5, 10, shape=instruments.shape),
}


def log_likelihood(params, time, velocity, error, instrument):
    planets = params["planets"]
    k = jnp.where(planets["is_on"], planets["k"], 0)
    orbits = planets["period"], k, planets["e"], planets["omega"], planets["longitude"]
    residual = velocity - params["offset"][instrument] - total_velocity(time, *orbits)
    variance = error**2 + params["jitter"][instrument] ** 2
    return -0.5 * jnp.sum(residual**2 / variance + jnp.log(2 * jnp.pi * variance))


if __name__ == "__main__":
    print(jg.sample(log_likelihood, prior, key=0, args=args))
