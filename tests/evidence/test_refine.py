import math

import jax
import numpy as np
import pytest

import jaxns_geo as jg
from bench import problems
from jaxns_geo._density import factored
from jaxns_geo._nested.posterior import Posterior
from tests.support import BOX_LOG_Z, PEAK, SIGMAS, assert_right, peak, run_peak, warned


def spoil_the_fit(monkeypatch, keep):
    """Let the fit see only the points that `keep` marks."""
    divided = Posterior.divided

    def spoilt(self, size):
        fitted, *rest = divided(self, size)
        return fitted._replace(weights=fitted.weights * keep(fitted.position)), *rest

    monkeypatch.setattr(Posterior, "divided", spoilt)
    monkeypatch.setattr(factored, "fit", lambda *inputs: inputs[-1])  # and never fit again


def test_it_is_ten_times_sharper_and_leaves_the_nested_estimate_alone():
    refined, plain = run_peak(num_live=2048), run_peak(refine=False)
    assert_right(refined, BOX_LOG_Z)
    assert refined.log_z_err < refined.log_z_nested_err / 10
    assert refined.log_z_nested == plain.log_z == plain.log_z_nested
    assert plain.diagnostics["refinement"] is None
    assert plain.num_calls < refined.num_calls < 2 * plain.num_calls


def test_mass_that_the_fit_misses_is_still_counted(monkeypatch):
    spoil_the_fit(monkeypatch, lambda x: x[0] < PEAK[0][0] + 0.5 * PEAK[1])
    results = [run_peak(key, search=0) for key in range(20)]
    assert all(result.diagnostics["refinement"]["fallback"] is None for result in results)
    pulls = np.array([(result.log_z - BOX_LOG_Z) / result.log_z_err for result in results])
    assert abs(pulls.mean()) < SIGMAS / math.sqrt(20) and pulls.std() < 1 + SIGMAS / math.sqrt(40)


def test_a_useless_fit_falls_back(monkeypatch):
    spoil_the_fit(monkeypatch, lambda x: x[0] == x[0, -1])
    result = run_peak(search=0)  # a climb would mend it
    assert "covers too little" in result.diagnostics["refinement"]["fallback"]
    assert result.log_z == result.log_z_nested
    assert_right(result, BOX_LOG_Z)


@pytest.mark.parametrize("search", [None, 0])
@pytest.mark.parametrize(("constant", "num_live"), [(-2, None), (0, 512)])
def test_a_disagreement_is_a_warning(search, constant, num_live, monkeypatch):
    """A density with a wrong constant misleads refinement alone, unless that is measured.

    A light descent may lag, so it disputes only draws that are lower.
    """
    monkeypatch.setattr("jaxns_geo._nested.setup.normalised", lambda prior: prior)
    settings = {"key": 0, "args": (0.0, 0.3), "search": search, "num_live": num_live}
    unnormalised = jg.Custom(lambda x: constant - x**2 / 2, jax.random.normal)
    result = warned("disagree", lambda: jg.sample(peak, {"x": unnormalised}, **settings))
    assert not result.converged and result.log_z == result.log_z_nested


def test_nested_samples_that_misjudge_the_modes_do_not_bias_a_good_fit():
    """These chains let the heaviest mode dwindle to a few points, which then recover."""
    problem = problems.get("unequal_modes")
    key = problems.key_of("unequal_modes", 15)
    result = jg.sample(problem.log_likelihood, problem.prior, key=key, kernel="geometric")
    assert abs(result.log_z - problem.log_z) < SIGMAS * result.log_z_err < 0.02
