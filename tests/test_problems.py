"""The test problems' truths, against published values and against their own likelihoods."""

import math

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from bench import problems
from bench.problems.real import example

PUBLISHED = {
    "torus6": -11.027,
    "eggbox": 235.856,
    "flower6": -6.868,
    "corr16": -11.090,
    "xy_ring": 97.468,
    "toy1a": -5.271,
    "shells2": -1.746,
    "shells5": -5.674,
    "shells10": -14.590,
    "shells20": -36.087,
    "shells30": -60.128,
    "shells50": -112.415,
    "shells70": -168.163,
    "shells100": -255.834,
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_truth_matches_the_published_value(name):
    assert problems.get(name).log_z == pytest.approx(PUBLISHED[name], abs=6e-4)


def test_local_evidences_match_the_published_values():
    expected = [-5.809, -6.543, -7.824, -8.517, -9.210]
    assert problems.get("toy1a").mode_log_z == pytest.approx(expected, abs=6e-4)


def test_problems_are_built_once_and_unknown_names_are_refused():
    assert problems.get("shells3") is problems.get("shells3")
    with pytest.raises(ValueError, match="torus6"):
        problems.get("shells0")


def draw(problem, key):
    keys = jax.random.split(key, len(problem.prior))
    return {name: p.draw(k) for (name, p), k in zip(problem.prior.items(), keys, strict=True)}


def batched(problem):
    return jax.jit(jax.vmap(lambda params: problem.log_likelihood(params, *problem.args)))


@pytest.mark.parametrize("name", problems.CALIBRATION + problems.REAL)
def test_problem_is_well_formed(name):
    problem = problems.get(name)
    assert problem.name == name
    assert math.isfinite(problem.log_z)
    point = jax.eval_shape(lambda key: draw(problem, key), jax.random.key(0))
    assert jax.eval_shape(problem.log_likelihood, point, *problem.args).shape == ()


def assert_mean_is_the_evidence(log_weights, problem):
    ratios = np.exp(np.asarray(log_weights) - problem.log_z)
    error = math.hypot(stats.sem(ratios), problem.log_z_err)
    assert error < 0.1, "too few draws to test anything"
    assert abs(ratios.mean() - 1) < 4 * error


@pytest.mark.parametrize(
    "build",
    [
        *(
            pytest.param(lambda name=name: problems.get(name), id=name)
            for name in ("flower1", "lighthouse", "watson4", "model_choice", "k2_24_b")
        ),
        # Weak couplings bring the rings within reach of plain Monte Carlo.
        pytest.param(lambda: problems.directional.heisenberg_ring(4, 2.0), id="heisenberg_ring"),
        pytest.param(lambda: problems.directional.rotation_ring(3, 1.0), id="rotation_ring"),
    ],
)
def test_truth_matches_plain_monte_carlo(build):
    problem = build()
    keys = jax.random.split(jax.random.key(0), 100_000)
    points = jax.jit(jax.vmap(lambda key: draw(problem, key)))(keys)
    assert_mean_is_the_evidence(batched(problem)(points), problem)


def test_corr16_is_the_stated_normal_density():
    widths = 0.01 * 10 ** (np.arange(16) / 15)
    normal = stats.multivariate_normal(cov=np.outer(widths, widths) * np.where(np.eye(16), 1, 0.9))
    x = normal.rvs(5, random_state=0)
    np.testing.assert_allclose(batched(problems.get("corr16"))({"x": x}), normal.logpdf(x))


def test_funnel_truth_matches_importance_sampling():
    rng = np.random.default_rng(0)
    v = rng.uniform(-6, 6, 100_000)
    x = rng.normal(size=(v.size, 9)) * np.exp(v / 2)[:, None]
    log_prior = np.where(np.all(np.abs(x) < 20, axis=1), -9 * math.log(40), -np.inf)
    log_proposal = stats.norm.logpdf(x, scale=np.exp(v / 2)[:, None]).sum(axis=1)
    problem = problems.get("funnel10")
    log_weights = batched(problem)({"v": v, "x": x}) + log_prior - log_proposal
    assert_mean_is_the_evidence(log_weights, problem)


def test_diamond_ring_truth_matches_a_grid():
    axis, step = np.linspace(-4e-11, 4e-11, 1501, retstep=True)
    x, y = (grid.ravel() for grid in np.meshgrid(axis, axis))
    problem = problems.get("diamond_ring")
    log_z = special.logsumexp(batched(problem)({"x": x, "y": y})) + math.log(step**2 / 4)
    assert log_z == pytest.approx(problem.log_z, abs=1e-3)


@pytest.mark.parametrize("eccentricity", [0.0, 0.3, 0.9, 0.999])
def test_kepler_solver_matches_bisection(eccentricity):
    anomalies = np.concatenate([np.linspace(-20, 20, 41), [1e-6, math.pi]])
    expected = [
        optimize.brentq(lambda x, m=m: x - eccentricity * math.sin(x) - m, -22, 22, xtol=1e-14)
        for m in anomalies
    ]
    found = jax.jit(example("kepler").solve_kepler)(anomalies, np.array(eccentricity))
    np.testing.assert_allclose(found, [np.sin(expected), np.cos(expected)], atol=1e-11)
