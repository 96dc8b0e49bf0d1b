"""Models written for other samplers. The functions here are dynesty's, unchanged."""

import json
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxns_geo as jg
from jaxns_geo._cli import main
from tests.support import SIGMAS, assert_right, warned

GAMMA_LOG_Z = math.log(integrate.quad(lambda x: x * math.exp(-x) * stats.norm.pdf(x - 1), 0, 30)[0])
LOG_Z = GAMMA_LOG_Z + math.log(special.i0(3))


def prior_transform(u):
    x = np.empty(2)
    x[0], x[1] = special.gammaincinv(2, u[0]), 360 * u[1]
    return x


def loglike(x):
    value = -((x[0] - 1) ** 2 + math.log(math.tau)) / 2 + 3 * math.cos(math.radians(x[1]))
    return value, np.array([x[0] ** 2, 1.0])


def run(executor=None, **options):
    names = ["size", "angle"]
    pair = jg.from_unit_cube(
        loglike, prior_transform, 2, names=names, periodic=[1], executor=executor
    )
    return jg.sample(*pair, **{"key": 0, "num_live": 200} | options)


@pytest.fixture(scope="module")
def result():
    with jax.enable_x64(False):
        return run(derived=lambda p: {"twice": 2 * p["size"]})


def test_it_agrees_with_the_truth_and_with_dynesty(result):
    assert_right(result, LOG_Z)
    size = result.samples["size"]
    assert size.dtype == np.float64 and list(result.samples)[:2] == ["size", "angle"]
    np.testing.assert_allclose(result.samples["blob"][:, 0], size**2, rtol=1e-15)
    np.testing.assert_array_equal(result.samples["twice"], 2 * size)
    assert 180 - abs(result.mean()["angle"] - 180) < SIGMAS * result.mean_err()["angle"]

    options = {"nlive": 200, "periodic": [1], "blob": True, "rstate": np.random.default_rng(0)}
    peer = pytest.importorskip("dynesty").NestedSampler(loglike, prior_transform, 2, **options)
    peer.run_nested(print_progress=False)
    theirs, weights = peer.results, peer.results.importance_weights()
    assert abs(theirs.logz[-1] - result.log_z) < SIGMAS * theirs.logzerr[-1]
    error = math.sqrt(np.cov(theirs.samples[:, 0], aweights=weights) * (weights @ weights))
    error = math.hypot(error, result.mean_err()["size"])
    assert abs(weights @ theirs.samples[:, 0] - result.mean()["size"]) < SIGMAS * error


def test_worker_processes_give_the_same_run(result):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        options = {"max_calls": 800, "refine": False}
        pooled = warned("max_calls", lambda: run(pool, **options))
    np.testing.assert_equal(pooled.samples, warned("max_calls", lambda: run(**options)).samples)


def test_a_warm_start(result):
    assert_right(run(key=1, warm_start=result), LOG_Z)


def test_vectorized_functions_that_write_on_their_input():
    def transform(u):
        u[:] = stats.gamma.ppf(u, 2)
        return u

    pair = jg.from_unit_cube(lambda x: stats.norm.logpdf(x[:, 0], 1), transform, 1, vectorized=True)
    result = jg.sample(*pair, key=0, num_live=200)
    assert_right(result, GAMMA_LOG_Z)
    np.testing.assert_allclose(
        stats.norm.logpdf(result.samples["x"][:, 0], 1), result.log_likelihood
    )


def test_mistakes_are_named():
    for options, message in (
        ({"names": ["a"]}, "names must"),
        ({"periodic": [2]}, "periodic must"),
    ):
        with pytest.raises(ValueError, match=message):
            jg.from_unit_cube(loglike, prior_transform, 2, **options)
    with pytest.raises(ValueError, match="returned 2 values, for 3 names"):
        jg.from_unit_cube(loglike, prior_transform, 2, names=["a", "b", "c"])


@pytest.mark.parametrize(
    "source",
    [
        "from tests.model.test_cube import loglike, prior_transform\nndim, periodic = 2, [1]",
        "import numpyro, numpyro.distributions as d\nargs = (1.0,)\ndef model(y):\n"
        "    numpyro.sample('y', d.Normal(numpyro.sample('x', d.Gamma(2.0))), obs=y)\n"
        f"    numpyro.factor('f', {LOG_Z - GAMMA_LOG_Z})",
    ],
    ids=["dynesty", "numpyro"],
)
def test_a_model_file_may_be_theirs(source, tmp_path, capsys):
    (tmp_path / "model.py").write_text(source)
    assert main(["run", str(tmp_path / "model.py"), "--num-live", "200", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert abs(shown["log_z"] - LOG_Z) < SIGMAS * shown["log_z_err"]


def test_a_periodic_entry_of_an_unnamed_vector_is_an_angle(tmp_path):
    def log_likelihood(x):
        return 50 * np.cos(np.radians(x[0])) - (x[1] - 300) ** 2 / 2

    model = jg.from_unit_cube(log_likelihood, lambda u: 360 * u, 2, periodic=[0])
    jg.sample(*model, key=0).save(tmp_path / "run.npz")
    result = jg.load(tmp_path / "run.npz")
    misses = (result.mean()["x"] - [0, 300] + 180) % 360 - 180
    assert np.all(abs(misses) < 4 * result.mean_err()["x"]) and result.mean_err()["x"].max() < 0.5
    assert str(result).count("angle in") == 1
    result.write_chains(tmp_path / "run")
    assert (tmp_path / "run.ranges").read_text().count("periodic") == 1
