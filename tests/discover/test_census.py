"""Many modes, and the depth that the search states."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from bench import problems
from bench.peers.ours import mode_pulls
from jaxns_geo._discover import effort, laplace
from tests.support import SIGMAS, with_long

KEYS = 10
HIDDEN = ["compass2", "compass5", "compass5_shifted", "boxed_means", "far_needle", "spike20_brewer"]


def run(name, key=0, **options):
    problem = problems.get(name)
    return jg.sample(problem.log_likelihood, problem.prior, key=key, args=problem.args, **options)


def assert_whole(name, result):
    problem = problems.get(name)
    assert result.converged and abs(result.log_z - problem.log_z) < SIGMAS * result.log_z_err < 0.1
    assert len(result.modes) == len(problem.mode_log_z)
    # The largest of so many pulls lies farther out.
    limit = stats.norm.isf(stats.norm.sf(SIGMAS) / len(result.modes))
    assert np.abs(mode_pulls(problem, result)).max() < limit


@pytest.mark.parametrize(
    "name", with_long(["compass2", "grid10", "grid32"], ["compass2", "grid10"])
)
def test_every_mode_is_found_and_weighed(name):
    assert_whole(name, run(name))


def test_a_spike_in_the_core_of_a_slab_is_found():
    assert_whole("spike20_brewer", run("spike20_brewer"))


@pytest.mark.long
@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
@pytest.mark.parametrize("name", [*HIDDEN, "twisted_ridge"])
def test_hard_cases_on_many_keys(name, dtype):
    for key in range(KEYS):
        assert_whole(name, run(name, key, dtype=dtype))


@pytest.mark.long
def test_the_diffusive_method_finds_the_spike_too():
    result = run("spike20_brewer", method="diffusive")
    assert result.converged and abs(result.log_z - math.log(101)) < SIGMAS * result.log_z_err


@pytest.mark.long
def test_a_descent_that_lags_by_tens_of_nats_hides_no_modes():
    assert_whole("mixture4007", run("mixture4007", 4007))


@pytest.mark.long
def test_the_patches_of_a_ridge_do_not_keep_the_search_going():
    """With no fit to cover the shells, dozens of their summits become peaks."""
    alone = run("shells10", 1, refine=False, search=0)
    result = run("shells10", 1, refine=False, max_calls=2 * alone.num_calls)
    assert result.converged and len(result.modes) == 2


def test_a_curved_ridge_is_one_mode_and_its_ends_are_covered():
    assert_whole("twisted_ridge", run("twisted_ridge", problems.key_of("twisted_ridge", 5)))


def test_a_gap_that_the_dead_points_feign_does_not_split_a_ridge():
    assert_whole("twisted_ridge", run("twisted_ridge", 8))


def test_a_hole_between_two_components_does_not_split_a_ridge():
    assert_whole("twisted_ridge", run("twisted_ridge", 9, dtype=jnp.float32))


def test_a_gaussian_that_falls_exactly_to_the_mark_on_a_rung_is_a_peak():
    """In float32 the square of the root of 2 is less than 2."""
    ladder = laplace._LADDER.astype(np.float32)
    falls = np.tile(ladder**2 / 2, (1, 2, 1))
    reach, is_peaked = laplace._reach(falls, ladder)
    assert is_peaked.all() and np.allclose(reach, 2)


def test_an_axis_that_is_rough_at_every_scale_is_left_to_the_draws():
    result = run("table_row")
    assert result.converged and result.num_calls < 500_000
    assert abs(result.log_z - problems.get("table_row").log_z) < SIGMAS * result.log_z_err


@pytest.mark.long
def test_more_modes_than_can_be_listed_are_measured_and_the_limit_is_stated():
    result = run("grid80")
    assert abs(result.log_z - problems.get("grid80").log_z) < SIGMAS * result.log_z_err < 0.1
    assert "too many to tell apart" in str(result)
    with pytest.warns(jg.SamplingWarning, match="over 2,048 modes"):
        assert len(result.modes) < 81**2


def test_the_stated_depth_is_that_of_the_climbs_that_nothing_screened():
    """A basin of just that size is found 19 times in 20, however the screen is fooled."""

    def log_likelihood(params, edge):
        # Beyond the edge the slope is the same, up to a small step to a narrow peak.
        x = params["x"]
        far = -((x[0] - 1) ** 2 + x[1] ** 2) * 1e4 + 9
        return jnp.where(x[0] > edge, jnp.maximum(far, -200 + x[0] - abs(x[1])), -50 * x @ x)

    def search(key, basin):
        prior, args = {"x": jg.Uniform(-1, 1, shape=2)}, (1 - 2 * basin,)
        return jg.sample(
            log_likelihood, prior, key=key, args=args, num_live=32, refine=False, search=1024
        )

    depth = search(0, 0.0).diagnostics["search"]["smallest_basin"]
    climbs = effort.Effort.of(1024, 2, 3).unscreened
    assert (1 - depth) ** climbs == pytest.approx(0.05)
    missed = sum(search(key, depth).best_fit()["x"][0] < 0.9 for key in range(40))
    assert missed <= stats.binom.isf(1e-4, 40, 0.05)


@pytest.mark.parametrize("count", [30, 300])
def test_the_unseen_modes_are_estimated_from_the_hits(count):
    rng = np.random.default_rng(0)
    hits = rng.multinomial(2 * count, np.full(count, 1 / count), size=400)
    misses = [effort.num_unseen(each) - np.sum(each == 0) for each in hits]
    assert abs(np.mean(misses)) < SIGMAS * stats.sem(misses)


def test_a_batch_finds_a_far_needle_by_default():
    problem = problems.get("far_needle")

    def shifted(params, offset):
        return problem.log_likelihood(params) + offset

    offsets = np.arange(12.0)
    results = jg.sample_many(shifted, problem.prior, key=0, args=(offsets,))
    for result, offset in zip(results, offsets, strict=True):
        assert abs(result.log_z - offset - problem.log_z) < SIGMAS * result.log_z_err < 0.1


@pytest.mark.parametrize(
    "name", with_long(["far_needle", "compass2", "boxed_means"], ["far_needle"])
)
def test_log_evidence_finds_lost_modes_by_default(name):
    problem = problems.get(name)

    @jax.jit
    def log_z(key):
        return jg.log_evidence(problem.log_likelihood, problem.prior, key=key, args=problem.args)

    # It aims at an error of 0.01, and annealing at 0.08 in each part.
    limit = SIGMAS * (0.01 if problem.dim < 32 else 0.03)
    assert all(abs(log_z(key) - problem.log_z) < limit for key in range(KEYS))
