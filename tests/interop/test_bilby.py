"""The plug-in, through `bilby.run_sampler`."""

import math
import os
import signal
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxns_geo as jg

bilby = pytest.importorskip("bilby")

KAPPA, WIDTH, CENTRE = 10.0, 0.2, 0.9
# The constraint keeps x above 1, which is half of its prior, and bilby renormalises what is left.
KEPT = stats.truncnorm((1 - CENTRE) / WIDTH, (2 - CENTRE) / WIDTH, CENTRE, WIDTH)
LOG_Z = math.log(special.i0(KAPPA) * WIDTH * math.sqrt(math.tau) * stats.norm.sf(1, CENTRE, WIDTH))


class Peak(bilby.Likelihood):
    calls = 0

    def log_likelihood(self, parameters):
        self.calls += 1
        offset = (parameters["x"] - parameters["centre"]) / WIDTH
        return KAPPA * math.cos(parameters["phase"]) - offset**2 / 2


def with_square(parameters):
    return {**parameters, "square": parameters["x"] ** 2}


def run(outdir, sampler="jaxns_geo", likelihood=None, **options):
    prior = bilby.core.prior
    priors = {
        "x": prior.Uniform(0, 2),
        "phase": prior.Uniform(0, math.tau, boundary="periodic"),
        "centre": CENTRE,
        "square": prior.Constraint(1, 5),
    }
    priors = prior.PriorDict(priors, conversion_function=with_square)
    options = {"outdir": str(outdir), "sampler": sampler, "nlive": 150, "save": False} | options
    return bilby.run_sampler(likelihood or Peak(), priors, **options)


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    return run(tmp_path_factory.mktemp("bilby"), seed=1, save=True)


class Noting(bilby.Likelihood):
    """A unit Gaussian in x, which keeps the points that it is given."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def log_likelihood(self, parameters):
        self.seen.append(dict(parameters))
        return -(parameters.get("x", 0.0) ** 2) / 2


def run_small(outdir, priors, likelihood=None, **options):
    options = {"outdir": str(outdir), "sampler": "jaxns_geo", "nlive": 60, "save": False} | options
    return bilby.run_sampler(likelihood or Noting(), priors, **options)


@pytest.mark.parametrize("order", ["acb", "cba"])
@pytest.mark.parametrize("kind", ["PriorDict", "ConditionalPriorDict"])
def test_the_values_of_a_joint_prior_land_on_their_own_names(order, kind, tmp_path):
    prior, noting = bilby.core.prior, Noting()
    pair = prior.MultivariateGaussianDist(["a", "b"], mus=[10, 20], covs=0.01 * np.eye(2))
    priors = {k: prior.MultivariateGaussian(pair, k) for k in "ab"} | {"c": prior.Uniform(0, 1)}
    found = run_small(tmp_path, getattr(prior, kind)({k: priors[k] for k in order}), noting, seed=0)
    for point in (*noting.seen[-50:], *found.posterior.to_dict("records")):
        assert abs(point["a"] - 10) < 1 and abs(point["b"] - 20) < 1 and 0 < point["c"] < 1


def test_a_dict_of_priors_with_its_own_rescale_is_used(tmp_path):
    class Shifted(bilby.core.prior.PriorDict):
        def rescale(self, keys, theta):
            return [5 + each for each in super().rescale(keys, theta)]

    run_small(tmp_path, Shifted({"x": bilby.core.prior.Uniform(0, 1)}), noting := Noting(), seed=0)
    assert all(5 < point["x"] < 6 for point in noting.seen[-50:])


def with_copy(parameters):
    return {**parameters, "copy": parameters["x"]}


def test_seeds_constraints_and_dlogz(tmp_path):
    def run(folder, low, **options):
        prior = bilby.core.prior
        priors = {"x": prior.Uniform(-10, 10), "copy": prior.Constraint(low, 10)}
        priors = prior.PriorDict(priors, conversion_function=with_copy)
        return run_small(tmp_path / folder, priors, **options)

    first = run("a", -2, seed=1)
    assert run("b", -2, seed=1).log_evidence == first.log_evidence
    assert run("a", -2, sampling_seed=2).log_evidence == first.log_evidence  # resumed
    with pytest.raises(ValueError, match="another prior"):
        run("a", -1.99, seed=1)
    assert len(run("c", -2, seed=1, dlogz=1.0).nested_samples) < len(first.nested_samples)


def test_a_normal_result_with_the_true_evidence(ours):
    assert abs(ours.log_evidence - LOG_Z) < 4 * ours.log_evidence_err < 0.2
    posterior = bilby.read_in_result(outdir=ours.outdir, label=ours.label).posterior
    assert {"x", "phase", "centre", "log_likelihood", "log_prior"} <= set(posterior)
    assert stats.kstest(posterior["x"], KEPT.cdf).pvalue > 1e-4
    assert (
        stats.kstest(
            (posterior["phase"] + math.pi) % math.tau - math.pi, "vonmises", (KAPPA,)
        ).pvalue
        > 1e-4
    )
    first = posterior.iloc[0]
    assert first["log_likelihood"] == pytest.approx(Peak().log_likelihood(first))
    (checkpoint, _), _ = bilby.core.sampler.get_sampler_class("jaxns_geo").get_expected_outputs(
        ours.outdir, ours.label
    )
    assert jg.load(checkpoint)._run.space.embed(np.zeros((2, 1))).shape == (3, 1)  # one circle


@pytest.mark.long
def test_it_agrees_with_dynesty(ours, tmp_path):
    # bilby 2.8 imports a name that dynesty 3.2 has dropped.
    pytest.importorskip("bilby.core.sampler.dynesty3_utils", exc_type=ImportError)
    settings = {"sample": "acceptance-walk", "naccept": 8, "check_point": False}
    theirs = run(tmp_path, "dynesty", seed=1, check_point_plot=False, **settings)
    error = math.hypot(ours.log_evidence_err, theirs.log_evidence_err)
    print("ln Z:", LOG_Z, ours.log_evidence, theirs.log_evidence, error)
    assert abs(ours.log_evidence - theirs.log_evidence) < 3 * error
    for name in ("x", "phase"):
        assert stats.ks_2samp(ours.posterior[name], theirs.posterior[name]).pvalue > 1e-4


def test_a_stopped_run_resumes_in_a_pool_to_the_same_result(ours, tmp_path):
    with pytest.warns(jg.SamplingWarning, match="max_calls"):
        stopped = run(tmp_path, seed=1, max_calls=1500)
    assert not stopped.meta_data["run_statistics"]["converged"]
    # With no seed, only the checkpoint can lead to the same run.
    likelihood = Peak()
    resumed = run(tmp_path, likelihood=likelihood, npool=2)
    np.testing.assert_array_equal(resumed.nested_samples, ours.nested_samples)
    assert likelihood.calls < 200  # bilby's own checks; the workers made the rest
    with pytest.warns(jg.SamplingWarning, match="max_calls"):
        afresh = run(tmp_path, seed=2, max_calls=1500, resume=False)
    assert afresh.num_likelihood_evaluations < ours.num_likelihood_evaluations


class Restarted(Peak):
    """bilby_pipe's alarm goes off in the middle of a batch of calls."""

    def log_likelihood(self, parameters):
        if self.calls == 1400:
            time.sleep(1)
            os.kill(os.getpid(), signal.SIGALRM)
        return super().log_likelihood(parameters)


