"""Reweighting, against closed forms. The bounds are four stated errors."""

import math
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from tests.support import with_long


def measured(params, datum=2.0):
    return -((params["x"] - datum) ** 2 + math.log(math.tau)) / 2


def log_z(scale, datum=2.0):
    return stats.norm.logpdf(datum, 0, math.hypot(scale, 1))


def assert_right(result, truth):
    assert result.converged
    assert abs(result.log_z - truth) < 4 * result.log_z_err < 0.1


@pytest.fixture(scope="module")
def wide():
    return jg.sample(measured, {"x": jg.Normal(0, 4)}, key=0)


def test_a_loaded_result_takes_a_new_prior_with_no_call_and_is_stored(wide, tmp_path):
    wide.save(tmp_path / "wide.npz")
    narrow = jg.load(tmp_path / "wide.npz").reweight(prior={"x": jg.Normal(0, 1)})
    assert_right(narrow, -2.2655)
    assert narrow.num_calls == wide.num_calls
    assert abs(narrow.mean()["x"] - 1) < 4 * narrow.mean_err()["x"]
    assert narrow.modes[0].log_z == pytest.approx(narrow.log_z)
    narrow.save(tmp_path / "narrow.npz")
    assert jg.load(tmp_path / "narrow.npz").summary() == narrow.summary()


@pytest.mark.parametrize(
    "change", [{"prior": {"x": jg.Normal(30, 1)}}, {"log_likelihood": measured, "args": (25.0,)}]
)
def test_a_change_that_the_weights_cannot_carry_is_not_converged(wide, change):
    with pytest.warns(jg.SamplingWarning, match="can't carry"):
        assert not wide.reweight(**change).converged


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: jg.external(f, vectorized=True)])
def test_a_new_likelihood_sorts_the_rows_again_and_a_second_change_builds_on_it(wide, wrap):
    moved = wide.reweight(log_likelihood=wrap(measured), args=(1.2,))
    assert_right(moved, log_z(4, 1.2))
    np.testing.assert_allclose(moved.log_likelihood, measured(moved.samples, 1.2))
    assert np.all(np.diff(moved.log_likelihood) >= 0)
    np.testing.assert_array_equal(moved.log_likelihood, moved.log_likelihood_birth)
    assert_right(moved.reweight(prior={"x": jg.Normal(0, 2)}), log_z(2, 1.2))
    with pytest.raises(ValueError, match="Merge the runs first"):
        jg.merge([moved, wide])


@pytest.mark.parametrize("options", [{"repartition": True}, {"refine": False}])
def test_other_kinds_of_run_can_be_reweighted(options):
    first = jg.sample(measured, {"x": jg.Normal(0, 4)}, key=1, **options)
    for result, truth in (
        (first.reweight(prior={"x": jg.Normal(0, 1)}), log_z(1)),
        (first.reweight(log_likelihood=measured, args=(1.5,)), log_z(4, 1.5)),
    ):
        assert result.converged and abs(result.log_z - truth) < 4 * result.log_z_err


def test_the_errors_are_calibrated():
    runs = (jg.sample(measured, {"x": jg.Normal(0, 4)}, key=k, search=256) for k in range(30))
    results = [run.reweight(prior={"x": jg.Normal(0, 0.5)}) for run in runs]
    squares = sum(((each.log_z - log_z(0.5)) / each.log_z_err) ** 2 for each in results)
    assert stats.chi2.ppf(0.001, 30) < squares < stats.chi2.ppf(0.999, 30)


def test_jacobians_transforms_and_modes():
    def twins(params):
        x = params["x"]
        return jnp.logaddexp(-50 * (x - 2) ** 2, -50 * (x - 8) ** 2) + 0 * params["t"]

    square = jg.Transformed(lambda u: u**2)
    first = jg.sample(twins, {"x": jg.LogUniform(1, 10), "t": square}, key=0)
    flat = first.reweight(prior={"x": jg.Uniform(1, 10), "t": square})
    assert_right(flat, math.log(0.2 * math.sqrt(math.tau) / 9))
    for mode in flat.modes:
        assert abs(mode.log_z - math.log(0.1 * math.sqrt(math.tau) / 9)) < 4 * mode.log_z_err
    assert len(flat.modes) == 2
    for other in (jg.Uniform(0, 1), jg.Transformed(lambda u: u**3)):
        with pytest.raises(ValueError, match="'t' is a transform"):
            first.reweight(prior={"x": jg.Uniform(1, 10), "t": other})


def test_a_wider_prior_is_right_unless_the_old_one_cut_the_posterior():
    roomy, cut = (jg.sample(measured, {"x": jg.Uniform(-8, top)}, key=0) for top in (12, 3))
    assert_right(roomy.reweight(prior={"x": jg.Uniform(-50, 50)}), -math.log(100))
    with pytest.warns(jg.SamplingWarning):
        assert not cut.reweight(prior={"x": jg.Uniform(-8, 12)}).converged


