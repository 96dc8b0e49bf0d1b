"""The tests of Chen, Feroz & Hobson, at their 100 live points, with and without repartitioning.

python -m bench.repartition [--seeds 10] [--quick]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxns_geo as jg

NUM_LIVE = 100
PLAIN_SEEDS = 2  # these runs are long, and only their calls are wanted
LAPLACE_SCALE = 0.1


class Case(NamedTuple):
    """`mean` and `deviation` are those of the true posterior of `statistic(theta)`."""

    name: str
    log_likelihood: Callable
    prior: dict
    args: tuple
    log_z: float
    mean: np.ndarray
    deviation: np.ndarray
    paper_scatter: float | None  # of ln Z; where the paper has only a box plot, its text's figure
    statistic: Callable = np.asarray


def gaussians(params, centres, width):
    """An equal mixture of normalised Gaussians at `centres`, (modes, dim)."""
    terms = jax.scipy.stats.norm.logpdf(params["theta"][None], centres, width).sum(axis=1)
    return jax.nn.logsumexp(terms) - jnp.log(len(centres))


def laplace(params, centre):
    return jax.scipy.stats.laplace.logpdf(params["theta"], centre, LAPLACE_SCALE).sum()


def gaussian_case(name, centres, width, covariance, paper_scatter=None, fold=False) -> Case:
    """With `fold`, the modes mirror each other, and the moments are those of |theta|."""
    centres, covariance = np.array(centres, float), np.array(covariance, float)
    blurred = covariance + width**2 * np.eye(len(covariance))
    log_local = np.atleast_1d(stats.multivariate_normal(cov=blurred).logpdf(centres))
    gain, weights = covariance @ np.linalg.inv(blurred), special.softmax(log_local)
    means = abs(centres @ gain.T) if fold else centres @ gain.T
    mean = weights @ means
    deviation = np.sqrt(width**2 * np.diag(gain) + weights @ (means - mean) ** 2)
    log_z = special.logsumexp(log_local) - np.log(len(centres))
    prior = {"theta": jg.MultivariateNormal(0.0, covariance)}
    truths = log_z, mean, deviation, paper_scatter
    return Case(name, gaussians, prior, (centres, width), *truths, np.abs if fold else np.asarray)


def laplace_case(centre: float) -> Case:
    theta, step = np.linspace(centre - 4, centre + 4, 80001, retstep=True)
    log_joint = stats.laplace.logpdf(theta, centre, LAPLACE_SCALE) + stats.norm.logpdf(theta, 0, 4)
    weights, log_z = special.softmax(log_joint), 2 * special.logsumexp(log_joint, b=step)
    mean = weights @ theta
    moments = mean, np.sqrt(weights @ (theta - mean) ** 2)
    prior = {"theta": jg.Normal(0, 4, shape=2)}
    return Case(f"Laplace at {centre}", laplace, prior, (float(centre),), log_z, *moments, 0.3)


def cases(quick: bool) -> Iterator[Case]:
    """The data are at their expected values. The mean of 20 measurements has a width of 20^-½."""
    every = 3 if quick else 1
    scatters = (0.18, 0.21, 0.24, 0.27, 0.27, 0.28, 0.29, 0.30, 0.30, 0.31)
    for centre, scatter in list(zip(range(5, 55, 5), scatters, strict=True))[::every]:
        yield gaussian_case(f"1-D at {centre}", [[centre]], 20**-0.5, [[16]], scatter)
    for a, b, scatter in ((4, 4, 0.88), (2, 4, 1.24), (2, 2, 1.49)):
        yield gaussian_case(f"2-D, σ = {a}, {b}", [[40, 40]], 1.0, np.diag([a, b]) ** 2, scatter)
    correlated = {-0.75: 1.27, -0.5: 1.15, -0.25: 0.85, 0: 0.93, 0.25: 0.98, 0.5: 0.79, 0.75: 0.79}
    for rho, scatter in list(correlated.items())[:: 2 * every if quick else 1]:
        covariance = 16 * np.array([[1, rho], [rho, 1]])
        yield gaussian_case(f"2-D, ρ = {rho}", [[40, 40]], 1.0, covariance, scatter)
    yield from map(laplace_case, (5, 20, 40) if quick else range(5, 45, 5))
    corners, round_prior = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]), 16 * np.eye(2)
    for far in (10, 40, 60) if quick else (5, 10, 20, 30, 40, 50, 60):
        yield gaussian_case(f"4 modes at ±{far}", far * corners, 1.0, round_prior, fold=True)
    for middle in (7, 19) if quick else range(5, 21, 2):
        yield gaussian_case(f"4 modes round {middle}", middle + 4 * corners, 1.0, round_prior)
    for dim in (3, 6, 10) if quick else range(3, 11):
        yield gaussian_case(f"{dim}-D", [[40] * dim], 1.0, 16 * np.eye(dim), 1.0)


def measure(case: Case, seeds: int, **options) -> dict[str, np.ndarray]:
    """One entry for each seed. Moments are in units of the true posterior's deviation."""
    rows = []
    for key in range(seeds):
        result = jg.sample(
            case.log_likelihood, case.prior, key=key, args=case.args, num_live=NUM_LIVE, **options
        )
        weights, values = np.exp(result.log_weights), case.statistic(result.samples["theta"])
        mean = weights @ values
        draws = (result.diagnostics["refinement"] or {}).get("num_draws", 0)
        row = {
            "best": result.log_z - case.log_z,
            "best_err": result.log_z_err,
            "nested": result.log_z_nested - case.log_z,
            "nested_err": result.log_z_nested_err,
            "shift": np.sqrt(np.mean(((mean - case.mean) / case.deviation) ** 2)),
            "width": np.mean(np.sqrt(weights @ (values - mean) ** 2) / case.deviation),
            "calls": result.num_calls - draws,
            "draws": draws,
            "converged": result.converged,
        }
        rows.append(row)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def errors(runs: dict[str, np.ndarray], name: str) -> str:
    error, stated = runs[name], runs[f"{name}_err"]
    return f"{error.mean():+.3f} ± {error.std(ddof=1):.3f} ({stated.mean():.3f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_true", help="a few cases of each kind")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jg.SamplingWarning)
    print("Errors of ln Z are bias ± scatter (stated error).\n")
    print(
        "| Case | log_z | log_z_nested | Paper's scatter | Error of mean, σ | Width / true "
        "| Unconverged | Refinement's calls | Nested calls | Nested calls without |"
    )
    print("|---" * 10 + "|")
    for case in cases(options.quick):
        runs = measure(case, options.seeds, repartition=True)
        plain = measure(case, PLAIN_SEEDS, refine=False)
        cells = [
            case.name,
            errors(runs, "best"),
            errors(runs, "nested"),
            str(case.paper_scatter or ""),
            f"{runs['shift'].mean():.2f}",
            f"{runs['width'].mean():.2f}",
            str(np.sum(~runs["converged"])),
            f"{runs['draws'].mean():,.0f}",
            f"{runs['calls'].mean():,.0f}",
            f"{plain['calls'].mean():,.0f}",
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
