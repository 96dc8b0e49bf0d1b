"""How often modes are found, against the size of their basins, and whether the stated depth holds.

    python -m bench.lost_modes                      200 problems of the generated family
    python -m bench.lost_modes --count 24 --set search=0
    python -m bench.lost_modes --count 24 --peer blackjax

A mode counts as found if its samples hold at least half of its true evidence. A peer is credited
with all the modes if its ln Z is within three errors of theirs, and otherwise with those whose sum
is nearest.
"""

import argparse
import importlib
import itertools
import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np

import jaxns_geo as jg
from bench.calibrate import FAR_OFF, setting
from bench.problems import Problem, family

EDGES = [0, 1e-5, 1e-4, 1e-3, 1e-2, 1.01]


def measure(index, options):
    jax.config.update("jax_enable_x64", True)
    problem = family.member(index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.SamplingWarning)
        model = family.log_likelihood, problem.prior
        result = jg.sample(*model, key=index, args=problem.args, **options)
    owners = family.owners(result.samples, problem.args)
    shares = np.bincount(owners, np.exp(result.log_weights), family.MODES)
    return {
        "index": index,
        "dim": problem.dim,
        "is_spike": [False, problem.is_spike, False],
        "basins": problem.basins.tolist(),
        "found": (shares * np.exp(result.log_z - problem.log_z) > problem.weights / 2).tolist(),
        "pull": (result.log_z - problem.log_z) / result.log_z_err,
        "error": result.log_z_err,
        "converged": result.converged,
        "warnings": result.warnings,
        "depth": result.diagnostics["search"]["smallest_basin"],
    }


def measure_peer(index, peer):
    jax.config.update("jax_enable_x64", True)
    member = family.member(index)
    problem = Problem("", family.log_likelihood, member.prior, member.log_z, member.args, dim=0)
    estimate = importlib.import_module(f"bench.peers.{peer}").prepare(problem)(index)
    subsets = np.array(list(itertools.product([False, True], repeat=family.MODES))[1:])
    misses = abs(estimate.log_z - member.log_z - np.log(subsets @ member.weights))
    is_whole = misses[-1] < 3 * estimate.log_z_err
    return {
        "index": index,
        "dim": member.dim,
        "is_spike": [False, member.is_spike, False],
        "basins": member.basins.tolist(),
        "found": subsets[-1 if is_whole else misses.argmin()].tolist(),
        "pull": float((estimate.log_z - member.log_z) / estimate.log_z_err),
        "error": float(estimate.log_z_err),
        "converged": True,
        "warnings": (),
        "depth": 1.0,
    }


def report(rows):
    found, basins, is_spike = (
        np.ravel([r[k] for r in rows]) for k in ("found", "basins", "is_spike")
    )
    print("| Basin | Modes | Found |\n|---|---|---|")
    groups = {
        f"{low:.0e} to {min(high, 1):.0e}": ~is_spike & (basins >= low) & (basins < high)
        for low, high in itertools.pairwise(EDGES)
    }
    groups["spikes"] = is_spike
    groups["above the stated depth"] = basins > np.repeat([r["depth"] for r in rows], family.MODES)
    for name, member in groups.items():
        print(f"| {name} | {member.sum()} | {found[member].sum()} |")
    whole = [r for r in rows if all(r["found"]) and r["converged"]]
    size = abs(np.array([r["pull"] for r in whole]))
    print(
        f"\n{len(whole)} of {len(rows)} runs converged with every mode: {np.mean(size < 1):.0%} "
        f"within one error, {np.mean(size < 2):.0%} within two, {np.sum(size > FAR_OFF)} beyond "
        f"{FAR_OFF}. {sum(not r['converged'] for r in rows)} were flagged. The median depth is "
        f"{np.median([r['depth'] for r in rows]):.1e}."
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--set", nargs="+", type=setting, default=[], help="arguments of sample")
    parser.add_argument("--peer", choices=["blackjax", "nautilus"], help="it must be installed")
    parser.add_argument("--most-dim", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--out", type=argparse.FileType("w"), help="every run, as JSON lines")
    flags, rows = parser.parse_args(), []
    indices = range(flags.first, flags.first + flags.count)
    shapes = family.SHAPES
    indices = [i for i in indices if np.dot(shapes[i % len(shapes)], [1, 1, 2]) <= flags.most_dim]
    task = partial(measure, options=dict(flags.set))
    with ProcessPoolExecutor(flags.jobs, multiprocessing.get_context("spawn")) as pool:
        for row in pool.map(
            partial(measure_peer, peer=flags.peer) if flags.peer else task, indices
        ):
            rows.append(row)
            if flags.out:
                print(json.dumps(row), file=flags.out, flush=True)
    report(rows)


if __name__ == "__main__":
    main()
