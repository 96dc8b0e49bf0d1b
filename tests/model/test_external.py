"""Likelihoods outside JAX. All share one prior, and so one compiled program."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxns_geo as jg
from bench.figures.workers import PRIOR, TRUTH, log_likelihood
from jaxns_geo._model import executors


def run(fn, **options):
    settings = {"key": 0, "args": (0.0,), "num_live": 64, "refine": False}
    return jg.sample(fn, PRIOR, **(settings | options))


@pytest.fixture(scope="module")
def serial():
    return run(jg.external(log_likelihood))


def test_every_call_is_counted_new_and_inside_the_prior():
    seen = []

    def watched(params, delay):
        assert all(type(value) is np.float64 for value in params.values())
        seen.append((params["x"], params["y"]))
        return log_likelihood(params, delay)

    result = run(jg.external(watched), refine=True)
    assert abs(result.log_z - TRUTH) < 4 * result.log_z_err < 0.15
    assert result.diagnostics["kernel"] == "mixture"
    assert len(seen) == result.num_calls
    assert np.all((np.array(seen) > 0) & (np.array(seen) < 1))
    # An idle lane would repeat its point. Only the check for noise does so, a climb that starts
    # from a known point, and a move by the difference of two duplicates. Idle lanes would be half.
    assert 8 <= len(seen) - len(set(seen)) < 8 + len(seen) / 100


def test_vectorized_calls_give_the_same_run_within_batch_size(serial):
    sizes = []

    def vectorized(params, delay):
        sizes.append(len(params["x"]))
        return log_likelihood(params, delay)

    with ThreadPoolExecutor(2) as pool:
        result = run(jg.external(vectorized, vectorized=True, executor=pool), batch_size=10)
    assert max(sizes) == 10 and min(sizes) > 0
    assert result.log_z == pytest.approx(serial.log_z, abs=1e-9)


def test_a_process_pool_gives_the_same_run(serial):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert run(jg.external(log_likelihood, executor=pool)).log_z == serial.log_z


def test_a_dask_cluster_gives_the_same_run(serial):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        # A lambda travels by value, so the workers needn't import JAX.
        fn = jg.external(
            lambda p, _: -(p["x"] ** 2 + (p["y"] - 0.5) ** 2) / 0.02,
            vectorized=True,
            executor=client.get_executor(),
        )
        assert run(fn).log_z == pytest.approx(serial.log_z, abs=1e-9)


def test_dask_makes_each_call_afresh(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "threads_per_worker": 3, "dashboard_address": None}
    options |= {"host": "127.0.0.1", "protocol": "tcp"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, **options) as client:
        executor, path = client.get_executor(), tmp_path / "data"
        assert executors.num_workers(executor) == 3
        fn = jg.external(lambda p: float(path.read_text()), executor=executor)
        with pytest.raises(FileNotFoundError) as _kept:  # and with it Dask's record of the task
            fn({"x": 0.0})
        path.write_text("2")
        assert fn({"x": 0.0}) == 2


def test_a_vectorized_batch_is_split_to_suit_the_pool():
    sizes = []
    with ThreadPoolExecutor(64) as pool:
        fn = jg.external(
            lambda p: sizes.append(len(p["x"])) or p["x"], vectorized=True, executor=pool
        )
        fn.batch({"x": np.zeros(128)}, (), None)
    assert sizes == [2] * 64


def test_args_arrive_untouched_in_float32():
    args = (np.array([1126259462.4]), 0.1, "H1", {1, 2}, np.ones(2, ">f8"), np.ma.ones(2))

    def checking(params, *given):
        assert all(a is b for a, b in zip(given, args, strict=True))
        assert type(params["x"]) is np.float64
        return log_likelihood(params, 0) if params["x"] < 0.9 else -1e300

    result = run(jg.external(checking), args=args, dtype="float32")
    assert abs(result.log_z - TRUTH) < 4 * result.log_z_err


def test_it_runs_where_float64_is_on_only_for_a_while(serial):
    with jax.enable_x64(False), jax.enable_x64(True):
        assert run(jg.external(log_likelihood)).log_z == serial.log_z


def test_noise_is_reported():
    noise = np.random.default_rng(0)
    noisy = jg.external(lambda p, delay: log_likelihood(p, delay) + 0.3 * noise.normal())
    with pytest.warns(jg.SamplingWarning) as caught:
        assert not run(noisy).converged
    assert any("isn't repeatable" in str(each.message) for each in caught)


def test_an_exception_names_its_point_and_leaves_the_checkpoint_whole(serial, tmp_path):
    seen = []

    def failing(params, delay):
        seen.append(float(params["x"]))
        if len(seen) > serial.num_calls // 2:
            raise ZeroDivisionError("the solver diverged")
        return log_likelihood(params, delay)

    with pytest.raises(ZeroDivisionError, match="diverged") as caught:
        run(jg.external(failing), checkpoint=tmp_path)
    assert repr(seen[-1]) in caught.value.__notes__[0]
    assert len(seen) == serial.num_calls // 2 + 1
    assert not jg.load(tmp_path).converged
    assert run(jg.external(log_likelihood), checkpoint=tmp_path).log_z == serial.log_z


@pytest.mark.parametrize(
    ("value", "vectorized", "message"),
    [
        (np.zeros(3), False, r"shape \(3,\)"),
        (None, False, "None"),
        (1j, False, "complex"),
        ((0.0, 1.0), False, "a tuple"),
        (0.0, True, r"for each of the 8 points.*shape \(\)"),
    ],
)
def test_wrong_returns_are_refused(value, vectorized, message):
    with pytest.raises(TypeError, match=f"one real number.*{message}"):
        run(jg.external(lambda p, delay: value, vectorized=vectorized))


def test_it_can_be_called_on_one_point():
    for vectorized in (False, True):
        assert jg.external(lambda p, a: a * p["x"], vectorized=vectorized)({"x": 2.0}, 3) == 6


def test_misuse_is_refused():
    with pytest.raises(TypeError, match="fn must be"):
        jg.external(math.pi)
    with pytest.raises(TypeError, match="executor must be"):
        jg.external(log_likelihood, executor=4)
    with pytest.raises(ValueError, match="executor"):
        run(jg.external(log_likelihood), devices=jax.devices())
    for compiled_only in (jg.init, jg.log_evidence, jg.sample_many):
        with pytest.raises(TypeError, match="jg.sample"):
            compiled_only(jg.external(log_likelihood), PRIOR, key=0, args=(np.zeros(2),))
