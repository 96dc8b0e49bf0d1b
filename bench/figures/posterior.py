"""Simulation-based calibration of the posterior (Talts et al. 2018), on every kind of space.

Parameters are drawn from the prior and data from them. If the posterior is right, the share of it
that lies below the true value of any quantity is uniform over many such fits.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxns_geo as jg
from bench.cells import kept
from bench.manual import Block, table

PRIOR = {
    "gain": jg.LogUniform(0.5, 2),
    "phase": jg.VonMises(0, 1),
    "axis": jg.Sphere(),
    "pose": jg.Rotation(),
    "offset": jg.Integer(0, 3),
}
NOISE, FITS = 0.3, 200


def signal(params):
    """Nine numbers that couple the parameters."""
    turned = params["pose"] @ params["axis"]
    wave = params["gain"] * jnp.cos(params["phase"] + jnp.arange(3.0)) + params["offset"]
    return jnp.concatenate([params["gain"] * turned, params["pose"][0], wave])


def log_likelihood(params, data):
    return -jnp.sum(((data - signal(params)) / NOISE) ** 2) / 2


def quantities(params, data):
    return {
        "ln L": log_likelihood(params, data),
        "ln gain": jnp.log(params["gain"]),
        "sin phase": jnp.sin(params["phase"]),
        "axis z": params["axis"][2],
        "pose trace": jnp.trace(params["pose"]),
        "k": params["offset"],
    }


@jax.jit
def simulate(key):
    *keys, noise = jax.random.split(key, len(PRIOR) + 1)
    truth = {name: prior.draw(key) for (name, prior), key in zip(PRIOR.items(), keys, strict=True)}
    data = signal(truth) + NOISE * jax.random.normal(noise, (9,))
    return data, quantities(truth, data)


def p_values(fits, **options):
    """For each quantity, the chance of ranks at least this far from uniform."""
    ranks, ties = {}, np.random.default_rng(0)
    for seed in range(fits):
        data, truths = jax.device_get(simulate(jax.random.key(seed)))
        settings = {"args": (data,), "derived": quantities, **options}
        result = jg.sample(log_likelihood, PRIOR, key=fits + seed, **settings)
        weights = np.exp(result.log_weights)
        for name, truth in truths.items():
            values = result.samples[name]
            rank = weights @ (values < truth) + ties.random() * (weights @ (values == truth))
            ranks.setdefault(name, []).append(rank)
    return {name: stats.kstest(each, "uniform").pvalue for name, each in ranks.items()}


def blocks():
    found = kept(p_values)(FITS)
    text = table(
        f"{FITS} fits | {' | '.join(found)}", [["p", *(f"{p:.2f}" for p in found.values())]]
    )
    yield Block("posterior", text, min(found.values()) > 0.01 / len(found))
