"""Tests of Chen, Feroz & Hobson, at their 100 live points, with and without repartitioning."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxns_geo as jg
from bench.cells import kept, rms
from bench.manual import Block, count, number, table

NUM_LIVE, SEEDS = 100, 10
PLAIN_SEEDS = 2  # these runs are long, and only their calls are wanted
LAPLACE_SCALE = 0.1


class Case(NamedTuple):
    """`deviation` is that of the true posterior of `statistic(theta)`."""

    name: str
    log_likelihood: Callable
    prior: dict
    args: tuple
    log_z: float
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
    truths = log_z, deviation, paper_scatter
    return Case(name, gaussians, prior, (centres, width), *truths, np.abs if fold else np.asarray)


def laplace_case(centre: float) -> Case:
    theta, step = np.linspace(centre - 4, centre + 4, 80001, retstep=True)
    log_joint = stats.laplace.logpdf(theta, centre, LAPLACE_SCALE) + stats.norm.logpdf(theta, 0, 4)
    weights, log_z = special.softmax(log_joint), 2 * special.logsumexp(log_joint, b=step)
    mean = weights @ theta
    deviation = np.sqrt(weights @ (theta - mean) ** 2)
    prior = {"theta": jg.Normal(0, 4, shape=2)}
    return Case(f"Laplace at {centre}", laplace, prior, (float(centre),), log_z, deviation, 0.3)


def cases() -> Iterator[Case]:
    """The data are at their expected values. The mean of 20 measurements has a width of 20^-½."""
    for centre, scatter in {5: 0.18, 20: 0.27, 35: 0.29, 50: 0.31}.items():
        yield gaussian_case(f"1-D at {centre}", [[centre]], 20**-0.5, [[16]], scatter)
    for width, scatter in {4: 0.88, 2: 1.49}.items():
        yield gaussian_case(f"2-D, σ = {width}", [[40, 40]], 1.0, width**2 * np.eye(2), scatter)
    yield gaussian_case("2-D, ρ = −0.75", [[40, 40]], 1.0, [[16, -12], [-12, 16]], 1.27)
    yield from map(laplace_case, (5, 40))
    corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    yield gaussian_case("four modes at ±60", 60 * corners, 1.0, 16 * np.eye(2), fold=True)
    for dim in (3, 10):
        yield gaussian_case(f"{dim}-D", [[40] * dim], 1.0, 16 * np.eye(dim), 1.0)


@kept
def measure(index):
    case = list(cases())[index]

    def runs(seeds, **options):
        model, options = (case.log_likelihood, case.prior), {"num_live": NUM_LIVE, **options}
        return [
            jg.sample(*model, key=key, args=case.args, search=0, **options) for key in range(seeds)
        ]

    def width(result):
        weights, values = np.exp(result.log_weights), case.statistic(result.samples["theta"])
        return np.mean(np.sqrt(weights @ (values - weights @ values) ** 2) / case.deviation)

    def calls(results):
        draws = [(r.diagnostics["refinement"] or {}).get("num_draws", 0) for r in results]
        return count(np.mean([r.num_calls for r in results]) - np.mean(draws))

    found = runs(SEEDS, repartition=True)
    return (
        case.name,
        number(rms([r.log_z - case.log_z for r in found]), 1),
        number(rms([r.log_z_nested - case.log_z for r in found])),
        case.paper_scatter or "",
        f"{np.mean(list(map(width, found))):.2f}",
        calls(found),
        calls(runs(PLAIN_SEEDS, refine=False)),
    )


def blocks():
    header = "Case | RMS miss | Of `log_z_nested` | The paper's | Width over true | Calls | Without"
    yield Block("repartition", table(header, map(measure, range(len(list(cases()))))))
