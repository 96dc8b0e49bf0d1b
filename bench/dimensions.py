"""Evidences in many dimensions: errors, calls, time and memory, and beside a peer.

    python -m bench.dimensions                          the problems of MANY
    python -m bench.dimensions ionosphere.csv           the radar data, from that file
    python -m bench.dimensions independent100 independent1000 --seeds 1      how calls grow
    python -m bench.dimensions heavy32 --samplers ours no_gradients smc blackjax
    python -m bench.dimensions --nuts                   the posterior of schools200, beside NumPyro

Each row has a process of its own. Cost is the median time after the first run, times the mean
squared error. Ours counts its stated error wherever that is the larger.
"""

import argparse
import importlib
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxns_geo as jg
from bench import problems
from bench.problems import many

OURS = {"ours": {}, "no_gradients": {"kernel": jg.kernels.Auto()}}
OURS["gradients"] = {"kernel": "hamiltonian"}


def measure(name, sampler, seeds):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jg.SamplingWarning)
    problem = many.ionosphere(name) if name.endswith(".csv") else problems.get(name)

    def ours(key):
        model = problem.log_likelihood, problem.prior
        result = jg.sample(*model, key=key, args=problem.args, **OURS[sampler])
        flags = not result.converged, result.diagnostics.get("corrected", False)
        return result.log_z, result.log_z_err, result.num_calls, *flags

    run = ours
    if sampler not in OURS:
        run = importlib.import_module(f"bench.peers.{sampler}").prepare(problem)
    rows = []
    for seed in range(seeds or (10 if problem.dim <= 202 else 5)):
        began = time.perf_counter()
        rows.append((*run(100 + seed), 0, 0)[:5] + (time.perf_counter() - began,))
    log_z, errors, calls, flagged, corrected, seconds = np.array(rows, float).T
    misses, warm = log_z - problem.log_z, np.median(seconds[1:] if len(rows) > 1 else seconds)
    errors = np.hypot(errors, problem.log_z_err)
    square = np.mean(misses**2)
    cost = warm * (max(square, np.mean(errors**2)) if sampler in OURS else square)
    pulls = abs(misses / errors)[flagged == 0]
    return (
        f"| {problem.name} | {sampler} | {len(rows)} | {np.sqrt(square):.3f} | "
        f"{np.median(errors):.3f} | {errors.max():.3f} | {pulls.max(initial=0):.1f} | "
        f"{flagged.sum():.0f} | {corrected.sum():.0f} | {np.median(calls) / 1e6:.2f}M | "
        f"{seconds[0]:.0f} | {warm:.1f} | "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} | {cost:.1e} |"
    )


def beside_nuts():
    """Prints the differences of all the means and spreads, in their joint standard errors."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size

    jax.config.update("jax_enable_x64", True)
    effects, errors = many.school_data()

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 5))
        spread = numpyro.sample("spread", dist.HalfCauchy(5))
        z = numpyro.sample("z", dist.Normal(np.zeros(len(errors)), 1))
        numpyro.sample("effects", dist.Normal(mean + spread * z, errors), obs=effects)

    nuts = numpyro.infer.NUTS(model, target_accept_prob=0.9)
    chain = numpyro.infer.MCMC(nuts, num_warmup=1000, num_samples=20_000, progress_bar=False)
    chain.run(jax.random.key(0))
    result = jg.sample(*jg.from_numpyro(model), key=0)
    theirs, ours = (
        np.column_stack([each[name] for name in ("mean", "spread", "z")])
        for each in (chain.get_samples(), result.samples)
    )
    weights, centre = np.exp(result.log_weights), theirs.mean(axis=0)
    for title, power in ("means", 1), ("variances", 2):
        a, b = (ours - centre) ** power, (theirs - centre) ** power
        own = np.array([result._run.posterior.mean_error(column) for column in a.T])
        error = np.hypot(own, b.std(axis=0) / np.sqrt(effective_sample_size(b[None])))
        pulls = (weights @ a - b.mean(axis=0)) / error
        print(
            f"{title}: RMS {np.sqrt(np.mean(pulls**2)):.2f}, worst {abs(pulls).max():.1f}", end=""
        )
        print(f"; the hyperparameters' {pulls[0]:+.1f} and {pulls[1]:+.1f}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=problems.MANY)
    parser.add_argument("--samplers", nargs="+", default=["ours"])
    parser.add_argument("--seeds", type=int, help="by default 10, or 5 beyond 202 dimensions")
    parser.add_argument("--nuts", action="store_true")
    flags = parser.parse_args()
    if flags.nuts:
        return beside_nuts()
    print(
        "| Problem | Sampler | Seeds | RMS miss | Stated error | Largest | Worst pull | Flagged | "
        "Corrected | Calls | First (s) | Warm (s) | Peak (GB) | Cost |\n" + "|---" * 14 + "|"
    )
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name in flags.names:
            for sampler in flags.samplers:
                print(pool.submit(measure, name, sampler, flags.seeds).result(), flush=True)


if __name__ == "__main__":
    main()
