"""`Components`, against a sum over the subsets of the data, by every way in."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from bench import problems
from bench.problems.components import CLUSTERED, clusters_likelihood, clusters_log_z
from tests.support import SIGMAS, assert_right, assert_same, on_plans, stepped, warned

DATA = CLUSTERED[[0, 1, 4, 5, 6]]
MEAN = {"mean": jg.Normal(0, 5)}
PRIOR = {"clusters": jg.Components(MEAN, jg.Integer(1, 4))}
BY_COUNT = clusters_log_z(tuple(DATA), 3)
LOG_Z = scipy.special.logsumexp(BY_COUNT) - math.log(3)


def fit(log_likelihood=clusters_likelihood, prior=PRIOR, key=0, **options):
    return jg.sample(log_likelihood, prior, key=key, args=(DATA,), **options)


@functools.cache
def usual():
    return fit()


def assert_counts(result, by_count, most_error=0.05):
    chances = scipy.special.softmax(by_count)
    found = result.probabilities("clusters.count")
    for count in 1 + np.flatnonzero(chances > 0.01):
        log_z, error = result.log_z_given({"clusters.count": count})
        assert abs(log_z - by_count[count - 1]) < SIGMAS * error < SIGMAS * most_error
        assert abs(found[count][0] - chances[count - 1]) < SIGMAS * found[count][1]


def test_the_sum_over_subsets_gives_the_published_values():
    np.testing.assert_allclose(clusters_log_z()[[0, 2, 7]], [-129.6, -33.182, -34.074], atol=1e-3)


def test_each_count_has_its_evidence():
    assert_right(usual(), LOG_Z)
    assert_counts(usual(), BY_COUNT)


def test_like_components_have_the_same_place():
    result = usual()
    mean = result.mean()["clusters"]
    np.testing.assert_allclose(mean["mean"][:2], [-5.5, 0.4], atol=0.3)
    spare = result.probabilities("clusters.count")[3][0]
    np.testing.assert_allclose(mean["is_on"], [1, 1, spare], atol=0.01)
    own = result.samples["clusters"]
    np.testing.assert_array_equal(own["is_on"].sum(axis=1), own["count"])
    again = jax.vmap(clusters_likelihood, (0, None))(result.samples, DATA)
    np.testing.assert_allclose(again, result.log_likelihood)
    assert "clusters.mean[2]" in str(result) and "chance that it is there" in result._repr_html_()


def test_it_is_stored_merged_reweighted_and_exported(tmp_path):
    usual().save(tmp_path / "run.npz")
    loaded = jg.load(tmp_path / "run.npz")
    assert_same(loaded, usual())
    assert_counts(loaded, BY_COUNT)
    merged = jg.merge([loaded, fit(key=1)])
    assert_counts(merged, BY_COUNT)
    np.testing.assert_allclose(merged.mean()["clusters"]["mean"][:2], [-5.5, 0.4], atol=0.3)
    narrow = {"clusters": jg.Components({"mean": jg.Normal(0, 4.5)}, jg.Categorical([0, 1, 2, 1]))}
    truth = scipy.special.logsumexp(clusters_log_z(tuple(DATA), 3, 4.5), b=[0.25, 0.5, 0.25])
    changed = usual().reweight(prior=narrow)
    assert abs(changed.log_z - truth) < SIGMAS * changed.log_z_err
    assert "clusters.mean[1]" in "".join(map(str, usual().to_anesthetic().columns)).replace(
        "_1_", "[1]"
    )


def test_a_budget_and_a_checkpoint_change_nothing(tmp_path):
    for share in (0.05, 0.6):
        options = {"checkpoint": tmp_path, "max_calls": share * usual().num_calls}
        warned("max_calls", functools.partial(fit, **options))
    assert_same(fit(checkpoint=tmp_path), usual())
    assert_same(jg.load(tmp_path), usual())


@pytest.mark.parametrize(
    "mistake",
    [
        lambda own: jnp.sum(-(own["mean"] ** 2)),
        lambda own: -(own["mean"][0] ** 2),
    ],
    ids=["no mask", "an order"],
)
def test_a_likelihood_that_is_not_of_a_set_is_refused(mistake):
    with pytest.raises(ValueError, match="depends on the order.*is_on"):
        fit(lambda params, _: mistake(params["clusters"]))


@pytest.mark.parametrize(
    ("prior", "count", "message"),
    [
        (MEAN, 0, "count must be"),
        (MEAN, 2.5, "count must be"),
        (MEAN, jg.Integer(-1, 3), "count must be"),
        (MEAN, jg.Uniform(0, 3), "count must be"),
        (MEAN, jg.Integer(0, 3, shape=2), "count must be"),
        (MEAN, scipy.stats.poisson(3), "count must be"),
        ({"count": jg.Normal(0, 1)}, 2, "added for you"),
        ({"mean": 1.0}, 2, "free parameter"),
        (PRIOR, 2, "side by side"),
    ],
)
def test_wrong_arguments_are_named(prior, count, message):
    with pytest.raises(ValueError, match=message):
        jg.Components(prior, count)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_one_to_eight_clusters(seed):
    problem = problems.get("unknown_count")
    result = jg.sample(problem.log_likelihood, problem.prior, key=seed, args=problem.args)
    assert_right(result, problem.log_z)
    assert_counts(result, clusters_log_z())
    assert result.num_calls < 3e6
    with pytest.raises(ValueError, match="Too few samples.*Run `sample`"):
        result.log_z_given({"clusters.count": 1})


@pytest.mark.long
@on_plans("cpu", "accelerator")
@pytest.mark.parametrize(
    "options", [{}, {"method": "diffusive"}, {"kernel": "slice"}, {"dtype": jnp.float32}], ids=str
)
def test_each_plan_method_and_precision(plan, options):
    result = fit(**options)
    assert_right(result, LOG_Z)
    assert_counts(result, BY_COUNT)


@pytest.mark.long
def test_an_external_likelihood_whose_by_products_follow_the_components():
    def log_likelihood(params, data):
        own = params["clusters"]
        terms = scipy.stats.norm.logpdf(data[:, None], own["mean"][own["is_on"]])
        total = np.sum(np.logaddexp.reduce(terms, axis=1) - np.log(own["count"]))
        return total, {"doubled": 2 * own["mean"]}

    result = fit(jg.external(log_likelihood))
    assert_right(result, LOG_Z)
    own = result.samples["clusters"]
    is_on = own["is_on"]
    np.testing.assert_allclose(result.samples["doubled"][is_on], 2 * own["mean"][is_on])


@pytest.mark.long
@on_plans("cpu", "accelerator")
def test_a_batch(plan):
    data = np.stack([DATA, CLUSTERED[[0, 4, 5, 9, 10]]])
    results = jg.sample_many(clusters_likelihood, PRIOR, key=0, args=(data,))
    for result, own in zip(results, data, strict=True):
        assert result.converged
        assert_counts(result, clusters_log_z(tuple(own), 3))


@pytest.mark.long
@pytest.mark.parametrize("count", [2, jg.Integer(1, 4)], ids=["fixed", "unknown"])
def test_the_evidence_and_its_gradient(count):
    def truth(width):
        by_count = clusters_log_z(tuple(DATA), 3, width)
        return by_count[1] if count == 2 else scipy.special.logsumexp(by_count) - math.log(3)

    def log_z(width):
        prior = {"clusters": jg.Components({"mean": jg.Normal(0, width)}, count)}
        return jg.log_evidence(clusters_likelihood, prior, key=0, args=(DATA,))

    value, slope = jax.jit(jax.value_and_grad(log_z))(3.0)
    # The score of the width scatters by about 0.7, over some thousands of effective samples.
    assert abs(value - truth(3.0)) < SIGMAS * 0.02
    assert abs(slope - (truth(3.001) - truth(2.999)) / 0.002) < SIGMAS * 0.02


@pytest.mark.long
def test_a_traced_likelihood_that_is_not_of_a_set_has_no_evidence():
    def unmasked(params):
        return -jnp.sum(params["clusters"]["mean"] ** 2)

    log_z, status = jg.log_evidence(unmasked, PRIOR, key=0, return_status=True)
    assert np.isnan(log_z) and status == jg.Status.UNLIKE_COMPONENTS
    assert stepped(unmasked, PRIOR).status == jg.Status.UNLIKE_COMPONENTS
    assert stepped(clusters_likelihood, PRIOR, args=(DATA,)).status == jg.Status.CONVERGED


@pytest.mark.long
def test_several_sets_with_angles_directions_and_a_prior_of_ones_own():
    """Each component multiplies the likelihood by its own factor, so the counts' evidences add."""
    decay = jg.Custom(lambda x: jnp.where(x > 0, 3 - x, -jnp.inf), jax.random.exponential)
    prior = {
        "a": jg.Components({"angle": jg.Circle(), "axis": jg.Sphere(), "k": 2.0}, jg.Integer(0, 3)),
        "b": jg.Components({"x": decay, "kind": jg.Integer(0, 2)}, jg.Integer(0, 3)),
    }

    def log_likelihood(params):
        a, b = params["a"], params["b"]
        of_a = a["k"] * jnp.cos(a["angle"]) + 3 * a["axis"][:, 2] - 2
        return jnp.sum(
            jnp.where(a["is_on"], of_a, 0) + jnp.where(b["is_on"], b["kind"] - b["x"], 0)
        )

    factors = scipy.special.i0(2) * math.sinh(3) / 3 / math.e**2, (1 + math.e) / 4
    result = jg.sample(log_likelihood, prior, key=0)
    assert_right(result, sum(math.log((1 + f + f * f) / 3) for f in factors))
    log_z, error = result.log_z_given({"a.count": 2, "b.count": 0})
    assert abs(log_z - 2 * math.log(factors[0])) < SIGMAS * error < 0.2
