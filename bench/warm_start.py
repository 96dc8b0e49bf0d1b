"""Warm starts against cold runs, from results that help and from results that mislead.

python -m bench.warm_start [--seeds 10]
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

NOISE, PRIOR_SCALE, MODE_WIDTH = 0.1, 10.0, 0.02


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


def describe(results: list, log_z: float) -> list[str]:
    """Bias ± scatter (stated error) of both estimates, the effective size, and the calls."""
    cells = []
    for name in ("log_z", "log_z_nested"):
        error = np.array([getattr(result, name) for result in results]) - log_z
        stated = np.mean([getattr(result, f"{name}_err") for result in results])
        cells.append(f"{error.mean():+.3f} ± {error.std(ddof=1):.3f} ({stated:.3f})")
    return cells + [
        f"{np.mean([getattr(r, k) for r in results]):,.0f}" for k in ("ess", "num_calls")
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", jg.SamplingWarning)
    print("| Case | Start | log_z | log_z_nested | ESS | Calls |\n" + "|---" * 6 + "|")
    for case in cases():
        model = case.log_likelihood, case.prior
        earlier = jg.sample(*model, key=seeds, args=case.earlier_args, refine=False)
        for start, warm_start in {"cold": None, "warm": earlier}.items():
            results = [
                jg.sample(*model, key=key, args=case.args, warm_start=warm_start)
                for key in range(seeds)
            ]
            cells = [case.name, start, *describe(results, case.log_z)]
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
