"""Keplerian radial velocities, shared by the planet examples.

Nothing here loops, so every point of a batch costs the same, and no epoch needs a library's sine.
"""

import math

import jax.numpy as jnp
from jax.lax import stop_gradient


def radial_velocity(mean_anomaly, amplitude, eccentricity, periastron):
    """K [cos(true anomaly + ω) + e cos ω], for the argument of periastron ω. It broadcasts."""
    sin_e, cos_e = solve_kepler(mean_anomaly, eccentricity)
    sin_w, cos_w = jnp.sin(periastron), jnp.cos(periastron)
    root = jnp.sqrt(1 - eccentricity**2)
    return amplitude * root * (root * cos_w * cos_e - sin_w * sin_e) / (1 - eccentricity * cos_e)


def total_velocity(time, *elements):
    """Of a star, from its planets' periods, amplitudes, eccentricities, ω and mean longitudes."""
    return sum(
        radial_velocity(2 * jnp.pi / period * time + longitude - omega, k, e, omega)
        for period, k, e, omega, longitude in zip(*elements, strict=True)
    )


def mean_anomaly_at_transit(eccentricity, periastron):
    """The mean anomaly at which the true anomaly is π/2 - ω."""
    sin_w, cos_w = jnp.sin(periastron), jnp.cos(periastron)
    height = jnp.sqrt(1 - eccentricity**2) * cos_w
    eccentric_anomaly = jnp.arctan2(height, eccentricity + sin_w)
    return eccentric_anomaly - eccentricity * height / (1 + eccentricity * sin_w)


def solve_kepler(mean_anomaly, eccentricity):
    """sin E and cos E, where E - e sin E is the mean anomaly, for 0 <= e < 1.

    Markley's (1995) cubic start is within 5e-4 of E, and one fifth-order step finishes the job.
    """
    m = mean_anomaly - 2 * math.pi * jnp.round(mean_anomaly / (2 * math.pi))
    e = eccentricity
    start = stop_gradient(_cubic_start(m, e))
    sin, cos = _sin_and_cos(start)
    miss, slope = start - e * sin - m, 1 - e * cos
    step = -miss * slope / (slope**2 - miss * e * sin / 2)
    step = -miss / (slope + step * e * (sin / 2 + step * cos / 6))
    step = -miss / (slope + step * e * (sin / 2 + step * (cos / 6 - step * sin / 24)))
    sin_step, cos_step = step - step**3 / 6, 1 - step**2 / 2 + step**4 / 24
    return sin * cos_step + cos * sin_step, cos * cos_step - sin * sin_step


def _sin_and_cos(angle):
    """For an angle within ±π, from the series of a quarter of it. That vectorises on a CPU."""
    x = angle / 4
    sin, cos = 1.0, 1.0
    for n in range(14, 0, -2):
        sin, cos = 1 - sin * x**2 * (1 / (n * (n + 1))), 1 - cos * x**2 * (1 / (n * (n - 1)))
    sin, cos = 2 * x * sin * cos, 1 - 2 * (x * sin) ** 2
    return 2 * sin * cos, 1 - 2 * sin**2


def _cubic_start(m, e):
    alpha = (3 * math.pi**2 + 1.6 * math.pi * (math.pi - jnp.abs(m)) / (1 + e)) / (math.pi**2 - 6)
    d = 3 * (1 - e) + alpha * e
    q = 2 * alpha * d * (1 - e) - m**2
    r = 3 * alpha * d * (d - 1 + e) * m + m**3
    # Single precision is ample for a start, and makes the power cheap.
    base = (jnp.abs(r) + jnp.sqrt(q**3 + r**2)).astype(jnp.float32)
    w = jnp.exp(2 / 3 * jnp.log(base)).astype(r.dtype)
    return (2 * r * w / (w**2 + w * q + q**2) + m) / d
