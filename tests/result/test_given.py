"""The evidence with parameters fixed, against the likelihood's closed form."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from tests.support import SIGMAS

PRIOR = {
    "slope": jg.Normal(0, 2),
    "height": jg.Uniform(0, 5),
    "angle": jg.Circle(),
    "k": jg.Categorical([1, 2, 5]),
    "pair": jg.Uniform(-3, 3, shape=2),
}
TERMS = {
    "slope": lambda x: -(((x - 0.7) / 0.3) ** 2) / 2,
    "height": lambda x: -(((x - 0.4) / 0.5) ** 2) / 2,
    "angle": lambda x: 4 * jnp.cos(x - 0.5),
    "k": lambda k: -1.0 * k,
    "pair": lambda x: -jnp.sum((x - 1) ** 2, axis=-1),
}


def log_likelihood(params):
    return sum(term(params[name]) for name, term in TERMS.items())


@functools.cache
def result():
    return jg.sample(log_likelihood, PRIOR, key=0, derived=lambda p: {"twice": 2 * p["slope"]})


def log_mean(name):
    """Of a term of the likelihood over its prior."""
    if name == "k":
        return math.log(np.array([1, 2, 5]) @ np.exp(-np.arange(3)) / 8)
    x = np.arange(-12, 12, 1e-3) + 5e-4
    if name == "pair":
        return 2 * math.log(np.sum(np.exp(-((x - 1) ** 2)) * (abs(x) < 3)) * 1e-3 / 6)
    x = x[(x > 0) & (x < math.tau)] if name == "angle" else x
    return math.log(np.sum(np.exp(TERMS[name](x) + PRIOR[name].log_prob(x))) * 1e-3)


@pytest.mark.parametrize(
    "values",
    [
        {"k": 2},
        {"slope": 0.0},
        {"height": 0.0},
        {"angle": 0.0},
        {"slope": 0.5, "height": 1, "k": 1},
    ],
    ids=str,
)
def test_in_a_tail_at_a_bound_on_a_seam_and_together(values):
    truth = sum(TERMS[k](values[k]) if k in values else log_mean(k) for k in TERMS)
    log_z, error = result().log_z_given(values)
    assert abs(log_z - truth) < SIGMAS * error < 0.6


def test_an_entry_of_an_array_takes_its_prior_from_draws():
    truth = sum(map(log_mean, TERMS)) - log_mean("pair") / 2 - 1
    log_z, error = result().log_z_given({"pair[1]": 0.0})
    assert abs(log_z - truth) < SIGMAS * error < 0.4


def test_probabilities():
    chances = np.array([1, 2, 5]) * np.exp(-np.arange(3))
    for k, (chance, error) in result().probabilities("k").items():
        assert abs(chance - chances[k] / chances.sum()) < SIGMAS * error < 0.03


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"slope": -3.0}, "Too few samples.*Run `sample`"),
        ({"height": -0.2}, "outside the prior"),
        ({"k": 7}, "outside the prior"),
        ({"k": 0.5}, "Too few samples"),
        ({"twice": 1.0}, "derived"),
        ({"pair": 0.0}, r"no single number.*pair\[0\]"),
    ],
    ids=str,
)
def test_what_the_samples_cannot_tell_is_refused(values, message):
    with pytest.raises(ValueError, match=message):
        result().log_z_given(values)
    with pytest.raises(ValueError, match="whole values"):
        result().probabilities("slope")
