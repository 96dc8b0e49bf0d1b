"""Times of transit, whose errors of a thousandth float32 can't hold beside a large epoch."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from tests.support import assert_right, log_gaussian, warned

N = np.arange(20)
OFFSETS = 3.5 * N + 0.001 * np.sin(7 * N)
PRIOR, LOG_Z = {"d": jg.Uniform(-0.1, 0.1), "period": jg.Uniform(3.4, 3.6)}, 101.613
QUICK = {"key": 0, "num_live": 256, "kernel": "differential", "dtype": np.float32}


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def transits(params, times, epoch):
    return log_gaussian(times - epoch, params["d"] + params["period"] * N, 0.001)


def model(form, epoch):
    times = epoch + OFFSETS
    if form == "closure":
        return {"log_likelihood": lambda p: transits(p, jnp.asarray(times), epoch), "args": ()}
    return {
        "log_likelihood": transits,
        "args": (jnp.asarray(times) if form == "jax" else times, epoch),
    }


@pytest.mark.parametrize("form", ["numpy", "closure", "jax"])
@pytest.mark.parametrize("epoch", [2790.9, 59790.9, 2459791.4])
def test_rounded_data_are_flagged(form, epoch):
    result = warned("data.*float64", lambda: jg.sample(prior=PRIOR, **model(form, epoch), **QUICK))
    assert not result.converged


@pytest.mark.parametrize("key", range(6))
def test_the_cures_work(key):
    """The period's posterior is a few hundred float32 steps wide, which the live points reach."""
    options = QUICK | {"key": key}
    assert_right(jg.sample(prior=PRIOR, **model("numpy", 0.0), **options), LOG_Z, 5e-4)
    del options["dtype"]
    assert_right(jg.sample(prior=PRIOR, **model("numpy", 2459791.4), **options), LOG_Z, 5e-4)


def test_exact_data_are_flagged_if_the_arithmetic_rounds():
    def log_likelihood(params, epoch, datum):
        return log_gaussian(epoch + params["x"], datum, 0.1)

    model = {"prior": {"x": jg.Uniform(0, 2)}, "args": (2459791.0, 2459792.0)}
    result = warned("float64", lambda: jg.sample(log_likelihood, **model, **QUICK))
    assert not result.converged


@pytest.mark.long
def test_the_other_ways_of_running_flag_it():
    epochs, prior = np.array([0.0, 59790.9]), PRIOR | {"period": 3.5}
    args = epochs[:, None] + OFFSETS, epochs
    with pytest.warns(jg.SamplingWarning, match=r"\(1\).*float64"):
        sound, rounded = jg.sample_many(transits, prior, args=args, **QUICK)
    assert sound.converged and not rounded.converged

    def evidence(*args):
        return jg.log_evidence(
            transits, prior, args=args, return_status=True, refine=False, search=0, **QUICK
        )

    log_z, status = jax.vmap(evidence)(*args)
    assert status.tolist() == [jg.Status.CONVERGED, jg.Status.ROUNDING] and math.isnan(log_z[1])
