"""The work that is timed. Each yields a row after its first run, and more after its warm ones."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import jaxns_geo as jg
from bench import problems
from bench.gpu.checks import Answer
from bench.gpu.meter import metered
from bench.problems import survey
from bench.problems.real import example

_REPEATS, _ENOUGH_SECONDS = 3, 2.0  # of warm runs, whichever comes first


def _timed(run):
    """`run(key)` gives `Answer`s. The host's share comes from a further run, of the last key."""
    began = time.perf_counter()
    run(0)
    yield {"first": time.perf_counter() - began}
    seconds, answers = [], []
    while len(seconds) < _REPEATS and sum(seconds) < _ENOUGH_SECONDS:
        began = time.perf_counter()
        answers += run(len(seconds) + 1)
        seconds.append(time.perf_counter() - began)
    yield {"warm": float(np.median(seconds)), **_verdict(answers)}
    with metered() as meter:
        run(len(seconds))
    if meter.dispatches:  # a peer's programs aren't seen
        yield {"host": meter.host_share, "dispatches": meter.dispatches}


def _verdict(answers):
    """Among thousands of sound answers, some are four errors off."""
    known = [answer for answer in answers if math.isfinite(answer.truth)]
    flagged = sum(not answer.converged for answer in answers)
    wrong = sum(answer.converged and not answer.is_right for answer in known)
    row = {"outcome": "wrong" if wrong > len(known) // 1000 else "timed", "flagged": flagged}
    if not known:
        return row | {"log_z": answers[0].value, "error": answers[0].error}
    return row | {"miss": math.sqrt(np.mean([(each.value - each.truth) ** 2 for each in known]))}


def _fit(model, truth=math.nan, truth_err=0.0, **options):
    return lambda key: [Answer.of(jg.sample(*model, key=key, **options), truth, truth_err)]


def problem(name, **options):
    known = problems.get(name)
    options |= {"args": known.args, **known.options}
    yield from _timed(
        _fit((known.log_likelihood, known.prior), known.log_z, known.log_z_err, **options)
    )


def blackjax(name):
    """With the settings that were its quickest on a CPU. Its errors are not ours to check."""
    from bench.peers.blackjax import prepare

    known = problems.get(name)
    estimate = prepare(known, sweeps=1)
    yield from _timed(lambda key: [Answer(float(estimate(key).log_z), math.inf, known.log_z)])


def merger(**options):
    model = example("gravitational_wave")
    options |= {"args": model.args, **model.options}
    yield from _timed(_fit((model.log_likelihood, model.prior), **options))


def many_fits(count):
    data = survey.simulate(count)
    truths = list(map(survey.true_log_z, data))

    def run(key):
        results = jg.sample_many(survey.log_likelihood, survey.PRIOR, key=key, args=(data,))
        return list(map(Answer.of, results, truths))

    yield from _timed(run)


def costly(count):
    """The centre of `count` Cauchy data. The likelihood's share is its calls at their best rate."""
    data = np.random.default_rng(0).standard_cauchy(count)
    prior = {"centre": jg.Uniform(-10, 10)}
    calls = []

    def log_likelihood(params, data, xp=jnp):
        return -xp.sum(xp.log1p((data - params["centre"]) ** 2))

    reach = 10 * math.sqrt(2 / count)  # ten widths of the posterior
    grid, step = np.linspace(-reach, reach, 41, retstep=True)
    truth = logsumexp([log_likelihood({"centre": x}, data, np) for x in grid]) + math.log(step / 20)

    def run(key):
        result = jg.sample(log_likelihood, prior, key=key, args=(data,))
        calls.append(result.num_calls)
        return [Answer.of(result, truth)]

    batched = jax.jit(jax.vmap(log_likelihood, (0, None)))
    inputs = jax.device_put(({"centre": np.linspace(-1, 1, 1024)}, data))
    batched(*inputs).block_until_ready()
    for row in _timed(run):
        if "warm" in row:
            began = time.perf_counter()
            batched(*inputs).block_until_ready()
            call_seconds = (time.perf_counter() - began) / 1024
            row["likelihood"] = float(np.median(calls[1:])) * call_seconds / row["warm"]
        yield row
