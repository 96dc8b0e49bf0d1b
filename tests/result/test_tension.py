"""Dimensionality and tension, against the closed forms of Gaussians under a Gaussian prior."""

import functools
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from tests.support import SIGMAS

WIDTH = 5.0
PRIOR = {"x": jg.Normal(0, WIDTH, shape=2)}
DATA = np.array([[0.5, -1.0], [3.0, 1.5]])  # two data sets, each with unit noise


def log_likelihood(params, data, is_used):
    return -jnp.sum(is_used[:, None] * (data - params["x"][None]) ** 2) / 2


@functools.cache
def fit(is_used, seed=0, **options):
    args = DATA, np.array(is_used, float)
    return jg.sample(
        log_likelihood, PRIOR, key=4 * seed + is_used[0] + 2 * is_used[1], args=args, **options
    )


def truth(is_used):
    """ln Z, the mean of ln L, and twice its variance."""
    data = DATA[np.array(is_used, bool)]
    count = len(data)
    variance = 1 / (count + WIDTH**-2)
    centre = variance * data.sum(axis=0)
    at_centre = -np.sum((data - centre) ** 2) / 2
    log_z = at_centre - centre @ centre / WIDTH**2 / 2 + math.log(variance / WIDTH**2)
    slope = (data - centre).sum(axis=0)
    spread = (count * variance) ** 2 + variance * slope @ slope
    return np.array([log_z, at_centre - count * variance, 2 * spread])


def pulls(found):
    expected = (truth((1, 1)) - truth((1, 0)) - truth((0, 1))) * [1, 1, -1]
    return (np.array(found[:3]) - expected) / found[4:]


def test_tension_has_its_closed_form_also_when_loaded(tmp_path):
    fit((1, 1)).save(tmp_path / "joint.npz")
    found = jg.tension(fit((1, 0)), fit((0, 1)), jg.load(tmp_path / "joint.npz"))
    assert np.all(abs(pulls(found)) < SIGMAS)
    assert max(found[4:]) < 0.2
    # Under a wide prior it is the χ² test of the difference. The error of d moves it by about 10%.
    distance = np.sum((DATA[0] - DATA[1]) ** 2) / 2
    assert found.p_value == pytest.approx(scipy.stats.chi2.sf(distance, 2), rel=0.4)


def test_dimensionality_is_that_of_the_users_likelihood():
    changed = fit((1, 0), repartition=True)
    reweighted = changed.reweight(prior=PRIOR)
    for result in (fit((1, 0)), changed, reweighted):
        assert abs(result.dimensionality - truth((1, 0))[2]) < SIGMAS * result.dimensionality_err
        assert result.dimensionality_err < 0.15


def test_what_has_no_tension_is_named():
    first, second, joint = fit((1, 0)), fit((0, 1)), fit((1, 1))
    with pytest.raises(ValueError, match="prior of 'x' differs"):
        jg.tension(first, second, joint.reweight(prior={"x": jg.Normal(0, 4, shape=2)}))
    with pytest.raises(TypeError, match="must be results"):
        jg.tension(first, second, joint.log_z)
    with pytest.raises(ValueError, match="format 1.*again"):
        _ = jg.load(Path(__file__).parents[1] / "data" / "result-v1.npz").dimensionality
    flat = fit((0, 0))
    with pytest.warns(jg.SamplingWarning, match="no p-value"):
        assert math.isnan(jg.tension(first, flat, first).p_value)


@pytest.mark.long
def test_the_errors_of_tension_cover_the_truth():
    used = (1, 0), (0, 1), (1, 1)
    found = [pulls(jg.tension(*(fit(each, seed) for each in used))) for seed in range(30)]
    low, high = scipy.stats.chi2.ppf([1e-4, 1 - 1e-4], 30)
    squares = np.sum(np.square(found), axis=0)
    assert np.all((squares > low / 2) & (squares < high)), squares  # errors may be a little wide


@pytest.mark.long
def test_the_thinned_results_of_a_batch():
    used = np.array([(1, 0), (0, 1), (1, 1)], float)
    batch = jg.sample_many(
        log_likelihood, PRIOR, key=0, args=(DATA, used), in_axes=(None, 0), keep=1024
    )
    assert np.all(abs(pulls(jg.tension(*batch))) < SIGMAS)
