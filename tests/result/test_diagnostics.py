import math
from functools import partial

import pytest

import jaxns_geo as jg
from bench import problems
from bench.figures.spoilt import Greedy
from jaxns_geo._nested import step
from tests.support import BOX, BOX_LOG_Z, PEAK, assert_right, peak, run_peak, warned


def test_a_biased_kernel_is_caught_by_the_insertion_test():
    result = warned("higher likelihoods", lambda: run_peak(kernel=Greedy(), refine=False))
    assert result.log_z - BOX_LOG_Z > 4 * result.log_z_err
    assert not result.converged


def test_chains_that_are_stuck_on_a_ridge_are_flagged_whatever_the_search_finds():
    ring, options = problems.get("xy_ring"), {"kernel": jg.kernels.Differential(1), "refine": False}
    key = problems.key_of("xy_ring", 1)  # with this one, all the live points end on one piece
    run = partial(jg.sample, ring.log_likelihood, ring.prior, key=key, args=ring.args, **options)
    result = warned("chains are too short", run)
    assert not result.converged


def offset_peak(params, offset):
    return peak(params, *PEAK) + offset


def test_float32_is_right_until_the_likelihood_is_too_coarse_and_then_float64_is():
    def run(offset):
        return jg.sample(offset_peak, BOX, key=0, args=(offset,), dtype="float32")

    result = run(0.0)
    assert result.samples["x"].dtype == "float32"
    assert_right(result, BOX_LOG_Z)
    assert_right(
        warned("steps of about 0.012.*jax_enable_x64", lambda: run(-1e5)), BOX_LOG_Z - 1e5, 0.004
    )
    assert not warned("steps of about", lambda: run(-1e7)).converged
    assert_right(jg.sample(offset_peak, BOX, key=0, args=(-1e7,)), BOX_LOG_Z - 1e7)


def test_every_run_ends(monkeypatch):
    monkeypatch.setattr(step, "MAX_ITERATIONS", 40)
    prior = {"x": jg.Normal(0, 1)}
    result = warned(
        "keeps growing",
        lambda: jg.sample(lambda p: p["x"] ** 2, prior, key=0, kernel="differential"),
    )
    assert result.diagnostics["iterations"] == 40 and not result.converged
    assert math.isfinite(result.log_z)


@pytest.mark.long
@pytest.mark.parametrize("num_live", [64, 448])
@pytest.mark.filterwarnings("ignore::jaxns_geo.SamplingWarning")
def test_a_funnel_with_few_live_points_is_right_or_flagged(num_live):
    funnel, options = problems.get("funnel10"), {"num_live": num_live, "search": 0}
    for key in range(3):
        result = jg.sample(funnel.log_likelihood, funnel.prior, key=key, **options)
        assert not result.converged or abs(result.log_z - funnel.log_z) < 4 * result.log_z_err


@pytest.mark.long
def test_short_chains_in_a_funnel_that_no_fit_covers_are_flagged_and_the_advice_cures_them(
    monkeypatch,
):
    monkeypatch.setattr("jaxns_geo._density.factored.fit", lambda *inputs: inputs[-1])
    funnel, options = problems.get("funnel10"), {"kernel": "mixture", "num_live": 448, "search": 0}
    run = partial(jg.sample, funnel.log_likelihood, funnel.prior, key=0, **options)
    assert not warned("funnel.*num_steps=80", run).converged
    assert_right(run(num_steps=80), funnel.log_z)
