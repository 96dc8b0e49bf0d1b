"""A light descent, measured in rounds, and the posterior from all its calls."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from bench import problems
from jaxns_geo._core.random import fold
from jaxns_geo._density import students
from jaxns_geo._density.factored import Factored
from jaxns_geo._measure.refine import Refiner
from jaxns_geo._nested.budget import Budget, Tally
from tests.support import BOX, PEAK, SIGMAS, assert_right, peak, run_peak, setup_of, warned


def test_the_draws_join_the_samples_but_change_no_live_count():
    result = run_peak()
    is_drawn = result.log_likelihood == result.log_likelihood_birth
    assert np.exp(result.log_weights) @ is_drawn > 0.9
    assert np.all(np.diff(result.log_likelihood) >= 0)
    assert np.sum(result.log_likelihood_birth == -np.inf) == result.diagnostics["num_live"]
    offsets = (result.samples["x"] - PEAK[0]) / PEAK[1]
    expected = -np.sum(offsets**2, axis=1) / 2 - math.log(math.tau * PEAK[1] ** 2)
    np.testing.assert_allclose(result.log_likelihood, expected, rtol=1e-9)


def test_a_light_run_gives_the_samples_of_a_full_one_for_a_fraction_of_its_calls():
    problem = problems.get("torus6")
    light, full = (
        jg.sample(problem.log_likelihood, problem.prior, key=0, search=0, refine=refine)
        for refine in (True, False)
    )
    assert_right(light, problem.log_z)
    assert light.ess > full.ess and light.num_calls < full.num_calls / 4


@pytest.mark.long
def test_the_errors_of_means_and_of_the_weights_of_modes_are_calibrated():
    def two_peaks(params):
        left, right = (peak(params, np.array([x, 0.0]), 0.05) for x in (-0.5, 0.5))
        return jnp.logaddexp(left + math.log(0.7), right + math.log(0.3))

    results = [jg.sample(two_peaks, BOX, key=key, search=0) for key in range(25)]
    means = np.array([(r.mean()["x"] - [-0.2, 0]) / r.mean_err()["x"] for r in results])
    modes = [(r.modes[1].log_z - math.log(0.3 / 4)) / r.modes[1].log_z_err for r in results]
    for pulls in (*means.T, np.array(modes)):
        assert stats.chi2.ppf(1e-4, 25) < pulls @ pulls < stats.chi2.isf(1e-4, 25)


def test_a_round_that_was_blind_to_a_lost_mode_is_dropped():
    """The nested samples and the first density are of one of two equal peaks."""

    def twins(params):
        return jnp.logaddexp(peak(params, *PEAK), peak(params, -3 * PEAK[0], PEAK[1]))

    setup, record, tally = setup_of(twins, BOX), run_peak(search=0)._run.record, Tally()
    with np.errstate(all="ignore"):
        refiner = Refiner(setup, record, setup.key)
        rounds, seen = refiner._rounds, refiner._rounds.division.seen
        x = np.hstack([seen.position, seen.position - 4 * PEAK[0][:, None]])
        both = students.fit(
            setup.key, setup.target.space, x, np.tile(seen.weights, 2), components=2
        )
        blind = students.fit_one(setup.target.space, seen.position, seen.weights, 0, 1e-9)[0]
        for index, density in enumerate([blind, both]):
            key = fold(setup.key, index)
            rounds.draw(key, Factored.whole(density), 4096, 4096, tally, Budget())
    found = rounds.estimate
    assert abs(record.log_z + found.shift - math.log(2 / 4)) < SIGMAS * found.error < 0.1


def test_a_further_effective_sample_costs_under_two_calls():
    prior, args = {"x": jg.Uniform(-10, 10, shape=4)}, (0.0, 1.0)
    plain, rich = (jg.sample(peak, prior, key=0, args=args, target_ess=n) for n in (None, 200_000))
    assert_right(rich, -4 * math.log(20))
    assert rich.ess >= 200_000
    assert rich.num_calls - plain.num_calls < 2 * (rich.ess - plain.ess)


@pytest.mark.long
@pytest.mark.parametrize("name", ["edges", "wells", "lattice4", "rosenbrock8"])
def test_awkward_posteriors_are_refined(name):
    problem = problems.get(name)
    result = jg.sample(problem.log_likelihood, problem.prior, key=0, search=0)
    assert result.converged and result.diagnostics["refinement"]["fallback"] is None
    assert abs(result.log_z - problem.log_z) < SIGMAS * result.log_z_err <= SIGMAS * 0.05
    assert result.num_calls < 3e6


def test_a_costly_likelihood_is_not_called_where_the_prior_refuses():
    def costly(params, rows):
        return jnp.sum(jnp.cos(rows * params["x"][0])) * 1e-9 + 10 * jnp.sum(params["x"])

    cheap, dear = (
        jg.sample(costly, BOX, key=0, args=(np.zeros(n),), search=0, refine=False, num_live=256)
        for n in (1, 20_000)
    )
    for result in (cheap, dear):
        assert_right(result, 2 * math.log(math.sinh(10) / 10), slack=1e-4)
    # The posterior is in a corner, so about half of the proposals leave the prior.
    assert dear.num_calls < 0.8 * cheap.num_calls


def test_a_light_run_that_cannot_be_trusted_is_made_again_in_full(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxns_geo._result.diagnostics._FAIR_ERROR", 1e-9)
    result = run_peak(checkpoint=tmp_path / "run.npz")
    assert result.diagnostics["num_live"] == 2048
    assert_right(result, -math.log(4))
    assert result.num_calls > run_peak(num_live=2048).num_calls
    assert run_peak(checkpoint=tmp_path / "run.npz").log_z == result.log_z


def test_a_rugged_posterior_gets_a_full_descent_or_a_warning(monkeypatch):
    light = run_peak()
    monkeypatch.setattr("jaxns_geo._result.diagnostics._RUGGED", 2)
    assert run_peak().diagnostics["num_live"] == 2048
    flagged = warned("too rugged.*num_live=2048", lambda: run_peak(max_calls=3 * light.num_calls))
    assert not flagged.converged


def test_more_is_asked_of_refinement_where_the_search_is_shallow(monkeypatch):
    monkeypatch.setattr("jaxns_geo._result.diagnostics._RUGGED_IF_SHALLOW", 2)
    assert run_peak().diagnostics["num_live"] == 256
    assert run_peak(search=256).diagnostics["num_live"] == 2048


def test_long_chains_and_a_shallow_search_get_a_full_descent_or_a_warning(monkeypatch):
    assert run_peak(search=256).diagnostics["num_live"] == 256
    monkeypatch.setattr("jaxns_geo._result.diagnostics._LONG_CHAINS", 0.1)
    assert run_peak().diagnostics["num_live"] == 256
    assert run_peak(search=256).diagnostics["num_live"] == 2048
    with pytest.warns(jg.SamplingWarning, match="may have lost a mode.*num_live=448"):
        saving = run_peak(search=256, kernel="mixture")
    assert saving.converged and saving.diagnostics["num_live"] == 128


@pytest.mark.long
def test_a_costly_light_run_that_loses_a_peak_is_doubted(monkeypatch):
    monkeypatch.setattr("jaxns_geo._core.plan._COSTLY", 0)
    monkeypatch.setattr("jaxns_geo._search.explore._FREE_OPERATIONS", 0)
    problem = problems.get("spare_tone")
    # With this key the light run is 17 errors low, and its refinement is efficient.
    result = jg.sample(problem.log_likelihood, problem.prior, key=7)
    assert abs(result.log_z - problem.log_z) < 4 * result.log_z_err < 0.1


@pytest.mark.long
def test_a_model_with_a_component_to_spare_is_right():
    problem = problems.get("spare_tone")
    results = [jg.sample(problem.log_likelihood, problem.prior, key=key) for key in range(4)]
    pulls = np.array([(r.log_z - problem.log_z) / r.log_z_err for r in results])
    assert pulls @ pulls < stats.chi2.isf(1e-4, len(pulls))


def run_out_of_time_in_the_full_descent(patch):
    def is_doubted(run):
        patch.setattr(Budget, "is_out_of_time", lambda self: True)
        return True

    patch.setattr("jaxns_geo._run.loop.needs_more_points", is_doubted)


def test_a_light_result_that_is_kept_has_its_warnings_on_the_prior(monkeypatch):
    run_out_of_time_in_the_full_descent(monkeypatch)
    prior = {"x": jg.Normal(0, 1)}
    stopped = warned("tail", lambda: jg.sample(peak, prior, key=0, args=(30.0, 0.1)))
    assert stopped.diagnostics["num_live"] == 256 and not stopped.converged


def test_the_light_result_is_kept_if_the_budget_ends_the_full_descent(monkeypatch, tmp_path):
    light, path = run_peak(), tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        run_out_of_time_in_the_full_descent(patch)
        stopped = warned("budget", lambda: run_peak(checkpoint=path))
    assert stopped.log_z == light.log_z and stopped.num_calls > light.num_calls
    assert not stopped.converged
    resumed = run_peak(checkpoint=path)
    assert resumed.diagnostics["num_live"] == 2048
    assert_right(resumed, -math.log(4))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The posterior has several peaks")  # true, and not grave
def test_many_modes_are_kept_with_few_calls():
    problem = problems.get("eggbox")

    def log_likelihood(params):
        return (2 + np.prod(np.cos(params["x"] / 2), axis=-1)) ** 5

    model = jg.external(log_likelihood, vectorized=True), problem.prior
    for key in range(8):
        result = jg.sample(*model, key=key)
        assert result.converged and abs(result.log_z - problem.log_z) < SIGMAS * result.log_z_err
        assert len(result.modes) == 18
