"""What every kernel must do in a whole run. One problem serves all, so each compiles once."""

import functools
import math

import jax
import numpy as np
import pytest

import jaxns_geo as jg
from tests import shrinkage
from tests.kernels import lowering
from tests.support import assert_right

pytestmark = pytest.mark.parametrize("kernel", sorted(jg.kernels._NAMED))

PROBLEM = shrinkage.pyramid(3)
MODEL = PROBLEM.log_likelihood, PROBLEM.prior
SETTINGS = {"args": PROBLEM.args, "num_live": 256}
SEEDS = 24


def sample(kernel, key, **options):
    return jg.sample(*MODEL, key=key, kernel=kernel, refine=False, **SETTINGS, **options)


@functools.cache
def runs(kernel):
    return [sample(kernel, key) for key in range(SEEDS)]


@pytest.mark.long
def test_the_evidence_is_right(kernel):
    scores = [(run.log_z - PROBLEM.log_z) / run.log_z_err for run in runs(kernel)]
    assert all(run.converged for run in runs(kernel))
    assert np.max(np.abs(scores)) < 4
    assert abs(np.mean(scores)) < 3.5 / math.sqrt(SEEDS)


@pytest.mark.long
def test_volumes_shrink_as_they_should(kernel):
    verdict = shrinkage.judge(PROBLEM, runs(kernel))
    assert verdict.passed, verdict


def test_a_resumed_run_is_the_same_bit_for_bit(kernel, tmp_path):
    whole, path = sample(kernel, 0), tmp_path / "checkpoint"
    assert_right(whole, PROBLEM.log_z)
    with pytest.warns(jg.SamplingWarning):
        half = sample(kernel, 0, search=0).num_calls // 2
        part = sample(kernel, 0, checkpoint=path, max_calls=half)
    assert part.diagnostics["ending"] == "max_calls"
    assert 0 < part.diagnostics["iterations"] < whole.diagnostics["iterations"]
    resumed = sample(kernel, 0, checkpoint=path)
    assert (resumed.log_z, resumed.num_calls) == (whole.log_z, whole.num_calls)
    np.testing.assert_array_equal(resumed.samples["x"], whole.samples["x"])
    np.testing.assert_array_equal(resumed.log_likelihood_birth, whole.log_likelihood_birth)


def test_a_step_lowers_for_cuda_with_no_host_callback(kernel):
    state = jax.eval_shape(lambda: jg.init(*MODEL, key=0, kernel=kernel, **SETTINGS))
    program = jg.step.trace(state).lower(lowering_platforms=("cuda",)).as_text()
    calls = [line for line in program.splitlines() if "custom_call" in line]
    assert "stablehlo.while" in program
    assert not [call for call in calls if "callback" in call or "lapack" in call]


def test_a_chain_step_has_no_loop_or_branch(kernel):
    if kernel in ("ellipsoids", "friends"):
        pytest.skip("it runs no chains")
    prior = {"x": jg.Normal(0, 1), "angle": jg.Circle(), "v": jg.Sphere(), "r": jg.Rotation()}
    counts = lowering.count(jg.Model(lambda p: p["x"] * p["v"][0], prior), kernel)
    assert counts.pop("iteration").loops
    assert counts and all(
        step.operations and not step.loops + step.branches for step in counts.values()
    )
