"""`sample_many`. The quick tests are of few models and shapes, to share their compiled programs."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from bench import problems
from bench.problems.survey import PRIOR, log_likelihood, simulate, true_log_z
from jaxns_geo._nested.batch import Batches
from jaxns_geo._nested.data_sets import DataSets
from jaxns_geo._nested.setup import prepare
from jaxns_geo._run import many, symmetry
from tests.support import BOX, SIGMAS, assert_right, on_plans, peak

DATA = simulate(64)


def run(data, **options):
    return jg.sample_many(log_likelihood, PRIOR, **({"key": 0, "args": (data,)} | options))


@pytest.fixture(scope="module")
def plain():
    return run(DATA[:20], refine=False, search=0)


def test_evidences_are_right_and_their_errors_calibrated():
    results = run(DATA)
    truth = np.array([true_log_z(each) for each in DATA])
    refined = np.array([(r.log_z, r.log_z_err) for r in results]).T
    nested = np.array([(r.log_z_nested, r.log_z_nested_err) for r in results]).T
    assert refined[1].max() < 0.03
    for log_z, error in (refined, nested):
        z = (log_z - truth) / error
        assert abs(z.mean()) < 4 / np.sqrt(64) and abs(z.std() - 1) < 4 / np.sqrt(128)
    last, resultant = results[-1], DATA[-1].sum(axis=0)
    assert last.mean()["mean"] @ resultant > 0.999 * np.linalg.norm(resultant)
    assert len(last.modes) == 1 and len(results[2:5]) == 3
    assert all(r.diagnostics["search"]["smallest_basin"] < 0.05 for r in results)
    assert last.best_fit()["mean"] @ resultant > (1 - 1e-6) * np.linalg.norm(resultant)


@pytest.mark.long
def test_a_model_with_a_component_to_spare_is_right():
    problem, offsets = problems.get("spare_tone"), np.arange(4.0)

    def shifted(params, offset):
        return problem.log_likelihood(params) + offset

    results = jg.sample_many(shifted, problem.prior, key=0, args=(offsets,))
    log_z, error = np.array([(r.log_z, r.log_z_err) for r in results]).T
    pulls = (log_z - offsets - problem.log_z) / error
    assert pulls @ pulls < stats.chi2.isf(1e-4, len(pulls))


def test_a_broken_or_hard_data_set_neither_spoils_nor_stalls_the_rest(plain, tmp_path):
    data, seen = DATA[:20].copy(), []
    data[0] *= 1e9  # a posterior far narrower than the others
    data[1, 0, 0], data[2, :, :] = np.nan, 1e307
    with pytest.warns(jg.SamplingWarning, match=r"3 of 20 data sets have warnings \(0, 1, 2\)"):
        results = run(data, refine=False, search=0, max_calls=40_000, progress=seen.append)
    assert [r.log_z for r in results[3:]] == [r.log_z for r in plain[3:]]
    assert [r.converged for r in results] == [False] * 3 + [True] * 17
    assert results[0].diagnostics["ending"] == "max_calls"
    assert "NaN at all" in str(results[1]) and "+inf" in results[2].warnings[0]
    assert np.isnan([results[1].log_z, results[2].log_z, *results[1].mean()["mean"]]).all()
    with pytest.raises(ValueError, match="no posterior"):
        results[1].save(tmp_path / "run.npz")
    assert seen[-2]["finished"] >= 17 and seen[-1]["finished"] == 20
    assert seen[-1]["num_calls"] == sum(r.num_calls for r in results)


def in_a_shell(params, width):
    return -(((jnp.linalg.norm(params["x"]) - 1) / width) ** 2) / 2


@on_plans("accelerator")
def test_in_lock_step_short_chains_never_wait_for_long_ones(plan, monkeypatch):
    """The chains of the one thin shell grow long."""
    turns, advance = [], Batches._advance

    def watched(batches, jobs, most):
        advance(batches, jobs, most)
        turns.append({job.index: job.descent.history[-1][:, 1].max() for job in jobs})

    monkeypatch.setattr(Batches, "_advance", watched)
    widths, prior = np.array([1e-3, 1, 1, 1]), {"x": jg.Uniform(-2, 2, shape=2)}
    options = {"kernel": "differential", "refine": False, "search": 0}
    results = jg.sample_many(in_a_shell, prior, key=0, args=(widths,), **options)
    shared = max(max(turn.values()) for turn in turns if len(turn) > 1)
    assert max(turn[0] for turn in turns if 0 in turn) > 2 * shared
    assert_right(results[0], np.log(2 * np.pi * np.sqrt(2 * np.pi) * 1e-3 / 16))


def test_a_data_set_that_needs_the_loop_keeps_no_other_waiting(monkeypatch):
    order, settled, looped = [], many._settled, many._looped

    def all_but_the_first(*inputs):
        order.append("settled")
        return settled(*inputs) if len(order) > 1 else None

    monkeypatch.setattr(many, "_settled", all_but_the_first)
    monkeypatch.setattr(many, "_looped", lambda *inputs: order.append("loop") or looped(*inputs))
    results = run(DATA[:20])
    assert order == ["settled"] * 20 + ["loop"]
    assert_right(results[0], true_log_z(DATA[0]))


def test_a_checkpoint_resumes_to_the_same_results(plain, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxns_geo._io.checkpoint._SAVE_SECONDS", 0.0)
    monkeypatch.setattr("jaxns_geo._io.checkpoint._SAVING_SHARE", np.inf)
    options, seen = {"refine": False, "search": 0, "checkpoint": tmp_path}, []

    def interrupt(figures):
        if figures["finished"]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(DATA[:20], progress=interrupt, **options)
    results = run(DATA[:20], progress=seen.append, **options)
    assert 0 < seen[0]["finished"] < 20
    for resumed, unbroken in zip(results, plain, strict=True):
        assert resumed.log_z == unbroken.log_z
        np.testing.assert_array_equal(resumed.samples["kappa"], unbroken.samples["kappa"])

    changed = np.concatenate([DATA[:19], DATA[-1:]])
    for data, other, reason in (
        (changed, {}, "other data"),
        (DATA[:20], {"key": 1}, "key="),
        (DATA[:20], {"refine": True}, "refine="),
    ):
        with pytest.raises(ValueError, match=reason):
            run(data, **(options | other))


@pytest.mark.parametrize("args", [(), (1.0,), (DATA[:0],), (DATA, np.ones(3))])
def test_args_need_one_leading_length(args):
    with pytest.raises(ValueError, match="one leading length"):
        run(None, args=args)


TIMES = np.array([1.0, 2.0, 3.0, 4.0])  # as many as there are data sets
SLOPES = np.array([-3.0, 0.0, 1.0, 40.0])
CURVES = SLOPES[:, None] * TIMES + np.random.default_rng(0).normal(size=(4, 4))


def line(params, times, curve, guess):
    return -jnp.sum((curve - params["slope"] * times - params["offset"]) ** 2) / 2


def own_prior(times, curve, guess):
    return {"slope": jg.Uniform(guess - 2, guess + 2 + abs(guess)), "offset": guess / 100}


def lines(prior=own_prior, curves=CURVES, **options):
    options = {"in_axes": (None, 0, 0), "search": 0} | options
    return jg.sample_many(line, prior, key=0, args=(TIMES, curves, SLOPES), **options)


def assert_lines_are_right(results):
    for result, curve, guess in zip(results, CURVES, SLOPES, strict=True):
        rest, norm = curve - guess / 100, TIMES @ TIMES
        misfit = rest @ rest - (rest @ TIMES) ** 2 / norm
        assert_right(result, np.log(2 * np.pi / norm) / 2 - misfit / 2 - np.log(4 + abs(guess)))
        miss = result.mean()["slope"] - rest @ TIMES / norm
        assert abs(miss) < SIGMAS * result.mean_err()["slope"]
        assert result.samples["offset"][0] == guess / 100
        assert result._run.domains["slope"].low == guess - 2


@on_plans("cpu", long=["accelerator"])
def test_an_argument_can_be_shared_and_each_data_set_has_its_own_prior(plan):
    results = lines()
    assert_lines_are_right(results)
    assert lines(curves=CURVES.T, in_axes=[None, 1, -1]).log_z.tolist() == results.log_z.tolist()
    shorter = results[3].reweight(prior=own_prior(0, 0, 40.0) | {"slope": jg.Uniform(38, 60)})
    assert shorter.log_z - results[3].log_z == pytest.approx(np.log(2))


@pytest.mark.long
def test_own_priors_reach_the_search_the_loop_and_the_checkpoint(monkeypatch, tmp_path):
    assert_lines_are_right(lines(search=None, checkpoint=tmp_path))
    assert_lines_are_right(lines(search=None, checkpoint=tmp_path))
    with pytest.raises(ValueError, match="is from"):
        other = lambda t, y, guess: own_prior(t, y, min(guess, 39.5))  # noqa: E731
        lines(other, search=None, checkpoint=tmp_path)
    monkeypatch.setattr(many, "_settled", lambda *_: None)
    assert_lines_are_right(lines(search=None))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"in_axes": (None, 0)}, "for each of the 3 args"),
        ({"in_axes": (None, 0, "0")}, "for each of the 3 args"),
        ({"in_axes": (None, 2, 0)}, "axis 2 of an array"),
        ({"in_axes": None}, "one leading length"),
        ({"prior": lambda *args: {"slope": jg.Normal(0, 1 - args[2]), "offset": 0}}, "data set 2"),
        (
            {"prior": lambda *args: {"slope": jg.Normal(0, 1), "offset": int(args[2])}},
            "set 1 a prior",
        ),
        ({"prior": lambda *_: {"slope": jg.Transformed(lambda u: u), "offset": 0}}, "only numbers"),
    ],
)
def test_wrong_axes_and_priors_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        lines(**options)


def test_the_kernel_that_stands_in_for_gradients_gets_each_data_set():
    data, first = DataSets.split((np.array([0.0, 1.0]), 1.0), 0)
    model = jg.Model(peak, {"x": jg.Normal(0, 1, shape=32)}, first)
    setup = data.take(1).setup(prepare(model, 0, may_anneal=True), np.zeros(2, np.uint32))
    at_its_centre = float(setup.larger().target._likelihood(jnp.ones(32)))
    assert at_its_centre == pytest.approx(-16 * np.log(2 * np.pi))


def test_the_calls_that_look_for_symmetries_are_counted(monkeypatch):
    spent, found = [], symmetry.found

    def watched(setup, tally, stored):
        sets = found(setup, tally, stored)
        spent.append(tally.calls)
        return sets

    monkeypatch.setattr(symmetry, "found", watched)
    args = np.array([[0.2, -0.1], [-0.2, 0.1]]), 0.05
    looked, plain = (
        [
            result.num_calls
            for result in jg.sample_many(peak, BOX, key=0, args=args, symmetries=flag)
        ]
        for flag in (True, False)
    )
    assert spent[0] > 0 and looked == [plain[0] + spent[0], plain[1]]
