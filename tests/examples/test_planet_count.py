"""A faint third planet has three likely periods, each with a basin of about 1e-5 of the prior."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from bench.problems.real import example
from tests.support import SIGMAS

PERIODS = 12.46, 19.40, 41.72  # days
WINDOW = 0.005  # in ln period
DRAWS = 2**16


def to_flat(samples):
    """Coordinates with a flat prior, in which each mode is near a Gaussian."""
    planets = samples["planets"]
    order = np.argsort(planets["period"])
    own = {k: np.take_along_axis(x, order, 1) for k, x in planets.items() if k != "count"}
    vector, turn = np.sqrt(own["e"]) * np.exp(1j * own["omega"]), np.exp(1j * own["longitude"])
    centre = turn.mean(axis=0)
    longitude = np.angle(turn / centre) + np.angle(centre)
    columns = np.log(own["period"]), np.log(own["k"]), vector.real, vector.imag, longitude
    return np.hstack([*columns, samples["offset"], np.log(samples["jitter"])])


def plain_log_z(model, start, period):
    """ln Z within one window and its error, by importance sampling in SciPy."""

    def height(u):
        log_period, log_k, real, imaginary, longitude, offset, log_jitter = u.reshape(7, 3)
        planets = {
            "period": jnp.exp(log_period),
            "k": jnp.exp(log_k),
            "e": real**2 + imaginary**2,
            "omega": jnp.arctan2(imaginary, real),
            "longitude": longitude,
            "is_on": jnp.ones(3, bool),
        }
        is_inside = (planets["e"] < 0.8) & (planets["k"] > 0.5) & (log_jitter > math.log(0.5))
        is_inside &= abs(longitude - start.mean(axis=0)[12:15]) < math.pi
        is_inside &= abs(log_period[0] - math.log(period)) < WINDOW
        params = {"planets": planets, "offset": offset, "jitter": jnp.exp(log_jitter)}
        return jnp.where(is_inside.all(), model.log_likelihood(params, *model.args), -jnp.inf)

    volume = math.log(500) * math.log(40) * 0.8 * math.pi * math.tau * 20 * math.log(20)
    log_prior = math.log(6 / 4) - 3 * math.log(volume)  # six labellings, and one count of four
    u, weights = start, None
    for seed, count in enumerate([DRAWS // 2, DRAWS, 4 * DRAWS]):
        shape = np.average(u, 0, weights), np.cov(u.T, aweights=weights)
        proposal = scipy.stats.multivariate_t(*shape, df=12, seed=seed)
        u = proposal.rvs(count)
        with jax.enable_x64(True):
            log_weights = np.asarray(jax.lax.map(height, u, batch_size=256)) - proposal.logpdf(u)
        weights = scipy.special.softmax(log_weights)
    log_z = scipy.special.logsumexp(log_weights) - math.log(count) + log_prior
    return log_z, np.linalg.norm(weights)


def assert_each_period_is_right(model, result):
    shortest = np.log(result.samples["planets"]["period"].min(axis=1))
    draws = result.resample(8192)
    drawn, held = np.log(draws["planets"]["period"].min(axis=1)), 0
    for period in PERIODS:
        is_near = abs(shortest - math.log(period)) < WINDOW
        share = np.exp(result.log_weights) @ is_near
        assert share > 0.05
        rows = abs(drawn - math.log(period)) < WINDOW
        log_z, error = plain_log_z(
            model, to_flat(jax.tree.map(lambda x, i=rows: x[i], draws)), period
        )
        allowed = SIGMAS * math.hypot(error, result.log_z_err / math.sqrt(share))
        assert abs(result.log_z + math.log(share) - log_z) < allowed
        held += share
    assert held > 0.9


@pytest.mark.long
def test_every_period_of_the_third_planet_is_found_and_weighed():
    model = example("planet_count")
    result = jg.sample(model.log_likelihood, model.prior, key=0, args=model.args)
    assert result.converged and result.log_z_err < 0.1
    assert_each_period_is_right(model, result)
    for count in (0, 1, 2):  # the record has lost the third planet, and is too low by far
        with pytest.raises(ValueError, match="Too few samples"):
            result.log_z_given({"planets.count": count})
