"""Evidences in many dimensions: errors, calls, time and memory, and beside BlackJAX."""

import math

import jax
import numpy as np

import jaxns_geo as jg
from bench import problems
from bench.cells import column, cost, kept, miss, pulls, rms, timed_runs, unflagged, warm_seconds
from bench.figures.calibration import silent
from bench.manual import Block, count, machine, number, table
from bench.problems import many

PEER_SEEDS, PEER_SECONDS, PEER_LIVE = 8, 90, 1000
_NO_LIMIT = 10**5


def _ours(name, seeds=None, **settings):
    seeds = seeds or (10 if problems.get(name).dim <= 202 else 5)
    return timed_runs("jaxns-geo", name, seeds, _NO_LIMIT, **settings)


def _cost(rows):
    """A few seeds can land close by luck, so our error is taken as no less than the stated one."""
    return cost(rows, rms(column(rows, "log_z_err")))


def _line(rows):
    trusted = unflagged(rows)
    errors = ["", "", ""]
    if trusted:
        stated, worst = column(trusted, "log_z_err").max(), abs(pulls(trusted)).max()
        errors = f"{miss(trusted):.3f}", f"{stated:.3f}", f"{worst:.1f}"
    return (
        *(rows[0]["problem"], rows[0]["dim"], len(rows), *errors, len(rows) - len(trusted)),
        column(rows, "corrected").sum(),
        count(np.median(column(rows, "calls"))),
        number(warm_seconds(rows)),
        f"{rows[-1]['gigabytes']:.1f}",
    )


def _beside_peers(ours):
    name, own = ours[0]["problem"], _cost(ours)
    smc = timed_runs("SMC", name, PEER_SEEDS, PEER_SECONDS)
    entries = [name, len(smc), "", "", ""]
    if smc:
        entries[2:] = map(number, (warm_seconds(smc), miss(smc), cost(smc) / own))
    # Nested sampling's variance is at least H over the live points (Skilling 2006).
    variance = np.median(column(ours, "information")) / PEER_LIVE
    if name == "frames50":  # our map from the unit cube has no rotations
        return *entries, "not run", ""
    if nested := timed_runs("BlackJAX", name, 2, PEER_SECONDS, sweeps=1):
        return *entries, number(warm_seconds(nested)), number(cost(nested, variance**0.5) / own)
    # The limit included its compiling, so ours is counted too.
    first = own * ours[0]["seconds"] / warm_seconds(ours)
    return *entries, f"over {PEER_SECONDS}", f"over {number(PEER_SECONDS * variance / first)}"


@kept
def beside_nuts():
    """The RMS differences of all the means and variances, in their joint standard errors."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size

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
    weights, centre, found = np.exp(result.log_weights), theirs.mean(axis=0), []
    for power in (1, 2):
        a, b = (ours - centre) ** power, (theirs - centre) ** power
        own = np.array([result._run.posterior.mean_error(column) for column in a.T])
        error = np.hypot(own, b.std(axis=0) / np.sqrt(effective_sample_size(b[None])))
        found.append(rms((weights @ a - b.mean(axis=0)) / error))
    return found


def blocks():
    cells = {name: _ours(name) for name in problems.MANY}
    header = "Problem | Dim | Seeds | RMS miss | Largest error | Worst pull | Flagged | Corrected"
    text = table(f"{header} | Calls | Warm (s) | Peak (GB)", map(_line, cells.values()))
    few, lots = (_ours(f"independent{dim}", 1)[0]["calls"] for dim in (100, 1000))
    gains = [
        _cost(_ours(name, 3, gradients=False)) / _cost(_ours(name, 3))
        for name in ("heavy32", "independent32")
    ]
    means, variances = beside_nuts()
    yield Block(
        "dimensions",
        f"{text}\n\nThese ran on {machine()}.\n\n"
        f"- **Growth.** From 100 to 1,000 independent parameters, calls grow as the dimension to "
        f"the power {math.log10(lots / few):.2f}.\n"
        "- **Crossover.** In 32 dimensions, the cost without gradients over that with them is "
        f"{number(gains[0])} on a\n  heavy-tailed posterior, and {number(gains[1])} on independent "
        "parameters, which refinement can fit one by one.\n"
        f"- **NUTS.** The 202 means of schools200 differ from NumPyro's by {means:.1f} joint "
        f"errors RMS, and the variances by {variances:.1f}.",
        not silent(sum(cells.values(), [])),
    )
    lines = [_beside_peers(rows) for name, rows in cells.items() if name != "centred200"]
    header = "Problem | SMC: seeds | Warm (s) | RMS miss | Cost over ours"
    yield Block("dimensions-peers", table(f"{header} | Nested: seconds | Cost over ours", lines))
