"""Does a thermistor follow the simple law in kelvins, or does it need a temperature offset?

The resistances are simulated. Run it with `python examples/thermistor.py`.

The readings are good to an ohm in thousands, and a change in any parameter is nearly made up for
by the other two. So the posterior is a thin, curved valley. It needs no rewriting and no settings.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxns_geo as jg

CELSIUS = np.arange(50.0, 130, 5)
OHMS = 0.006 * np.exp(6000 / (CELSIUS + 340)) + np.random.default_rng(0).normal(size=len(CELSIUS))

prior = {
    "scale": jg.Uniform(0, 1),
    "slope": jg.Uniform(1000, 20_000),
    "offset": jg.Uniform(100, 1000),
    "noise": jg.LogUniform(0.01, 10_000),
}


def log_likelihood(params):
    ohms = params["scale"] * jnp.exp(params["slope"] / (CELSIUS + params["offset"]))
    return jnp.sum(norm.logpdf(OHMS, ohms, params["noise"]))


models = {
    "kelvins": jg.Model(log_likelihood, prior | {"offset": 273.15}),
    "free offset": jg.Model(log_likelihood, prior),
}

if __name__ == "__main__":
    results = {name: jg.sample(**model._asdict(), key=0) for name, model in models.items()}
    print(results["free offset"], jg.compare(results), sep="\n\n")
