"""Like components that an `Ordered` prior sorts."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from jaxns_geo._nested.budget import Tally
from jaxns_geo._nested.meter import Meter
from jaxns_geo._run import symmetry
from tests.support import assert_right, setup_of, with_long

WIDTH, HEIGHT = 1e-4, 30.0
PLACES = np.array([0.2, 0.35, 0.6, 0.8])
SIZES = np.array([0.7, 0.1, 0.9, 0.4])
LINES = {"place": jg.Ordered(jg.Uniform(0, 1), 4), "size": jg.Uniform(0, 1, shape=4)}


def lines(params):
    """Each line gains by lying on a narrow feature, with the size that suits that one."""
    place, size = params["place"][:, None], params["size"][:, None]
    fits = jnp.exp(-(((place - PLACES) / WIDTH) ** 2 + ((size - SIZES) / 0.2) ** 2) / 2)
    return HEIGHT * jnp.sum(fits.max(axis=0))


def lines_log_z():
    """Each feature has its own line. A feature with none holds under e^-10 of the evidence."""
    place, size = np.linspace(-2, 2, 801)[:, None], np.linspace(0, 1, 1001)
    log_z = math.lgamma(len(PLACES) + 1)
    for wanted in SIZES:
        gain = np.exp(HEIGHT * np.exp(-(place**2 + ((size - wanted) / 0.2) ** 2) / 2))
        log_z += math.log(WIDTH * np.trapezoid(np.trapezoid(gain, size), place[:, 0]))
    return log_z


def axes_of(log_likelihood, prior):
    setup = setup_of(log_likelihood, prior)
    found = symmetry.orderings(setup.target, Meter(setup, Tally()))
    return [sorted(name for name, _ in each.set.axes) for each in found]


def test_the_arrays_that_belong_with_the_ordered_one_are_found():
    def log_likelihood(params):
        waves = params["size"] * jnp.sin(1000 * params["place"])
        return jnp.sum(waves) + params["offset"] @ jnp.arange(4.0)

    prior = LINES | {"offset": jg.Normal(0, 1, shape=4), "unlike": jg.Normal(0, np.arange(1, 5))}
    assert axes_of(log_likelihood, prior) == [["place", "size"]]


def test_a_likelihood_that_needs_the_order_is_given_it():
    def log_likelihood(params):
        return -(scipy.interpolate.CubicSpline(params["place"], params["size"])(0.5) ** 2)

    assert axes_of(jg.external(log_likelihood), LINES) == [["place"]]


@pytest.mark.parametrize("key", with_long(range(6), quick=[0]))
def test_a_component_that_the_order_traps_is_relocated(key):
    assert_right(jg.sample(lines, LINES, key=key), lines_log_z())


def test_time_that_runs_out_as_the_search_is_set_up_stops_the_run(monkeypatch):
    find = symmetry.orderings

    def with_no_time_left(target, meter):
        monkeypatch.setattr(type(meter.budget), "is_out_of_time", lambda self: True)
        return find(target, meter)

    monkeypatch.setattr(symmetry, "orderings", with_no_time_left)
    with pytest.warns(jg.SamplingWarning, match="budget of time"):
        assert not jg.sample(lines, LINES, key=0).converged
