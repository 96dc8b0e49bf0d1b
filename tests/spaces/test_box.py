"""Coordinates without bounds."""

import jax
import numpy as np

from jaxns_geo.spaces import Line, Product
from jaxns_geo.spaces._box import Box


def test_the_stretch_is_the_derivative_whichever_bounds_are_missing():
    bounds = np.array([[-1.0, 2.0, -np.inf, -np.inf], [3.0, np.inf, 5.0, np.inf]])
    box, y = Box(Product((Line(4),)), bounds), np.array([[0.3], [-0.7], [1.1], [0.4]])
    slopes = jax.grad(lambda y: box.closed(y).sum())(y)
    np.testing.assert_allclose(abs(slopes), box.stretch(box.closed(y)), rtol=1e-5)
    np.testing.assert_allclose(box.opened(box.closed(y)), y, rtol=1e-5)
