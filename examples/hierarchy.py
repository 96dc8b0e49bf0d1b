"""Do 120 hospitals differ in their rate of a complication? A NumPyro hierarchy against one rate.

The counts are simulated. Run it with `python examples/hierarchy.py`; it needs the `numpyro` extra.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxns_geo as jg

rng = np.random.default_rng(0)
PATIENTS = rng.integers(40, 400, 120)
CASES = rng.poisson(PATIENTS * np.exp(-3 + 0.3 * rng.standard_normal(len(PATIENTS))))


def pooled(patients, cases):
    log_rate = numpyro.sample("log_rate", dist.Normal(-3, 1))
    with numpyro.plate("hospital", len(patients)):
        numpyro.sample("cases", dist.Poisson(patients * jax.numpy.exp(log_rate)), obs=cases)


def hierarchical(patients, cases, scale=1.0):
    log_rate = numpyro.sample("log_rate", dist.Normal(-3, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(scale))
    with numpyro.plate("hospital", len(patients)):
        rate = numpyro.sample("rate", dist.LogNormal(log_rate, spread))
        numpyro.sample("cases", dist.Poisson(patients * rate), obs=cases)


def log_z(scale):
    """The hierarchy's evidence, as a function of the width of the prior on its spread."""
    return jg.log_evidence(*jg.from_numpyro(hierarchical, PATIENTS, CASES, scale), key=0)


def main():
    results = {
        model.__name__: jg.sample(*jg.from_numpyro(model, PATIENTS, CASES), key=0)
        for model in (pooled, hierarchical)
    }
    print(results["hierarchical"], jg.compare(results), sep="\n\n")
    value, slope = jax.value_and_grad(log_z)(1.0)
    print(f"\nln Z = {value:.2f}, and d ln Z / d scale = {slope:.3f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
