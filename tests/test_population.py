"""`population`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, special, stats

import jaxns_geo as jg
from bench.problems.population import (
    HYPERPRIOR,
    MEAN,
    NOISE,
    SPREAD,
    exact,
    log_likelihood,
    normal,
    posterior,
    simulate,
)
from bench.problems.real import example
from tests.support import SIGMAS, warned
from tests.surveys import SEEN, fit, fitted

RELATIVE_VARIANCE = 1 / 256  # about the most that one sound object adds


def assert_close(found, truth, count):
    """Within its own error, which is small."""
    value, extras = found
    assert abs(value - truth) < SIGMAS * np.sqrt(extras["variance"])
    assert extras["variance"] < count * RELATIVE_VARIANCE


def assert_posterior(result, *given):
    log_z, moments = posterior(*given)
    assert result.converged and abs(result.log_z - log_z) < SIGMAS * result.log_z_err
    for name, (centre, width) in moments.items():
        # A noise of σ in ln L, over one width of the posterior, shifts it by about σ widths.
        noise = np.hypot(result.log_z_err * width, result.mean_err()[name])
        assert abs(result.mean()[name] - centre) < min(SIGMAS * noise, width / 2)


@pytest.mark.parametrize("keep", ["all", 256])
def test_values_and_gradients_match_the_closed_form_on_a_loaded_batch(keep, tmp_path):
    fitted(keep).save(tmp_path / "batch.npz")
    population = jg.population(jg.load(tmp_path / "batch.npz"))
    at = {"mean": np.array([2.0, 1.5, 2.5]), "spread": np.array([1.0, 1.5, 3.0])}
    both = jax.value_and_grad(lambda params: population(normal(params)), has_aux=True)
    (values, extras), slopes = jax.jit(jax.vmap(both))(at)
    for i, truth in enumerate(exact(SEEN, **at)):
        assert_close((values[i], {"variance": extras["variance"][i]}), truth, len(SEEN))
    # A slope is a sum of posterior means, each of 256 draws of a score that scatters by about 1.
    variance, offsets = at["spread"] ** 2 + NOISE**2, SEEN[:, None] - at["mean"]
    wanted = {"mean": offsets, "spread": at["spread"] * (offsets**2 / variance - 1)}
    for name, terms in wanted.items():
        np.testing.assert_allclose(slopes[name], terms.sum(0) / variance, atol=(48 / 256) ** 0.5)
    eager = jg.population(fitted(keep))({"x": jg.Normal(2, 1)})
    assert float(eager[0]) == pytest.approx(float(values[0]), rel=1e-12)


def test_thinning_keeps_the_tails_that_a_narrow_population_needs():
    """Its weight is 3.2 widths out in each posterior, beyond 256 draws of equal weight."""
    seen = np.full(16, 1.6)
    value, extras = jg.population(fit(seen, keep=256))({"x": jg.Normal(0, 0.15)})
    assert abs(value - exact(seen, 0.0, 0.15)) < SIGMAS * np.sqrt(extras["variance"]) < SIGMAS


@pytest.mark.long
def test_the_variance_covers_the_scatter():
    """Where thinning is most of it, it is unbiased. The runs' own part is an upper bound."""
    batch = fit(np.full(192, 3.0), keep=32)
    truth = stats.norm.logpdf(3, MEAN, np.hypot(SPREAD, NOISE))
    with jax.disable_jit():
        found = [
            jg.population(batch[i : i + 1])({"x": jg.Normal(MEAN, SPREAD)}) for i in range(192)
        ]
    scatter = np.mean([(value - truth) ** 2 for value, _ in found])
    stated = np.mean([extras["variance"] for _, extras in found])
    # Most of either is from the stratum in one tail, whose squares scatter by thrice their mean.
    assert abs(np.log(scatter / stated)) < SIGMAS * np.sqrt(3 / 192)


