import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxns_geo as jg
from jaxns_geo import spaces
from jaxns_geo._core.arrays import rough_log
from jaxns_geo.spaces._symmetric import SymmetricRotation

SPACES = [
    spaces.Line(2),
    spaces.Circle(2),
    spaces.Sphere(2, 1),
    spaces.Sphere(2, 2),
    spaces.Sphere(1, 5),
    spaces.Rotation(2),
    spaces.Axis(2, 2),
    *jg.Rotation(Rotation.create_group("D3"), shape=2).spaces,
]
PRODUCT = spaces.Product(tuple(SPACES))


def points(count):
    rng = np.random.default_rng(0)
    return [PRODUCT.project(jnp.asarray(rng.normal(size=(PRODUCT.size, 50)))) for _ in range(count)]


def assert_close(a, b):
    np.testing.assert_allclose(jax.jit(PRODUCT.distance)(a, b), 0, atol=1e-8)


def test_displacing_is_an_isometry_that_swapping_undoes():
    x, y, a, b = points(4)
    displace = jax.jit(PRODUCT.displace)
    fraction = np.random.default_rng(1).uniform(0, 2, (PRODUCT.num_blocks, 50))
    moved = displace(x, a, b, fraction)
    assert_close(displace(moved, b, a, fraction), x)
    np.testing.assert_allclose(
        PRODUCT.distance(moved, displace(y, a, b, fraction)), PRODUCT.distance(x, y), atol=1e-8
    )
    assert_close(displace(b, a, b, 1 + 0 * fraction), a)
    assert_close(displace(x, a, b, 0 * fraction), x)


def test_embedding_inverts():
    (x,) = points(1)
    assert_close(jax.jit(lambda x: PRODUCT.unembed(PRODUCT.embed(x)))(x), x)


@pytest.mark.parametrize("factor", SPACES, ids=str)
def test_chart_inverts_and_knows_its_jacobian(factor, monkeypatch):
    for module in (
        spaces._curved,
        spaces._symmetric,
        spaces._vectors,
    ):  # rounding could hide a fault
        monkeypatch.setattr(module, "rough_log", jnp.log)
    space, rng = spaces.Product((factor,)), np.random.default_rng(2)
    centre = space.project(rng.normal(size=(space.size, 1)))
    flat = 0.6 * rng.normal(size=(space.dim, 1))

    @jax.jit
    def round_trip(flat):
        tangents = jax.jacfwd(lambda v: space.unchart(centre, v[:, None])[:, 0])(flat[:, 0])
        return *space.chart(centre, space.unchart(centre, flat)), tangents

    back, log_jacobian, tangents = round_trip(flat)
    np.testing.assert_allclose(back, flat, atol=1e-9)
    log_area = np.linalg.slogdet(tangents.T @ tangents)[1] / 2
    # Where copies are one point, densities refer to the area of them all.
    covers = {spaces.Axis: 2, SymmetricRotation: 12}.get(type(factor), 1) ** factor.count
    np.testing.assert_allclose(log_jacobian[0], -log_area - np.log(covers), atol=1e-8)


def test_numpy_and_jax_agree_with_leading_axes():
    x, centre = (np.stack([each, each[:, ::-1]]) for each in points(2))
    flat = PRODUCT.chart(centre, x)[0]
    average = (PRODUCT.embed(x) + 3 * PRODUCT.embed(centre)) / 4
    calls = {"chart": (centre, x), "unchart": (centre, flat), "distance": (centre, x)}
    for name, inputs in calls.items():
        host = jax.tree.leaves(getattr(PRODUCT, name)(*inputs))
        traced = jax.tree.leaves(jax.jit(jax.vmap(getattr(PRODUCT, name)))(*inputs))
        assert all(type(each) is np.ndarray for each in host)
        for a, b in zip(host, traced, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-5)
    assert_close(PRODUCT.unembed(average), jax.jit(PRODUCT.unembed)(average))


def test_the_logarithm_in_a_jacobian_has_single_precision():
    x, eps = np.geomspace(1e-30, 1e30, 1001), np.finfo(np.float32).eps
    np.testing.assert_allclose(rough_log(jnp.asarray(x)), np.log(x), rtol=2 * eps, atol=eps)
