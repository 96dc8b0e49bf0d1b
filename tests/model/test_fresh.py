"""A run answers for what the user's functions return now, whatever they read."""

import dataclasses
import functools
import math
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxns_geo as jg
from tests.support import SIGMAS, with_long

PRIOR = {"x": jg.Normal(0, 1)}
QUICK = {"key": 0, "num_live": 256, "kernel": "differential"}
datum = 0.0


def log_z(datum):
    return -(datum**2) / 4 - math.log(2) / 2


def term(x, datum):
    return -jnp.sum((x - datum) ** 2) / 2


@dataclasses.dataclass
class Data:
    y: object

    def __call__(self, params):
        return term(params["x"], self.y)


@jax.jit
def jitted(params):
    return term(params["x"], datum)


def scanned(x, _):
    return x, term(x, datum)


def rebinding(make, read):
    def change(value):
        global datum
        datum = make(value)

    return lambda params: term(params["x"], read(datum)), (), change


def frame(value):
    return pytest.importorskip("pandas").DataFrame({"y": [value]})


def cases():
    """For each: a likelihood, its `args`, and a function that changes the datum that it reads."""
    array, own, given = np.zeros(1), Data(0.0), types.SimpleNamespace(y=0.0)
    rebind = rebinding(float, float)[2]
    return {
        "frame": rebinding(frame, lambda table: table["y"].to_numpy()),
        "dict": rebinding(lambda y: {"y": y}, lambda table: table["y"]),
        "integer": rebinding(int, float),
        "dataclass": rebinding(Data, lambda data: data.y),
        "in place": (lambda p: term(p["x"], array), (), array.fill),
        "in place, in args": (lambda p, y: term(p["x"], y), (array,), array.fill),
        "in place, under jit": (jax.jit(lambda p: term(p["x"], array)), (), array.fill),
        "callable": (own, (), functools.partial(setattr, own, "y")),
        "object": (
            lambda p, d: term(p["x"], d.y),
            (given,),
            functools.partial(setattr, given, "y"),
        ),
        "under jit": (jitted, (), rebind),
        "in a loop": (lambda p: lax.scan(scanned, p["x"], length=1)[1][0], (), rebind),
    }


@pytest.mark.parametrize("dtype", with_long([None, "float32"], quick=[None]))
@pytest.mark.parametrize("is_double", with_long([True, False], quick=[False]))
@pytest.mark.parametrize("name", cases())
def test_a_likelihood_is_read_afresh(name, is_double, dtype):
    log_likelihood, args, change = cases()[name]
    for value in (0.0, 2.0):
        change(value)
        with jax.enable_x64(is_double):
            result = jg.sample(log_likelihood, PRIOR, args=args, dtype=dtype, **QUICK)
        assert abs(result.log_z - log_z(value)) < SIGMAS * result.log_z_err < 0.1


@pytest.mark.long
def test_the_other_ways_of_running_read_it_afresh_too():
    log_likelihood, _, change = cases()["in place"]
    nested_error = math.sqrt(1 / (256 * math.log(2)))  # H is below 1
    for value in (0.0, 2.0):
        change(value)
        (one,) = jg.sample_many(lambda p, _: log_likelihood(p), PRIOR, args=(np.ones(1),), **QUICK)
        state = jg.init(log_likelihood, PRIOR, **QUICK)
        while not state.done:
            state, _ = jg.step(state)
        pure = jg.log_evidence(log_likelihood, PRIOR, refine=False, search=0, **QUICK)
        for found in (one.log_z, state.log_z, pure):
            assert abs(found - log_z(value)) < SIGMAS * nested_error


def test_priors_and_derived_values_are_read_afresh():
    now = Data(0.0)
    priors = [
        jg.Transformed(lambda u: now.y + jax.scipy.special.ndtri(u)),
        jg.Custom(
            lambda x: jax.scipy.stats.norm.logpdf(x, now.y), lambda k: now.y + jax.random.normal(k)
        ),
    ]
    for prior in priors:
        for now.y in (0.0, 2.0):
            result = jg.sample(Data(0.0), {"x": prior}, derived=lambda p: {"y": now.y}, **QUICK)
            assert abs(result.log_z - log_z(now.y)) < SIGMAS * result.log_z_err < 0.1
            assert np.all(result.samples["y"] == now.y)


def test_a_checkpoint_notices_what_the_functions_now_return(tmp_path):
    tail, data = Data(1.0), Data(0.0)

    def log_likelihood(params):  # too rare for the probes, and far from the best points
        return data(params) * jnp.where(params["x"] < -2, tail.y, 1)

    def run():
        density = jg.Custom(
            lambda x: jax.scipy.stats.norm.logpdf(x, 0, width.y),
            lambda key: width.y * jax.random.normal(key),
        )
        return jg.sample(log_likelihood, {"x": density}, checkpoint=tmp_path, **QUICK)

    width = Data(1.0)
    first = run()
    for read, cause in ((data, "likelihood"), (tail, "likelihood"), (width, "prior")):
        before, read.y = read.y, read.y + 0.1
        with pytest.raises(ValueError, match=f"another {cause}"):
            run()
        read.y = before
    assert run().log_z == first.log_z


def decay(params, data):
    import diffrax

    field = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    solution = diffrax.diffeqsolve(field, diffrax.Heun(), 0, 1, 0.25, 1.0, params["x"])
    return term(solution.ys, data)


@pytest.mark.parametrize("kind", ["closure", "diffrax"])
def test_new_data_of_the_same_shape_compile_nothing(kind, caplog):
    def run(y):
        if kind == "closure":
            return jg.sample(lambda p: term(p["x"], y), PRIOR, **QUICK)
        pytest.importorskip("diffrax")
        return jg.sample(decay, PRIOR, args=(y,), **QUICK)

    run(np.ones(1))  # after which other tests' programs may be dropped, and ours with them
    first = run(np.zeros(1))
    with jax.log_compiles():
        second = run(np.full(1, 3.0))
    assert abs(second.log_z - first.log_z) > SIGMAS * math.hypot(first.log_z_err, second.log_z_err)
    # Diffrax itself compiles a few operations on scalars whenever it is traced.
    compiled = [line for line in caplog.messages if line.startswith("Compiling")]
    assert not [line for line in compiled if kind == "closure" or re.search(r"\[\d\d", line)]


@pytest.mark.core
def test_float64_can_be_turned_on_after_a_run():
    order = np.array([1, 0])
    log_likelihood = jax.jit(lambda p: term(jnp.stack([p["x"], 0.0])[order][1], 0.0))
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            result = jg.sample(log_likelihood, PRIOR, dtype=jnp.result_type(float), **QUICK)
        assert abs(result.log_z - log_z(0)) < SIGMAS * result.log_z_err
