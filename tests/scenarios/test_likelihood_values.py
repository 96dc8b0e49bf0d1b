"""Likelihoods with NaN, infinities, plateaus, offsets and the wrong type. All use defaults."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxns_geo as jg
from tests.support import SIGMAS, assert_right, log_gaussian, warned

ON_A_LINE = {
    "nan": lambda x: jnp.log(x),
    "infinite": lambda x: jnp.where(x > 0.9, jnp.inf, 0.0),
    "infinite_late": lambda x: jnp.where(x < 1e-7, jnp.inf, -1e6 * x),
    "invalid": lambda x: -jnp.inf + x,
    "all_nan": lambda x: jnp.nan + x,
    "constant": lambda x: -3 + 0 * x,
    "steps": lambda x: jnp.log(jnp.where(x < 0.7, 1.0, jnp.where(x < 0.97, 10.0, 100.0))),
    "flat_top": lambda x: jnp.minimum(-(x**2) / 2, -0.5),
    "singular": lambda x: -jnp.log(x) / 2,
    "divergent": lambda x: -2 * jnp.log(x),
    "edge": lambda x: -1000 * x,
}


def chosen(params, case, offset):
    return lax.switch(case, list(ON_A_LINE.values()), params["x"]) + offset


def run(name, low=0, high=1, offset=0.0, key=0):
    """One compiled program serves every case."""
    case = np.asarray(list(ON_A_LINE).index(name))
    return jg.sample(chosen, {"x": jg.Uniform(low, high)}, key=key, args=(case, offset))


def island(params, centre, power, radius, outside):
    return jnp.where(jnp.sum(jnp.abs(params["x"] - centre) ** power) < radius**power, 0.0, outside)


def test_nan_counts_as_minus_infinity():
    result = warned(r"NaN at [\d,]+ points, such as \{'x': -0\.", lambda: run("nan", -1))
    assert len(result.warnings) == 1
    assert_right(result, -math.log(4))
    assert np.all(result.log_weights[result.samples["x"] < 0] == -np.inf)


@pytest.mark.parametrize(("name", "point"), [("infinite", r"0\.9"), ("infinite_late", r".*e-")])
def test_plus_infinity_gives_the_point(name, point):
    with pytest.raises(ValueError, match=r"\+inf at \{'x': " + point):
        run(name)


def test_a_valid_disc():
    prior = {"x": jg.Uniform(-1, 1, shape=2)}
    result = jg.sample(island, prior, key=0, args=(0.0, 2.0, 0.5, -np.inf))
    assert_right(result, math.log(math.pi / 16))


@pytest.mark.parametrize("outside", [-np.inf, -1e300, float(np.finfo(float).min)])
def test_a_tiny_valid_corner(outside):
    prior = {"x": jg.Uniform(0, 1, shape=2)}
    result = jg.sample(island, prior, key=0, args=(0.005, 60.0, 0.005, outside))
    # The 60-norm's ball fills all but 0.05% of its square.
    assert_right(result, math.log(1e-4) + 2 * math.lgamma(1 + 1 / 60) - math.lgamma(1 + 2 / 60))
    assert result.log_z_err < 0.1 and result.information == pytest.approx(9.2, abs=0.4)


@pytest.mark.parametrize("name", ["invalid", "all_nan"])
def test_nothing_valid(name):
    with pytest.raises(ValueError, match=r"-inf or NaN at all [\d,]+ points tried"):
        run(name)


def test_a_constant():
    result = run("constant")
    assert (result.log_z, result.log_z_err, result.converged) == (-3, 0, True)
    assert abs(result.mean()["x"] - 0.5) < SIGMAS * math.sqrt(1 / 12 / result.ess)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "low", "high", "z"),
    [
        ("steps", 0, 1, 6.4),
        ("flat_top", -5, 5, (2 / math.sqrt(math.e) + math.tau**0.5 * math.erfc(0.5**0.5)) / 10),
        ("singular", 0, 1, 2),
        ("edge", 0, 1, 1e-3),
    ],
)
def test_plateaus_and_edges_over_many_seeds(name, low, high, z):
    results = [run(name, low, high, key=key) for key in range(30)]
    for estimate in ("log_z", "log_z_nested"):
        error = np.array([getattr(r, estimate) for r in results]) - math.log(z)
        pulls = error / [getattr(r, f"{estimate}_err") for r in results]
        assert abs(pulls.mean()) < SIGMAS / math.sqrt(30)
        assert abs(pulls.std() - 1) < SIGMAS / math.sqrt(60)


@pytest.mark.parametrize("offset", [1e9, -1e9])
def test_a_huge_offset(offset):
    result = run("edge", offset=offset)
    assert_right(result, offset - math.log(1000))
    assert 0 < result.log_z_err < 0.02


def test_an_evidence_that_keeps_growing():
    assert not warned("keeps growing", lambda: run("divergent")).converged


@pytest.mark.core
@pytest.mark.parametrize(
    ("log_likelihood", "message"),
    [
        (lambda p: p["x"] * jnp.ones(3), r"shape \(3,\)"),
        (lambda p: p["x"] * 1j, "complex"),
        (lambda p: None, "None"),
        (lambda p: np.log(p["x"]), r"jnp\.where.*jg\.external"),
        (lambda p: 0.0 if p["x"] > 0.5 else -1.0, r"jnp\.where.*jg\.external"),
        (lambda p: log_gaussian(math.sqrt(p["x"]), 0, 1), r"jnp\.where.*jg\.external"),
    ],
)
def test_a_likelihood_of_the_wrong_kind(log_likelihood, message):
    with pytest.raises(TypeError, match=message):
        jg.sample(log_likelihood, {"x": jg.Uniform(0, 1)}, key=0)
