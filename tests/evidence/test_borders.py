"""NaN means that ln L couldn't be computed, and -inf that the point is ruled out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from tests.support import assert_right, log_gaussian, stepped, warned, with_long

LOG_Z = -np.log(40)


def failing(params, edge, value=np.nan):
    """A standard normal, which gives `value` beyond an edge."""
    x = params["x"]
    return jnp.where(x[0] < edge, log_gaussian(x, 0.0, 1.0), value)


def prior_of(dim):
    return {"x": jg.Uniform(-20, 20, shape=dim)}


@pytest.mark.parametrize("dim", with_long([1, 8, 40], quick=[1]))
@pytest.mark.parametrize("edge", [2.0, 1.4, -10.0])
def test_nan_beside_the_posterior_is_not_converged_and_its_place_is_given(edge, dim):
    result = warned(
        "NaN right beside", lambda: jg.sample(failing, prior_of(dim), key=0, args=(edge,))
    )
    assert not result.converged
    (message,) = (each for each in result.warnings if "beside" in each)
    assert float(message.split("'x': [")[1].split(",")[0].split("]")[0]) == pytest.approx(
        edge, abs=0.05
    )


def test_the_pressure_is_the_density_at_the_border():
    result = warned("beside", lambda: jg.sample(failing, prior_of(1), key=0, args=(2.0,)))
    expected = stats.norm.pdf(2) / stats.norm.cdf(2) * stats.truncnorm(-np.inf, 2).std()
    hits = 0.4 * 2048 * expected
    assert result.diagnostics["nan_pressure"] == pytest.approx(expected, rel=4 / hits**0.5)


def test_nan_far_away_or_where_the_likelihood_fades_is_harmless():
    far = warned("clear of them", lambda: jg.sample(failing, prior_of(1), key=0, args=(5.0,)))
    assert_right(far, LOG_Z)
    counted = lambda p: 3 * jnp.log(p["x"][0]) - p["x"][0]  # noqa: E731
    fading = warned("clear of them", lambda: jg.sample(counted, prior_of(1), key=0))
    assert_right(fading, LOG_Z + np.log(6))


@pytest.mark.parametrize("edge", [1.0, 6.0])
def test_the_summary_says_when_the_posterior_presses_on_what_is_ruled_out(edge):
    result = jg.sample(failing, prior_of(1), key=0, args=(edge, -np.inf))
    assert_right(result, LOG_Z + stats.norm.logcdf(edge))
    assert ("presses on" in str(result)) == (edge == 1)


@pytest.mark.long
def test_every_entry_point_tells_the_two_apart(plan):
    edges, prior = np.array([1.4, 6.0]), prior_of(2)
    with pytest.warns(jg.SamplingWarning, match="NaN right beside"):
        results = jg.sample_many(failing, prior, key=0, args=(edges,))
    assert [result.converged for result in results] == [False, True]

    def pure(edge):
        return jg.log_evidence(failing, prior, key=0, args=(edge,), search=0, return_status=True)[1]

    def in_steps(edge):
        return stepped(failing, prior, args=(edge,)).status

    for status in (pure, in_steps):
        found = jax.jit(jax.vmap(status))(edges).tolist()
        assert found == [jg.Status.NAN_AT_POSTERIOR, jg.Status.CONVERGED]
    outside = jg.external(lambda p: -p["x"] @ p["x"] / 2 if p["x"][0] < 1.4 else np.nan)
    assert not warned("beside", lambda: jg.sample(outside, prior, key=0)).converged


def test_comparing_merging_and_storing_keep_the_doubt(tmp_path):
    def run(key, edge):
        return warned("NaN", lambda: jg.sample(failing, prior_of(1), key=key, args=(edge,)))

    run(0, 1.4).save(tmp_path / "run.npz")
    spoilt = jg.load(tmp_path / "run.npz")
    table = jg.compare({"spoilt": spoilt, "sound": run(0, 6.0)})
    assert not table.converged
    assert "spoilt: The log-likelihood is NaN" in str(table)
    assert "spoilt: The log-likelihood is NaN" in table._repr_html_()
    assert not warned("beside", lambda: jg.merge([spoilt, run(1, 1.4)])).converged


def test_a_solver_that_raises_is_given_its_point_and_the_cure():
    diffrax = pytest.importorskip("diffrax")

    def log_likelihood(params):
        field = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        step = 1 / params["rate"]
        return -diffrax.diffeqsolve(field, diffrax.Euler(), 0, 1, step, 1.0, 1.0, max_steps=8).ys[0]

    with pytest.raises(RuntimeError, match=r"at \{'rate': [89]\.\d+\}.*max_steps.*throw=False"):
        jg.sample(log_likelihood, {"rate": jg.Uniform(1, 10)}, key=0)
