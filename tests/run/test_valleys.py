"""Thin, curved valleys with defaults, against quadrature."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from bench import problems
from bench.peers.ours import as_external
from jaxns_geo._density import regression
from tests.support import SIGMAS, assert_right, assert_same, log_gaussian, on_plans, warned

pytestmark = pytest.mark.long
needs_nist = pytest.mark.skipif(problems.DATA not in os.environ, reason="NIST's files aren't ours")
MODES = {"valley13": 2, "valley22": 6, "Lanczos3": 4}


def fit(name, is_external=False, seed=0, **options):
    problem = problems.get(name)
    log_likelihood = as_external(problem) if is_external else problem.log_likelihood
    return problem, jg.sample(
        log_likelihood, problem.prior, key=problems.key_of(name, seed), **options
    )


def assert_settled(problem, result, most_calls):
    assert_right(result, problem.log_z, slack=SIGMAS * problem.log_z_err)
    assert result.log_z_err < 0.025 and result.num_calls < most_calls
    assert len(result.modes) == MODES.get(problem.name, 1)


@pytest.mark.parametrize("name", [f"valley{n}" for n in (8, 9, 10, 11, 12, 13, 15, 22)])
def test_each_kind_of_curve(name):
    assert_settled(*fit(name), most_calls=2e6)


@pytest.mark.parametrize("name", ["rosenbrock8", "latent_process"])
def test_valleys_in_more_dimensions(name):
    assert_settled(*fit(name), most_calls=1e6)


@pytest.mark.parametrize("name", ["valley8", "valley25"])
def test_without_gradients(name):
    assert_settled(*fit(name, is_external=True), most_calls=1e6)


@needs_nist
@pytest.mark.parametrize(
    ("name", "is_external"),
    [*((name, False) for name in problems.NIST), ("MGH10", True), ("Bennett5", True)],
)
def test_nists_fits_and_their_certified_peaks(name, is_external):
    problem, result = fit(name, is_external)
    assert_settled(problem, result, most_calls=2e6 if name == "Lanczos3" else 1e6)
    shortfall = problem.highest - problem.log_likelihood(result.best_fit())
    assert abs(shortfall) < (0.05 if is_external else 0.01)


@needs_nist
@pytest.mark.parametrize("seed", [3, 9], ids=["left too soon", "taken for a peak"])
def test_a_valley_that_is_nearly_missed(seed):
    assert_settled(*fit("Lanczos3", seed=seed), most_calls=2e6)


def test_a_spike_on_a_valleys_floor_keeps_its_evidence():
    def log_likelihood(params):
        x, y = params["x"], params["y"]
        valley = log_gaussian(x, 0, 1) + log_gaussian(y, x**2, 0.01)
        return jnp.logaddexp(valley, log_gaussian(jnp.stack([x, y]), 1, 0.002))

    prior = {"x": jg.Uniform(-6, 6), "y": jg.Uniform(-4, 46)}
    assert_right(jg.sample(log_likelihood, prior, key=0), np.log(2 / 600))


def test_a_descent_that_lags_spoils_nothing_and_says_so():
    problem, result = fit("valley8")
    lag = problem.log_z - result.log_z_nested
    assert lag > SIGMAS * result.diagnostics["log_z_err_shrinkage"]
    assert result.converged and result.log_z_nested_err > lag - 0.01
    assert result.diagnostics["corrected"] and "refinement corrected" in result.summary()


@on_plans("cpu", "accelerator")
def test_a_descent_is_straightened_and_resumes_as_it_would_have_gone_on(
    plan, tmp_path, monkeypatch
):
    maps, fit_map = [], regression.fit
    monkeypatch.setattr(regression, "fit", lambda *x: maps.append(fit_map(*x)) or maps[-1])
    options = {"search": 0, "refine": False, "num_live": 512, "num_steps": 12}
    whole = warned("", lambda: fit("valley25", **options)[1])
    assert sum(map(bool, maps)) > 10

    def stopped(share):
        budget = share and int(share * whole.num_calls)
        path = tmp_path / "run.npz"
        return warned("", lambda: fit("valley25", checkpoint=path, max_calls=budget, **options)[1])

    maps.clear()
    stopped(0.3), stopped(0.6)
    assert any(maps)
    assert_same(stopped(None), whole)


def test_in_float32():
    with jax.enable_x64(False):
        problem, result = fit("valley10", dtype=np.float32)
    assert_settled(problem, result, most_calls=2e6)
