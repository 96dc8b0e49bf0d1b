"""A warm start keeps the evidence, and is dropped where it would lose some."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._model.matching import coordinates_of
from jaxns_geo._model.warm import WarmStarted, warm_started
from jaxns_geo._nested.budget import Budget, Tally
from jaxns_geo._nested.descent import Descent
from jaxns_geo._priors.joint import Layout
from jaxns_geo._run.pilot import warm_start_if_safe
from tests.support import peak, setup_of, warned

WIDTH = 0.003
PRIOR = {"x": jg.Uniform(-1, 1, shape=2), "y": jg.LogUniform(np.exp(-1), np.exp(1))}
LOG_Z = -3 * np.log(2)  # for modes well inside the prior


def two_modes(params, first, second):
    """Normalised in the prior's coordinates, and NaN outside the prior."""
    point = jnp.append(params["x"], jnp.log(params["y"]))
    centres = jnp.stack([first, second])[:, None]
    terms = jax.scipy.stats.norm.logpdf(point[None], centres, WIDTH).sum(axis=1)
    return jnp.where(jnp.all(abs(point) <= 1.0001), jax.nn.logsumexp(terms) - np.log(2), jnp.nan)


def sample(*centres, **options):
    return jg.sample(two_modes, PRIOR, key=1, args=centres, refine=False, **options)


def piloted(earlier, *centres):
    setup, tally = setup_of(two_modes, PRIOR, centres, key=2), Tally()
    return warm_start_if_safe(setup, earlier._run, tally, Budget()), tally.calls


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    path = tmp_path_factory.mktemp("warm") / "earlier.npz"
    sample(0.5, 0.5).save(path)
    return jg.load(path)


@pytest.mark.long
def test_a_small_change_takes_a_third_of_the_calls(earlier):
    moved = 0.5 + 0.45 * WIDTH  # as far as replacing a tenth of the data moves a posterior
    setup, piloting = piloted(earlier, moved, moved)
    descent = Descent.begin(setup, Tally())
    assert descent.run(Budget(), lambda _: None) == jg.Status.CONVERGED
    assert piloting + descent.tally.calls < earlier.num_calls / 3
    assert abs(descent.record().log_z - LOG_Z) < 0.15  # four times the usual stated error


@pytest.mark.parametrize("centre", [0.501, 0.53, -0.5])
def test_the_evidence_and_the_posterior_are_right_after_any_shift(earlier, centre):
    run = functools.partial(sample, centre, centre, warm_start=earlier)
    result = run() if centre == 0.501 else warned("not used.*found mass", run)
    assert abs(result.log_z - LOG_Z) < 4 * result.log_z_err
    assert np.all(abs(result.mean()["x"] - centre) < 4 * result.mean_err()["x"])


@pytest.mark.parametrize(
    ("dim", "is_external"), [(13, True), pytest.param(29, False, marks=pytest.mark.long)]
)
def test_it_saves_calls_or_says_why_not(dim, is_external):
    def outside(params, centre, width):
        return -np.sum((params["x"] - centre) ** 2, axis=-1) / (2 * width**2)

    model = jg.external(outside, vectorized=True) if is_external else peak
    run = functools.partial(
        jg.sample, model, {"x": jg.Normal(0, 1, shape=dim)}, args=(0.0, 0.1), search=0
    )
    cold = run(key=0)
    with warnings.catch_warnings(action="ignore", category=jg.SamplingWarning):
        warm = run(key=1, warm_start=cold)
    assert warm.converged and abs(warm.log_z - cold.log_z) < 4 * np.hypot(
        warm.log_z_err, cold.log_z_err
    )
    says_why = any("not used" in each and "live points" in each for each in warm.warnings)
    assert says_why != (warm.num_calls < cold.num_calls)


def test_draws_beyond_a_bound_count_and_never_reach_the_likelihood():
    result = sample(1.0, 1.0, warm_start=sample(1.0, 1.0))
    assert abs(result.log_z - (LOG_Z - 3 * np.log(2))) < 4 * result.log_z_err
    assert result.diagnostics["num_nans"] == 0
    assert np.isinf(result.log_likelihood).any()


def test_the_scout_drops_a_start_that_lacks_a_mode(earlier):
    setup, calls = piloted(earlier, 0.5, -0.5)
    assert not isinstance(setup.prior, WarmStarted)
    assert calls > 0


def test_parameters_are_matched_by_name_and_value(earlier):
    prior = Layout({"y": jg.Uniform(0, 5), "x": jg.Normal(0, 1, shape=2), "fixed": 3.0})
    rows = np.arange(len(earlier.log_weights))[-50:]
    params = jax.vmap(prior.params)(coordinates_of(earlier._run, rows, prior))
    for name in PRIOR:
        np.testing.assert_allclose(params[name], earlier.samples[name][rows])


def test_a_posterior_outside_the_new_prior_gives_a_cold_start(earlier):
    prior = Layout(PRIOR | {"x": jg.Uniform(-1, 0, shape=2)})
    assert warm_started(prior, earlier._run) is prior


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": jg.Normal(0, 1)}, "no parameter 'z'"),
        ({"x": jg.Uniform(-1, 1, shape=3)}, r"'x' had the shape \(2,\)"),
        ({"x": jg.Sphere(1)}, "'x' was of the kind 'line'"),
        ({"y": jg.Transformed(jnp.sqrt)}, "'y' has a Transformed prior"),
    ],
)
def test_what_cannot_be_matched_is_named(earlier, change, message):
    with pytest.raises(ValueError, match=message):
        jg.sample(two_modes, PRIOR | change, key=0, args=(0.5, 0.5), warm_start=earlier)