def two_peaks(params, far=30.0):
    return jnp.logaddexp(measured(params), 3 - ((params["x"] - far) / 0.001) ** 2 / 2 + 6)


def cut(params):
    return jnp.where(params["x"] < 3, measured(params), -jnp.inf)


def rings(params):
    return -jnp.sum((params["x"] ** 2 - 4) ** 2)


UNSEEN = {
    "beyond a bound": (two_peaks, jg.Uniform(-8, 12), {"prior": {"x": jg.Uniform(-50, 50)}}),
    "in a tail": (two_peaks, jg.Normal(0, 2), {"prior": {"x": jg.Normal(0, 30)}}),
    "a new mode": (measured, jg.Uniform(-50, 50), {"log_likelihood": two_peaks}),
    "a cut dropped": (cut, jg.Normal(0, 4), {"log_likelihood": measured}),
    "an order dropped": (
        rings,
        jg.Ordered(jg.Uniform(-5, 5), 2),
        {"prior": {"x": jg.Uniform(-5, 5, shape=2)}},
    ),
}


@pytest.mark.parametrize("name", with_long(UNSEEN, quick=["in a tail", "a new mode"]))
def test_mass_where_the_run_never_went_is_not_converged(name, tmp_path):
    log_likelihood, prior, change = UNSEEN[name]
    first = jg.sample(log_likelihood, {"x": prior}, key=0)
    first.save(tmp_path / "run.npz")
    for result in (first, jg.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(first))):
        with pytest.warns(jg.SamplingWarning, match="never went|can't carry"):
            assert not result.reweight(**change).converged


def test_no_old_column_is_left(tmp_path):
    def with_miss(params, datum):
        return measured(params, datum), {"miss": params["x"] - datum}

    def derived(params, datum):
        return {"sum": params["x"] + datum}

    first = jg.sample(with_miss, {"x": jg.Normal(0, 4)}, key=0, args=(2.0,), derived=derived)
    moved = first.reweight(log_likelihood=with_miss, args=(1.5,)).samples
    np.testing.assert_allclose(
        [moved["miss"] + 1.5, moved["sum"] - 1.5], [moved["x"]] * 2, atol=1e-12
    )
    first.save(tmp_path / "run.npz")
    loaded = jg.load(tmp_path / "run.npz").reweight(log_likelihood=measured, args=(1.5,))
    assert_right(loaded, log_z(4, 1.5))
    assert list(loaded.samples) == ["x"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "needs a new"),
        ({"prior": {"x": jg.Normal(0, 1)}, "args": (1.0,)}, "args go with"),
        ({"prior": {"y": jg.Normal(0, 1)}}, "'x' was of the kind 'line', and is absent"),
        ({"prior": {"x": 1.0}}, "'fixed'"),
        ({"prior": {"x": jg.Normal(0, 1, shape=2)}}, "had the shape"),
        ({"prior": {"x": jg.Uniform(1e6, 2e6)}}, "no sample any weight"),
        ({"log_likelihood": lambda p: jnp.inf + p["x"]}, r"\+inf at {'x'"),
    ],
)
def test_bad_requests_are_refused(wide, change, message):
    with pytest.raises(ValueError, match=message):
        wide.reweight(**change)


def test_format_1_is_refused_with_the_cure():
    old = jg.load(Path(__file__).parents[1] / "data" / "result-v1.npz")
    with pytest.raises(ValueError, match="Run `sample` again"):
        old.reweight(log_likelihood=measured)


def test_another_prior_of_ours_is_neither_traced_nor_compiled_again(wide, monkeypatch):
    """That is what took a tenth of a second. Runs differ in length, and share a program too."""
    other = jg.sample(measured, {"x": jg.Normal(0, 4)}, key=1)
    assert len(other.log_weights) != len(wide.log_weights)
    wide.reweight(prior={"x": jg.Normal(0, 1)})
    for method in ("log_density", "draw_coordinates"):
        monkeypatch.setattr(jg.Normal, method, None)
    for result in (wide, other):
        assert_right(result.reweight(prior={"x": jg.Normal(0, 1.5)}), log_z(1.5))


def test_a_prior_of_ones_own_is_read_afresh(wide):
    now = {}
    own = jg.Custom(
        lambda x: jax.scipy.stats.norm.logpdf(x, 0, now.get("scale", 1.0)),
        lambda key: now.get("scale", 1.0) * jax.random.normal(key),
    )
    for now["scale"] in (1.0, 1.5):
        assert_right(wide.reweight(prior={"x": own}), log_z(now["scale"]))
