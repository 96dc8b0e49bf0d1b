"""Strain data, simulated or real, and their summary on a few frequencies.

Used by gravitational_wave.py. Real data: Gravitational Wave Open Science Center (gwosc.org).
"""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from merger_signal import STRAIN_UNIT, detectors, signal, waveform

EPOCH = 1126259462.4  # GPS; times are measured from here
DURATION = 4  # seconds
FREQUENCY = np.arange(24 * DURATION, 330 * DURATION) / DURATION  # Hz
NODE_STEP = 5.0  # Hz
NODES = np.arange(20, 340, NODE_STEP)
# Once this chirp is divided out, the waveforms that fit are smooth enough to interpolate.
FIDUCIAL = {"chirp_mass": 30.0, "mass_ratio": 0.8}


class Strain(NamedTuple):
    names: tuple[str, ...]
    data: np.ndarray  # (detectors, FREQUENCY): the Fourier transform
    noise: np.ndarray  # the same shape: the one-sided power spectral density


def simulate(params, seed=0):
    """The merger in three detectors, in Gaussian noise like that of Advanced LIGO's first run."""
    names = ("H1", "L1", "V1")
    curve = (7e-24 / STRAIN_UNIT) ** 2 * (1 + (50 / FREQUENCY) ** 5 + (FREQUENCY / 300) ** 2)
    noise = np.outer([1, 1, 2], curve)
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *noise.shape))
    data = np.asarray(jax.jit(lambda p: signal(p, FREQUENCY, *detectors(names, EPOCH)))(params))
    return Strain(names, data + np.sqrt(noise * DURATION / 4) * (real + 1j * imaginary), noise)


def read_gw150914(folder):
    """The Hanford and Livingston files of GW150914, such as H-H1_LOSC_4_V2-1126259446-32.hdf5."""
    names = ("H1", "L1")
    data, noise = zip(*(_read(Path(folder), name) for name in names), strict=True)
    return Strain(names, np.array(data), np.array(noise))


def _read(folder, name):
    import h5py

    paths = sorted(folder.glob(f"*{name}*.hdf5"))
    if not paths:
        raise FileNotFoundError(f"{folder} has no *{name}*.hdf5 file. Get it from gwosc.org.")
    with h5py.File(paths[0]) as file:
        stored = file["strain/Strain"]
        start, step = stored.attrs["Xstart"], stored.attrs["Xspacing"]
        size, centre = round(DURATION / step), round((EPOCH - start) / step)
        if not 4 * size <= centre + size // 2 <= len(stored) - 3 * size:
            raise ValueError(f"{paths[0]} must hold 14 s on each side of GPS {EPOCH}.")
        strain = stored[centre - 7 * size // 2 : centre + 7 * size // 2] / STRAIN_UNIT
    # Tukey's window: flat where the signal is, and gentle enough to hold back the seismic noise.
    edge = np.minimum(np.arange(size), np.arange(size)[::-1]) * step
    window = np.sin(np.pi / 2 * np.minimum(edge / 1.0, 1)) ** 2
    segments = np.lib.stride_tricks.sliding_window_view(strain, size)[:: size // 4]
    spectra = step * np.fft.rfft(segments * window)[:, np.rint(FREQUENCY * DURATION).astype(int)]
    # Welch's estimate of the noise, from the segments that don't hold the merger.
    offset = np.arange(len(spectra)) - len(spectra) // 2
    noise = 2 * np.mean(abs(spectra[abs(offset) > 2]) ** 2, axis=0) / (step * window @ window)
    begins = (start - EPOCH) + (centre - size // 2) * step
    return spectra[len(spectra) // 2] * np.exp(-2j * np.pi * FREQUENCY * begins), noise


def summarise(strain):
    """Weights on NODES that give the inner products ⟨data, h⟩ and ⟨h, h⟩, and the detectors.

    This is relative binning (Zackay, Dai & Venumadhav 2018), with quintic interpolation.
    """
    chirps = jax.jit(lambda masses: [waveform(f, **masses) for f in (FREQUENCY, NODES)])(FIDUCIAL)
    (amplitude, phase), (node_amplitude, node_phase) = jax.device_get(chirps)
    weight, basis = 4 / (DURATION * strain.noise), _interpolation(FREQUENCY)
    overlap = (weight * strain.data.conj() * amplitude * np.exp(-1j * phase)) @ basis
    power = (weight * amplitude**2) @ basis
    overlap *= np.exp(1j * node_phase) / node_amplitude
    return overlap, power / node_amplitude**2, *detectors(strain.names, EPOCH)


def _interpolation(frequency, points=6):
    """Lagrange's weights of the nearest nodes, (frequencies, nodes)."""
    place = (frequency - NODES[0]) / NODE_STEP
    first = np.clip(place.astype(int) + 1 - points // 2, 0, len(NODES) - points)
    basis = np.zeros((len(frequency), len(NODES)))
    for i in range(points):
        factors = [(place - first - j) / (i - j) for j in range(points) if j != i]
        basis[np.arange(len(frequency)), first + i] = np.prod(factors, axis=0)
    return basis
