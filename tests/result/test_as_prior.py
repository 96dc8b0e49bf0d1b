"""A fit under an earlier posterior has the evidence of both data sets, over that of the first."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from jaxns_geo._nested.setup import joint_of
from jaxns_geo._result.reweight import draws_of
from tests.support import SIGMAS, warned

FIT = 0.02  # nats that the fit of a posterior may cost, in each of its spaces


def log_sinhc(x):
    return math.log(math.sinh(x) / x)


def of_axis(strength):
    return math.log(scipy.special.hyp1f1(0.5, 1.5, strength))


def of_rotation(strength):
    return strength + math.log(scipy.special.i0(2 * strength) - scipy.special.i1(2 * strength))


def of_two_modes(strength):
    def integrand(x):
        return math.exp(-strength * (x**2 - 4) ** 2 + strength * x / 10) / 10

    return math.log(scipy.integrate.quad(integrand, -5, 5, points=(-2, 2))[0])


# A prior, ln L at unit strength, and the true ln Z at any strength.
CASES = {
    "bounded": (jg.Uniform(0, 5), lambda x: -x, lambda s: math.log(-math.expm1(-5 * s) / 5 / s)),
    "circle": (jg.Circle(), jnp.cos, lambda s: math.log(scipy.special.i0(s))),
    "sphere": (jg.Sphere(), lambda x: x[2], log_sinhc),
    "axis": (jg.Axis(), lambda x: x[2] ** 2, of_axis),
    "rotation": (jg.Rotation(), jnp.trace, of_rotation),
    "weights": (
        jg.Dirichlet([1, 1, 1]),
        lambda x: jnp.log(x[0]),
        lambda s: math.log(2 / (s + 1) / (s + 2)),
    ),
    "whole": (
        jg.Integer(0, 4),
        lambda k: -k / 5,
        lambda s: math.log(np.exp(-s * np.arange(4) / 5).mean()),
    ),
    "two modes": (jg.Uniform(-5, 5), lambda x: -((x**2 - 4) ** 2) + x / 10, of_two_modes),
}


@functools.cache
def first(*names):
    def log_likelihood(params):
        return sum(CASES[name][1](params[name]) for name in names)

    prior = {name: CASES[name][0] for name in names}
    return log_likelihood, jg.sample(lambda p: 5 * log_likelihood(p), prior, key=0)


def assert_updates(result, names):
    log_likelihood, learnt = first(*names)[0], result.as_prior()
    later = jg.sample(lambda p: 2 * log_likelihood(p["old"]), {"old": learnt}, key=1)
    truth = sum(CASES[name][2](7) - CASES[name][2](5) for name in names)
    # The first posterior's samples put their noise into the fit.
    noise = math.hypot(later.log_z_err, 2 / math.sqrt(min(result.ess / 2, 8192)))
    assert later.converged and abs(later.log_z - truth) < SIGMAS * noise + FIT * len(names)
    assert learnt.misfit < 0.05 and f"{learnt.misfit:.3f}" in repr(learnt)
    return later


def test_a_loaded_posterior_of_a_bounded_number_and_an_angle(tmp_path):
    names = "bounded", "circle"
    first(*names)[1].save(tmp_path / "run.npz")
    later = assert_updates(jg.load(tmp_path / "run.npz"), names)
    assert abs(math.remainder(later.mean()["old"]["circle"], math.tau)) < 0.05
    assert later.samples["old"]["bounded"].min() >= 0


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_each_space(name):
    assert_updates(first(name)[1], (name,))


def test_its_density_is_normalised_and_is_that_of_its_draws():
    learnt = first("bounded", "circle")[1].as_prior("bounded")
    grid = np.linspace(0, 5, 20_001)[1:-1]
    density = np.exp(learnt.log_prob({"bounded": grid}))
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.005)
    drawn = draws_of(joint_of({"old": learnt}), 4096)["old"]["bounded"]
    below = functools.partial(np.interp, xp=grid, fp=np.cumsum(density) / density.sum())
    assert scipy.stats.kstest(drawn, below).pvalue > 1e-4
    assert learnt.log_prob({"bounded": -1.0}) == -np.inf


def test_a_later_posterior_in_its_tail_is_warned_of():
    prior = {"old": first("bounded", "circle")[1].as_prior("bounded")}

    def far_out(params):
        return -((params["old"]["bounded"] - 2.5) ** 2) / 0.02

    warned("tail of the prior of 'old'", lambda: jg.sample(far_out, prior, key=0))


@pytest.mark.long
def test_what_can_not_be_fitted_is_named():
    def derived(params):
        return {"double": 2 * params["x"], "rounded": jnp.round(params["x"])}

    result = jg.sample(lambda p: -(p["x"] ** 2), {"x": jg.Normal(0, 1)}, key=0, derived=derived)
    with pytest.raises(ValueError, match="no parameter named 'y'"):
        result.as_prior("y")
    with pytest.raises(ValueError, match="linear function"):
        result.as_prior("x", "double")
    with pytest.warns(jg.SamplingWarning, match="differs from the posterior"):
        result.as_prior("rounded")
    sets = jg.sample(
        lambda p: 0.0 * p["a"]["count"], {"a": jg.Components({"x": jg.Circle()}, 2)}, key=0
    )
    with pytest.raises(ValueError, match="set of components"):
        sets.as_prior("a.x")
