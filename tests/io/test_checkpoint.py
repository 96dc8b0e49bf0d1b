import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._io import storage
from tests.support import (
    BOX,
    BOX_LOG_Z,
    PEAK,
    assert_right,
    assert_same,
    log_gaussian,
    peak,
    run_peak,
    warned,
    with_long,
)

LONG = (np.zeros(2), 1e-25)

# Saves after every iteration, so that most of its time goes to writing.
WORKER = """
import signal, sys, jax, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
from jaxns_geo._io import checkpoint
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


def with_a_spike(params, height):
    """A broad peak, and a narrow one that no stored point of the first comes near."""
    x = params["x"]
    return jnp.logaddexp(log_gaussian(x, 0.0, 0.5), jnp.log(height) + log_gaussian(x, 2.4, 0.03))


@pytest.mark.parametrize("is_external", with_long([False, True], quick=[False]))
def test_a_change_that_no_stored_point_shows_gets_the_new_answer(is_external, tmp_path):
    def run(height, **options):
        compiled = jax.jit(jax.vmap(lambda p: with_a_spike(p, height)))
        outside = jg.external(
            lambda p: np.asarray(compiled({"x": np.resize(p["x"], (4096, 3))}))[: len(p["x"])],
            vectorized=True,
        )
        model = outside if is_external else lambda p: with_a_spike(p, height)
        options |= {"search": 30_000, "batch_size": 4096, "checkpoint": tmp_path}
        return jg.sample(model, {"x": jg.Uniform(-5, 5, shape=3)}, key=0, **options)

    assert_right(run(0.0), np.log(1 / 1000))
    before = (tmp_path / "run.npz").read_bytes()
    assert not warned("max_calls", lambda: run(20.0, max_calls=1)).converged
    assert (tmp_path / "run.npz").read_bytes() == before
    assert_right(run(20.0), np.log(21 / 1000))


def test_a_program_is_known_again_in_another_process(tmp_path):
    script = "import sys, tests.conftest, tests.support as s; s.run_peak(checkpoint=sys.argv[1])"
    subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2], check=True
    )
    assert_same(run_peak(checkpoint=tmp_path, max_calls=1), run_peak())


def test_saving_replaces_only_a_result(tmp_path):
    result = run_peak(checkpoint=tmp_path)
    result.save(tmp_path / "run.npz")
    assert_same(run_peak(checkpoint=tmp_path, tolerance=1e-4), run_peak(tolerance=1e-4))
    np.savez(tmp_path / "data.npz", y=[1, 2])
    (tmp_path / "notes.npz").write_text("mine")
    for name in ("run.npz", "data.npz", "notes.npz"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(FileExistsError, match="(?i)choose another"):
            run_peak(1).save(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    for each in (run_peak(1), result):
        each.save(tmp_path / "result.npz")
    assert_same(jg.load(tmp_path / "result.npz"), result)


def test_a_disk_that_fills_later_does_not_cost_the_result(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as disk:
        fill = lambda _: disk.setattr(os, "fsync", full)  # noqa: E731
        result = warned("No space", lambda: run_peak(checkpoint=tmp_path, progress=fill))
    assert_right(result, BOX_LOG_Z)
    assert_same(run_peak(checkpoint=tmp_path), run_peak())


def test_a_model_that_only_rounds_differently_resumes(tmp_path):
    """As it would on another device. In float32 its two forms differ by 0.2 at 100 widths."""

    def run(is_expanded, slope=3.0, **options):
        def log_likelihood(params):
            x, y = params["x"]
            gap = slope * x + slope * y if is_expanded else slope * (x + y)
            return -(((gap - 2) / 1e-4) ** 2 + ((x - y) / 0.1) ** 2) / 2

        options |= {"num_live": 512, "dtype": np.float32, "checkpoint": tmp_path}
        return jg.sample(log_likelihood, BOX, key=0, **options)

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
    path.unlink()
    result.save(path)
    saved = path.read_bytes()
    with monkeypatch.context() as later:
        later.setattr(storage, "VERSION", storage.VERSION + 1)
        result.save(path)
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    damages = [
        ("newer format", path.read_bytes()),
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


def test_a_second_run_is_refused_while_the_first_lives(tmp_path):
    with start_worker(tmp_path / "run.npz", "seldom", 3) as worker:
        worker.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(ValueError, match="Another run is using"):
                run_peak(args=LONG, checkpoint=tmp_path)
        finally:
            worker.kill()
    assert run_peak(args=LONG, checkpoint=tmp_path).converged
    assert os.listdir(tmp_path) == ["run.npz"]


def test_a_signal_is_answered_while_a_call_hangs(tmp_path, capfd):
    def hanging(params):
        if (tmp_path / "run.npz").exists():
            signal.raise_signal(signal.SIGINT)
            assert "A second signal stops at once" in capfd.readouterr().err
            signal.raise_signal(signal.SIGINT)
            pytest.fail("The second signal was held back.")
        return -(params["x"] ** 2)

    with pytest.raises(KeyboardInterrupt):
        jg.sample(jg.external(hanging), {"x": jg.Normal(0, 1)}, key=0, checkpoint=tmp_path)


def test_a_new_folder_in_the_home_folder_and_an_empty_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    first = run_peak(checkpoint="~/new/")
    assert_same(jg.load(tmp_path / "new" / "run.npz"), first)
    (tmp_path / "empty.npz").touch()
    with pytest.raises(ValueError, match="is empty"):
        jg.load(tmp_path / "empty.npz")
    assert_same(run_peak(checkpoint=tmp_path / "empty.npz"), first)


def test_a_reader_on_windows_only_puts_a_save_off(tmp_path, monkeypatch):
    replace, refusals = os.replace, [PermissionError(errno.EACCES, "In use", "a", None, "b")]

    def once_held(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", once_held)
    assert_same(run_peak(checkpoint=tmp_path), jg.load(tmp_path))
    assert not refusals
