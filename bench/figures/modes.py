"""How often modes are found, against the size of their basins, and whether the stated depth holds.

A mode counts as found if its samples hold at least half of its true evidence.
"""

import itertools
import math

import jax
import numpy as np
from scipy import stats

import jaxns_geo as jg
from bench.cells import column, kept
from bench.figures.calibration import FAR_OFF, coverage
from bench.figures.climbs import our_climbs
from bench.manual import Block, count, table
from bench.problems import family, mixtures

MEMBERS = range(6000, 6060)  # the search was tuned on lower ones
CLIMBS = 4096
_BASINS = {"under 10⁻³": (0, 1e-3), "10⁻³ to 10⁻²": (1e-3, 1e-2), "over 10⁻²": (1e-2, 2)}
CHANCE = 0.01  # that a true depth fails its test


def _measured(model, key, log_z, weights, owners):
    """`owners(samples)` gives the true mode of each, or the number of modes for none."""
    result = jg.sample(*model[:2], key=key, args=model[2])
    shares = np.bincount(owners(result.samples), np.exp(result.log_weights), len(weights) + 1)
    ends, heights = our_climbs(*model, CLIMBS)[:2]
    hits = np.bincount(owners(ends)[heights > -np.inf], minlength=len(weights) + 1)
    return {
        "basins": hits[:-1] / CLIMBS,
        "found": shares[:-1] * math.exp(result.log_z - log_z) > weights / 2,
        "miss": result.log_z - log_z,
        "pull": (result.log_z - log_z) / result.log_z_err,
        "converged": result.converged,
        "calls": result.num_calls,
        "depth": result.diagnostics["search"]["smallest_basin"],
    }


@kept
def narrow(index):
    problem = family.member(index)
    model = family.log_likelihood, problem.prior, problem.args
    return _measured(
        model, index, problem.log_z, problem.weights, lambda x: family.owners(x, problem.args)
    )


@kept
def mixture(index):
    problem = mixtures.member(index)
    data = problem.args[0]
    labellings = list(itertools.permutations(range(len(data))))
    places = {labelling: place for place, labelling in enumerate(labellings)}

    def owners(samples):
        squares = ((samples["means"][:, None] - data[None, :, None]) ** 2).sum(axis=3)
        return np.array(
            [places.get(tuple(x), len(places)) for x in squares.argmin(axis=2).tolist()]
        )

    log_terms = [mixtures.log_term(*problem.args, problem.prior["means"], x) for x in labellings]
    model = problem.log_likelihood, problem.prior, problem.args
    return _measured(
        model, index, problem.log_z, np.exp(np.array(log_terms) - problem.log_z), owners
    )


def _line(title, rows):
    found, basins = (np.concatenate([row[name] for row in rows]) for name in ("found", "basins"))
    groups = [(basins >= low) & (basins < high) for low, high in _BASINS.values()]
    is_deep = np.concatenate([np.greater(row["basins"], row["depth"]) for row in rows])
    is_trusted = np.concatenate([[row["converged"]] * len(row["found"]) for row in rows])
    missed = np.sum(is_deep & is_trusted & ~found)
    trusted = [row for row in rows if row["converged"]]
    pulls = column([row for row in trusted if all(row["found"])], "pull")
    line = (
        title,
        *(f"{found[group].sum()} of {group.sum()}" for group in groups),
        f"{missed} of {is_deep.sum()}",
        len(rows) - len(trusted),
        np.sum(abs(column(trusted, "pull")) > FAR_OFF),
        coverage(pulls),
        count(np.median(column(rows, "calls"))),
    )
    return line, stats.binom.sf(missed - 1, is_deep.sum(), 0.05) > CHANCE


def families():
    found = {}
    for title, measure in {"narrow modes": narrow, "mixtures": mixture}.items():
        found[title] = [measure(index) for index in sorted(MEMBERS, key=lambda i: i % 8)]
        jax.clear_caches()
    return found


def blocks():
    lines = [_line(title, rows) for title, rows in families().items()]
    header = " | ".join(
        [
            f"{len(MEMBERS)} of each",
            *(f"Found, basin {name}" for name in _BASINS),
            "Missed in silence, above the stated depth",
            "Runs flagged | Runs four errors off in silence",
            "Coverage, where all were found | Calls",
        ]
    )
    yield Block(
        "lost-modes", table(header, [line for line, _ in lines]), all(ok for _, ok in lines)
    )

    rows = sum(families().values(), [])
    lost = sum(row["converged"] and not all(row["found"]) for row in rows)
    yield Block(
        "lost-modes-headline",
        f"- **Thorough.** Of {len(rows)} problems that hide their modes, and that nothing was "
        f"tuned on, {lost or 'none'} lost a mode\n  with no warning "
        "([lost modes](docs/calibration.md#lost-modes)).",
    )
