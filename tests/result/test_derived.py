"""Derived values and by-products that have spaces of their own."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from jaxns_geo._result import derived as module
from tests.support import BOX, SIGMAS, assert_share, log_gaussian, warned

WIDTH = 0.1
SPACES = {
    "bearing": jg.Circle(0, 360),
    "more.line": jg.Axis(),
    "more.ray": jg.Sphere(),
    "turn": jg.Rotation(),
}


def log_likelihood(params):
    turn = jg.geometry.rotation_vector_to_matrix(jnp.append(params["x"], 0))
    return log_gaussian(params["x"], 0, WIDTH), {"turn": turn}


def derived(params):
    """A bearing of 0° ± 8°, and vectors of length 3, one of which has either sign."""
    ray = 3 * jg.geometry.sphere_exp(np.eye(3)[2], jnp.append(params["x"], 0))
    more = {"ray": ray, "line": ray * jnp.sign(jnp.sin(1e4 * params["x"][0]))}
    return {"bearing": 80 * params["x"][0] % 360, "more": more}


run = functools.partial(jg.sample, log_likelihood, BOX, key=0, derived=derived)


def assert_declared(result):
    mean, error, found = result.mean(), result.mean_err(), result.interval()
    assert abs((mean["bearing"] + 180) % 360 - 180) < SIGMAS * error["bearing"] < 0.5
    arc = np.array(found["bearing"]) - 360 * (found["bearing"][0] > 180)
    assert_share(stats.norm.cdf(arc, 0, 8), np.array([0.16, 0.84]), result.ess)
    for cone in (found["turn"], *found["more"].values()):
        assert_share(stats.rayleigh.cdf(cone[1], 0, WIDTH), 0.68, result.ess)
    assert abs(mean["more"]["line"][2]) == pytest.approx(1, abs=1e-4)


def test_an_undeclared_angle_gets_a_hint_and_a_declared_one_is_right(tmp_path):
    hint = r"'bearing' seems to wrap.*derived_spaces={'bearing': jg.Circle\(0, 360\)}"
    assert warned(hint, lambda: run(checkpoint=tmp_path)).converged
    assert "seems to wrap" in str(jg.load(tmp_path))
    result = run(checkpoint=tmp_path, derived_spaces=SPACES)
    assert_declared(result)
    result.save(tmp_path / "saved")
    assert_declared(loaded := jg.load(tmp_path / "saved"))
    assert not loaded.warnings and "angle in [0, 360)" in str(loaded)
    assert np.ptp(loaded.modes[0].interval()["bearing"]) < 17
    result.write_chains(tmp_path / "chain")
    assert "bearing*" in (tmp_path / "chain.paramnames").read_text()
    assert "periodic" in (tmp_path / "chain.ranges").read_text()


@pytest.mark.long
def test_spaces_survive_merging_and_reweighting():
    result = run(derived_spaces=SPACES)
    assert_declared(jg.merge([result, run(derived_spaces=SPACES, key=1)]))
    assert_declared(result.reweight(prior={"x": jg.Uniform(-2, 2, shape=2)}))
    assert_declared(result.reweight(log_likelihood=log_likelihood))


@pytest.mark.long
def test_by_products_of_an_external_likelihood():
    def external(params):
        value = -np.sum(params["x"] ** 2) / (2 * WIDTH**2)
        return value, {"bearing": 80 * params["x"][0] % 360, "turn": np.ones((3, 3))}

    spaces = {"bearing": jg.Circle(0, 360), "baering": jg.Circle(), "turn": jg.Rotation()}
    result = warned(
        "ignored", lambda: jg.sample(jg.external(external), BOX, key=0, derived_spaces=spaces)
    )
    assert "'baering'" in result.warnings[0] and "not rotations" in result.warnings[1]
    assert np.ptp(result.interval()["bearing"]) == pytest.approx(16, rel=0.2)


@pytest.mark.parametrize(
    ("draw", "circle"),
    [
        (lambda x: (6 + 3.5 * x) % 360, "0, 360"),  # a twentieth of it is over the seam
        (lambda x: np.angle(-np.exp(0.5j * x)), "-np.pi, np.pi"),
        (lambda x: 5 * x % 180, "0, 180"),
        (lambda x: (180 + 60 * x) % 360, None),  # it fills the range, but lies in the middle
        (lambda x: 1e4 * x % 360, None),
        (lambda x: 360 * (x > 0) + x, None),
        (lambda x: 1 / (1 + np.exp(20 * x)), None),  # a probability
        (np.tanh, None),
    ],
)
def test_only_a_value_that_wraps_gets_the_hint(draw, circle):
    values = draw(np.random.default_rng(0).normal(size=(5000, 2)))
    hints = list(module.hints({"a": values}, np.ones(5000), {}))
    assert [f"jg.Circle({circle})" in hint for hint in hints] == [True] * bool(circle)


@pytest.mark.parametrize(
    ("spaces", "error", "words"),
    [
        ({"baering": jg.Circle()}, ValueError, "neither a derived value nor a by-product.*bearing"),
        ({"x": jg.Circle()}, ValueError, "is a parameter"),
        ({"bearing": jg.Sphere()}, ValueError, r"end in the shape \(3,\)"),
        ({"bearing": (0, math.tau)}, TypeError, "prior of ours"),
    ],
)
def test_wrong_spaces_are_refused_at_once(spaces, error, words):
    with pytest.raises(error, match=words):
        run(derived_spaces=spaces)


@pytest.mark.long
def test_a_batch_keeps_them(tmp_path):
    def shifted(params, centre):
        return log_gaussian(params["x"], centre, WIDTH)

    options = {"derived": lambda p, _: derived(p), "derived_spaces": {"bearing": SPACES["bearing"]}}
    jg.sample_many(shifted, BOX, key=0, args=(np.zeros(2),), **options).save(tmp_path / "batch")
    batch = jg.load(tmp_path / "batch")
    assert np.ptp(batch[1].interval()["bearing"]) == pytest.approx(16, rel=0.2)
    assert list(batch.to_dataframe()["bearing_std"]) == pytest.approx([8, 8], rel=0.2)
