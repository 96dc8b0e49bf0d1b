"""Many dimensions, as a user meets them. Most share one model, so that it compiles once."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.scipy.stats import norm

import jaxns_geo as jg
from bench import problems
from bench.problems import hidden, many
from jaxns_geo._core.plan import PATHS
from jaxns_geo._evidence.annealing import rounds
from jaxns_geo._evidence.annealing.reference import Reference
from jaxns_geo._evidence.annealing.runner import Runner
from jaxns_geo._evidence.annealing.settle import settle
from jaxns_geo._evidence.epoch import Epoch
from jaxns_geo._nested import descent
from jaxns_geo._nested.setup import prepare
from tests.support import SIGMAS, assert_right, assert_same, setup_of, warned

DIM = 36
DATA, PRIOR = np.linspace(-1, 1, DIM), {"x": jg.Normal(0, 1, shape=DIM)}


def log_likelihood(params, noise):
    return jnp.sum(norm.logpdf(params["x"], DATA, noise))


def true_log_z(noise=0.3):
    return scipy.stats.norm.logpdf(DATA, 0, math.hypot(1, noise)).sum()


def sample(key=0, **options):
    return jg.sample(log_likelihood, PRIOR, key=key, args=(0.3,), **options)


def run(problem, key=0, **options):
    return jg.sample(problem.log_likelihood, problem.prior, key=key, args=problem.args, **options)


usual = functools.cache(sample)


def test_auto_takes_gradients_and_the_posterior_has_honest_errors():
    result = usual()
    assert_right(result, true_log_z())
    assert result.diagnostics["kernel"] == "hamiltonian" and len(result.modes) == 1
    assert result.num_calls > 3 * result.diagnostics["num_gradient_calls"] > 0
    pulls = (result.mean()["x"] - DATA / 1.09) / result.mean_err()["x"]
    low, high = scipy.stats.f.ppf([1e-4, 1 - 1e-4], DIM, 63)  # errors from 64 chains
    assert low < np.mean(pulls**2) < high


@pytest.mark.long
def test_errors_cover_a_skewed_posterior():
    problem, seeds = problems.get("skewed32"), 12
    results = [run(problem, key, search=0) for key in range(seeds)]
    pulls = np.array([(r.log_z - problem.log_z) / r.log_z_err for r in results])
    assert all(r.converged and r.log_z_err < 0.05 for r in results)
    assert abs(pulls.mean()) < 3.5 / math.sqrt(seeds)
    assert scipy.stats.chi2.ppf(1e-4, seeds) < pulls @ pulls < scipy.stats.chi2.isf(1e-4, seeds)


@pytest.mark.long
@pytest.mark.parametrize(("share", "width"), [(0.05, 0.16), (0.1, 0.6)])
def test_a_halo_round_a_narrow_core_is_not_lost_in_silence(share, width):
    """Paths reach the nearer one by themselves. The wider needs a part of its own."""

    def with_halo(params, shares, widths):
        core_and_halo = jnp.log(shares) + norm.logpdf(params["x"][0], 0, widths)
        return jax.nn.logsumexp(core_and_halo) + norm.logpdf(params["x"][1:], DATA[1:], 0.3).sum()

    shares, widths = np.array([1 - share, share]), np.array([0.02, width])
    log_z = math.log(shares @ scipy.stats.norm.pdf(0, 0, np.hypot(1, widths)))
    log_z += scipy.stats.norm.logpdf(DATA[1:], 0, math.hypot(1, 0.3)).sum()
    for key in range(24):
        assert_right(jg.sample(with_halo, PRIOR, key=key, args=(shares, widths), search=0), log_z)


def test_every_kind_of_parameter_at_once():
    """Bounds, a cut, integers and curved spaces each add a term of their own to the reference."""
    chances = np.array([0.1, 0.2, 3.0, 0.7])
    prior = {
        "x": jg.Normal(0, 1, shape=24),
        "boxed": jg.Uniform(1, 3, shape=2),
        "positive": jg.Exponential(1.0),
        "k": jg.Integer(0, 4),
        "angle": jg.Circle(),
        "direction": jg.Sphere(),
        "frame": jg.Rotation(),
    }

    def model(p):
        lines = -jnp.sum(p["x"] ** 2) / 2 - 5 * jnp.sum(p["boxed"] - 1) - 3 * p["positive"]
        curved = 2 * jnp.cos(p["angle"]) + 3 * p["direction"][2] + p["frame"][0, 0]
        return jnp.where(p["x"][0] > 0, lines + curved + jnp.log(chances)[p["k"]], -jnp.inf)

    factors = 2**-13 * (-math.expm1(-10) / 10) ** 2 / 4 * chances.mean()
    factors *= scipy.special.i0(2) * math.sinh(3) / 3 * math.sinh(1)
    result = jg.sample(model, prior, key=0, search=0, target_error=0.05)
    assert_right(result, math.log(factors))
    assert result.diagnostics["kernel"] == "hamiltonian" and result.log_z_err < 0.05
    assert abs(result.mean()["k"] - chances @ range(4) / 4) < SIGMAS * result.mean_err()["k"]


@pytest.mark.long
@pytest.mark.parametrize("is_annealed", [False, True])
def test_a_mode_that_the_live_points_lost_is_measured_too(is_annealed, monkeypatch):
    if is_annealed:  # as it is where Laplace's method would cost too much
        monkeypatch.setattr("jaxns_geo._discover.census.MOST_SHAPED", 0)
    problem = hidden.narrow_twin(DIM, 2)
    result = run(problem)
    assert_right(result, problem.log_z)
    assert result.diagnostics["search"]["found"] == 1 and len(result.modes) == 2
    assert ("paths" in result.diagnostics["error"]) == is_annealed
    for mode in result.modes:
        assert abs(mode.log_z - problem.mode_log_z[0]) < SIGMAS * mode.log_z_err
    assert run(problem, search=0).log_z == pytest.approx(problem.mode_log_z[0], abs=0.05)


def test_chains_that_start_in_a_light_winding_do_not_bias_a_ring():
    problem, count = many.xy(24, coupling=8.0), 24
    setup = setup_of(problem.log_likelihood, problem.prior)
    wound = np.tile(np.arange(count)[:, None] / count, PATHS)
    runner, reference = Runner(setup.target), Reference.first(setup.target.prior._box, wound)
    with np.errstate(all="ignore"):
        settled = settle(runner, setup.key, wound, reference)._replace(position=wound)
        found = rounds.anneal(runner, setup.key, settled, rounds.Aim.after(0, PATHS))
    assert abs(found.log_z - problem.log_z) < SIGMAS * found.error < SIGMAS * 0.08
    assert found.is_sound(SIGMAS)


@pytest.mark.long
def test_draws_that_no_fit_helps_give_way_to_annealing(monkeypatch):
    draw = Epoch.draw

    def only_a_few(epoch, meter, total):
        assert total < 2**15
        draw(epoch, meter, total)

    monkeypatch.setattr(Epoch, "draw", only_a_few)
    problem = problems.get("xy128")  # each winding of the ring is a peak
    assert_right(run(problem), problem.log_z)


@pytest.mark.long
def test_a_hierarchy_that_is_hidden_in_the_likelihood_is_flagged():
    schools = many.schools(40, is_centred=True)

    def log_likelihood(params):
        density = jax.scipy.stats.norm.logpdf
        given = density(params["theta"], params["mean"], params["spread"])
        return schools.log_likelihood(params) + jnp.sum(given - density(params["theta"], 0, 20))

    prior = schools.prior | {"theta": jg.Normal(0, 20, shape=40)}
    result = warned("dependent prior", lambda: jg.sample(log_likelihood, prior, key=0))
    assert not result.converged


def test_a_descent_that_went_wrong_is_corrected_and_reported():
    problem = problems.get("skewed32")
    result = run(problem, kernel="hamiltonian", num_steps=1, num_live=16, search=0)
    assert_right(result, problem.log_z)
    assert result.diagnostics["corrected"] and "annealing corrected" in result.summary()


def test_paths_that_disagree_are_flagged_and_auto_falls_back(monkeypatch):
    estimated = rounds.estimated
    monkeypatch.setattr(rounds, "estimated", lambda a, b, n: estimated(a - 1, b, n))
    monkeypatch.setattr(rounds, "_MOST_GRADIENTS", 2**10)
    assert not warned("Annealing failed", lambda: sample(kernel="hamiltonian")).converged
    result = sample(search=0)
    assert_right(result, true_log_z())
    assert result.diagnostics["kernel"] == "auto"


@pytest.mark.parametrize(
    "model",
    [
        lambda p: jnp.sum(jnp.floor(p["x"])),
        lambda p: jax.lax.while_loop(lambda y: y > 0.1, lambda y: y / 2, p["x"] @ p["x"]),
        lambda p: jnp.where(p["x"][0] < 99, p["x"][0], jnp.sqrt(-p["x"] @ p["x"] - 1)),
        jg.external(lambda p: p["x"][0]),
    ],
    ids=["steps", "loop", "nan", "external"],
)
def test_auto_does_without_a_gradient_that_is_no_use(model):
    assert not setup_of(model, PRIOR, may_anneal=True).anneals


def test_targets_and_budgets():
    result = sample(target_error=2e-4, target_ess=50_000)
    assert_right(result, true_log_z())
    assert result.log_z_err <= 2e-4 and result.ess >= 50_000
    budget = sample(search=0).num_calls - 9000
    assert warned("max_calls", lambda: sample(max_calls=budget)).num_calls <= budget


def test_a_run_resumes_saves_and_merges(tmp_path):
    warned("max_calls", lambda: sample(checkpoint=tmp_path, max_calls=20_000))
    assert_same(sample(checkpoint=tmp_path), usual())
    usual().save(tmp_path / "saved.npz")
    assert_same(loaded := jg.load(tmp_path / "saved.npz"), usual())
    assert_right(merged := jg.merge([loaded, sample(1)]), true_log_z())
    assert len(merged.modes) == 1


def test_a_thinned_record_has_the_same_evidence_and_resumes(monkeypatch, tmp_path):
    whole = usual()._run.record
    monkeypatch.setattr(descent, "_WHOLE_BYTES", 0)
    monkeypatch.setattr(descent, "_THINNING_GAP", 16)
    result = sample()
    record = result._run.record
    assert len(record) < 0.7 * len(whole) and record.count.sum() == len(whole)
    assert record.log_z == pytest.approx(whole.log_z, abs=1e-7)
    np.testing.assert_allclose(record.log_volume[-300:], whole.log_volume[-300:])
    assert abs(result.diagnostics["insertion_z"]) < SIGMAS
    warned("max_calls", lambda: sample(checkpoint=tmp_path, max_calls=28_000))
    assert_same(sample(checkpoint=tmp_path), result)


def twins(params, noise):
    both = log_likelihood(params, noise), log_likelihood({"x": -params["x"]}, noise)
    return jnp.logaddexp(*both) - math.log(2)


@pytest.mark.long
def test_sample_many_keeps_both_of_two_modes():
    noises = np.array([0.3, 0.4])
    results = jg.sample_many(twins, PRIOR, key=0, args=(noises,))
    for result, noise in zip(results, noises, strict=True):
        assert_right(result, true_log_z(noise))


@pytest.mark.long
def test_log_evidence_keeps_both_and_has_a_gradient():
    def log_z(noise):
        return jg.log_evidence(twins, PRIOR, key=0, args=(noise,))

    value, slope = jax.jit(jax.value_and_grad(log_z))(0.3)
    assert value == pytest.approx(true_log_z(), abs=SIGMAS * 0.01)  # the default error
    # The score is a sum of DIM squares over the noise. Half of its 2,048 draws are independent.
    error = math.sqrt(2 * DIM / 1024) / 0.3
    assert abs(slope - (true_log_z(0.301) - true_log_z(0.299)) / 0.002) < SIGMAS * error


def test_float32_stays_float32_and_lowers_for_cuda():
    with jax.enable_x64(False):
        traced = jax.jit(lambda s: jg.log_evidence(log_likelihood, PRIOR, key=0, args=(s,))).trace(
            0.3
        )
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "f64" not in text and "callback" not in text and "lapack" not in text


def test_a_likelihood_of_steps_is_not_annealed_under_jit_either():
    def steps(params):
        return -jnp.sum(jnp.floor(4 * abs(params["x"])))

    prior = {"x": jg.Uniform(-1, 1, shape=36)}
    seen = []
    jax.eval_shape(lambda: seen.append(prepare(jg.Model(steps, prior), 0, may_anneal=True).anneals))
    assert seen == [False]


@pytest.mark.long
def test_a_likelihood_of_steps_is_right_with_and_without_jit():
    def log_z(key):
        prior = {"x": jg.Uniform(-1, 1, shape=36)}
        return jg.log_evidence(lambda p: -jnp.sum(jnp.floor(4 * abs(p["x"]))), prior, key=key)

    truth = 36 * np.log(np.mean(np.exp(-np.arange(4))))
    # At worst it is the nested estimate, of an information of 16 nats with 2,048 live points.
    for run in (log_z, jax.jit(log_z)):
        assert abs(run(0) - truth) < SIGMAS * np.sqrt(16 / 2048 / np.log(2))


@pytest.mark.long
def test_a_summit_on_a_bound_is_no_further_mode():
    def log_likelihood(params):
        return -30 * params["edge"] + norm.logpdf(params["x"], 0.5, 0.3).sum()

    prior = {"edge": jg.Uniform(0, 1), "x": jg.Normal(0, 1, shape=39)}
    log_z = 39 * scipy.stats.norm.logpdf(0.5, 0, math.hypot(1, 0.3)) - math.log(30)
    result = jg.sample(log_likelihood, prior, key=0)
    assert result.converged and abs(result.log_z - log_z) < SIGMAS * result.log_z_err
    assert result.diagnostics["kernel"] == "hamiltonian"  # no second descent was needed
    assert abs(jg.log_evidence(log_likelihood, prior, key=0) - log_z) < SIGMAS * 0.02
