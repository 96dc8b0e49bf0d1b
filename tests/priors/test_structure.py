"""Priors in nested containers: two planets, each with a period and a phase across the seam."""

import dataclasses
import functools
import math
import pickle
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from tests.support import SIGMAS, assert_right, log_gaussian

PERIODS, WIDTH, KAPPA = (3.0, 7.0), 0.2, 20.0
OF_PHASE = math.log(scipy.special.i0e(KAPPA))
LOG_Z = 2 * (OF_PHASE - math.log(10))


@dataclasses.dataclass(frozen=True)
class Planet:
    period: object
    phase: object
    width: float = WIDTH
    label: str = "a planet"

    def log_likelihood(self, truth):
        return log_gaussian(self.period, truth, self.width) + KAPPA * (jnp.cos(self.phase) - 1)


class Named(NamedTuple):
    period: object
    phase: object
    width: float = WIDTH


def as_module(**fields):
    equinox = pytest.importorskip("equinox")

    class Module(equinox.Module):
        period: object
        phase: object
        width: float
        label: str = equinox.field(static=True, default="a planet")

    return Module(**fields)


def prior_of(kind=Planet, high=10):
    planet = kind(period=jg.Uniform(0, high), phase=jg.Circle(), width=WIDTH)
    return {"planets": [planet, planet], "star": {"mass": 1.0, "spin": jg.Normal(0, 1)}}


def log_likelihood(params):
    planets = (Planet(**x) if isinstance(x, dict) else x for x in params["planets"])
    return params["star"]["mass"] * sum(map(Planet.log_likelihood, planets, PERIODS))


@functools.cache
def usual():
    return jg.sample(log_likelihood, prior_of(), key=0)


def test_the_structure_reaches_the_samples_tables_and_exports():
    result = usual()
    assert_right(result, LOG_Z)
    second = result.mean()["planets"][1]
    assert isinstance(second, Planet) and second.label == "a planet"
    assert abs(second.period - 7) < SIGMAS * result.mean_err()["planets"][1].period
    assert abs(math.remainder(second.phase, math.tau)) < SIGMAS * (KAPPA * result.ess) ** -0.5
    assert "planets.1.period" in str(result) and "planets.1.period" in result.to_latex()
    assert "planets.0" not in result.to_latex(["planets.1"])
    assert re.search(r"planets.0.width +0.2 +fixed", str(result))
    columns = "planets.0.period planets.0.phase planets.1.period planets.1.phase star.spin"
    assert list(result.to_dataframe())[:5] == columns.split()
    log_z, error = result.log_z_given({"planets.0.period": 3.0})
    assert abs(log_z - LOG_Z - math.log(10 / WIDTH / math.tau**0.5)) < SIGMAS * error
    assert type(pickle.loads(pickle.dumps(result.samples))["planets"][0]) is Planet


def test_tables_keep_the_order_that_was_written():
    prior = {"b": {"period": jg.Normal(0, 1), "k": jg.Normal(0, 1)}}
    result = jg.sample(lambda p: 0.0, prior, key=0, derived=lambda p: {"b.mass": p["b"]["k"]})
    for table in (str(result), result.to_latex(["b"])):
        assert table.index("b.period") < table.index("b.k") < table.index("b.mass")


def test_it_is_stored_merged_and_reweighted(tmp_path):
    usual().save(tmp_path / "run.npz")
    loaded = jg.load(tmp_path / "run.npz")
    assert str(loaded) == str(usual())
    assert loaded.mean()["planets"][0]["phase"] == usual().mean()["planets"][0].phase
    assert_right(jg.merge([loaded, jg.sample(log_likelihood, prior_of(), key=1)]), LOG_Z)
    for result in (usual(), loaded):
        assert_right(result.reweight(prior=prior_of(high=9)), LOG_Z + 2 * math.log(10 / 9))
    assert_right(usual().reweight(log_likelihood=lambda p: log_likelihood(p) + 1), LOG_Z + 1)


