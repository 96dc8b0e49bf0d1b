"""We know some of JAX's operations by their names, which it may change in any release."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax.experimental import io_callback

from jaxns_geo._model import jaxprs


def with_vjp(x):
    fn = jax.custom_vjp(jnp.sin)
    fn.defvjp(lambda x: (jnp.sin(x), None), lambda _, cotangent: (cotangent,))
    return fn(x)


# For each constant, functions of a square matrix. Each must use one of its names.
USES = {
    "JIT": [jax.jit(lambda x: x)],
    "SCAN": [lambda x: lax.map(lambda row: row, x)],
    "WHILE": [lambda x: lax.while_loop(lambda y: y[0, 0] < 0, lambda y: -y, x)],
    "COND": [lambda x: lax.cond(x[0, 0] < 0, jnp.sin, jnp.cos, x)],
    "POWER": [lambda x: x**0.5],
    "PRODUCT": [lambda x: x @ x],
    "FACTORISATIONS": [
        getattr(lax.linalg, name) for name in ("cholesky", "lu", "eigh", "svd", "qr")
    ],
    "CALLBACKS": [
        lambda x: jax.pure_callback(abs, x, x),
        lambda x: io_callback(abs, x, x),
        lambda x: jax.debug.callback(abs, x),
        lambda x: jax.debug.print("{}", x),
    ],
    "WITH_RULES": [jax.nn.relu, with_vjp],
    "SOLVES": [lambda x: jnp.linalg.solve(x, x)],
    "COMPARISONS": [lambda x, fn=fn: fn(x, x) for fn in (lax.lt, lax.le, lax.gt, lax.ge)],
    "STOP_GRADIENT": [lax.stop_gradient],
    "CONVERSION": [lambda x: x.astype(int)],
    "JUMPS": [
        *(lambda x, fn=fn: fn(x, x) for fn in (lax.lt, lax.le, lax.gt, lax.ge, jnp.fmod)),
        *(jnp.sign, jnp.floor, jnp.ceil, jnp.round, jnp.argmax, jnp.argmin),
    ],
    "GROWING": [
        *(lambda x, fn=fn: fn(x, x) for fn in (jnp.add, jnp.subtract, jnp.multiply, jnp.dot)),
        *(jnp.square, lambda x: x**3, jnp.sum, jnp.cumsum),
    ],
    "INEXACT": [
        *(jnp.sqrt, jnp.exp, jnp.log, lax.lgamma, jnp.sin, jnp.cos),
        *(lambda x: 1 / x, lambda x: x**0.3, lambda x: x.astype(int)),
    ],
    "KINKS": [
        *(lambda x, fn=fn: fn(x, x) for fn in (jnp.maximum, jnp.minimum)),
        *(jnp.abs, jnp.max, jnp.min, jnp.sort, lambda x: lax.clamp(0.0, x, 1.0)),
    ],
}


@pytest.mark.core
@pytest.mark.parametrize("constant", USES)
def test_jax_still_uses_these_names(constant):
    value = getattr(jaxprs, constant)
    names, found = {value} if isinstance(value, str) else value, set()
    for fn in USES[constant]:
        program = jax.make_jaxpr(fn)(jnp.eye(2)).jaxpr
        used = names & {each.primitive.name for each in jaxprs.equations(program)}
        assert used, program
        found |= used
    assert found == names


def test_every_name_is_tried():
    public = {name for name in vars(jaxprs) if name.isupper() and name[0] != "_"}
    assert public - {"JAX_FOLDER", "OUR_FOLDER", "LIBRARIES"} == set(USES)