def test_the_gradient_has_the_term_of_a_moving_bound():
    population = jg.population(fitted("all"))

    def truth(low, high):
        inside = stats.norm.cdf(high, SEEN, NOISE) - stats.norm.cdf(low, SEEN, NOISE)
        return np.log(inside / (high - low)).sum()

    found = jax.jit(jax.grad(lambda ends: population({"x": jg.Uniform(*ends)})[0]))((0.0, 3.5))
    wanted = (
        (truth(1e-5, 3.5) - truth(0, 3.5)) / 1e-5,
        (truth(0, 3.5 + 1e-5) - truth(0, 3.5)) / 1e-5,
    )
    # The terms are 9 and 13. Each is a kernel estimate, from about 600 effective draws.
    np.testing.assert_allclose(found, wanted, atol=SIGMAS * 13 / 600**0.5)


def test_optax_finds_the_best_population():
    population, optimiser = jg.population(fitted(256)), optax.adam(0.03)

    def step(state, _):
        params, moments = state
        slope = jax.grad(lambda params: -population(normal(params))[0])(params)
        changes, moments = optimiser.update(slope, moments)
        return (optax.apply_updates(params, changes), moments), None

    start = {"mean": jnp.array(1.0), "spread": jnp.array(2.0)}
    best = jax.lax.scan(step, (start, optimiser.init(start)), length=300)[0][0]
    wanted = SEEN.mean(), np.sqrt(SEEN.var() - NOISE**2)
    tolerance = SIGMAS * NOISE / np.sqrt(256 * len(SEEN))
    np.testing.assert_allclose([best["mean"], best["spread"]], wanted, atol=tolerance)


def detections(count, threshold, seed=1):
    """Of objects that are simulated from a wide Gaussian, and seen above a threshold."""
    generator = np.random.default_rng(seed)
    x = generator.normal(MEAN, 2, count)
    x = x[generator.normal(x, NOISE) > threshold]
    return {"x": x}, stats.norm.logpdf(x, MEAN, 2), count


def log_detected(mean, spread, threshold=1.0):
    return stats.norm.logsf(threshold, mean, np.hypot(spread, NOISE))


def test_selection_and_its_variance_match_the_closed_form():
    batch, seen = fitted(256)[SEEN > 1], SEEN[SEEN > 1]
    truth = exact(seen, 1.5, 1.2) - len(seen) * log_detected(1.5, 1.2)
    pulls = []
    for seed in range(24):
        params, log_density, total = detections(8000, 1.0, seed)
        # The first detections of a fixed number share their compiled code.
        share = 5000 / len(log_density)
        selection = {"x": params["x"][:5000]}, log_density[:5000], total * share
        value, extras = jg.population(batch, selection=selection)({"x": jg.Normal(1.5, 1.2)})
        pulls.append((value - truth) / np.sqrt(extras["variance"]))
    assert stats.chi2.ppf(1e-4, 24) < np.sum(np.square(pulls)) < stats.chi2.isf(1e-4, 24)


def test_it_goes_straight_into_sample_and_its_error_is_counted():
    population = jg.population(fitted(256))
    result = jg.sample(lambda params: population(normal(params)), HYPERPRIOR, key=0, search=0)
    assert_posterior(result, SEEN)
    typical = np.sqrt(result.mean()["variance"])
    assert result.diagnostics["error"]["population"] == pytest.approx(typical, rel=0.2)


def one_parameter(population, prior_of, low, high):
    """The variance is dropped, and the likelihood compiled apart, which mustn't hide it."""
    of_one = jax.jit(lambda params: population(prior_of(params["a"]))[0])
    return jg.sample(of_one, {"a": jg.Uniform(low, high)}, key=0, search=0)


def test_a_run_is_not_converged_where_too_few_draws_carry_the_weight():
    population = jg.population(fitted(256))
    narrow = lambda a: {"x": jg.Normal(a, 0.1)}  # noqa: E731
    assert not warned("Raise `keep`", lambda: one_parameter(population, narrow, 0, 4)).converged


