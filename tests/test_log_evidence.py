"""`log_evidence`, `init` and `step` under JAX's transformations, against closed forms.

Compilation is the cost, so each program checks many derivatives at once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

import jaxns_geo as jg

KEYS = jnp.arange(24)
PLAIN = {"kernel": "differential", "refine": False, "search": 0}  # the quickest to compile
POLE = np.array([0.0, 0.0, 4.0])


def assert_unbiased(estimates, truth, precision):
    """The mean over keys is within 4.5 standard errors of the truth, and one run is precise."""
    for (path, found), true in zip(
        jax.tree.flatten_with_path(estimates)[0], jax.tree.leaves(truth), strict=True
    ):
        scatter = np.std(found, axis=0, ddof=1)
        error = np.abs(np.mean(found, axis=0) - true)
        assert np.all(error <= 4.5 * scatter / np.sqrt(len(found)) + 1e-9), (path, error, scatter)
        assert np.all(scatter < precision), (path, scatter)


def test_gradients_reach_data_closures_and_every_kind_of_prior_argument():
    def estimate(t, key):
        def log_likelihood(p, datum):
            return (
                norm.logpdf(datum, p["normal"], t["noise"])
                + p["direction"] @ POLE
                + norm.logpdf(p["uniform"], 0.8, 0.3)
                - p["cut"]
            )

        prior = {
            "normal": jg.Normal(t["loc"], t["scale"]),
            "direction": jg.VonMisesFisher(t["axis"], t["kappa"]),
            "uniform": jg.Uniform(t["low"], t["high"]),
            "cut": jg.TruncatedNormal(0, 1, t["edge"], np.inf),
        }
        options = {"args": (t["datum"],), "num_live": 512, "kernel": "differential", "search": 0}
        return jg.log_evidence(log_likelihood, prior, key=key, **options)

    def exact(t):
        length = jnp.linalg.norm(t["kappa"] * t["axis"] / jnp.linalg.norm(t["axis"]) + POLE)
        inside = ndtr((t["high"] - 0.8) / 0.3) - ndtr((t["low"] - 0.8) / 0.3)
        return (
            norm.logpdf(t["datum"], t["loc"], jnp.hypot(t["scale"], t["noise"]))
            + jnp.log(jnp.sinh(length) / length * t["kappa"] / jnp.sinh(t["kappa"]))
            + jnp.log(inside / (t["high"] - t["low"]))
            + jnp.log(ndtr(-t["edge"] - 1) / ndtr(-t["edge"]))
            + 0.5
        )

    at = {"datum": 1.5, "noise": 0.7, "loc": 0.2, "scale": 1.1, "kappa": 3.0, "edge": 0.3}
    at |= {"low": -2.0, "high": 1.0, "axis": jnp.array([0.6, 0.0, 0.8])}
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(at, KEYS)
    truth = jax.jit(jax.value_and_grad(exact))(at)
    assert_unbiased(values, truth[0], 0.025)  # unrefined, the scatter is 0.09
    assert_unbiased(slopes, truth[1], 0.1)


def test_second_derivatives_follow_a_moving_bound():
    def estimate(high, key):
        prior = {"pair": jg.Ordered(jg.LogUniform(1, high), 2)}
        return jg.log_evidence(
            lambda p: 3 * jnp.log(p["pair"]).sum(), prior, key=key, num_live=512, **PLAIN
        )

    def exact(high):
        return 2 * jnp.log((high**3 - 1) / (3 * jnp.log(high)))

    def both(fn):
        return lambda high, *key: jax.jvp(lambda h: jax.grad(fn)(h, *key), (high,), (1.0,))

    found = jax.jit(jax.vmap(both(estimate), (None, 0)))(2.0, KEYS)
    assert_unbiased(found, jax.jit(both(exact))(2.0), 0.4)


def troubled(p, width, offset, power):
    x = p["x"]
    return jnp.sum(-((x / width) ** 2) / 2 - power * jnp.log(jnp.abs(x))) + offset


def test_failures_are_nan_with_a_reason_and_spoil_no_other_run():
    def estimate(width, offset, power, high):
        prior, args = {"x": jg.Uniform(0, high)}, (width, offset, power)
        return jg.log_evidence(troubled, prior, key=0, args=args, return_status=True, **PLAIN)

    cases = [
        (1, (0.1, 0, 0, 1)),
        (1, (1e-12, 0, 0, 1)),  # many more iterations than the reservoir has room for
        (2, (0.1, np.nan, 0, 1)),
        (3, (0.1, np.inf, 0, 1)),
        (4, (0.1, 0, 2, 1)),
        (7, (0.1, 0, 0, -1)),
        (10, (0.1, 1e7, 0, 1)),
    ]
    statuses, inputs = zip(*cases, strict=True)
    columns = np.array(inputs, np.float32).T
    with jax.enable_x64(False):
        (log_z, status), slope = jax.vmap(jax.value_and_grad(estimate, has_aux=True))(*columns)
    assert status.tolist() == list(statuses)
    assert np.isnan(np.array([log_z, slope])[:, 2:]).all()
    widths, log_z, slope = columns[0, :2], np.array(log_z[:2]), np.array(slope[:2])
    errors = np.sqrt(-np.log(widths) / (1024 * np.log(2)))
    assert np.all(np.abs(log_z - np.log(widths * np.sqrt(np.pi / 2))) < 4 * errors)
    np.testing.assert_allclose(slope * widths, 1, atol=0.15)


def test_short_chains_are_a_failure():
    prior, args = {"x": jg.Uniform(0, 1, shape=12)}, (0.05, 0.0, 0.0)
    log_z, status = jg.log_evidence(
        troubled, prior, key=0, args=args, num_steps=2, return_status=True, **PLAIN
    )
    assert np.isnan(log_z) and status == 8


def test_it_lowers_for_cuda_with_no_host_callback():
    def estimate(width):
        prior = {"x": jg.Normal(0, width), "direction": jg.Sphere()}
        return jg.log_evidence(troubled, prior, key=0, args=(width, 0.0, 0.0))

    lowered = jax.jit(jax.value_and_grad(estimate)).trace(1.0).lower(lowering_platforms=("cuda",))
    text = lowered.as_text()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "stablehlo.send", "outfeed", "lapack"))


def gaussian(p, centre):
    return norm.logpdf(p["x"], centre, 0.1)


def test_init_and_step_run_in_a_users_scan_under_vmap():
    def run(centre, key):
        prior = {"x": jg.Normal(0, 1)}
        state = jg.init(gaussian, prior, key=key, args=(centre,), kernel="differential")
        state, deaths = jax.lax.scan(lambda s, _: jg.step(s), state, length=30)
        weights = jax.nn.softmax(deaths.log_weights.ravel())
        return state.log_z, state.status, state.iteration, weights @ deaths.samples["x"].ravel()

    centres = np.array([0.0, 1.0, 3.0])
    log_z, status, iterations, mean = jax.jit(jax.vmap(run))(centres, KEYS[:3])
    assert np.all(status == 1) and iterations[0] < iterations[2] < 30
    errors = np.sqrt((1.8 + centres**2 / 2) / (1024 * np.log(2)))
    assert np.all(np.abs(log_z - norm.logpdf(centres, 0, np.sqrt(1.01))) < 4 * errors)
    np.testing.assert_allclose(mean, centres / 1.01, atol=0.012)
