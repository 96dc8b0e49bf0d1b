"""The host's arithmetic on blocks gives the same in NumPy and on the device."""

import jax
import numpy as np
import pytest

import jaxns_geo as jg
from bench.gpu.meter import metered, programs_of
from jaxns_geo._core.placement import placed
from jaxns_geo._core.random import raw_key
from jaxns_geo._density import students
from jaxns_geo._density.mixture import Mixture
from jaxns_geo.spaces import Circle, Line, Product
from tests.support import BOX_LOG_Z, assert_right, on_plans, run_peak

SPACE = Product((Line(2), Circle(1)))


def fitted(count):
    generator = np.random.default_rng(0)
    x = SPACE.project(0.05 * generator.normal(size=(3, count)) + generator.integers(2, size=count))
    weights = generator.random(count)
    return x, students.fit(raw_key(0), SPACE, x, weights, components=8)


def test_a_fit_and_its_density_are_the_same_in_either_place():
    with np.errstate(all="ignore"):
        x, on_host = fitted(3000)
        with placed(True), metered() as meter:
            on_device = fitted(3000)[1]
            account = Mixture(on_device).account(x)
    assert meter.dispatches == 2
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves((on_device, account)))
    np.testing.assert_allclose(account.log_density, on_host.log_density(x), atol=1e-3)


@on_plans("accelerator")
def test_a_run_fits_draws_weighs_and_climbs_on_the_device(plan):
    results = []
    names = programs_of(lambda: results.append(run_peak()), lambda jitted, *_: jitted.__name__)
    assert {"_fit", "draw", "_shared_lanes", "_weighed", "_compiled_climb"} <= set(names)
    assert_right(results[0], BOX_LOG_Z)


@pytest.mark.long
@on_plans("accelerator")
def test_annealing_is_as_wide_as_the_plan_says(plan):
    result = jg.sample(lambda p: -(p["x"] ** 4).sum(), {"x": jg.Uniform(-3, 3, shape=40)}, key=0)
    paths = result.diagnostics["plan"]["paths"]
    assert len(np.unique(result._run.draws.thread)) == paths > 64
    assert_right(result, 40 * np.log(2 * 0.9064024770554771 / 6))  # Γ(5/4)
