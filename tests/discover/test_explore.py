"""The search, on modes and spikes that the live points lose."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from bench import problems
from bench.peers.ours import mode_pulls
from bench.problems import family, further
from tests.support import SIGMAS, assert_right, assert_same, log_gaussian, run_peak, warned

# Of equal weight. The narrow one has 1e-6 of each contour, and a basin of 1e-3 of the prior.
PRIOR = {"x": jg.Uniform(-1, 1, shape=4)}
CENTRES, WIDTHS, LOG_Z = np.array([-0.4, 0.4]), np.array([0.08, 0.0025]), -math.log(16)
SETTINGS = {"num_live": 256, "search": 16384}


def twins(params, widths, xp=jnp):
    squares = xp.sum((params["x"][None] - CENTRES[:, None]) ** 2, axis=1) / widths**2
    heights = -squares / 2 - 4 * xp.log(widths * math.sqrt(math.tau))
    # A heavy tail widens the narrow mode's basin, and holds none of its mass.
    tail = heights[1] + squares[1] / 2 - 12 - 10 * xp.log1p(squares[1] / 100)
    return xp.logaddexp(heights[0], xp.maximum(heights[1], tail - 10)) - math.log(2)


def run(key=0, model=twins, **options):
    return jg.sample(model, PRIOR, key=key, args=(WIDTHS,), **SETTINGS | options)


def check(result):
    assert result.converged and result.diagnostics["search"]["found"] == 1
    assert abs(result.log_z - LOG_Z) < SIGMAS * result.log_z_err
    modes = sorted(result.modes, key=lambda mode: mode.mean["x"][0])
    for mode, centre, width in zip(modes, CENTRES, WIDTHS, strict=True):
        assert abs(mode.log_z - LOG_Z + math.log(2)) < SIGMAS * mode.log_z_err
        np.testing.assert_allclose(mode.best_fit()["x"], centre, atol=0.02 * width)
    assert np.all(abs(result.mean()["x"]) < SIGMAS * result.mean_err()["x"])


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.mark.long
def test_pieces_of_a_curved_valley_are_not_taken_for_missed_peaks():
    problem = problems.get("rosenbrock8")
    key = problems.key_of("rosenbrock8", 1)  # with this one, a climb ends where no sample is
    result = jg.sample(problem.log_likelihood, problem.prior, key=key)
    assert_right(result, problem.log_z)
    assert result.num_calls < 3e6


@pytest.mark.long
def test_the_error_allows_for_the_unseen_tails_of_a_skewed_peak():
    problem = family.as_problem(1087)  # a missed mode has 13 Gumbel factors
    model = problem.log_likelihood, problem.prior
    results = [jg.sample(*model, key=1087 + key, args=problem.args) for key in range(3)]
    pulls = np.array([(r.log_z - problem.log_z) / r.log_z_err for r in results])
    assert pulls @ pulls < scipy.stats.chi2.isf(1e-4, 3)
    assert all(r.converged and r.log_z_err < 0.05 for r in results)


@pytest.mark.long
def test_many_light_modes_are_not_dropped_one_by_one():
    problem = problems.get("switches")
    on = 0.3 * scipy.stats.norm.pdf(further.SWITCH_DATA, 2, math.hypot(0.7, 0.2))
    on /= on + 0.7 * scipy.stats.norm.pdf(further.SWITCH_DATA, 0, math.hypot(0.7, 0.2))
    settings = np.array(list(itertools.product([0, 1], repeat=5)))
    shares = np.where(settings, on, 1 - on).prod(axis=1)
    # Each matters, and is too light for the nested samples to show that it has been lost.
    is_light, found = (shares > 0.001) & (shares < 0.005), 0
    for key in range(2):
        result = jg.sample(problem.log_likelihood, problem.prior, key=key)
        is_there = (result.samples["on"][:, None] == settings[is_light][None]).all(axis=2)
        found += np.sum(np.exp(result.log_weights) @ is_there > shares[is_light] / 2)
    # No climb reaches about one in six. Of 12, five or more would be missed once in 30 tries.
    assert is_light.sum() == 6 and found >= 8


def test_a_lost_mode_joins_the_evidence_the_posterior_and_the_modes(result):
    check(result)
    assert "found 1 mode that the live points missed" in str(result)
    assert np.all(np.diff(result.log_likelihood) >= 0)
    is_drawn = result.log_likelihood == result.log_likelihood_birth
    assert np.exp(result.log_weights[is_drawn]).sum() > 0.45
    assert np.mean(result.resample(1000)["x"][:, 0] > 0) == pytest.approx(0.5, abs=0.1)
    np.testing.assert_allclose(result.best_fit()["x"], 0.4, atol=1e-4)


def test_without_the_search_it_is_lost_and_the_summary_says_that_none_was_made():
    plain = run(search=0)
    assert abs(plain.log_z - LOG_Z + math.log(2)) < SIGMAS * plain.log_z_err
    assert plain.diagnostics["search"] == {"starts": 0, "found": 0, "smallest_basin": 1.0}
    assert "no search was made" in str(plain)
    np.testing.assert_array_equal(plain.best_fit()["x"], plain.samples["x"][-1])


@pytest.mark.parametrize("name", ["narrow_twin8", "poles", "spike10_moved", "spike20"])
def test_defaults_find_narrow_modes_and_spikes(name):
    problem = problems.get(name)
    found = jg.sample(problem.log_likelihood, problem.prior, key=1)
    assert abs(found.log_z - problem.log_z) < SIGMAS * found.log_z_err < 0.05
    assert np.abs(mode_pulls(problem, found)).max() < SIGMAS


def test_a_lost_mode_in_a_corner_of_the_prior_beside_an_integer():
    def log_likelihood(p):
        corner = log_gaussian(p["x"], 1.0, 0.02) + 6 * math.log(2)
        return jnp.logaddexp(log_gaussian(p["x"], -0.3, 0.08), corner) - (p["k"] - 2.0) ** 2

    found = jg.sample(
        log_likelihood, {"x": jg.Uniform(-1, 1, shape=6), "k": jg.Integer(0, 5)}, key=0
    )
    truth = math.log(2 / 2**6 * np.exp(-((np.arange(5) - 2.0) ** 2)).mean())
    assert abs(found.log_z - truth) < SIGMAS * found.log_z_err < 0.1
    assert len(found.modes) == 2


def test_climbs_go_on_up_the_sharp_ridges_of_a_turned_cone():
    """A first climb stalls hundreds of nats below the narrow modes of this problem."""
    problem = family.member(60)
    found = jg.sample(family.log_likelihood, problem.prior, key=60, args=problem.args)
    assert abs(found.log_z - problem.log_z) < SIGMAS * found.log_z_err < 0.1
    assert len(found.modes) == 3


def test_it_needs_no_gradient_and_counts_every_call():
    calls = []

    def outside(params, widths):
        calls.append(1)
        return twins(params, widths, np)

    found = run(model=jg.external(outside), num_live=100, search=8192)
    check(found)
    assert found.num_calls == len(calls)


def test_it_is_saved_merged_and_exported(result, tmp_path):
    result.save(tmp_path / "run.npz")
    assert_same(loaded := jg.load(tmp_path / "run.npz"), result)
    check(merged := jg.merge([loaded, run(1)]))
    assert merged.diagnostics["search"]["starts"] == 2 * SETTINGS["search"]
    assert abs(result.to_getdist().getMeans()).max() < SIGMAS * result.mean_err()["x"].max()
    assert not warned("disagree", lambda: jg.merge([result, run(2, search=0)])).converged


def test_a_budget_stops_it_and_a_checkpoint_finishes_it(result, tmp_path):
    path, budget, seen = tmp_path / "run.npz", result.num_calls - 20_000, []
    cut = warned("max_calls", lambda: run(checkpoint=path, max_calls=budget))
    assert cut.num_calls <= budget
    assert_same(run(checkpoint=path, progress=seen.append), result)
    assert seen[-1]["peaks"] >= 1
    assert_same(run(checkpoint=path), result)


def test_targets_are_met_with_a_found_mode():
    found = run(target_error=0.003, target_ess=20_000)
    check(found)
    assert found.log_z_err <= 0.003 and found.ess >= 20_000


@pytest.mark.long
def test_a_small_search_goes_on_while_it_finds_modes():
    problem = problems.get("sixty_peaks")
    found = jg.sample(problem.log_likelihood, problem.prior, key=0, num_live=100, search=32)
    assert_right(found, problem.log_z)
    assert len(found.modes) == 60


def test_a_search_that_ends_while_it_finds_modes_says_so(monkeypatch):
    monkeypatch.setattr("jaxns_geo._discover.census._MOST_SUMMITS", 16)
    problem = problems.get("sixty_peaks")
    settings = {"key": 0, "num_live": 100, "num_steps": 30, "search": 32}
    found = warned(
        "still finding", lambda: jg.sample(problem.log_likelihood, problem.prior, **settings)
    )
    assert not found.converged


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxns_geo.SamplingWarning")
def test_a_surface_on_which_every_climb_has_its_own_summit_takes_bounded_work():
    """Rounding makes this one rough, by three nats."""
    counts = np.array([6077516, 6068071, 6074682, 6073349])
    found = jg.sample(
        lambda p: jax.scipy.stats.poisson.logpmf(counts, p["rate"]).sum(),
        {"rate": jg.Uniform(0, 2.0 * counts.max())},
        key=19,
        dtype=jnp.float32,
    )
    assert not found.converged and found.num_calls < 1e7


@pytest.mark.long
def test_the_other_ways_of_running_take_a_search():
    widths = np.stack([WIDTHS, 1.1 * WIDTHS])
    for each in jg.sample_many(twins, PRIOR, key=0, args=(widths,), **SETTINGS):
        assert abs(each.log_z - LOG_Z) < SIGMAS * each.log_z_err < 0.1

    def log_z(weight):
        def model(params):
            return twins(params, WIDTHS) + weight * jnp.tanh(20 * params["x"][0])

        return jg.log_evidence(model, PRIOR, key=0, **SETTINGS)

    # ln Z = LOG_Z + ln cosh(weight). Its error is about 0.01.
    value, slope = jax.jit(jax.value_and_grad(log_z))(0.5)
    assert abs(value - LOG_Z - math.log(math.cosh(0.5))) < SIGMAS * 0.01
    assert abs(slope - math.tanh(0.5)) < SIGMAS * 0.01


def test_the_best_fit_is_the_likelihoods_peak_and_not_the_posteriors():
    prior = {"x": jg.Normal(0, 0.3), "edge": jg.Uniform(0, 1), "angle": jg.Circle(), "fixed": 2.0}

    def log_likelihood(p):
        return log_gaussian(p["x"], 0.5, 0.2) + 5 * p["edge"] + 9 * jnp.cos(p["angle"] - 0.01)

    for options in ({}, {"repartition": 0.5}):
        best = jg.sample(log_likelihood, prior, key=0, num_live=256, **options).best_fit()
        assert [best[name] for name in prior] == pytest.approx([0.5, 1, 0.01, 2], abs=3e-3)


@pytest.mark.parametrize("search", [-1, 1.5, True, "deep", 10**12])
def test_a_wrong_number_of_starts_is_refused(search):
    with pytest.raises(ValueError, match="search must be"):
        run_peak(search=search)