@pytest.mark.long
def test_nor_with_too_few_simulated_objects():
    population = jg.population(fitted(256)[SEEN > 1], selection=detections(100, 1.0))
    usual = lambda a: {"x": jg.Normal(a, 1)}  # noqa: E731
    assert not warned("Simulate more", lambda: one_parameter(population, usual, 0, 4)).converged


def test_what_lies_beyond_the_objects_prior_counts_as_variance():
    seen = np.linspace(8.5, 10.5, 16)  # their prior ends at 10
    population = jg.population(fit(seen, keep=256))
    value, extras = population({"x": jg.Normal(9.5, 1)})
    missing = exact(seen, 9.5, 1.0) - value
    assert missing > 5 and 0.5 < np.sqrt(extras["variance"]) / missing < 2
    inside = stats.norm.cdf(10, seen, NOISE) - stats.norm.cdf(7, seen, NOISE)
    assert_close(population({"x": jg.Uniform(7, 10)}), np.log(inside / 3).sum(), len(seen))


@pytest.mark.long
def test_so_does_what_lies_far_out_in_the_tail_of_their_prior():
    """The weights that are drawn look even, since the heavy ones lie five widths out."""
    seen = np.array([-7.0, 0.5, 1.0])

    def vague(params, seen):
        return jax.scipy.stats.norm.logpdf(seen, params["x"], 2.0)

    batch = jg.sample_many(vague, {"x": jg.Normal(0, 1)}, key=1, args=(seen,), search=0)
    value, extras = jg.population(batch)({"x": jg.Normal(0, 4)})
    missing = stats.norm.logpdf(seen, 0, np.hypot(4, 2)).sum() - value
    assert 1 < missing < 2 * np.sqrt(extras["variance"])
    assert_close(jg.population(batch)({"x": jg.Normal(0, 1)}), batch.log_z.sum(), 1)


@pytest.mark.long
def test_a_run_says_that_the_population_is_wider_than_the_objects_prior():
    population = jg.population(fit(np.linspace(8.5, 10.5, 16), keep=256))
    usual = lambda a: {"x": jg.Normal(a, 1)}  # noqa: E731
    assert not warned("wider prior", lambda: one_parameter(population, usual, 5, 12)).converged


@pytest.mark.long
def test_a_density_of_ones_own_must_be_normalised():
    population = jg.population(fitted(256))

    def own(spread, has_factor=False):
        def log_prob(x):
            return jax.scipy.stats.norm.logpdf((x - MEAN) / spread) - has_factor * jnp.log(spread)

        return {"x": jg.Custom(log_prob, lambda key: MEAN + spread * jax.random.normal(key))}

    assert_close(population(own(1.2, True)), exact(SEEN, MEAN, 1.2), len(SEEN))
    with pytest.raises(ValueError, match="isn't normalised"):
        population(own(1.2))
    assert not warned("isn't normalised", lambda: one_parameter(population, own, 1, 2)).converged
    assert one_parameter(population, lambda a: own(a, True), 1, 2).converged


@pytest.mark.long
def test_a_population_in_a_loop_is_said_to_be_unjudged():
    population = jg.population(fitted(256))

    def looped(params):
        return jax.lax.map(lambda a: population({"x": jg.Normal(a, 1)})[0], params["a"]).sum()

    prior = {"a": jg.Uniform(0, 4, shape=1)}
    warned("can't be judged", lambda: jg.sample(looped, prior, key=0, search=0))


