"""The batches that the tests of batches and of populations share."""

import functools

import jaxns_geo as jg
from bench.problems.population import INTERIM, log_likelihood, simulate

SEEN = simulate(48)


def fit(seen, **options):
    options = {"key": 0, "search": 0} | options
    return jg.sample_many(log_likelihood, INTERIM, args=(seen,), **options)


@functools.cache
def fitted(keep):
    return fit(SEEN, keep=keep)
