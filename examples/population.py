"""From a survey to its population: where do some stars head, and how bright are they really?

Each star's direction of motion and log luminosity are measured with errors of its own, and only
those that seem bright enough are seen. Every star is fitted once. The population is then inferred
from those fits, allowing for the stars that were missed. The data are simulated.

    python examples/population.py
"""

import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxns_geo as jg

TRUTH = {"apex": np.array([0.6, 0.0, 0.8]), "kappa": 10.0, "mean": 0.0, "spread": 1.0}
NUM_STARS, NUM_SIMULATED = 200, 100_000
LIMIT = -1.0  # of the measured log luminosity


def measure(luminosity, generator):
    """The measured log luminosities, and their errors."""
    error = generator.uniform(0.2, 0.5, len(luminosity))
    return generator.normal(luminosity, error), error


def observe():
    """The catalogue of the stars that are seen."""
    generator = np.random.default_rng(1)
    heading = stats.vonmises_fisher(TRUTH["apex"], TRUTH["kappa"]).rvs(NUM_STARS, generator)
    precision = generator.uniform(50, 200, NUM_STARS)
    measured = map(stats.vonmises_fisher, heading, precision)
    luminosity = generator.normal(TRUTH["mean"], TRUTH["spread"], NUM_STARS)
    luminosity, error = measure(luminosity, generator)
    stars = {
        "heading": np.concatenate([each.rvs(1, generator) for each in measured]),
        "precision": precision,
        "luminosity": luminosity,
        "error": error,
    }
    return {name: column[luminosity > LIMIT] for name, column in stars.items()}


def log_likelihood(params, star):
    of_heading = jg.VonMisesFisher(params["heading"], star["precision"]).log_prob(star["heading"])
    return of_heading + norm.logpdf(star["luminosity"], params["luminosity"], star["error"])


def fit(stars):
    """The prior is wide enough for any population. Each posterior has one mode."""
    prior = {"heading": jg.Sphere(), "luminosity": jg.Uniform(-10, 10)}
    return jg.sample_many(log_likelihood, prior, key=0, args=(stars,), keep=512, search=0)


def selection():
    """Simulated stars go through the same cut. Their headings have no bearing on it."""
    generator, source = np.random.default_rng(2), stats.norm(0.3, 1.3)
    luminosity = source.rvs(NUM_SIMULATED, generator)
    seen = luminosity[measure(luminosity, generator)[0] > LIMIT]
    return {"luminosity": seen}, source.logpdf(seen), NUM_SIMULATED


def infer(batch):
    population = jg.population(batch, selection=selection())

    def of_population(params):
        return population(
            {
                "heading": jg.VonMisesFisher(params["apex"], params["kappa"]),
                "luminosity": jg.Normal(params["mean"], params["spread"]),
            }
        )

    prior = {
        "apex": jg.Sphere(),
        "kappa": jg.LogUniform(1, 100),
        "mean": jg.Uniform(-2, 2),
        "spread": jg.Uniform(0.3, 2),
    }
    return jg.sample(of_population, prior, key=0)


def main():
    stars = observe()
    batch = fit(stars)
    print(batch, f"whose mean log luminosity is {stars['luminosity'].mean():.2f}")
    result = infer(batch)
    print(result, f"\n\nthe truth: {TRUTH}")
    jg.plot.corner(result, list(TRUTH), truths=TRUTH).savefig("population.png")


if __name__ == "__main__":
    main()
