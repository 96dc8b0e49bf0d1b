"""The loop keeps what it has learnt, and a budget or a target only stops it."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from bench import problems
from tests.support import (
    BOX,
    BOX_LOG_Z,
    PEAK,
    SIGMAS,
    assert_right,
    assert_same,
    peak,
    run_peak,
    warned,
    with_long,
)

NEEDLE = problems.get("far_needle")


def run_needle(**options):
    return jg.sample(NEEDLE.log_likelihood, NEEDLE.prior, key=0, **options)


@pytest.fixture(scope="module")
def unbroken():
    return run_needle()


@pytest.fixture
def always_rough(monkeypatch):
    monkeypatch.setattr("jaxns_geo._run.loop._FAIR_ERROR", 1e-9)


@pytest.fixture
def always_saving(monkeypatch):
    monkeypatch.setattr("jaxns_geo._io.checkpoint._SAVE_SECONDS", 0.0)
    monkeypatch.setattr("jaxns_geo._io.checkpoint._SAVING_SHARE", np.inf)


def test_the_parts_of_the_error_add_in_quadrature(unbroken):
    plain = run_peak(refine=False)
    for result in (unbroken, plain):
        assert math.hypot(*result.diagnostics["error"].values()) == result.log_z_err
    assert list(unbroken.diagnostics["error"]) == ["draws", "record", "unseen"]
    assert list(plain.diagnostics["error"]) == ["nested"]


@pytest.mark.parametrize("share", [0.3, 0.6, 0.8, 0.97])
def test_a_run_that_a_budget_cuts_says_so_and_resumes_to_the_unbroken_one(
    unbroken, share, tmp_path
):
    budget = share * unbroken.num_calls
    cut = warned("max_calls", lambda: run_needle(checkpoint=tmp_path, max_calls=budget))
    assert not cut.converged and cut.num_calls <= budget and not jg.load(tmp_path).converged
    assert_same(run_needle(checkpoint=tmp_path), unbroken)
    assert_right(unbroken, NEEDLE.log_z)


def test_a_budget_that_is_not_reached_changes_nothing(unbroken):
    assert_same(run_needle(max_calls=1.1 * unbroken.num_calls), unbroken)


def test_a_costly_run_that_is_killed_again_and_again_repeats_little(tmp_path, always_saving):
    calls, limit = [0], [math.inf]

    def log_likelihood(params):
        calls[0] += len(params["x"])
        if calls[0] > limit[0]:
            raise KeyboardInterrupt
        squares = np.sum(((params["x"] - PEAK[0]) / PEAK[1]) ** 2, axis=1)
        return -squares / 2, {"squares": squares}

    def run(**options):
        return jg.sample(
            jg.external(log_likelihood, vectorized=True), BOX, key=0, search=8192, **options
        )

    whole, result, kills = run(), None, -1
    while not result:  # each life is far shorter than the search
        limit[0], kills = calls[0] + 4000, kills + 1
        assert kills < 2 * whole.num_calls / 4000
        try:
            result = run(checkpoint=tmp_path)
        except KeyboardInterrupt:
            continue
    assert kills >= 4
    assert_same(result, whole)
    assert np.isfinite(result.samples["squares"]).all()


def test_a_changed_model_does_not_take_up_the_journal(tmp_path):
    def with_needle(params, height):
        needle = peak(params, np.array([-0.8, 0.8]), 0.002) + height
        return jnp.logaddexp(peak(params, *PEAK), needle)

    def run(height, **options):
        return jg.sample(
            lambda p: with_needle(p, height), BOX, key=0, num_live=32, search=2**15, **options
        )

    budget = run(-1e4).num_calls - 600
    warned("max_calls", lambda: run(-1e4, checkpoint=tmp_path, max_calls=budget))
    assert_right(run(0.0, checkpoint=tmp_path), BOX_LOG_Z + math.log(2))


def test_a_run_in_doubt_gets_a_larger_descent_which_joins_its_record(always_rough, tmp_path):
    first = run_peak(target_error=1.0)
    result = run_peak(checkpoint=tmp_path)
    assert (first.diagnostics["num_live"], result.diagnostics["num_live"]) == (256, 2048)
    assert set(first._run.record.log_likelihood) < set(result._run.record.log_likelihood)
    assert np.sum(result.log_likelihood_birth == -np.inf) == 256 + 2048
    assert_right(result, BOX_LOG_Z)
    assert_same(run_peak(checkpoint=tmp_path), result)


def test_a_budget_that_ends_the_larger_descent_leaves_the_first_result(always_rough, tmp_path):
    first, whole = run_peak(target_error=1.0), run_peak()
    budget = first.num_calls + 60_000
    stopped = warned("budget", lambda: run_peak(checkpoint=tmp_path, max_calls=budget))
    assert stopped.diagnostics["num_live"] == 256 and stopped.num_calls > first.num_calls + 20_000
    assert abs(stopped.log_z - BOX_LOG_Z) < SIGMAS * stopped.log_z_err < 0.02
    assert_same(run_peak(checkpoint=tmp_path), whole)


@pytest.mark.parametrize("key", with_long(range(10), [1]))
def test_a_looser_target_never_costs_more(key):
    funnel = problems.get("funnel10")
    loose, usual = (
        jg.sample(funnel.log_likelihood, funnel.prior, key=key, target_error=target)
        for target in (0.3, None)
    )
    assert loose.num_calls <= usual.num_calls
    assert loose.converged and abs(loose.log_z - funnel.log_z) < SIGMAS * loose.log_z_err


def test_a_batch_that_a_budget_cuts_resumes_to_the_unbroken_one(tmp_path):
    def run(**options):
        args = np.array([PEAK[0], -PEAK[0]]), PEAK[1]
        return jg.sample_many(peak, BOX, key=0, args=args, **options)

    whole = run()
    budget = 0.3 * whole[0].num_calls
    with pytest.warns(jg.SamplingWarning, match="max_calls"):
        cut = run(checkpoint=tmp_path, max_calls=budget)
    assert not any(each.converged or each.num_calls > budget for each in cut)
    for resumed, each in zip(run(checkpoint=tmp_path), whole, strict=True):
        assert_same(resumed, each)
