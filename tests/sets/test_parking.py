"""Components that are off still hold values of their prior, which any likelihood can take."""

import numpy as np

import jaxns_geo as jg
from jaxns_geo._sets.quotient import Quotient
from tests.support import setup_of


def test_a_parked_component_stays_within_its_bounds():
    lines = jg.Components({"width": jg.Uniform(0, 1), "phase": jg.Circle()}, jg.Integer(0, 3))
    setup = setup_of(lambda p: 0.0, {"lines": lines})
    (of,) = setup.target.sets
    prior = Quotient.of(setup.prior, setup.target).target.prior
    x = np.array(prior.draw(np.zeros(2, np.uint32), 64))
    is_off = ~of.is_on(x)[-1]
    assert is_off.any() and np.isfinite(prior.log_density(x)).all()
    x[of.rows[-1, 0]] = -0.1
    assert np.all(prior.log_density(x)[is_off] == -np.inf)
