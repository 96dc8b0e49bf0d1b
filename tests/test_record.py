"""The evidence, its errors and the insertion test, on records from an exact sampler."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

from jaxns_geo._core.record import Record
from jaxns_geo._evidence.tails import pareto_k
from jaxns_geo._nested import errors, insertion
from jaxns_geo._result.samples import Samples
from tests.support import SIGMAS

pytestmark = pytest.mark.core

RATE = 1000  # L = exp(-RATE x) for x uniform on (0, 1), where x is also the prior volume


def exact_record(seed, num_live=200, reach=1.0, copies=1):
    """`reach` below 1 is a biased sampler, and `copies` makes whole threads repeat."""
    rng = np.random.default_rng(seed)
    x, birth, thread = rng.random(num_live), np.full(num_live, -np.inf), np.arange(num_live)
    half, parts = num_live // 2, []
    for _ in range(18):
        order = np.argsort(-x)
        x, birth, thread = x[order], birth[order], thread[order]
        parts.append((x[:half].copy(), birth[:half].copy(), thread[:half].copy()))
        birth[:half] = -RATE * x[half - 1]
        x[:half] = x[half - 1] * reach * rng.random(half)
    x, birth, thread = map(np.concatenate, zip(*parts, (x, birth, thread), strict=True))
    record = Record(x[:, None], -RATE * x, 0 * x, birth, np.ones(len(x), int), thread)
    return Record.join([record] * copies)


def assert_calibrated(estimates, stated, truth):
    pulls = (np.array(estimates) - truth) / stated
    assert abs(pulls.mean()) < SIGMAS / math.sqrt(len(pulls))
    assert abs(pulls.std() - 1) < SIGMAS / math.sqrt(2 * len(pulls))


def test_the_evidence_and_both_errors_are_calibrated():
    records = [exact_record(seed) for seed in range(300)]
    for kind in ("shrinkage", "threads"):
        stated = [errors.log_z_errors(record)[kind] for record in records]
        assert_calibrated([record.log_z for record in records], stated, -math.log(RATE))
    information = [record.information for record in records]
    assert abs(np.mean(information) - math.log(RATE) + 1) < SIGMAS * stats.sem(information)
    means = [record.weights @ record.position[:, 0] for record in records]
    stated = [Samples.of(record).mean_error(record.position[:, 0]) for record in records]
    assert_calibrated(means, stated, 1 / RATE)


def test_the_closed_form_is_the_bootstrap_over_threads():
    record, rng, replicas = exact_record(0), np.random.default_rng(0), []
    for _ in range(400):
        times = rng.multinomial(200, np.full(200, 1 / 200))[record.thread]
        replicas.append(record.take(np.repeat(np.arange(len(record)), times)).log_z)
    ratio = np.std(replicas) / errors.log_z_errors(record)["threads"]
    assert abs(ratio - 1) < SIGMAS / math.sqrt(2 * len(replicas))


def test_only_the_bootstrap_sees_points_that_are_not_independent():
    once, four_times = (errors.log_z_errors(exact_record(0, copies=n)) for n in (1, 4))
    assert four_times["threads"] == pytest.approx(once["threads"], rel=0.05)
    assert four_times["shrinkage"] == pytest.approx(once["shrinkage"] / 2, rel=0.05)


def test_a_counted_row_is_that_many_tied_rows():
    record = exact_record(0)
    counted = dataclasses.replace(record, count=np.where(np.arange(len(record)) == 0, 5000, 1))
    spelt_out = record.take(np.repeat(np.arange(len(record)), counted.count))
    assert counted.log_z == pytest.approx(spelt_out.log_z, abs=1e-9)
    assert counted.log_z == pytest.approx(record.log_z + math.log(200.5 / 5199.5))


def test_insertion_scores_are_standard_normal_unless_the_sampler_is_biased():
    scores = np.concatenate([insertion.insertions(exact_record(s)).score for s in range(100)])
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    whole, window = insertion.u_test(insertion.insertions(exact_record(0, reach=0.8)).score)
    assert whole > 5 and window > 4


@pytest.mark.parametrize("k", [0.1, 0.9])
def test_pareto_k(k):
    weights = stats.genpareto(k).rvs(100_000, random_state=0)
    error = (1 + k) / math.sqrt(3 * math.sqrt(len(weights)))
    assert abs(pareto_k(weights) - k) < SIGMAS * error