def test_objects_without_a_finished_fit_are_refused_and_doubtful_ones_named():
    with pytest.warns(jg.SamplingWarning):
        broken, cut = fit(np.array([1, np.nan]), keep=256), fit(SEEN[:2], keep=256, max_calls=2000)
    for batch, named in ((broken, r"\(1\)"), (cut, r"\(0, 1\)")):
        with pytest.raises(ValueError, match=rf"no finished fit {named}.*batch\[batch.converged\]"):
            jg.population(batch)
    doubted = fitted(256)[:3]
    doubted.converged[2] = False
    with pytest.warns(jg.SamplingWarning, match=r"1 of 3 objects are not converged.*\(2\)"):
        jg.population(doubted)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ({"y": jg.Normal(0, 1)}, "no parameter 'y'"),
        ({"x": 1.0}, "can't fix 'x'"),
        ({"x": jg.Normal(0, 1, shape=256)}, "has the shape"),
        ({"x": jg.Integer(0, 4)}, "of the kind 'integer'"),
        ({"x": jg.VonMises(0, 1)}, "one turn"),
        ({"x": stats.gamma(2)}, "SciPy's"),
        (jg.Normal(0, 1), "must be a dict"),
    ],
)
def test_a_prior_that_does_not_suit_the_objects_is_refused(prior, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jg.population(fitted(256))(prior)


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        (({"x": SEEN}, SEEN), "must be .params"),
        (({"x": SEEN}, SEEN[1:], 100), "one log_density"),
        (({"x": SEEN}, SEEN - np.inf, 100), "isn't finite"),
        (({"x": SEEN}, SEEN, 10), "at least 48"),
        (({"x": SEEN, "y": SEEN}, SEEN, 100), "needs a prior for them"),
        (({"x": SEEN[:, None]}, SEEN, 100), "shaped like"),
    ],
)
def test_a_malformed_selection_is_refused(selection, cause):
    with pytest.raises(ValueError, match=cause):
        jg.population(fitted(256), selection=selection)({"x": jg.Normal(0, 1)})


def test_it_takes_only_a_batch():
    with pytest.raises(TypeError, match="takes a batch"):
        jg.population(list(fitted(256)[:2]))
    with pytest.raises(ValueError, match="empty"):
        jg.population(fitted(256)[:0])


def log_fisher(kappa):
    """ln ∫ exp(κ cos θ) dA."""
    return np.log(2 * np.pi / kappa) + kappa + np.log1p(-np.exp(-2 * kappa))


@pytest.mark.long
@pytest.mark.parametrize("keep", ["all", 512])
def test_spaces_jacobians_and_own_priors_whether_or_not_the_population_names_them(keep):
    """The five parameters are independent, so each has its own closed form."""
    count, generator = 24, np.random.default_rng(0)
    data = {
        "angle": generator.vonmises(0, 4, count),  # on both sides of the seam
        "pole": stats.vonmises_fisher([0, 0, 1], 8).rvs(count, generator),
        "size": generator.normal(0, 0.6, count),
        "rank": generator.integers(0, 3, count),
    }

    def prior(own):
        return {
            "angle": jg.Circle(-np.pi, np.pi),
            "pole": jg.VonMisesFisher(own["pole"], 2.0),
            "size": jg.LogUniform(np.exp(own["size"] - 4), np.exp(own["size"] + 5)),
            "rank": jg.Categorical([1, 2, 1]),
            "other": stats.gamma(3),
            "held": 2.0,
        }

    def of_all(params, own):
        return (
            20 * jnp.cos(params["angle"] - own["angle"])
            + 30 * params["pole"] @ own["pole"]
            + jax.scipy.stats.norm.logpdf(own["size"], jnp.log(params["size"]), 0.3)
            + 1.0 * (params["rank"] == own["rank"])
            - params["other"]
        )

    chances = np.array([0.5, 0.3, 0.2])
    new = {
        "angle": jg.VonMises(0.1, 3),
        "pole": jg.VonMisesFisher([0, 0, 1], 6),
        "size": jg.LogNormal(0, 0.5),
        "rank": jg.Categorical(chances),
        "other": jg.Gamma(2, 1),
    }
    pull = abs(20 * np.exp(1j * data["angle"]) + 3 * np.exp(0.1j))
    length = np.linalg.norm(30 * data["pole"] + [0, 0, 6], axis=1)
    log_z = {  # under the objects' priors, and under the new ones
        "angle": (np.log(special.i0(20)), np.log(special.i0(pull) / special.i0(3))),
        "pole": (log_fisher(32) - log_fisher(2), log_fisher(length) - log_fisher(6)),
        "size": (-np.log(9), stats.norm.logpdf(data["size"], 0, np.hypot(0.5, 0.3))),
        "rank": [
            np.log1p((np.e - 1) * p[data["rank"]]) for p in (np.array([1, 2, 1]) / 4, chances)
        ],
        "other": (-3 * np.log(2), -2 * np.log(2)),
    }
    population = jg.population(jg.sample_many(of_all, prior, key=0, args=(data,), keep=keep))
    for names in (*([name] for name in new), ["pole", "size"], list(new)):
        truth = sum(np.broadcast_to(log_z[k][k in names], count).sum() for k in new)
        found = population({name: new[name] for name in names} | {"held": 2.0})
        assert_close(found, truth, count * len(names))


