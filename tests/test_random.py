import jax
import numpy as np
import pytest
from scipy import stats

from jaxns_geo._core import random

pytestmark = pytest.mark.core
KEY = random.raw_key(0)
P = 1e-4


def test_keys_agree_with_seeds():
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7), jax.numpy.asarray(7)):
        np.testing.assert_array_equal(random.raw_key(key), random.raw_key(7))
    with pytest.raises(TypeError, match="key must be"):
        random.raw_key(0.5)


def test_host_and_device_fold_alike():
    np.testing.assert_array_equal(random.fold(KEY, 5), jax.jit(random.fold)(KEY, 5))


def test_neighbouring_seeds_folds_and_indices_are_independent():
    seeds = np.array([random.raw_key(seed) for seed in range(64)])
    draw = jax.vmap(lambda s, i: random.uniform(random.fold(s, i), (64,)), (None, 0))
    u = np.asarray(jax.jit(jax.vmap(draw, (0, None)))(seeds, np.arange(64)))
    assert stats.kstest(u.ravel(), "uniform").pvalue > P
    for axis in range(3):
        a, b = np.moveaxis(u, axis, 0).reshape(32, 2, -1).swapaxes(0, 1)
        cells = np.histogram2d(a.ravel(), b.ravel(), 32, [(0, 1), (0, 1)])[0]
        assert stats.chisquare(cells.ravel()).pvalue > P


def test_normal_gamma_and_categorical():
    n = 50_000
    assert stats.kstest(random.normal(KEY, (n,)), "norm").pvalue > P
    for shape in (0.05, 7.0):
        drawn = jax.jit(random.log_gamma)(KEY, np.full(n, shape))
        assert stats.kstest(drawn, stats.loggamma(shape).cdf).pvalue > P
    counts = np.bincount(random.categorical(KEY, (n,), np.array([2.0, 0.0, 6.0])))
    assert counts[1] == 0
    assert stats.binomtest(counts[0], n, 0.25).pvalue > P


def test_the_hosts_normal_quantile_is_right_to_single_precision():
    tail = np.geomspace(2**-24, 0.01, 100)
    u = (np.concatenate([tail, np.linspace(0.01, 0.99, 999), 1 - tail]) * 2**24).round() / 2**24
    found = random.normal_quantile(u.astype(np.float32))
    np.testing.assert_allclose(found, stats.norm.ppf(u), rtol=5e-7, atol=1e-7)
