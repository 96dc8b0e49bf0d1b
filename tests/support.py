"""Small models that many tests share, so that each is compiled once."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._core.arrays import cast_like
from jaxns_geo._core.random import fold, raw_key
from jaxns_geo._core.tree import to_host
from jaxns_geo._nested.setup import prepare

# A sound estimate lies farther than this many standard errors from the truth once in 16,000.
SIGMAS = 4

BOX = {"x": jg.Uniform(-1, 1, shape=2)}
BOX_LOG_Z = -math.log(4)
PEAK = (np.array([0.2, -0.1]), 0.05)


def with_long(cases, quick):
    """Cases of a test, of which all but the `quick` ones are marked long."""
    return [pytest.param(x, marks=() if x in quick else pytest.mark.long) for x in cases]


def on_plans(*kinds, long=()):
    """For a test, or a file's `pytestmark`. The `long` plans run only with the long tests."""
    return pytest.mark.parametrize("plan", with_long([*kinds, *long], kinds), indirect=True)


def log_gaussian(x, centre, width):
    return -jnp.sum(((x - centre) / width) ** 2 / 2 + jnp.log(width * math.sqrt(math.tau)))


def peak(params, centre, width):
    return log_gaussian(params["x"], centre, width)


def run_peak(key=0, args=PEAK, **options):
    return jg.sample(peak, BOX, key=key, args=args, **options)


def stepped(log_likelihood, prior, args=()):
    """The last state of a user's own loop."""
    state = jg.init(log_likelihood, prior, key=0, args=args)
    return jax.lax.while_loop(lambda s: ~s.done, lambda s: jg.step(s)[0], state)


def setup_of(log_likelihood, prior, args=(), key=0, **options):
    return prepare(jg.Model(log_likelihood, prior, args), key, **options).on_host("a test")


def points_at(target, x):
    log_likelihood = target.evaluate(x, np.ones(x.shape[1], bool))[0]
    return jg.kernels.Points(x, log_likelihood, np.asarray(_log_prior(target.prior, x)))


_log_prior = jax.jit(lambda prior, x: prior.log_density(x))


def survivors_of(starts, contour, log_volume=0.0):
    """With the dead points in the same places, which shows a kernel nothing new."""
    x, levels = starts.position, np.sort(starts.log_likelihood)
    return jg.kernels.Survivors(starts, x, levels, np.float64(contour), np.float64(log_volume), x)


def advance(kernel, target, survivors, key=0, tuning=None):
    """One iteration of a kernel, as the host runs it."""
    if tuning is None:
        tuning = to_host(kernel.init(target.space, survivors.pool.shape[1]))
    with np.errstate(all="ignore"):
        points, adapted, report = kernel.advance(tuning, fold(raw_key(2), key), target, survivors)
    return points, cast_like(adapted, tuning), report


def assert_right(result, log_z, slack=0.0):
    """Both estimates are within their errors of the truth, known to within `slack`."""
    assert result.converged, result.warnings
    assert abs(result.log_z - log_z) <= SIGMAS * result.log_z_err + slack
    assert abs(result.log_z_nested - log_z) <= SIGMAS * result.log_z_nested_err + slack


def assert_share(found, share, ess):
    """The true mass on one side of a quantile is what so many samples would give."""
    assert np.all(abs(found - share) < SIGMAS * np.sqrt(share * (1 - share) / ess))


def assert_same(a, b):
    assert (a.log_z, a.log_z_err, a.num_calls) == (b.log_z, b.log_z_err, b.num_calls)
    assert (a.converged, a.warnings, a.diagnostics) == (b.converged, b.warnings, b.diagnostics)
    np.testing.assert_array_equal(a.log_weights, b.log_weights)
    np.testing.assert_array_equal(a.log_likelihood_birth, b.log_likelihood_birth)
    assert list(a.samples) == list(b.samples)
    np.testing.assert_equal(a.samples, b.samples)


def warned(pattern, run):
    """The result of `run()`, which must raise and keep a warning that matches."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.SamplingWarning)
        with pytest.warns(jg.SamplingWarning, match=pattern) as caught:
            result = run()
    assert {str(each.message) for each in caught} >= set(result.warnings) != set()
    return result
