"""Axes, and rotations up to a symmetry: copies are one mode, and the evidence is unchanged."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from scipy import integrate, special
from scipy.spatial.transform import Rotation

import jaxns_geo as jg
from tests.support import (
    SIGMAS,
    assert_right,
    assert_same,
    assert_share,
    on_plans,
    stepped,
    warned,
    with_long,
)

POLE, POSE = np.array([0.6, 0.0, -0.8]), Rotation.from_rotvec([1.0, -2.0, 0.5]).as_matrix()
KAPPA = 60.0
GROUPS = ["C2", "C3", "C6", "D2", "D3", "D6", "T", "O", "I"]


def group(name):
    """About axes of no special direction."""
    tilt = Rotation.from_rotvec([0.3, 0.5, -0.2])
    return (tilt * Rotation.create_group(name) * tilt.inv()).as_matrix()


def log_likelihood(params, symmetry, kappa=KAPPA):
    """Watson's density, and a matrix Fisher density about each copy."""
    closeness = jnp.sum((params["pose"].T @ POSE)[None] * symmetry, axis=(1, 2))
    return kappa * (params["pole"] @ POLE) ** 2 + logsumexp(kappa * (closeness - 3))


def model(name, kappa=KAPPA):
    prior = {"pole": jg.Axis(), "pose": jg.Rotation(group(name))}
    return {"log_likelihood": log_likelihood, "prior": prior, "args": (group(name), kappa)}


def log_z(name, kappa=KAPPA):
    of_pose = len(group(name)) * (special.i0e(2 * kappa) - special.i1e(2 * kappa))
    return math.log(special.hyp1f1(0.5, 1.5, kappa) * of_pose)


def share_within(density, angle, widest):
    return integrate.quad(density, 0, angle)[0] / integrate.quad(density, 0, widest)[0]


@functools.cache
def fit(name, key=0):
    return jg.sample(**model(name), key=key, derived=lambda p, *_: {"height": p["pole"][2]})


@pytest.mark.parametrize("name", with_long([*GROUPS, "C24", "D12"], GROUPS))
def test_the_embedding_joins_the_copies_and_nothing_else_and_the_chart_fills_the_cell(name):
    (space,) = jg.Rotation(group(name)).spaces
    rotations = Rotation.random(400, random_state=0)
    x = rotations.as_quat(scalar_first=True).T
    copy = (rotations * Rotation.from_matrix(group(name)[-1])).as_quat(scalar_first=True).T
    embedded, centre = space.embed(x), x[:, :1]
    np.testing.assert_allclose(space.embed(copy), embedded, atol=1e-11)
    stretch = (
        np.linalg.norm(embedded - embedded[:, :1], axis=0)[1:] / space.distance(x, centre)[0, 1:]
    )
    assert 0.5 < stretch.min() < stretch.max() < 3
    assert space.distance(space.unembed(0.5 * embedded), x).max() < 1e-7
    assert space.distance(space.unchart(centre, space.chart(centre, x)[0]), x).max() < 1e-9
    # Points far out in the chart are on a wall of the cell, where two copies are equally near.
    far = Rotation.from_quat(space.unchart(centre, 100 * x[1:]).T, scalar_first=True)
    angles = [
        (rotations[0].inv() * far * each).magnitude() for each in Rotation.from_matrix(group(name))
    ]
    np.testing.assert_allclose(*np.sort(angles, axis=0)[:2], atol=1e-6)


@pytest.mark.parametrize("name", with_long(GROUPS, ["D2"]))
def test_copies_are_one_mode_with_the_whole_evidence_and_the_right_cones(name):
    result = fit(name)
    assert_right(result, log_z(name))
    assert len(result.modes) == 1
    mean, error, cones = result.mean(), result.mean_err(), result.interval(0.9)
    assert np.linalg.norm(np.cross(mean["pole"], POLE)) < SIGMAS * np.linalg.norm(error["pole"])
    miss = np.linalg.norm(mean["pose"] @ group(name) - POSE, axis=(1, 2)).min()
    assert miss < SIGMAS * np.linalg.norm(error["pose"]) < 0.03
    densities = {
        "pole": lambda t: math.sin(t) * math.exp(-KAPPA * math.sin(t) ** 2),
        "pose": lambda t: (1 - math.cos(t)) * math.exp(2 * KAPPA * (math.cos(t) - 1)),
    }
    for key, density in densities.items():
        assert cones[key][0] == 0
        assert_share(share_within(density, cones[key][1], math.pi / 2), 0.9, result.ess)


def test_the_samples_are_in_one_copy_and_so_are_derived_values(tmp_path):
    result = fit("D2")
    draws = result.resample(500)
    assert np.all(draws["pole"] @ POLE > 0.8) and np.all(draws["height"] == draws["pole"][:, 2])
    assert np.ptp(draws["pose"], axis=0).max() < 1
    result.save(tmp_path / "run")
    loaded = jg.load(tmp_path / "run")
    assert_same(loaded, result)
    assert str(loaded) == str(result) and "one of 4 copies" in str(loaded)


def test_a_second_mode_between_the_copies_of_the_first_is_whole():
    def two_peaks(params):
        return logsumexp(200 * params["n"][:2] ** 2 + np.log([3.0, 1.0]))

    result = jg.sample(two_peaks, {"n": jg.Axis()}, key=0)
    assert_right(result, math.log(4 * special.hyp1f1(0.5, 1.5, 200)))
    assert [round(mode.weight, 1) for mode in result.modes] in ([0.7, 0.3], [0.8, 0.2])
    for index, mode in enumerate(result.modes):
        assert np.all(mode.resample(500)["n"][:, index] > 0.9)


