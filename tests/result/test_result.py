import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxns_geo as jg
from jaxns_geo._result import digits
from tests.support import BOX, PEAK, SIGMAS, assert_right, assert_same, log_gaussian, run_peak

POSE = np.asarray(jg.geometry.quaternion_to_matrix(np.array([0.0, 0.6, 0.0, 0.8])))
PRIOR = {
    "angle": jg.Circle(),
    "pose": jg.Rotation(),
    "k": jg.Categorical([0.5, 0.3, 0.2]),
    "pair": jg.Transformed(lambda u: {"a": u[0], "b": (2 * u[1], u[1])}, 2),
    "known": np.eye(2),
}


def mixed(params):
    closeness = jnp.sum(params["pose"] * POSE)
    return 3 * jnp.cos(params["angle"]) + 2 * closeness + jnp.log(1.0 + params["k"])


@pytest.fixture(scope="module")
def result():
    return jg.sample(mixed, PRIOR, key=0, derived=lambda p: {"twice": 2 * p["k"]})


def test_the_evidence_and_means_on_mixed_spaces(result):
    rotation = math.exp(2) * (special.i0(4) - special.i1(4))
    assert_right(result, math.log(special.i0(3) * rotation * 1.7))
    mean, error = result.mean(), result.mean_err()
    assert abs(math.sin(mean["angle"])) < SIGMAS * error["angle"] and math.cos(mean["angle"]) > 0
    assert np.linalg.det(mean["pose"]) == pytest.approx(1)
    assert np.linalg.norm(mean["pose"] - POSE) < SIGMAS * np.linalg.norm(error["pose"]) < 0.3
    assert abs(mean["k"] - 1.8 / 1.7) < SIGMAS * error["k"]
    assert abs(mean["pair"]["b"][0] - 1) < SIGMAS * error["pair"]["b"][0]
    assert mean["twice"] == pytest.approx(2 * mean["k"])


def test_the_summary(result):
    text = str(result)
    assert text.startswith(f"ln Z = {digits.with_error(result.log_z, result.log_z_err)}")
    assert all(
        word in text for word in ("converged", "rotation", "pair.b.1", "known[1, 1]", "twice")
    )


def test_the_summary_of_many_names_stays_short():
    names = {f"copy{i}": 1.0 for i in range(100)}
    result = jg.sample(lambda p: -(p["x"] ** 2), {"x": jg.Normal(0, 1), **names}, key=0, search=0)
    assert len(result.summary().splitlines()) < 70 and "the rest are in" in result.summary()


def test_saving_keeps_everything(result, tmp_path):
    result.save(tmp_path / "run")
    loaded = jg.load(tmp_path / "run")
    assert_same(loaded, result)
    assert str(loaded) == str(result)


@pytest.mark.core
def test_weights_order_and_resampling():
    result = run_peak()
    assert special.logsumexp(result.log_weights) == pytest.approx(0, abs=1e-9)
    assert np.all(np.diff(result.log_likelihood) >= 0)
    assert np.all(result.log_likelihood >= result.log_likelihood_birth)
    assert result.information == pytest.approx(math.log(4 / (math.tau * math.e * 0.05**2)), abs=0.3)
    drawn = result.resample(300, key=1)["x"]
    assert stats.kstest(drawn[:150, 0], stats.norm(PEAK[0][0], PEAK[1]).cdf).pvalue > 1e-4
    np.testing.assert_array_equal(drawn, result.resample(300, jax.random.key(1))["x"])


@pytest.mark.core
def test_the_key_fixes_the_run():
    assert_same(run_peak(3), run_peak(jax.random.key(3)))
    assert run_peak(3).log_z != run_peak(4).log_z


def test_rebinding_data_that_the_likelihood_reads_is_noticed():
    centre = np.zeros(2)

    def log_likelihood(params):
        return log_gaussian(params["x"], centre, 0.05)

    def mean():
        return jg.sample(log_likelihood, BOX, key=0, kernel="differential", refine=False).mean()[
            "x"
        ]

    np.testing.assert_allclose(mean(), 0, atol=0.01)
    centre = np.full(2, 0.5)
    np.testing.assert_allclose(mean(), 0.5, atol=0.01)


def test_compare():
    inside, half_out = run_peak(), run_peak(args=(np.array([1.0, 0.0]), 0.05))
    comparison = jg.compare({"half out": half_out, "inside": inside})
    error = comparison.log_bayes_factor_err["half out"]
    assert comparison.best == "inside"
    assert error == pytest.approx(math.hypot(inside.log_z_err, half_out.log_z_err))
    assert abs(comparison.log_bayes_factor["half out"] + math.log(2)) < SIGMAS * error
    assert comparison.probability["inside"] == pytest.approx(2 / 3, abs=SIGMAS * error)
    assert str(comparison).splitlines()[1].startswith("inside ")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (41.3413, 0.0021, "41.3413 ± 0.0021"),
        (-1e9 - 6.9, 0.12, "-1000000006.90 ± 0.12"),
        (5.002e-21, 1.1e-23, "5.002e-21 ± 1.1e-23"),
        (-3.0, 0.0, "-3 ± 0"),
    ],
)
def test_rounding(value, error, text):
    assert digits.with_error(value, error) == text
