"""The evidence of each object of `examples/object_detection.py`, on a grid."""

import numpy as np
import scipy

from bench.problems.integrals import gauss_legendre

REACH = 12.0  # pixels: an object's evidence is that within a square of this half-width


def log_integrand(model, xs, ys, radii):
    """ln of the likelihood on a grid, integrated over the amplitude in closed form."""
    across, down = (
        np.exp(-0.5 * ((model.PIXELS - centres[:, None]) / radii[:, None, None]) ** 2)
        for centres in (xs, ys)
    )
    norm = np.sqrt(np.sum(across**2, 2)[:, :, None] * np.sum(down**2, 2)[:, None]) / model.NOISE
    signal = across @ model.image @ down.mT / model.NOISE**2 / norm
    upper, lower = (scipy.special.log_ndtr(signal - a * norm) for a in (1, 12.5))
    within = upper + np.log1p(-np.exp(lower - upper))
    return np.moveaxis(signal**2 / 2 + within + np.log(np.sqrt(2 * np.pi) / norm), 0, -1)


def grid_log_z(model, x, y):
    """The evidence in the square about (x, y). The second grid closes in on what the first saw."""
    box = np.array([[x - REACH, x + REACH], [y - REACH, y + REACH], [2, 9]])
    for _ in range(2):
        axes, log_weights = zip(*(gauss_legendre(*ends, 6) for ends in box), strict=True)
        terms = log_integrand(model, *axes) + sum(np.ix_(*log_weights))
        held = np.nonzero(terms > terms.max() - 40)
        for ends, axis, index in zip(box, axes, held, strict=True):
            ends[:] = np.r_[ends[0], axis, ends[1]][[index.min(), index.max() + 2]]
    return scipy.special.logsumexp(terms) - np.log(200**2 * 11.5 * 7)


def measured(result, x, y):
    """The evidence in the same square, and its error, or None if no mode is centred near it."""
    near = [m for m in result.modes if np.hypot(m.mean["x"] - x, m.mean["y"] - y) < REACH]
    if not near:
        return None
    terms = []
    for mode in near:
        inside = (abs(mode.samples["x"] - x) < REACH) & (abs(mode.samples["y"] - y) < REACH)
        terms.append(mode.log_z + scipy.special.logsumexp(mode.log_weights[inside]))
    errors = scipy.special.softmax(terms) * [mode.log_z_err for mode in near]
    return scipy.special.logsumexp(terms), np.linalg.norm(errors)
