"""The example of a curved valley, against quadrature."""

import numpy as np
import pytest

import jaxns_geo as jg
from bench.problems.curves import Separable
from bench.problems.real import example
from tests.support import assert_right


@pytest.mark.long
@pytest.mark.parametrize("name", ["kelvins", "free offset"])
def test_its_evidences(name):
    model = example("thermistor")
    bounds = [(1000, 20_000), (100, 1000)][: 1 + (name == "free offset")]

    def shapes(p):
        return [np.exp(p[0] / (model.CELSIUS + (p[1] if len(p) > 1 else 273.15)))]

    def is_allowed(_, coefficients):
        return (coefficients[0] > 0) & (coefficients[0] < 1)

    truth = Separable(shapes, model.OHMS, bounds, is_allowed, np.diff(bounds).prod(), 1e6).log_z()
    assert_right(jg.sample(**model.models[name]._asdict(), key=0), *truth)
