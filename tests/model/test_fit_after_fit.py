"""New numbers compile nothing, and what is kept from fit to fit is bounded."""

import gc
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxns_geo as jg
from jaxns_geo._core import compiled
from jaxns_geo._model import program
from jaxns_geo._model.program import Program
from tests.support import assert_right

PRIOR = {"x": jg.Normal(0, 1)}
QUICK = {"key": 0, "num_live": 256, "kernel": "differential"}

# Each is a function of a point and of a float that it closes over.
FORMS = {
    "plain": lambda x, c: 0.3 * x - c,
    "output": lambda x, c: c,
    "power": lambda x, c: x**c,
    "library": lambda x, c: jax.scipy.stats.norm.logpdf(x, 0.3, c),
    "jit": lambda x, c: 0.7 * jax.jit(lambda y: 0.3 * y - c)(x) + 0.1,
    "fori_loop": lambda x, c: lax.fori_loop(0, 3, lambda i, y: c * y + 0.3 * i, x),
    "scan": lambda x, c: sum(
        map(
            jnp.sum,
            lax.scan(lambda y, z: (c * y + z * x, y - 0.3), x, jnp.arange(3.0), reverse=True),
        )
    ),
    "map": lambda x, c: lax.map(lambda z: c * z + x, jnp.arange(3.0)).sum(),
    "while_loop": lambda x, c: lax.while_loop(lambda y: y < 5 * c, lambda y: y + c * x + 0.1, x),
    # Its lanes stop at different turns, and its condition is an array.
    "vmapped_while_loop": lambda x, c: jax.vmap(jax.vmap(lambda y: FORMS["while_loop"](y, c)))(
        x * jnp.arange(1.0, 7).reshape(2, 3)
    ),
    "vmapped_while_loop_of_arrays": lambda x, c: jax.vmap(
        lambda y: lax.while_loop(lambda z: z.sum() < 9 * c, lambda z: z + c, y)
    )(x * jnp.arange(4.0).reshape(2, 2)),
    "cond": lambda x, c: lax.cond(x > c, lambda: 0.3 * x + c, lambda: c * x - 0.7),
    "nested": lambda x, c: jax.jit(lambda y: FORMS["cond"](FORMS["fori_loop"](y, c), 2 * c))(x),
}


@pytest.mark.core
@pytest.mark.parametrize("form", FORMS)
def test_traces_that_differ_in_a_float_share_their_code_and_keep_their_values(form):
    fn, x = FORMS[form], np.float64(0.9)
    first, second = (Program(lambda x, c=c: fn(x, c), (), x) for c in (0.6, 1.3))
    assert first.code is second.code
    call = jax.jit(lambda each: each(x))
    np.testing.assert_allclose([call(first), call(second)], [fn(x, 0.6), fn(x, 1.3)])


def test_a_float_that_stays_in_the_code_tells_it_apart():
    def ruled(x, c):
        return jax.checkpoint(lambda y: c * y)(x) + x**c

    x = np.float64(0.9)
    programs = [Program(lambda x, c=c: ruled(x, c), (), x) for c in (2.0, 0.5, 0.7)]
    np.testing.assert_allclose([each(x) for each in programs], [ruled(x, c) for c in (2, 0.5, 0.7)])


def test_a_new_float_compiles_nothing(plan, caplog):
    def fit(width):
        result = jg.sample(lambda p: -((p["x"] / width) ** 2) / 2, PRIOR, **QUICK)
        assert_right(result, math.log(width / math.hypot(1, width)))

    fit(0.2)  # after which other tests' programs may be dropped, and ours with them
    fit(0.3)
    with jax.log_compiles():
        fit(0.4)
    assert not [line for line in caplog.messages if line.startswith("Compiling")]


def log_likelihood(params, data):
    return -jnp.sum((params["x"] - data) ** 2) / 2


def test_fits_to_new_data_leave_nothing_behind():
    def objects_after(fits):
        for datum in np.linspace(0, 1, fits):
            jg.sample(log_likelihood, PRIOR, args=(np.full(3, datum),), **QUICK)
        gc.collect()
        return len(gc.get_objects())

    # A trace that is kept has thousands.
    assert -objects_after(3) + objects_after(10) < 10 * 100


@pytest.mark.long
@pytest.mark.parametrize(
    ("module", "limit"), [(compiled, "_MOST_VARIANTS"), (program, "_MOST_NEW_TRACES")]
)
def test_programs_for_data_of_new_lengths_are_released(module, limit, monkeypatch):
    monkeypatch.setattr(module, limit, 2)
    jax.clear_caches()
    gc.collect()
    counts = []
    for length in range(11, 23):
        jg.sample(log_likelihood, PRIOR, args=(np.zeros(length),), **QUICK)
        gc.collect()
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert max(counts[6:]) <= max(counts[:6])
