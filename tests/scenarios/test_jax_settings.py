"""Runs under JAX's own settings, and likelihoods that use its less common parts."""

import contextlib
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

import jaxns_geo as jg
from bench.gpu import checks
from bench.gpu.meter import programs_of
from bench.problems import linear
from jaxns_geo._model import jaxprs
from tests.support import SIGMAS, assert_right, on_plans, setup_of, with_long

PRIOR = {"x": jg.Normal(0, 1)}


def log_z(datum):
    return -(datum**2) / 4 - math.log(2) / 2


def term(params, datum):
    return -((params["x"] - datum) ** 2) / 2


@contextlib.contextmanager
def products_to_ten_bits(monkeypatch):
    """As a GPU multiplies float32 matrices, wherever it is left to choose."""
    bind = lax.dot_general_p.bind

    def rounding(*factors, precision, **settings):
        if precision is None:
            factors = [lax.reduce_precision(x, 8, 10) for x in factors]
        return bind(*factors, precision=precision, **settings)

    jax.clear_caches()
    monkeypatch.setattr(lax.dot_general_p, "bind", rounding)
    with jax.enable_x64(False):
        yield
    jax.clear_caches()


@pytest.mark.long
@pytest.mark.parametrize("name", ["sample", "log_evidence", "sample_many", "hamiltonian"])
def test_a_regression_is_right_where_products_are_rounded_by_default(plan, name, monkeypatch):
    with products_to_ten_bits(monkeypatch):
        answers = checks.CHECKS[name]()
    assert all(answer.is_right for answer in answers), answers


def precisions_of(log_likelihood):
    problem = linear.linear()
    program = setup_of(log_likelihood, problem.prior, problem.args).target._likelihood.code.jaxpr
    products = (each for each in jaxprs.equations(program) if each.primitive.name == jaxprs.PRODUCT)
    return {each.params["precision"] for each in products}


def test_products_are_at_full_precision_unless_the_user_chose_another():
    jitted = jax.jit(linear.log_likelihood)
    jitted({"weights": np.zeros(4)}, *linear.simulate())  # JAX keeps this trace
    assert precisions_of(jitted) == {(lax.Precision.HIGHEST,) * 2}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions_of(jitted) == {(lax.Precision.HIGH,) * 2}
    assert precisions_of(
        lambda p, design, *_: jnp.dot(design[0], p["weights"], precision="default")
    ) == {(lax.Precision.DEFAULT,) * 2}


@on_plans("accelerator")
def test_no_program_of_a_run_leaves_its_precision_to_a_gpu(plan):
    def lower(jitted, args, kwargs):
        return jitted.trace(*args, **kwargs).lower(lowering_platforms=("cuda",)).as_text()

    with jax.enable_x64(False):
        texts = programs_of(checks.CHECKS["sample"], lower)
    products = re.findall(r"stablehlo\.dot_general.*", "".join(texts))
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


SETTINGS = {
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
    "guarded": lambda: jax.transfer_guard("disallow"),
    "rbg": lambda: jax.default_prng_impl("rbg"),
}


def mixed_prior():
    others = {"turn": jg.Circle(), "v": jg.Sphere(), "n": jg.Integer(0, 2), "s": jg.Gamma(2, 1)}
    return PRIOR | others


@on_plans("cpu", long=["accelerator"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_a_run_under_a_setting_of_jax(plan, setting, tmp_path):
    with SETTINGS[setting]():
        key = jax.random.PRNGKey(0) if setting == "rbg" else 0
        result = jg.sample(term, mixed_prior(), key=key, args=(1.0,), checkpoint=tmp_path)
        assert str(result) and result.modes and result.mean()
        other = result.reweight(log_likelihood=term, args=(0.5,))
    assert_right(result, log_z(1))
    assert abs(other.log_z - log_z(0.5)) < SIGMAS * other.log_z_err


def assert_the_other_entries_are_right(log_likelihood, key=0, setting=contextlib.nullcontext):
    data = jnp.array([1.0, 2.0])
    first = data[0]

    def pure(datum):
        return jg.log_evidence(log_likelihood, PRIOR, key=key, args=(datum,))

    with setting():
        results = list(jg.sample_many(log_likelihood, PRIOR, key=key, args=(data,)))
        values, slopes = jax.jit(lambda x: lax.map(jax.value_and_grad(pure), x))(data)
        eager = pure(first)
        state, _ = jg.step(jg.init(log_likelihood, PRIOR, key=key, args=(first,)))
    for result, datum in zip(results, (1, 2), strict=True):
        assert_right(result, log_z(datum))
    # Their draws are worth over 2,000 independent ones.
    np.testing.assert_allclose(
        [*values, eager], log_z(np.array([1, 2, 1])), atol=SIGMAS / 2000**0.5
    )
    np.testing.assert_allclose(slopes, -data / 2, atol=SIGMAS / 4000**0.5)
    assert state.iteration == 1


@pytest.mark.long
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_other_entries_under_a_setting_of_jax(plan, setting):
    key = jax.random.key(0, impl="rbg") if setting == "rbg" else 0
    assert_the_other_entries_are_right(term, key, SETTINGS[setting])


def test_a_likelihood_reads_what_a_mutable_array_holds_now():
    held = jax.new_ref(jnp.zeros(()))
    for datum in (0.0, 2.0):
        held[...] = datum
        assert_right(jg.sample(lambda p: term(p, held[...]), PRIOR, key=0), log_z(datum))


@pytest.mark.long
def test_the_other_entries_read_a_mutable_array(plan):
    scale = jax.new_ref(jnp.ones(()))
    assert_the_other_entries_are_right(lambda p, datum: term(p, datum * scale[...]))


@pytest.mark.parametrize("is_double", with_long([False, True], quick=[False]))
def test_a_callback_that_declares_float32(is_double):
    def log_likelihood(params):
        return jax.pure_callback(
            lambda x: np.float32(term({"x": np.asarray(x, float)}, 1.0)),
            jax.ShapeDtypeStruct((), np.float32),
            params["x"],
            vmap_method="expand_dims",
        )

    with jax.enable_x64(is_double):
        assert_right(jg.sample(log_likelihood, PRIOR, key=0), log_z(1))


# Like an operation that calls C++, it has a derivative but no rule for `vmap`.
square = Primitive("square_of_one_point")
square.def_impl(np.square)
square.def_abstract_eval(lambda x: x)
mlir.register_lowering(square, mlir.lower_fun(jnp.square, multiple_results=False))
ad.defjvp(square, lambda tangent, x: 2 * x * tangent)


def unbatched(params, datum):
    return -square.bind(params["x"] - datum) / 2


def test_an_operation_that_vmap_does_not_know(plan):
    assert_right(jg.sample(unbatched, PRIOR, key=0, args=(1.0,)), log_z(1))


@pytest.mark.long
def test_the_other_entries_take_such_an_operation(plan):
    assert_the_other_entries_are_right(unbatched)