def test_mistakes_are_named_by_their_path():
    def refused(prior, kind, message):
        with pytest.raises(kind, match=message):
            jg.sample(lambda p: 0.0, prior, key=0)

    refused({"b": {"period": (1, 5)}}, ValueError, "'b.period'.*looks like bounds")
    refused({"b": {"x": jg.Circle()}, "b.x": jg.Circle()}, ValueError, "dotted name 'b.x'")
    refused({"b": [jg.Circle(), "wide"]}, TypeError, "'b.1'")
    refused({"b": {}}, TypeError, "must be a prior")


@pytest.mark.long
@pytest.mark.parametrize("kind", [dict, Named, as_module])
def test_each_kind_of_container(kind, tmp_path):
    run = functools.partial(jg.sample, log_likelihood, prior_of(kind), key=0, checkpoint=tmp_path)
    result = run()
    assert_right(result, LOG_Z)
    assert str(jg.load(tmp_path)) == str(result) == str(run())


@pytest.mark.long
def test_plots_and_neighbours(tmp_path):
    truths = {"planets": [Planet(period, 0.0) for period in PERIODS]}
    jg.plot.corner(usual(), names="planets", truths=truths).savefig(tmp_path / "corner.png")
    assert "planets.1.phase" in usual().to_getdist().getParamNames().list()
    assert "planets.1.phase" in usual().to_arviz().posterior


@pytest.mark.long
def test_every_way_in(tmp_path):
    assert_right(jg.sample(jg.external(log_likelihood), prior_of(), key=0, max_calls=1e6), LOG_Z)
    assert_right(
        jg.sample(log_likelihood, prior_of(high=9), key=0, warm_start=usual()),
        LOG_Z + 2 * math.log(10 / 9),
    )
    batch = jg.sample_many(
        lambda p, shift: log_likelihood(p) + shift, prior_of(), key=0, args=(np.arange(2.0),)
    )
    assert_right(batch[1], LOG_Z + 1)
    batch.save(tmp_path / "batch.npz")
    of_prior = jg.population(jg.load(tmp_path / "batch.npz"))
    value, figures = of_prior({"planets": [{"period": jg.Uniform(0, 8)}]})
    assert abs(value - 2 * (LOG_Z + math.log(10 / 8)) - 1) < SIGMAS * figures["variance"] ** 0.5

    def log_z(high):
        return jg.log_evidence(log_likelihood, prior_of(high=high), key=0)

    assert jax.grad(log_z)(10.0) == pytest.approx(-0.2, abs=0.01)


@pytest.mark.long
def test_sets_and_symmetries_within_a_structure():
    from bench.problems.components import CLUSTERED, clusters_likelihood, clusters_log_z

    data = CLUSTERED[[0, 1, 4, 5, 6]]
    truths = clusters_log_z(tuple(data), 3)
    prior = {"sky": {"clusters": jg.Components({"mean": jg.Normal(0, 5)}, jg.Integer(1, 4))}}
    result = jg.sample(lambda p: clusters_likelihood(p["sky"], data), prior, key=0)
    log_z, error = result.log_z_given({"sky.clusters.count": 2})
    assert abs(log_z - truths[1]) < SIGMAS * error and "chance that it is there" in str(result)

    def of_two(params):
        own = {"mean": params["sky"]["mean"], "is_on": jnp.ones(2, bool), "count": jnp.array(2)}
        return clusters_likelihood({"clusters": own}, data)

    result = jg.sample(of_two, {"sky": {"mean": scipy.stats.norm([0, 0], 5)}}, key=0)
    assert_right(result, truths[1])
    assert result.diagnostics["symmetries"] == [{"sky.mean": 0}]
    np.testing.assert_allclose(result.aligned().mean()["sky"]["mean"], [-5.5, 0.4], atol=0.3)