def test_a_job_under_bilby_pipe_starts_saves_and_adds_up_its_time(ours, tmp_path):
    sampler = bilby.core.sampler.get_sampler_class("jaxns_geo")
    checkpoint, clock = map(Path, sampler.get_expected_outputs(tmp_path, "label")[0])
    checkpoint.touch()
    clock.touch()
    handlers = {each: signal.getsignal(each) for each in (signal.SIGALRM, signal.SIGTERM, 2)}
    with pytest.raises(SystemExit) as stop:
        run(tmp_path, likelihood=(first := Restarted()), seed=1, exit_code=77)
    for pair in handlers.items():  # bilby leaves its own
        signal.signal(*pair)
    assert stop.value.code == 77
    assert jg.load(checkpoint).num_calls > first.calls > 1400  # which omit the excluded points
    began = time.monotonic()
    resumed = run(tmp_path, seed=5)
    np.testing.assert_array_equal(resumed.nested_samples, ours.nested_samples)
    times = list(map(float, clock.read_text().split()))
    assert resumed.sampling_time == pytest.approx(sum(times)) and len(times) == 2
    assert times[1] < time.monotonic() - began


class InJax(Peak):
    def log_likelihood(self, parameters):
        self.calls += 1
        offset = (parameters["x"] - parameters["centre"]) / WIDTH
        return KAPPA * jnp.cos(parameters["phase"]) - offset**2 / 2


def test_a_likelihood_in_jax_is_compiled(tmp_path):
    found = run(tmp_path, likelihood=(likelihood := InJax()), seed=1)
    assert abs(found.log_evidence - LOG_Z) < 4 * found.log_evidence_err < 0.2
    assert likelihood.calls < 200  # bilby's own checks