def test_a_likelihood_without_the_symmetry_is_refused():
    with pytest.raises(ValueError, match="same for an Axis and its negative"):
        jg.sample(**model("D2") | {"args": (group("D2")[:2], KAPPA)}, key=0)


@pytest.mark.long
def test_no_entry_point_trusts_a_likelihood_without_the_symmetry():
    def tilted(params, tilt):
        return 20 * params["n"][2] ** 2 + tilt * params["n"][2]

    prior, tilts = {"n": jg.Axis()}, np.array([0.0, 3.0])
    wanted = [jg.Status.CONVERGED, jg.Status.UNLIKE_COPIES]
    log_z, status = jax.vmap(
        lambda tilt: jg.log_evidence(tilted, prior, key=0, args=(tilt,), return_status=True)
    )(tilts)
    assert status.tolist() == wanted and np.isnan(log_z).tolist() == [False, True]
    assert [stepped(tilted, prior, args=(tilt,)).status for tilt in tilts] == wanted
    with pytest.warns(jg.SamplingWarning, match="same for an Axis"):
        results = jg.sample_many(tilted, prior, key=0, args=(tilts,))
    assert [result.converged for result in results] == [True, False]


@pytest.mark.long
def test_a_slight_lack_of_symmetry_shows_in_the_posterior():
    def lopsided(params):
        return 1e5 * params["n"][0] ** 2 + params["n"][0]

    run = functools.partial(jg.sample, lopsided, {"n": jg.Axis()}, key=0)
    assert not warned("same for an Axis", run).converged


@pytest.mark.parametrize(
    ("symmetry", "words"),
    [
        (np.eye(3), r"shape \(n, 3, 3\)"),
        ("D2", "create_group"),
        ([np.eye(3), -np.eye(3)], "reflection"),
        ([np.eye(3), np.eye(3)], "twice"),
        (group("D2")[:3], "isn't a group"),
        (group("C3").round(3), "7 digits"),
        (group("C61"), "60 matrices at most"),
    ],
)
def test_a_wrong_group_is_refused(symmetry, words):
    with pytest.raises(ValueError, match=words):
        jg.Rotation(symmetry)


def test_a_group_is_the_same_in_any_order_or_form():
    octahedral = Rotation.create_group("O")
    assert jg.Rotation(octahedral).spaces == jg.Rotation(octahedral.as_matrix()[::-1]).spaces
    assert jg.Rotation([np.eye(3)]).spaces == jg.Rotation().spaces
    assert jg.Rotation(group("I").astype(np.float32)).log_prob(POSE) == 0


@pytest.mark.long
@on_plans("cpu", "accelerator")
@pytest.mark.parametrize("options", [{}, {"dtype": jnp.float32}, {"repartition": True}], ids=str)
def test_a_posterior_that_fills_the_space(plan, options):
    assert_right(jg.sample(**model("D3", 1.5), key=0, **options), log_z("D3", 1.5))


@pytest.mark.long
def test_traced_runs_and_batches():
    prior, symmetry = model("D2")["prior"], group("D2")
    fits = jg.sample_many(
        lambda p, k: log_likelihood(p, symmetry, k), prior, key=0, args=(np.array([5.0, KAPPA]),)
    )
    for result, kappa in zip(fits, (5.0, KAPPA), strict=True):
        assert_right(result, log_z("D2", kappa))
    traced = jax.jit(lambda k: jg.log_evidence(log_likelihood, prior, key=0, args=(symmetry, k)))
    assert traced(KAPPA) == pytest.approx(log_z("D2"), abs=0.1)


@pytest.mark.long
def test_annealing_knows_their_volumes():
    def wide(params, *args):
        return log_likelihood(params, *args) - jnp.sum(params["x"] ** 2) / 2

    prior = model("D3")["prior"] | {"x": jg.Normal(0, 1, shape=32)}
    result = jg.sample(wide, prior, key=0, args=(group("D3"), 5.0))
    assert result._run.is_annealed
    assert_right(result, log_z("D3", 5.0) - 16 * math.log(2))


@pytest.mark.long
def test_checkpoints_merges_and_warm_starts(tmp_path):
    first = jg.sample(**model("D2"), key=2, checkpoint=tmp_path)
    assert_same(jg.sample(**model("D2"), key=2, checkpoint=tmp_path), first)
    merged = jg.merge([fit("D2"), fit("D2", 1)])
    assert_right(merged, log_z("D2"))
    assert len(merged.modes) == 1 and np.ptp(merged.resample(500)["height"]) < 1
    assert_right(jg.sample(**model("D2"), key=3, warm_start=first), log_z("D2"))


@pytest.mark.long
def test_sets_of_axes_and_priors_of_your_own():
    def both(params):
        cosines = params["fibres"]["along"] @ np.eye(3)[:2].T
        return logsumexp(KAPPA * jnp.array([jnp.trace(cosines**2), jnp.trace(cosines[::-1] ** 2)]))

    result = jg.sample(both, {"fibres": jg.Components({"along": jg.Axis()}, 2)}, key=0)
    assert_right(result, math.log(2 * special.hyp1f1(0.5, 1.5, KAPPA) ** 2))
    assert len(result.modes) == 1 and np.all(result.interval()["fibres"]["along"][1] < 0.2)
    own = jg.Custom(lambda n: -math.log(4 * math.pi), jg.Axis().draw, like=jg.Axis())
    result = jg.sample(lambda p: KAPPA * p["n"][0] ** 2, {"n": own}, key=0)
    assert_right(result, math.log(special.hyp1f1(0.5, 1.5, KAPPA)))


def test_a_loaded_result_is_reweighted_with_no_search(tmp_path):
    fit("D2").save(tmp_path / "run")
    assert_right(jg.load(tmp_path / "run").reweight(prior=model("D2")["prior"]), log_z("D2"))
