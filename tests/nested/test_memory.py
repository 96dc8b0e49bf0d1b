"""A run that runs out of memory halves its batches and goes on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._core.compiled import compiled
from jaxns_geo._model.target import Target
from jaxns_geo._nested.memory import within_memory
from tests.support import BOX, BOX_LOG_Z, PEAK, assert_right, on_plans, peak, run_peak, setup_of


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


@pytest.mark.core
def test_jax_still_says_that_it_is_out_of_memory_in_words_that_we_know():
    def work(setup):
        length = 8 if setup.plan.batch_size < 128 else 2**46  # more than can be addressed
        return jax.jit(lambda x: jnp.full(length, x))(1.0).block_until_ready()

    ones, notes = within_memory(work, setup_of(peak, BOX, PEAK, batch_size=128))
    assert len(ones) == 8 and notes
