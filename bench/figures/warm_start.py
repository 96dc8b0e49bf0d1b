"""Warm starts against cold runs, from results that help and from results that mislead."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxns_geo as jg
from bench.cells import kept, rms
from bench.manual import Block, count, number, table

NOISE, PRIOR_SCALE, MODE_WIDTH = 0.1, 10.0, 0.02
SEEDS = 4


class Case(NamedTuple):
    name: str
    log_likelihood: Callable
    prior: dict
    earlier_args: tuple
    args: tuple
    log_z: float


def regression(params, design, y):
    return jax.scipy.stats.norm.logpdf(y, design @ params["slopes"], NOISE).sum()


def directions(params, seen):
    """A von Mises–Fisher likelihood of concentration 100."""
    return jnp.sum(100 * (seen @ params["axis"] - 1) + np.log(100 / (2 * np.pi)))


def two_modes(params, log_shares):
    centres = jnp.array([[-0.5], [0.5]])
    terms = jax.scipy.stats.norm.logpdf(params["x"][None], centres, MODE_WIDTH).sum(axis=1)
    return jax.nn.logsumexp(terms + log_shares)


def regression_cases(dim: int) -> Iterator[Case]:
    rng = np.random.default_rng(dim)
    design, slopes = rng.normal(size=(100, dim)), rng.normal(size=dim)
    before, redrawn = design @ slopes + NOISE * rng.normal(size=(2, 100))
    changes = {
        "10% of the data replaced": np.where(np.arange(100) < 10, redrawn, before),
        "unrelated data": before - 2 * design @ slopes,
    }
    marginal = stats.multivariate_normal(
        cov=NOISE**2 * np.eye(100) + PRIOR_SCALE**2 * design @ design.T
    )
    prior = {"slopes": jg.Normal(0, PRIOR_SCALE, shape=dim)}
    for change, y in changes.items():
        name = f"{dim}-D regression, {change}"
        yield Case(name, regression, prior, (design, before), (design, y), marginal.logpdf(y))


def direction_case() -> Case:
    seen = stats.vonmises_fisher([0, 0, 1], 100).rvs(110, random_state=0)
    length = 100 * np.linalg.norm(seen[10:].sum(axis=0))
    log_z = 100 * (np.log(100 / (2 * np.pi)) - 100) + length - np.log(2 * length)
    name = "direction, 10% of the data replaced"
    return Case(name, directions, {"axis": jg.Sphere()}, (seen[:100],), (seen[10:],), log_z)


def new_mode_case() -> Case:
    before, after = np.array([0, -np.inf]), np.log([1.0, 3.0])
    prior, log_z = {"x": jg.Uniform(-1, 1, shape=4)}, special.logsumexp(after) - 4 * np.log(2)
    return Case("4-D, a second mode appears", two_modes, prior, (before,), (after,), log_z)


def cases() -> list[Case]:
    return [*regression_cases(3), *regression_cases(10), direction_case(), new_mode_case()]


@kept
def refitted(index):
    case = cases()[index]
    model = case.log_likelihood, case.prior
    earlier = jg.sample(*model, key=SEEDS, args=case.earlier_args)

    def calls_and_miss(**options):
        runs = [jg.sample(*model, key=key, args=case.args, **options) for key in range(SEEDS)]
        return np.mean([r.num_calls for r in runs]), rms([r.log_z - case.log_z for r in runs])

    line = [case.name]
    for options in ({}, {"num_live": 2048, "search": 0}):
        cold, (warm, miss) = (
            calls_and_miss(**options)[0],
            calls_and_miss(warm_start=earlier, **options),
        )
        line += count(cold), f"{warm / cold:.2f}", number(miss, 1)
    return line


def blocks():
    header = "Change | Defaults: cold calls | Warm over cold | RMS miss"
    header += " | 2,048 live, no search: cold calls | Warm over cold | RMS miss"
    yield Block("warm-start", table(header, map(refitted, range(len(cases())))))
