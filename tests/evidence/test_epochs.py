"""A light descent, measured in epochs, and the posterior from all its calls."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from bench import problems
from tests.support import BOX, PEAK, SIGMAS, assert_right, peak, run_peak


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
    proposals = 128 * dear._run.history["num_steps"].sum()
    assert dear.num_calls < min(0.8 * proposals, cheap.num_calls)


@pytest.mark.long
def test_a_costly_run_whose_descent_loses_a_peak_is_right(monkeypatch):
    monkeypatch.setattr("jaxns_geo._core.plan._COSTLY", 0)
    monkeypatch.setattr("jaxns_geo._run.searcher._MOST_OPERATIONS", 0)
    problem = problems.get("spare_tone")
    # With this key the descent loses a tenth of the evidence, and the rest is fitted well.
    result = jg.sample(problem.log_likelihood, problem.prior, key=7)
    assert abs(result.log_z - problem.log_z) < 4 * result.log_z_err < 0.1


@pytest.mark.long
def test_a_model_with_a_component_to_spare_is_right():
    problem = problems.get("spare_tone")
    results = [jg.sample(problem.log_likelihood, problem.prior, key=key) for key in range(4)]
    pulls = np.array([(r.log_z - problem.log_z) / r.log_z_err for r in results])
    assert pulls @ pulls < stats.chi2.isf(1e-4, len(pulls))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The insertion-order test")
def test_mass_that_only_a_passing_climb_has_seen_is_measured():
    """With this key the light descent loses 4% of the evidence, and no summit stands for it."""
    problem = problems.get("spare_tone")
    result = jg.sample(problem.log_likelihood, problem.prior, key=4)
    miss = abs(result.log_z - problem.log_z)
    assert miss < SIGMAS * result.log_z_err and max(miss, result.log_z_err) < 0.04 / 2


@pytest.mark.long
def test_many_modes_are_kept_with_few_calls():
    problem = problems.get("eggbox")

    def log_likelihood(params):
        return (2 + np.prod(np.cos(params["x"] / 2), axis=-1)) ** 5

    model = jg.external(log_likelihood, vectorized=True), problem.prior
    for key in range(8):
        result = jg.sample(*model, key=key)
        assert result.converged and abs(result.log_z - problem.log_z) < SIGMAS * result.log_z_err
        assert len(result.modes) == 18
