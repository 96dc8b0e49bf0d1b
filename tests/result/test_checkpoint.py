import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._result import storage
from tests.support import BOX, BOX_LOG_Z, PEAK, assert_right, assert_same, peak, run_peak, warned

LONG = (np.zeros(2), 1e-25)

# Saves after every iteration, so that most of its time goes to writing.
WORKER = """
import signal, sys, jax, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
from jaxns_geo._result import checkpoint
from tests.support import run_peak
if sys.argv[2] == "often":
    checkpoint._SAVE_SECONDS, checkpoint._SAVING_SHARE = 0, 1e9
report = lambda figures: print(figures["iteration"], flush=True)
run_peak(args=(np.zeros(2), 1e-25), checkpoint=sys.argv[1], progress=report)
"""


def start_worker(path, saving, iteration):
    worker = subprocess.Popen(
        [sys.executable, "-c", WORKER, path, saving],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=Path(__file__).parents[2],
    )
    while int(worker.stdout.readline()) < iteration:
        pass
    return worker


def test_killed_runs_resume_bit_for_bit(tmp_path):
    unbroken, path = run_peak(args=LONG), tmp_path / "run.npz"
    with start_worker(path, "often", 10) as worker:
        time.sleep(np.random.default_rng(0).uniform(0, 0.1))
        worker.kill()
    with start_worker(path, "often", 60) as worker:
        while not (tmp_path / ".run.npz.partial").exists() and worker.poll() is None:
            pass
        worker.kill()  # in the middle of a write
    assert worker.returncode == -signal.SIGKILL
    assert 60 <= jg.load(path).diagnostics["iterations"] < unbroken.diagnostics["iterations"]
    assert_same(run_peak(args=LONG, checkpoint=path), unbroken)
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_run_so_far(tmp_path, number):
    with start_worker(tmp_path / "run.npz", "seldom", 3) as worker:
        worker.send_signal(number)
        assert worker.wait() == -number
    so_far = jg.load(tmp_path)
    assert so_far.diagnostics["iterations"] >= 3
    assert not so_far.converged and "unfinished" in str(so_far)
    assert_same(run_peak(args=LONG, checkpoint=tmp_path), run_peak(args=LONG))


@pytest.mark.parametrize("budget", [{"max_calls": 10_000}, {"max_time": 1e-6}])
def test_a_run_that_hit_its_budget_goes_on(tmp_path, budget):
    (name,) = budget
    stopped = warned(name, lambda: run_peak(checkpoint=tmp_path, **budget))
    assert not stopped.converged and stopped.num_calls <= 10_000
    assert_same(run_peak(checkpoint=tmp_path), run_peak())


def test_a_finished_run_is_returned_or_taken_further(tmp_path):
    handler = signal.getsignal(signal.SIGINT)
    finished = run_peak(checkpoint=tmp_path, target_ess=4000)
    assert signal.getsignal(signal.SIGINT) is handler
    assert_same(run_peak(checkpoint=tmp_path, target_ess=4000, max_calls=1), finished)
    further = run_peak(checkpoint=tmp_path, tolerance=1e-4)
    assert_same(further, run_peak(tolerance=1e-4))
    assert_right(further, BOX_LOG_Z)


def other_near_the_peak(params, centre, width):
    value = peak(params, centre, width)
    return value + (value > 3)


def test_another_problem_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    run_peak(checkpoint=path)
    before = path.read_bytes()
    wider = {"x": jg.Uniform(-2, 1, shape=2)}
    attempts = {
        "another prior": lambda **o: jg.sample(peak, wider, key=0, args=PEAK, **o),
        "other data": lambda **o: run_peak(args=(PEAK[0], 0.06), **o),
        "another likelihood": lambda **o: jg.sample(
            other_near_the_peak, BOX, key=0, args=PEAK, **o
        ),
        "key": lambda **o: run_peak(key=1, **o),
    }
    for reason, attempt in attempts.items():
        with pytest.raises(ValueError, match=reason):
            attempt(checkpoint=path)
    assert path.read_bytes() == before


def test_a_model_that_only_rounds_differently_resumes(tmp_path):
    """As it would on another device. In float32 its two forms differ by 0.2 at 100 widths."""

    def run(is_expanded, slope=3.0, **options):
        def log_likelihood(params):
            x, y = params["x"]
            gap = slope * x + slope * y if is_expanded else slope * (x + y)
            return -(((gap - 2) / 1e-4) ** 2 + ((x - y) / 0.1) ** 2) / 2

        with jax.enable_x64(False):
            return jg.sample(
                log_likelihood, BOX, key=0, num_live=512, checkpoint=tmp_path, **options
            )

    begun = warned("max_calls", lambda: run(False, max_calls=20_000))
    with pytest.raises(ValueError, match="another likelihood"):
        run(True, slope=3.001)
    finished = run(True)
    assert set(begun.log_likelihood) < set(finished.log_likelihood)
    assert_right(finished, BOX_LOG_Z + np.log(2 * np.pi * 1e-4 / 3 * 0.1 / 2))


def test_a_damaged_checkpoint_is_named_and_left_alone(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    result = run_peak(checkpoint=path)
    whole = path.read_bytes()
    result.save(path)
    saved = path.read_bytes()
    with monkeypatch.context() as later:
        later.setattr(storage, "VERSION", storage.VERSION + 1)
        result.save(path)
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    damages = [
        ("newer format", path.read_bytes()),
        ("empty", b""),
        ("cut short", whole[: len(whole) // 2]),
        ("corrupt", flipped),
        ("not a jaxns-geo file", b"x,y\n1,2\n"),
        ("saved result", saved),
    ]
    for reason, content in damages:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=reason):
            run_peak(checkpoint=path)
        assert path.read_bytes() == content


def test_a_folder_that_cant_be_written_is_found_at_the_start(tmp_path):
    with pytest.raises(ValueError, match="folder .* doesn't exist"):
        run_peak(checkpoint=tmp_path / "missing" / "run.npz")
    if not os.path.isdir("/proc"):
        pytest.skip("needs a folder that even root can't write in")
    chunks = []
    with pytest.raises(OSError, match="Can't write"):
        run_peak(checkpoint="/proc/run.npz", progress=chunks.append)
    assert not chunks


def test_the_last_checkpoint_survives_a_full_disk(tmp_path, monkeypatch):
    warned("max_calls", lambda: run_peak(checkpoint=tmp_path, max_calls=10_000))

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as disk, pytest.raises(OSError, match="No space.*has room"):
        disk.setattr(os, "fsync", full)
        run_peak(checkpoint=tmp_path)
    assert os.listdir(tmp_path) == ["run.npz"]
    assert_same(run_peak(checkpoint=tmp_path), run_peak())
