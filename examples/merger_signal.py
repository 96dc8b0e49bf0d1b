"""What a merger of two black holes does to a detector. Used by gravitational_wave.py.

The waveform is IMRPhenomB (Ajith et al. 2011) with no spin: inspiral, merger and ringdown, in the
dominant harmonic of a circular orbit. It leaves out spins, precession, higher harmonics,
eccentricity and tides. Masses are as seen at the detectors, with no redshift taken out.
"""

import jax.numpy as jnp
import numpy as np

STRAIN_UNIT = 1e-21  # keeps squared strains within the range of float32
SOLAR_MASS = 4.925491e-6  # seconds
MEGAPARSEC = 1.029271e14  # seconds
EARTH_RADIUS, FLATTENING = 6378137 / 299792458, 1 / 298.257  # seconds; WGS 84
PHASE_FREQUENCY = 100.0  # Hz. The phase is best measured here, so it is defined here.

# Latitude, longitude, and the direction of the x arm north of east, in degrees.
SITES = {
    "H1": (46.4551, -119.4077, 125.9994),
    "L1": (30.5629, -90.7742, 197.7165),
    "V1": (43.6314, 10.5045, 70.5674),
}

# Fits to numerical relativity, as the coefficients of 1, η, η² and η³.
PHASE_TERMS = {  # by power of the orbital speed
    0: (1.0, 0.0, 0.0, 0.0),
    2: (3715 / 756, -920.9, 6742, -1.34e4),
    3: (-16 * np.pi, 1.702e4, -1.214e5, 2.386e5),
    4: (15293365 / 508032, -1.254e5, 8.735e5, -1.694e6),
    6: (0.0, -8.898e5, 5.981e6, -1.128e7),
    7: (0.0, 8.696e5, -5.838e6, 1.089e7),
}
MERGER = (0.066, 0.6437, -0.05822, -7.092)  # these three are frequencies, times π M
RINGDOWN = (0.185, 0.1469, -0.0249, 2.325)
RINGDOWN_WIDTH = (0.0925, -0.4098, 1.829, -2.87)


def waveform(frequency, chirp_mass, mass_ratio):
    """The amplitude at 1 Mpc and the phase, of a face-on signal that rings down at time 0."""
    eta = mass_ratio / (1 + mass_ratio) ** 2
    pi_mass = jnp.pi * SOLAR_MASS * chirp_mass * eta**-0.6

    def fit(c):
        return c[0] + eta * (c[1] + eta * (c[2] + eta * c[3]))

    merger, ringdown, width = fit(MERGER), fit(RINGDOWN), fit(RINGDOWN_WIDTH)
    unit_speed = jnp.cbrt(pi_mass)
    speed = unit_speed * np.cbrt(frequency)
    merger_speed, ringdown_speed = jnp.cbrt(merger), jnp.cbrt(ringdown)
    terms = {k - 5: 3 / (128 * eta) * fit(c) for k, c in PHASE_TERMS.items()}
    slope = sum(k * term * ringdown_speed**k for k, term in terms.items()) / (3 * ringdown)

    def phase(f):
        series = sum(term * unit_speed**k * f ** (k / 3) for k, term in terms.items())
        return series - slope * pi_mass * f

    def inspiral(v):
        return (1 + (451 / 168 * eta - 323 / 224) * v**2) / (v**3 * jnp.sqrt(v))

    def plunge(v):
        return (1 - 1.8897 * v + 1.6557 * v**2) / v**2

    late = jnp.where(
        speed < ringdown_speed,
        plunge(speed),
        plunge(ringdown_speed) / (1 + (2 * (speed**3 - ringdown) / width) ** 2),
    )
    shape = jnp.where(
        speed < merger_speed, inspiral(speed), late * inspiral(merger_speed) / plunge(merger_speed)
    )
    size = jnp.sqrt(5 * eta / 24) * pi_mass**2 / (jnp.pi**1.5 * MEGAPARSEC * STRAIN_UNIT)
    return size * shape, phase(frequency) - phase(PHASE_FREQUENCY)


def detectors(names, gps):
    """Positions in light seconds, (n, 3), and response tensors, (n, 3, 3), in equatorial axes."""
    days = (gps - 630763217) / 86400  # since J2000, with the leap seconds of late 2015
    sidereal = np.radians(280.46061837 + 360.98564736629 * days)
    latitude, longitude, arm = np.radians([SITES[name] for name in names]).T[..., None]
    longitude = longitude + sidereal
    east = np.hstack([-np.sin(longitude), np.cos(longitude), 0 * longitude])
    up = np.cos(latitude) * np.cross(east, [0, 0, 1]) + np.sin(latitude) * [0, 0, 1]
    north = np.cross(up, east)
    x, y = (np.cos(a) * east + np.sin(a) * north for a in (arm, arm + np.pi / 2))
    stretched = up * [1, 1, 1 - FLATTENING]
    positions = stretched * [1, 1, 1 - FLATTENING] / np.linalg.norm(stretched, axis=1)[:, None]
    tensors = (x[:, :, None] * x[:, None] - y[:, :, None] * y[:, None]) / 2
    return EARTH_RADIUS * positions, tensors


def response(params, positions, tensors):
    """The complex factor by which each detector sees the waveform, and the time it arrives."""
    sky, cosine = params["sky"], params["cos_inclination"]
    west = jnp.array([sky[1], -sky[0], 0]) / jnp.hypot(sky[0], sky[1])
    axis = (west + 1j * jnp.cross(west, sky)) * jnp.exp(-1j * params["polarisation"])
    pattern = jnp.sum(tensors * jnp.outer(axis, axis)[None], axis=(1, 2))  # F₊ + i F×
    factor = pattern.real * (1 + cosine**2) / 2 - 1j * pattern.imag * cosine
    delays = jnp.sum((positions[:1] - positions) * sky[None], axis=1)
    # Time and phase are those that the first detector sees, which the data measure directly
    # (Roulet et al. 2022). Shifting a uniform prior leaves it uniform.
    turn = jnp.exp(1j * (params["phase"] + 2 * jnp.pi * PHASE_FREQUENCY * params["time"]))
    factor *= turn * factor[0].conj() / (abs(factor[0]) * params["distance"])
    return factor, params["time"] + delays


def signal(params, frequency, positions, tensors):
    """The Fourier transform of the strain in each detector, (detectors, frequencies)."""
    amplitude, phase = waveform(frequency, params["chirp_mass"], params["mass_ratio"])
    factor, time = response(params, positions, tensors)
    return (
        factor[:, None]
        * amplitude
        * jnp.exp(-1j * (phase + 2 * jnp.pi * jnp.outer(time, frequency)))
    )
