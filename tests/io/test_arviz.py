"""ArviZ's checks of a model run on our export, and give the closed forms of a normal mean."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from jaxns_geo._io import arviz as exporter
from tests.support import SIGMAS

arviz = pytest.importorskip("arviz", minversion="1")

Y = np.random.default_rng(0).normal(1.0, 1.0, 12)
WIDTH = 0.5  # of the prior


def posterior(y):
    variance = 1 / (len(y) + WIDTH**-2)
    return variance * y.sum(), variance


def pointwise(params):
    return jax.scipy.stats.norm.logpdf(Y, params["mean"])


def predictive(params, key):
    return params["mean"] + jax.random.normal(key, Y.shape)


@functools.cache
def plain():
    return jg.sample(lambda p: jnp.sum(pointwise(p)), {"mean": jg.Normal(0, WIDTH)}, key=0)


def by_hand():
    return plain().to_arviz(pointwise=pointwise, predictive=predictive, observed=Y)


def by_numpyro():
    numpyro = pytest.importorskip("numpyro")

    def model(y):
        mean = numpyro.sample("mean", numpyro.distributions.Normal(0, WIDTH))
        numpyro.sample("y", numpyro.distributions.Normal(mean), obs=y)

    return jg.sample(*jg.from_numpyro(model, Y), key=0).to_arviz()


@pytest.mark.parametrize("export", [by_hand, by_numpyro])
def test_cross_validation_predictions_and_sensitivity(export):
    tree = export()
    count = tree.posterior.sizes["draw"]
    left_out = np.array([posterior(np.delete(Y, i)) for i in range(len(Y))])
    elpd = scipy.stats.norm.logpdf(Y, left_out[:, 0], np.sqrt(1 + left_out[:, 1])).sum()
    # The sum of the pointwise ln L scatters by about 1, and so does each draw's part of the elpd.
    assert abs(arviz.loo(tree).elpd - elpd) < SIGMAS * 2 / count**0.5

    mean, variance = posterior(Y)
    new = tree.posterior_predictive["y"].values[0]
    assert abs(new.mean() - mean) < SIGMAS * np.sqrt((variance + 1 / len(Y)) / count)
    assert abs(new.var(axis=1, ddof=1).mean() - 1) < SIGMAS * np.sqrt(2 / 11 / count)
    np.testing.assert_array_equal(tree.observed_data["y"], Y)

    (log_prior,) = tree.log_prior.data_vars.values()
    np.testing.assert_allclose(log_prior, scipy.stats.norm.logpdf(tree.posterior["mean"], 0, WIDTH))
    assert "conflict" in arviz.psense_summary(tree)["diagnosis"]["mean"]


@pytest.mark.long
def test_the_predictive_plots_are_drawn():
    pytest.importorskip("matplotlib").use("agg")
    for plot in (arviz.plot_ppc_dist, arviz.plot_loo_pit):
        assert plot(by_hand(), backend="matplotlib").viz["figure"].item().axes


def test_a_loaded_result_takes_numpy_and_many_data_get_fewer_draws(tmp_path, monkeypatch):
    plain().save(tmp_path / "run.npz")
    monkeypatch.setattr(exporter, "_MOST_NUMBERS", 50 * len(Y))
    monkeypatch.setattr(exporter, "_USUAL_DRAWS", 10)
    tree = jg.load(tmp_path / "run.npz").to_arviz(
        pointwise=lambda p: scipy.stats.norm.logpdf(Y, p["mean"]), observed={"flux": Y}
    )
    expected = scipy.stats.norm.logpdf(Y[None], tree.posterior["mean"].values.T)
    np.testing.assert_allclose(tree.log_likelihood["flux"].values[0], expected)
    assert len(expected) == 50 and "log_prior" in tree


def test_mismatched_data_are_named():
    with pytest.raises(ValueError, match=r"shape \(12,\) in log_likelihood, but \(11,\)"):
        plain().to_arviz(pointwise=pointwise, observed=Y[1:])
    with pytest.raises(ValueError, match="one entry for each datum"):
        plain().to_arviz(pointwise=lambda p: jnp.sum(pointwise(p)), observed=Y)
    with pytest.raises(TypeError, match="must be functions"):
        plain().to_arviz(pointwise=Y)
