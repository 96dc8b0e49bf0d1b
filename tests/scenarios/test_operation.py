"""Many runs, long runs, large likelihoods, logs and odd names."""

import gc
import logging
import math
import re
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._nested import descent
from tests.support import BOX, BOX_LOG_Z, SIGMAS, assert_right, log_gaussian, run_peak


def is_about_compiling(record):
    return "ompil" in record.getMessage()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxns_geo.SamplingWarning")
def test_new_data_compile_nothing_and_memory_stays_flat(caplog, monkeypatch):
    for _ in range(2):  # the first may be the run after which old models' programs are dropped
        run_peak(num_live=256)
    rng, results, held = np.random.default_rng(0), [], []
    # Lines about tracing would pile up in the log, and look like a leak.
    monkeypatch.setattr(logging.getLogger("jax._src.dispatch"), "filters", [is_about_compiling])
    with jax.log_compiles():
        for key in range(200):
            args = rng.uniform(-0.5, 0.5, 2), float(rng.uniform(0.02, 0.08))
            result = run_peak(key, args, num_live=256)
            results.append((result.log_z, result.log_z_err, result.converged))
            if key == 170:  # tracing is slow, so it covers the last runs
                tracemalloc.start()
            if key in (175, 199):
                gc.collect()
                held.append((tracemalloc.get_traced_memory()[0], len(jax.live_arrays())))
    tracemalloc.stop()
    assert not list(filter(is_about_compiling, caplog.records))
    assert held[1][0] < held[0][0] + 5e6 * 24 / 179 and held[1][1] <= held[0][1]
    log_z, error, converged = np.array(results).T
    pulls = (log_z - BOX_LOG_Z) / error
    assert abs(pulls.mean()) < SIGMAS / math.sqrt(200) and abs(pulls.std() - 1) < SIGMAS / 20
    assert converged.mean() >= 0.98


def test_a_run_ten_times_longer():
    usual, long = run_peak(args=(np.zeros(2), 0.05)), run_peak(args=(np.zeros(2), 1e-25))
    assert_right(long, BOX_LOG_Z)
    growth = long.diagnostics["iterations"] / usual.diagnostics["iterations"]
    assert growth > 10
    assert long.num_calls < 1.5 * growth * usual.num_calls
    assert len(long.log_weights) < 1.1 * growth * len(usual.log_weights)


def hungry(params, grid):
    """Needs an array the size of `grid` for each point."""
    return log_gaussian(params["x"], 0, 0.3) + 0 * jnp.sort(grid * params["x"][0])[0]


@pytest.mark.long
@pytest.mark.parametrize("batch_size", [None, 2])
def test_a_likelihood_of_50_megabytes_stays_within_its_batch(batch_size):
    grid = jax.ShapeDtypeStruct((6_250_000,), float)

    def first_step(grid):
        state = jg.init(hungry, BOX, key=0, args=(grid,), batch_size=batch_size)
        return jg.step(state)[0].log_z

    memory = jax.jit(first_step).lower(grid).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * 50e6 * (batch_size or 1)


def test_batches_leave_the_answer_right():
    assert_right(run_peak(batch_size=100), BOX_LOG_Z)


def test_running_out_of_memory_points_to_batch_size(monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 25 GB")

    monkeypatch.setattr(descent, "init", exhausted)
    with pytest.raises(MemoryError, match="batch_size"):
        run_peak()


def test_a_log_file_gets_plain_lines(capsys):
    run_peak()
    assert capsys.readouterr() == ("", "")
    run_peak(progress=True)
    out, err = capsys.readouterr()
    assert not out and re.fullmatch(r"(jaxns-geo: [\d,]+ calls, [ -~]+\n)+", err)


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    run_peak()
    assert "\rsampling" in capsys.readouterr().err


def test_odd_names_survive_as_text(tmp_path):
    names = ["θ 1", "a/b", "$x_1$", "m*", "<b>", "=1+1", "bell\a\nline"]
    prior = {name: jg.Uniform(-1, 1) for name in names}
    result = jg.sample(lambda p: -sum(x**2 for x in p.values()), prior, key=0, refine=False)
    result.save(tmp_path / "a b.run")
    loaded = jg.load(tmp_path / "a b.run")
    assert list(loaded.samples) == names
    assert all(f"\n{name} " in str(loaded) for name in names[:-1])
    assert r"bell\x07\nline" in str(loaded)
