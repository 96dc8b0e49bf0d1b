"""Where on the sky did two black holes merge?

The source's direction is a point on a sphere, and its phase and polarisation are circles.

    python examples/gravitational_wave.py            a simulated merger in three detectors
    python examples/gravitational_wave.py FOLDER     GW150914, from its public strain files

This shows the sampler; it is not a measurement. The waveform has no spins, precession, higher
harmonics or eccentricity, and the noise spectrum and the calibration are taken as exact.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from merger_data import EPOCH, NODE_STEP, NODES, read_gw150914, simulate, summarise
from merger_signal import response, waveform

import jaxns_geo as jg

prior = {
    "chirp_mass": jg.Uniform(22, 40),  # solar masses
    "mass_ratio": jg.Uniform(0.25, 1),
    "distance": jg.Transformed(lambda u: 2000 * jnp.cbrt(u)),  # Mpc, uniform in volume
    "cos_inclination": jg.Uniform(-1, 1),
    "time": jg.Uniform(-0.01, 0.04),  # of the ringdown at Hanford, in seconds from EPOCH
    "sky": jg.Sphere(),  # longitude is right ascension, and latitude is declination
    "polarisation": jg.Circle(0, np.pi),  # has two equal peaks, a quarter turn apart
    "phase": jg.Circle(),  # of the wave at Hanford, at 100 Hz
}

truth = {
    "chirp_mass": 31.0,
    "mass_ratio": 0.7,
    "distance": 700.0,
    "cos_inclination": 0.6,
    "time": 0.015,
    "sky": np.array([-0.48, 0.36, -0.8]),
    "polarisation": 0.7,
    "phase": 0.05,
}


def log_likelihood(params, overlap, power, positions, tensors):
    """⟨data, h⟩ - ⟨h, h⟩ / 2. This is relative to noise alone, so ln Z is a log Bayes factor."""
    amplitude, phase = waveform(NODES, params["chirp_mass"], params["mass_ratio"])
    factor, time = response(params, positions, tensors)
    # On evenly spaced nodes a delay is a polynomial, so Horner's rule saves a sine for each.
    step = jnp.exp(-2j * jnp.pi * NODE_STEP * time)

    def add_node(total, node):
        weight, real, imaginary = node
        return total * step + weight * jax.lax.complex(real, imaginary), None

    nodes = overlap.T, amplitude * jnp.cos(phase), -amplitude * jnp.sin(phase)
    delayed, _ = jax.lax.scan(add_node, 0 * step, nodes, reverse=True)
    match = factor * delayed * jnp.exp(-2j * jnp.pi * NODES[0] * time)
    power_seen = power @ amplitude**2
    return jnp.sum(match.real - abs(factor) ** 2 * power_seen / 2)


def derived(params, overlap, power, positions, tensors):
    """How long before Hanford the wave reached Livingston."""
    hanford, livingston, *_ = response(params, positions, tensors)[1]
    return {"delay_ms": 1000 * (hanford - livingston)}


args = summarise(simulate(truth))
options = {"num_live": 400}  # enough for a map; raise it for smoother contours


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", help="holds the HDF5 strain files of GW150914")
    parser.add_argument("--out", type=Path, default="merger", help="for the result and the plots")
    asked = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        data = summarise(read_gw150914(asked.folder) if asked.folder else simulate(truth))
    except (OSError, ValueError) as error:
        parser.error(str(error))
    asked.out.mkdir(parents=True, exist_ok=True)

    result = jg.sample(log_likelihood, prior, key=0, args=data, derived=derived, **options)
    result.save(asked.out / "run.npz")
    print(result)
    print(f"\nThe merger reached Hanford at GPS {EPOCH + result.mean()['time']:.4f}.")

    shown = {"truths": None if asked.folder else truth, "levels": (0.5, 0.9)}
    title = {"sky": "right ascension and declination"}
    sky_map = jg.plot.sphere(result, labels=title, **shown)
    for ax in (*sky_map.axes, *sky_map.axes[0].child_axes):
        ax.invert_xaxis()  # the sky is seen from inside
    sky_map.savefig(asked.out / "sky.png", dpi=150)
    jg.plot.corner(result, **shown).savefig(asked.out / "corner.png", dpi=100)


if __name__ == "__main__":
    main()
