"""A blind search for two planets in 401 radial velocities of HD 164922.

The published periods are near 75.8 and 1200 days. Velocities are in m/s, and each of the three
instruments has its own offset and jitter. Data: Fulton et al. (2016); see data/README.md.

    jaxns-geo run examples/hd164922.py
    python examples/hd164922.py           also draws the fit, in hd164922.png
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from columns import read_columns
from kepler import total_velocity

import jaxns_geo as jg

path = Path(__file__).parent / "data" / "hd164922.csv"
date, velocity, error, instrument_name = read_columns(
    path, time_jd=float, rv_m_s=float, rv_err_m_s=float, instrument=str
)
instruments, instrument = np.unique(instrument_name, return_inverse=True)
# A phase at the middle of the data is nearly independent of the period.
time = date - np.mean(date)
args = (time, velocity, error, instrument)

prior = {
    "period": jg.Ordered(jg.LogUniform(10, 5000), 2),  # ordered, so that labels can't swap
    "k": jg.LogUniform(0.5, 20, shape=(2,)),
    "e": jg.Uniform(0, 0.8, shape=(2,)),
    "omega": jg.Torus(2),
    # The mean longitude M + ω stays well measured for a round orbit, where M and ω are not.
    "longitude": jg.Torus(2),
    "offset": jg.Uniform(-10, 10, shape=instruments.shape),
    "jitter": jg.LogUniform(0.5, 10, shape=instruments.shape),
}


def star_velocity(params, time):
    return total_velocity(time, *(params[x] for x in ("period", "k", "e", "omega", "longitude")))


def log_likelihood(params, time, velocity, error, instrument):
    residual = velocity - params["offset"][instrument] - star_velocity(params, time)
    variance = error**2 + params["jitter"][instrument] ** 2
    return -0.5 * jnp.sum(residual**2 / variance + jnp.log(2 * jnp.pi * variance))


def draw(result):
    marks = time, velocity - result.mean()["offset"][instrument], error
    times = np.linspace(time.min(), time.max(), 2000)
    figure = jg.plot.band(result, star_velocity, times, data=marks)
    figure.axes[0].set(xlabel="days from the mean epoch", ylabel="radial velocity (m/s)")
    return figure


if __name__ == "__main__":
    result = jg.sample(log_likelihood, prior, key=0, args=args)
    print(result)
    draw(result).savefig("hd164922.png")
