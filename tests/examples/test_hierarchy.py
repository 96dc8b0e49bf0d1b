"""The NumPyro hierarchy of `examples/`, against quadrature over each group and the two above."""

import numpy as np
import pytest
from scipy import special, stats

import jaxns_geo as jg
from bench.problems.integrals import gauss_legendre
from bench.problems.real import example
from tests.support import assert_right


@pytest.mark.long
def test_its_evidence():
    model = example("hierarchy")
    (rate, rate_weights), (spread, spread_weights), (z, z_weights) = (
        gauss_legendre(*ends, panels)
        for *ends, panels in ((-3.4, -2.6, 4), (0, 0.7, 4), (-7, 7, 10))
    )
    rates = np.exp(rate[:, None, None] + spread[:, None] * z)
    terms = (rate_weights + stats.norm.logpdf(rate, -3))[:, None]
    terms = terms + spread_weights + stats.halfnorm.logpdf(spread)
    for patients, cases in zip(model.PATIENTS, model.CASES, strict=True):
        each = stats.poisson.logpmf(cases, patients * rates) + z_weights + stats.norm.logpdf(z)
        terms += special.logsumexp(each, axis=2)
    result = jg.sample(*jg.from_numpyro(model.hierarchical, model.PATIENTS, model.CASES), key=0)
    assert_right(result, special.logsumexp(terms))
    assert result.diagnostics["kernel"] == "hamiltonian"
