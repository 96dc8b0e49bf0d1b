"""The sum for the evidence, on a line, with exact samples in place of a record."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxns_geo._core.random import fold, raw_key
from jaxns_geo._density.mixture import Mixture
from jaxns_geo._density.peaks import Peaks, students_of
from jaxns_geo._evidence.bridge import SETS, Bridge, Estimate
from jaxns_geo._model.target import Points
from jaxns_geo._nested.division import Division
from jaxns_geo._nested.posterior import Posterior
from jaxns_geo.spaces import Line, Product
from tests.support import SIGMAS

SPACE, DRAWS, HELD, TRIALS = Product((Line(1),)), 4096, 1024, 300
# The record knows a unit Gaussian, and a tenth as much in a place that the bulk never draws from.
SEEN, LOST = {0.0: 1.0, 1e4: 0.1}, {-50.0: 3.0}
NESTED_MISS = 0.3  # of the record's own ln Z


def log_posterior(x, masses):
    terms = [math.log(mass) + stats.norm.logpdf(x, centre) for centre, mass in masses.items()]
    return np.logaddexp.reduce(terms)


def students_at(centre):
    return students_of(SPACE, np.full((1, 1, 1), centre), np.zeros((1, 1, 1)), np.ones((1, 1, 1)))


def estimate(seed, has_lost, marks_it=True, xp=np):
    rng, masses = np.random.default_rng(seed), SEEN | (LOST if has_lost else {})
    x = rng.choice(list(SEEN), HELD, p=np.array([*SEEN.values()]) / 1.1) + rng.normal(size=HELD)
    log_z = math.log(1.1) + NESTED_MISS
    columns = x[None], log_posterior(x, masses) - log_z, np.full(HELD, 1 / HELD)
    held = Posterior(*columns, np.arange(HELD), np.zeros(HELD))
    mixture = Mixture(students_at(0.0))
    if has_lost:
        peaks = Peaks.of(students_at(-50.0), np.log([3.0]), 1.4)
        mixture = Mixture(mixture.bulk, peaks._replace(is_lost=np.array([marks_it])), 0.4)
    drawn = mixture.draw(fold(raw_key(0), seed), DRAWS, SETS)
    points = Points(drawn, log_posterior(drawn[0], masses), np.zeros(DRAWS))

    def summed(mixture, held, points):
        division = Division(log_z, 0.3, held, held, HELD, 0.0)
        bridge = Bridge.frozen(mixture, division, 1.0, DRAWS, 0.0)
        account = mixture.account(points.position)
        sums = bridge.weighed(points, xp.ones(DRAWS, bool), account, SETS)[1]
        return Estimate.of(bridge, sums, HELD)

    with np.errstate(all="ignore"):
        return (summed if xp is np else jax.jit(summed))(mixture, held, points)


def pulls(has_lost, **options):
    found = [estimate(seed, has_lost, **options) for seed in range(TRIALS)]
    return np.array([(e.log_z - math.log(1.1 + 3 * has_lost)) / e.error for e in found])


@pytest.mark.parametrize("has_lost", [False, True])
def test_it_is_unbiased_and_its_error_covers_though_the_draws_and_the_record_each_miss_mass(
    has_lost,
):
    found = pulls(has_lost)
    assert abs(found.mean()) < SIGMAS / math.sqrt(TRIALS)
    assert found @ found < stats.chi2.isf(1e-4, TRIALS)
    assert found.std() > 0.6  # the allowance for the unseen is cautious


def test_it_would_be_too_high_if_a_lost_peak_counted_as_seen():
    assert pulls(True, marks_it=False).mean() > SIGMAS


def test_numpy_and_jax_agree():
    np.testing.assert_allclose(estimate(0, True, xp=jnp), estimate(0, True), rtol=1e-2)
