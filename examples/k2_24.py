"""Do 32 radial velocities of K2-24 show its two transiting planets?

The transits fix each period and phase. Velocities are in m/s, and times in BJD - 2454833.
Data: Petigura et al. (2016); see data/README.md.

    jaxns-geo run examples/k2_24.py       compares three models
    python examples/k2_24.py              draws the fit of both planets, in k2_24.png
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from columns import read_columns
from kepler import mean_anomaly_at_transit, radial_velocity

import jaxns_geo as jg

path = Path(__file__).parent / "data" / "k2_24.csv"
time, velocity, error = read_columns(path, time_d=float, rv_m_s=float, rv_err_m_s=float)
ephemerides = {"b": (20.885258, 2072.79438), "c": (42.363011, 2082.62516)}  # period, transit


def phases_at(time, planets):
    """For each planet, the mean anomaly gained since its transit."""
    return {p: 2 * np.pi * (time - ephemerides[p][1]) / ephemerides[p][0] for p in planets}


def star_velocity(params, phases):
    total = params["offset"]
    for planet, phase in phases.items():
        k, e, omega = (params[f"{name}_{planet}"] for name in ("k", "e", "omega"))
        total += radial_velocity(phase + mean_anomaly_at_transit(e, omega), k, e, omega)
    return total


def log_likelihood(params, phases, velocity, error):
    residual = velocity - star_velocity(params, phases)
    variance = error**2 + params["jitter"] ** 2
    return -0.5 * jnp.sum(residual**2 / variance + jnp.log(2 * jnp.pi * variance))


def with_planets(*planets):
    prior = {"offset": jg.Uniform(-20, 20), "jitter": jg.LogUniform(0.1, 20)}
    for planet in planets:
        prior[f"k_{planet}"] = jg.Uniform(0, 20)
        prior[f"e_{planet}"] = jg.Uniform(0, 0.8)
        prior[f"omega_{planet}"] = jg.Circle()
    return jg.Model(log_likelihood, prior, (phases_at(time, planets), velocity, error))


models = {"none": with_planets(), "b": with_planets("b"), "bc": with_planets("b", "c")}


def draw(result):
    times = np.linspace(time.min() - 5, time.max() + 5, 400)
    figure = jg.plot.band(
        result,
        lambda params, time: star_velocity(params, phases_at(time, "bc")),
        times,
        data=(time, velocity, error),
        noise=lambda params, _: jnp.hypot(params["jitter"], np.median(error)),
    )
    figure.axes[0].set(xlabel="BJD − 2454833", ylabel="radial velocity (m/s)")
    return figure


if __name__ == "__main__":
    draw(jg.sample(**models["bc"]._asdict(), key=0)).savefig("k2_24.png")
