"""A run that runs out of memory halves its batches and goes on."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._compiled import compiled
from jaxns_geo._model.target import Target
from tests.support import BOX, BOX_LOG_Z, PEAK, assert_right, on_plans, peak, run_peak


def limit_memory(monkeypatch, points, after=0):
    """From the dispatch numbered `after`, no program fits whose batches may be any larger."""
    launch, launches = compiled.__call__, []

    def launch_if_it_fits(program, *args, **kwargs):
        launches.append(program)
        for target in (x for x in args if isinstance(x, Target) and len(launches) > after):
            if (target._batching.batch_size or np.inf) > points:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return launch(program, *args, **kwargs)

    monkeypatch.setattr(compiled, "__call__", launch_if_it_fits)


def with_one_warning(run):
    with pytest.warns(jg.SamplingWarning, match="ran out of memory") as caught:
        outcome = run()
    assert len([each for each in caught if each.category is jg.SamplingWarning]) == 1
    return outcome


@on_plans("cpu", long=["accelerator"])
def test_a_run_keeps_what_it_has_done(plan, monkeypatch):
    seen = []
    limit_memory(monkeypatch, 100, after=12)
    result = with_one_warning(lambda: run_peak(progress=seen.append))
    assert_right(result, BOX_LOG_Z)
    assert 50 <= result.diagnostics["plan"]["batch_size"] <= 100
    iterations = [each["iteration"] for each in seen if "iteration" in each]
    assert iterations == sorted(iterations)


@on_plans(long=["cpu", "accelerator"])
def test_a_batch_of_runs_goes_on(plan, monkeypatch):
    limit_memory(monkeypatch, 300, after=2)
    args = np.stack([PEAK[0], -PEAK[0]]), PEAK[1]
    for result in with_one_warning(lambda: jg.sample_many(peak, BOX, key=0, args=args)):
        assert_right(result, BOX_LOG_Z)


def test_what_never_fits_is_refused_with_the_cures(monkeypatch):
    limit_memory(monkeypatch, 0)
    with pytest.raises(MemoryError, match="Lower `num_live`"):
        run_peak()


# Each point sorts 0.8 MB, so the batch that is asked for takes gigabytes.
WORKER = """
import resource, jax.numpy as jnp, numpy as np, jaxns_geo as jg
prior, ramp = {"x": jg.Normal(0, 1)}, np.linspace(1, 2, 200_000)
jg.sample(lambda p: -p["x"] ** 2 / 2, prior, key=0)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
def log_likelihood(p):
    return -jnp.cumsum(p["x"] ** 2 * ramp)[0] / 2 + 0 * jnp.cumsum(p["x"] * ramp)[-1]
r = jg.sample(log_likelihood, prior, key=0, num_live=4096, batch_size=4096, refine=False, search=0)
print(r.log_z, r.log_z_err, r.diagnostics["plan"]["batch_size"])
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_jax_still_says_that_it_is_out_of_memory_in_the_words_that_we_know():
    options = {"cwd": Path(__file__).parents[2], "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", WORKER], **options)
    assert done.stderr.count("ran out of memory") == 1, done.stderr
    log_z, error, batch_size = map(float, done.stdout.split())
    assert abs(log_z + np.log(2) / 2) < 4 * error and batch_size < 4096
