"""Whether a process grows from fit to fit."""

import json
import subprocess
import sys

import jax
import numpy as np

import jaxns_geo as jg
from bench.cells import kept
from bench.environments import ROOT
from bench.manual import Block, number, table
from bench.worker import peak_gigabytes

FITS = 100
_NEW = "`args`", "float in a closure", "length of data"


def _peak_megabytes(new):
    """After each fit of a straight line."""
    generator, prior = np.random.default_rng(0), {"line": jg.Normal(0, 1, shape=2)}
    for fit in range(FITS):
        noise = 0.3 + 0.001 * fit * (new == _NEW[1])
        x, scatter = generator.normal(size=(2, 20 + fit * (new == _NEW[2])))

        def log_likelihood(params, x, y, noise=noise):
            slope, offset = params["line"]
            return jax.scipy.stats.norm.logpdf(y, slope * x + offset, noise).sum()

        jg.sample(log_likelihood, prior, key=fit, args=(x, x + noise * scatter))
        yield 1000 * peak_gigabytes()


@kept
def growth(new):
    return json.loads(subprocess.check_output([sys.executable, "-m", __name__, new], cwd=ROOT))


def blocks():
    marks = 1, FITS // 2, FITS
    lines = [(new, *(number(growth(new)[fits - 1], 3) for fits in marks)) for new in _NEW]
    header = " | ".join(["Each fit has a new", *(f"MB after {fits}" for fits in marks)])
    yield Block("memory", table(header, lines))


if __name__ == "__main__":
    print(json.dumps(list(_peak_megabytes(sys.argv[1]))))
