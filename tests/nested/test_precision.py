"""With JAX's own default of float32, runs are right, or say that 32 bits won't do."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import jaxns_geo as jg
from tests.support import SIGMAS, assert_right, log_gaussian, warned, with_long

NORMAL = {"x": jg.Normal(0, 1)}
COUNTS = np.array([2.6e9, 3.1e9, 4.4e9, 5.0e9, 6.2e9, 7.8e9]).astype(np.int64)
COLUMN = np.arange(10_000, 80_000, 10_000)


@pytest.fixture(autouse=True)
def jax_as_it_comes():
    with jax.enable_x64(False):
        yield


def line_log_z(data, basis, noise):
    """Of `data = x * basis + noise`, for a standard normal x."""
    covariance = np.outer(basis, basis) + noise**2 * np.eye(len(data))
    return stats.multivariate_normal(cov=covariance).logpdf(data)


def binomial():
    numpyro = pytest.importorskip("numpyro")

    def model(trials, successes):
        chance = numpyro.sample("p", numpyro.distributions.Beta(1, 1))
        numpyro.sample("k", numpyro.distributions.Binomial(trials, chance), obs=successes)

    counts = np.array([3_000_000]), np.array([1_110_000])
    return jg.Model(*jg.from_numpyro(model, *counts)), -math.log(3_000_001)


def large_counts():
    model = jg.Model(lambda p: log_gaussian(jnp.asarray(COUNTS) / 1e10, p["x"], 0.2), NORMAL)
    return model, line_log_z(COUNTS / 1e10, np.ones(6), 0.2)


def squared_column():
    data = 0.5 * COLUMN**2 / 1e9

    def log_likelihood(params, column):
        return log_gaussian(data, params["x"] * (column**2 / 1e9), 0.1)

    return jg.Model(log_likelihood, NORMAL, (COLUMN,)), line_log_z(data, COLUMN**2 / 1e9, 0.1)


def dates(epoch=2459791.4, width=0.001, wrap=lambda fn: fn):
    times = epoch + width * np.sin(np.arange(5))

    def log_likelihood(params):
        return -(((times - params["t"]) / width) ** 2).sum() / 2 - 5 * math.log(
            width * math.tau**0.5
        )

    prior = {"t": jg.Normal(epoch, 100 * width)}
    truth = line_log_z(times - epoch, np.full(5, 100 * width), width)
    return jg.Model(wrap(log_likelihood), prior), truth


def logistic():
    x = np.append(np.linspace(-1.5, 1.5, 40), 6.0)
    y = (np.random.default_rng(0).random(41) < special.expit(3 * x)).astype(float)

    def log_likelihood(params):
        chance = jax.nn.sigmoid(params["x"] * x)
        return jnp.sum(y * jnp.log(chance) + (1 - y) * jnp.log(1 - chance))

    slopes = np.linspace(0, 6, 6001)
    heights = special.log_expit(np.outer(slopes, x) * (2 * y - 1)).sum(axis=1)
    truth = math.log(np.trapezoid(np.exp(heights), slopes) / 6)
    return jg.Model(log_likelihood, {"x": jg.Uniform(0, 6)}), truth


MODELS = {
    "binomial": binomial,
    "large counts": large_counts,
    "squared column": squared_column,
    "dates": dates,
    "milliseconds": lambda: dates(1.7e12, 20.0),
    "external": lambda: dates(59000.3, wrap=jg.external),
    "logistic": logistic,
}
NARROW = "binomial", "large counts", "squared column", "logistic"  # that float32 gets wrong


@pytest.mark.parametrize("name", with_long(MODELS, quick=["binomial", "squared column", "dates"]))
def test_defaults_are_right_call_after_call(name):
    model, truth = MODELS[name]()
    for key in range(2):
        assert_right(jg.sample(**model._asdict(), key=key), truth)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("name", with_long(NARROW, quick=["binomial", "large counts"]))
def test_in_float32_they_are_not_converged(name):
    model = MODELS[name]()[0]._asdict()
    for key in range(2):
        result = warned(
            "32 bits|NaN right beside", lambda k=key: jg.sample(**model, key=k, dtype=jnp.float32)
        )
        assert not result.converged and result.log_likelihood.dtype == float


@pytest.mark.long
@pytest.mark.parametrize("name", NARROW)
def test_log_evidence_is_right_alone_and_refuses_under_a_float32_jit(name):
    (log_likelihood, prior, args, *_), truth = MODELS[name]()

    def run(*args):
        return jg.log_evidence(
            log_likelihood, prior, key=0, args=args, search=0, return_status=True
        )

    assert abs(float(run(*args)[0]) - truth) < SIGMAS * 0.01
    log_z, status = jax.jit(run)(*args)
    assert np.isnan(log_z) and status != jg.Status.CONVERGED


@pytest.mark.long
@pytest.mark.parametrize("name", ["binomial", "large counts", "squared column"])
def test_a_users_own_loop_in_float32_ends_with_the_cause(name):
    log_likelihood, prior, args, *_ = MODELS[name]()[0]
    state = jg.init(log_likelihood, prior, key=0, args=args, num_live=256)
    while not state.done:
        state, _ = jg.step(state)
    assert state.status == jg.Status.ROUNDING


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_log_evidence_loses_no_digits_and_can_be_used_in_float32():
    def run(offset):
        return jg.log_evidence(
            lambda p: offset + log_gaussian(p["x"], 0.0, 1.0), NORMAL, key=0, search=0
        )

    truth = line_log_z([0.0], [1.0], 1.0)
    assert abs(run(0.0) - truth) < SIGMAS * 0.01
    assert abs(float(run(-1e9)) + 1e9 - truth) < SIGMAS * 0.01


def test_a_batch_is_in_float64_too():
    times = 2459791.4 + np.array([[0.0], [0.001]])
    prior = {"t": jg.Normal(2459791.4, 0.01)}
    results = jg.sample_many(
        lambda p, t: log_gaussian(t, p["t"], 0.001), prior, key=0, args=(times,)
    )
    for result, gap in zip(results, times - 2459791.4, strict=True):
        assert_right(result, line_log_z(gap, [0.01], 0.001))


@pytest.mark.parametrize(
    "column", [COLUMN.astype(np.int32), COLUMN.astype(np.uint16), COLUMN * 10**5]
)
def test_integers_that_overflow_in_a_float64_run_are_seen(column):
    narrow = jg.Model(
        lambda p, k: log_gaussian(0.5, p["x"] * k**2 / column.max() / column.max(), 0.1),
        NORMAL,
        (column,),
    )._asdict()
    assert not warned("overflow", lambda: jg.sample(**narrow, key=0)).converged


def test_a_model_that_fixes_its_types_runs_in_them_and_is_checked():
    def with_epoch(epoch):
        start = jnp.asarray(epoch, jnp.float32)

        def log_likelihood(params):
            total = lax.scan(lambda total, _: (total + params["x"], None), start, length=1)[0]
            return log_gaussian(total - start, 0.0, 0.1)

        return jg.sample(log_likelihood, NORMAL, key=0)

    assert_right(result := with_epoch(0.0), line_log_z([0.0], [1.0], 0.1))
    assert result.samples["x"].dtype == np.float32
    assert not warned("32 bits", lambda: with_epoch(2459791.0)).converged


@pytest.mark.core
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("order", [(0, 1, 0), (1, 0, 1)])
def test_the_users_float32_calls_work_before_and_after(wrap, order):
    rows, data = np.array([1, 0]), np.array([0.1, 0.3])
    log_likelihood = wrap(lambda p: log_gaussian((p["x"] - data)[rows], 0.0, 1.0))
    for is_ours in order:
        if is_ours:
            result = jg.sample(log_likelihood, NORMAL, key=0)
            assert_right(result, line_log_z(data, [1, 1], 1.0))
            assert result.diagnostics["rounding_shift"] == 0
        else:
            value = jax.jit(lambda x: log_likelihood({"x": x}))(0.0)
            assert value.dtype == np.float32
            assert float(value) == pytest.approx(stats.norm.logpdf(data).sum())


def test_a_float32_checkpoint_resumes_in_float32(tmp_path):
    def run(**options):
        return jg.sample(
            lambda p: log_gaussian(p["x"], 0.0, 0.01), NORMAL, key=0, checkpoint=tmp_path, **options
        )

    warned("max_calls", lambda: run(dtype=jnp.float32, max_calls=3000))
    with pytest.raises(ValueError, match="another precision"):
        run(dtype=jnp.float64)
    assert_right(result := run(), line_log_z([0.0], [1.0], 0.01))
    assert result.samples["x"].dtype == np.float32


def test_a_wrong_dtype_is_refused():
    def run(dtype):
        return jg.log_evidence(lambda p: -(p["x"] ** 2), NORMAL, key=0, dtype=dtype, search=0)

    for dtype in (jnp.float16, int, "double precision"):
        with pytest.raises(ValueError, match="dtype must be"):
            run(dtype)
    with pytest.raises(ValueError, match="caller's float32"):
        jax.eval_shape(lambda: run(jnp.float64))


def ordinary_model(seed):
    """A mean of dates, a rate of counts, or a slope against integers, each of any size."""
    generator = np.random.default_rng(seed)
    size = 10 ** generator.uniform(3, 12)
    if seed % 3 == 0:
        return dates(size, size * 10 ** generator.uniform(-10, -5))
    if seed % 3 == 1:
        counts = generator.poisson(min(size, 1e10), 4)
        top = 2.0 * counts.max()
        truth = special.gammaln(counts.sum() + 1) - (counts.sum() + 1) * math.log(4)
        truth -= special.gammaln(counts + 1).sum() + math.log(top)
        prior = {"rate": jg.Uniform(0, top)}
        return jg.Model(
            lambda p, k: jax.scipy.stats.poisson.logpmf(k, p["rate"]).sum(), prior, (counts,)
        ), truth
    column = generator.integers(1, min(size, 3e9), 5)
    scale = float(column.max()) ** 2
    data = 0.7 * column**2 / scale + 0.01 * generator.normal(size=5)
    model = jg.Model(
        lambda p, k, y: log_gaussian(y, p["x"] * (k * k / scale), 0.01), NORMAL, (column, data)
    )
    return model, line_log_z(data, column**2 / scale, 0.01)


@pytest.mark.filterwarnings("ignore::jaxns_geo.SamplingWarning")
@pytest.mark.parametrize("seed", with_long(range(36), quick=[1, 2]))
def test_ordinary_models_are_right_and_in_float32_never_wrong_in_silence(seed):
    model, truth = ordinary_model(seed)
    slack = 1e-4  # of the truth, which is a difference of numbers up to 1e12
    assert_right(jg.sample(**model._asdict(), key=seed), truth, 10 * slack)
    try:
        narrow = jg.sample(**model._asdict(), key=seed, dtype=jnp.float32)
    except ValueError as error:
        assert "float32 can't resolve" in str(error) or "-inf or NaN at all" in str(error)
    else:
        assert not narrow.converged or abs(narrow.log_z - truth) < SIGMAS * narrow.log_z_err + slack