@pytest.mark.long
def test_a_population_of_sets_of_components():
    """With no data on the places, each object's evidence is the mean of exp(tilt × count)."""
    tilts = np.linspace(-1, 1, 6)

    def lines(count, low=0):
        return {"lines": jg.Components({"place": jg.Uniform(low, 1)}, count)}

    def tilted(params, tilt):
        on = params["lines"]
        return jnp.sum(jnp.where(on["is_on"], tilt - ((on["place"] - 0.5) / 0.1) ** 2 / 2, 0))

    batch = jg.sample_many(tilted, lines(jg.Integer(0, 3)), key=0, args=(tilts,), keep=1024)
    each = np.exp(tilts) * integrate.quad(lambda x: np.exp(-50 * x**2), -0.3, 0.5)[0] / 0.8
    truth = np.log(0.2 + 0.3 * each + 0.5 * each**2).sum()
    assert_close(jg.population(batch)(lines(jg.Categorical([2, 3, 5]), 0.2)), truth, len(tilts))


@pytest.mark.long
def test_float32_is_refused_where_it_cannot_resolve_the_objects():
    epoch = 2459791.0
    prior = {"x": jg.Uniform(epoch - 10, epoch + 10)}
    population = jg.population(jg.sample_many(log_likelihood, prior, key=0, args=(epoch + SEEN,)))
    wide = {"x": jg.Normal(epoch, 1e4)}
    assert_close(population(wide), exact(SEEN, 0.0, 1e4), len(SEEN))
    with jax.enable_x64(False), pytest.raises(ValueError, match="the objects' posteriors"):
        population(wide)


@pytest.mark.long
def test_a_thousand_objects_match_their_closed_form():
    seen = simulate(1000)
    batch = fit(seen, search=None)
    population = jg.population(batch)
    assert_close(population({"x": jg.Normal(MEAN, SPREAD)}), exact(seen, MEAN, SPREAD), 100)
    assert_posterior(jg.sample(lambda p: population(normal(p)), HYPERPRIOR, key=0), seen)


@pytest.mark.long
def test_a_posterior_with_selection_matches_its_closed_form():
    population = jg.population(fitted(256)[SEEN > 1], selection=detections(100_000, 1.0))
    result = jg.sample(lambda p: population(normal(p)), HYPERPRIOR, key=0)
    assert_posterior(result, SEEN[SEEN > 1], log_detected)


@pytest.mark.long
def test_the_example_agrees_with_the_closed_form_of_its_luminosities():
    survey = example("population")
    stars = survey.observe()
    result = survey.infer(survey.fit(stars))
    mean, spread = np.meshgrid(np.linspace(-2, 2, 101), np.linspace(0.3, 2, 101))
    at = mean[..., None], spread[..., None]
    seen = stats.norm.logpdf(stars["luminosity"], at[0], np.hypot(at[1], stars["error"]))
    detected = stats.norm.sf(survey.LIMIT, at[0], np.hypot(at[1], np.linspace(0.2, 0.5, 30)))
    weights = special.softmax((seen - np.log(detected.mean(-1, keepdims=True))).sum(axis=-1))
    assert result.converged
    for name, grid in (("mean", mean), ("spread", spread)):
        centre = np.sum(weights * grid)
        width = np.sqrt(np.sum(weights * (grid - centre) ** 2))
        assert abs(result.mean()[name] - centre) < result.log_z_err * width
