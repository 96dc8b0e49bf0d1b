import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxns_geo import _spaces
from jaxns_geo._arithmetic import rough_log

SPACES = [
    _spaces.Line(2),
    _spaces.Circle(2),
    _spaces.Sphere(2, 1),
    _spaces.Sphere(2, 2),
    _spaces.Sphere(1, 5),
    _spaces.Rotation(2),
]
PRODUCT = _spaces.Product(tuple(SPACES))


def points(count):
    rng = np.random.default_rng(0)
    return [PRODUCT.project(rng.normal(size=(PRODUCT.size, 50))) for _ in range(count)]


def assert_close(a, b):
    np.testing.assert_allclose(jax.jit(PRODUCT.distance)(a, b), 0, atol=1e-8)


def test_carry_is_an_isometry_that_swapping_undoes():
    x, y, a, b = points(4)
    carry = jax.jit(PRODUCT.carry)
    fraction = np.random.default_rng(1).uniform(0, 2, (PRODUCT.num_blocks, 50))
    moved = carry(x, a, b, fraction)
    assert_close(carry(moved, b, a, fraction), x)
    np.testing.assert_allclose(
        PRODUCT.distance(moved, carry(y, a, b, fraction)), PRODUCT.distance(x, y), atol=1e-8
    )
    assert_close(carry(b, a, b, 1 + 0 * fraction), a)
    assert_close(carry(x, a, b, 0 * fraction), x)


def test_embedding_inverts():
    (x,) = points(1)
    assert_close(jax.jit(lambda x: PRODUCT.unembed(PRODUCT.embed(x)))(x), x)


@pytest.mark.parametrize("factor", SPACES, ids=str)
def test_chart_inverts_and_knows_its_jacobian(factor, monkeypatch):
    for module in (_spaces.curved, _spaces.vectors):  # so that rounding can hide no small fault
        monkeypatch.setattr(module, "rough_log", jnp.log)
    space, rng = _spaces.Product((factor,)), np.random.default_rng(2)
    centre = space.project(rng.normal(size=(space.size, 1)))
    flat = 0.6 * rng.normal(size=(space.dim, 1))

    @jax.jit
    def round_trip(flat):
        tangents = jax.jacfwd(lambda v: space.unchart(centre, v[:, None])[:, 0])(flat[:, 0])
        return *space.chart(centre, space.unchart(centre, flat)), tangents

    back, log_jacobian, tangents = round_trip(flat)
    np.testing.assert_allclose(back, flat, atol=1e-9)
    log_area = np.linalg.slogdet(tangents.T @ tangents)[1] / 2
    np.testing.assert_allclose(log_jacobian[0], -log_area, atol=1e-8)


def test_the_logarithm_in_a_jacobian_has_single_precision():
    x, eps = np.geomspace(1e-30, 1e30, 1001), np.finfo(np.float32).eps
    np.testing.assert_allclose(rough_log(jnp.asarray(x)), np.log(x), rtol=2 * eps, atol=eps)
