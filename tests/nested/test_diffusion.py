"""`method="diffusive"`, judged on the walkers' own estimate: no refinement, and no search."""

import math

import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from bench import problems
from jaxns_geo._core.random import fold, raw_key
from jaxns_geo._nested import diffusion
from jaxns_geo._nested.walkers import Diffuse, Levels, Walkers
from tests.kernels import test_invariance as exact
from tests.support import (
    BOX_LOG_Z,
    SIGMAS,
    assert_right,
    assert_same,
    points_at,
    run_peak,
    warned,
    with_long,
)

ALONE = {"method": "diffusive", "refine": False, "search": 0}
QUICK = "flower1", "spike10_moved"


@pytest.mark.parametrize("name", with_long(["eggbox", "lattice4", *QUICK], QUICK))
def test_the_evidence_is_right(name):
    problem, seeds = problems.get(name), range(4)
    runs = [jg.sample(problem.log_likelihood, problem.prior, key=k, **ALONE) for k in seeds]
    pulls = np.array([(run.log_z - problem.log_z) / run.log_z_err for run in runs])
    assert all(run.converged and run.diagnostics["method"] == "diffusive" for run in runs)
    assert abs(pulls).max() < SIGMAS and abs(pulls.mean()) < SIGMAS / math.sqrt(len(seeds))


def p_value_of_no_change(log_mass):
    """Walkers start as exact draws from two levels, on every space at once."""
    names = tuple(exact.TERMS)
    target, (inner, contour) = exact.target_of(names), exact.exact_draws(names, exact.ROUNDS + 1)
    outer = np.split(exact.prior_draws(names, 2 * len(inner) * exact.LANES)[:, ::-2], len(inner), 1)
    pool = np.stack([outer[-1], inner[-1]], axis=1)
    tuning = np.full((2, 2), 0.3), np.full(2, 0.5)
    move = Diffuse(Levels(np.array([-np.inf, contour]), log_mass, pool, *tuning), np.int32(32))
    changes, generator = [], np.random.default_rng(0)
    for index in range(exact.ROUNDS):
        level = generator.integers(2, size=exact.LANES, dtype=np.int32)
        starts = points_at(target, np.where(level, inner[index], outer[index]))
        walkers = Walkers(starts, level, np.zeros((3, 2, exact.LANES)))
        (ends, after, _), _ = target.run(move, walkers, fold(raw_key(0), index))
        assert np.mean(ends.position != starts.position) > 0.5 and np.mean(after != level) > 0.1
        change = exact.features(target.space, ends) - exact.features(target.space, starts)
        changes.append(np.append(change, np.mean(after - level)))
    scores = np.mean(changes, axis=0) / (scipy.stats.sem(changes) + 1e-12)
    return 2 * len(scores) * scipy.stats.t.sf(np.abs(scores).max(), exact.ROUNDS - 1)


def test_the_moves_keep_the_mixture_of_levels_and_a_wrong_mass_is_caught():
    assert p_value_of_no_change(np.log([1, exact.VOLUME])) > exact.LEVEL
    assert p_value_of_no_change(np.log([1, 1.5 * exact.VOLUME])) < exact.LEVEL


def test_with_defaults_it_is_refined_and_searched_and_meets_targets():
    result = run_peak(method="diffusive", num_live=256, target_ess=5000)
    assert_right(result, BOX_LOG_Z)
    assert result.log_z_err < 0.02 and result.ess >= 5000
    assert result.diagnostics["search"]["starts"] > 0 and len(result.modes) == 1


def test_budgets_stop_it_and_it_resumes_bit_for_bit(tmp_path):
    settings, path = ALONE | {"num_live": 256}, tmp_path / "run.npz"
    whole = run_peak(**settings)
    for budget in (0.02 * whole.num_calls, 0.5 * whole.num_calls, 0.9 * whole.num_calls):
        cut = warned(
            "max_calls", lambda b=budget: run_peak(checkpoint=path, max_calls=b, **settings)
        )
        assert cut.num_calls <= budget and not cut.converged
    for again in (run_peak(checkpoint=path, **settings), jg.load(path)):
        assert_same(again, whole)
    assert run_peak(checkpoint=path, target_ess=2 * whole.ess, **settings).ess >= 2 * whole.ess


def test_walkers_that_never_settle_are_flagged(monkeypatch):
    monkeypatch.setattr(diffusion, "_MOST_EPOCHS", 1)
    assert not warned("never settled", lambda: run_peak(num_live=256, **ALONE)).converged


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="method must be one of"):
        run_peak(method="annealed")
