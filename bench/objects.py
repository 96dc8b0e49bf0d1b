"""Object detection against a grid integration: python -m bench.objects [--seeds N] [--kernel K]."""

import argparse

import jax
import numpy as np
import scipy

import jaxns_geo as jg
from bench.problems.integrals import gauss_legendre
from bench.problems.real import example

REACH = 8.0  # pixels: an object's evidence is that within a square of this half-width


def grid_log_z(model, x, y):
    """The local evidence about (x, y). The amplitude is integrated in closed form."""
    radius, log_weights = gauss_legendre(2, 9, 4)
    offsets, step = np.linspace(-REACH, REACH, 161, retstep=True)
    terms = []
    for r, log_weight in zip(radius, log_weights, strict=True):
        across, down = (
            np.exp(-0.5 * ((model.PIXELS - (centre + offsets)[:, None]) / r) ** 2)
            for centre in (x, y)
        )
        norm = np.sqrt(np.outer(np.sum(across**2, 1), np.sum(down**2, 1))) / model.NOISE
        signal = across @ model.image @ down.T / model.NOISE**2 / norm
        upper, lower = (scipy.special.log_ndtr(signal - a * norm) for a in (1, 12.5))
        within = upper + np.log1p(-np.exp(lower - upper))
        integral = signal**2 / 2 + within + np.log(np.sqrt(2 * np.pi) / norm)
        terms.append(log_weight + scipy.special.logsumexp(integral))
    return scipy.special.logsumexp(terms) + np.log(step**2 / (200**2 * 11.5 * 7))


def detections(model, result):
    """For each object, the mode at its place, or None."""
    return [
        next((m for m in result.modes if np.hypot(m.mean["x"] - x, m.mean["y"] - y) < 5), None)
        for x, y in model.OBJECTS[:, :2]
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--kernel", default="auto")
    chosen = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    model = example("object_detection")
    truths = [grid_log_z(model, x, y) for x, y in model.OBJECTS[:, :2]]
    print("grid ln Z".ljust(34), *(f"{truth:14.3f}" for truth in truths))
    for seed in range(chosen.seeds):
        options = model.options | {"key": seed, "kernel": chosen.kernel}
        result = jg.sample(model.log_likelihood, model.prior, args=model.args, **options)
        cells = [
            f"{mode.log_z - truth:+.3f}±{mode.log_z_err:.3f}" if mode else "missed"
            for mode, truth in zip(detections(model, result), truths, strict=True)
        ]
        label = f"{len(result.modes)} modes, {result.num_calls:,} calls"
        print(label.ljust(34), *(cell.rjust(14) for cell in cells), flush=True)


if __name__ == "__main__":
    main()
