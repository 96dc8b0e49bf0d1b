"""The Diffrax example, against quadrature over the equations' closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import jaxns_geo as jg
from bench.problems.real import example
from tests.support import assert_right, warned

pytestmark = pytest.mark.long


def true_log_z(model, order):
    cells = (np.arange(1500) + 0.5) / 1500
    start, rate, times = np.ix_(0.5 + cells[2::5], 0.01 * 1e5**cells, model.TIMES)
    curve = start * np.exp(-rate * times) if order == 1 else start / (1 + start * rate * times)
    heights = stats.norm.logpdf(model.SEEN, curve, model.NOISE).sum(axis=2)
    return special.logsumexp(heights) - np.log(heights.size)


@pytest.mark.filterwarnings("ignore:The log-likelihood was NaN.*clear of them")
@pytest.mark.parametrize("name", ["first order", "second order"])
def test_its_evidences(name):
    model = example("reaction")
    result = jg.sample(**model.models[name]._asdict(), key=0)
    assert_right(result, true_log_z(model, *model.models[name].args), slack=1e-3)
    assert result.diagnostics["num_nans"] or name == "second order"


def test_a_solver_that_fails_at_the_posterior_is_not_converged(monkeypatch):
    model = example("reaction")
    solve = model.diffrax.diffeqsolve
    monkeypatch.setattr(
        model.diffrax, "diffeqsolve", lambda *a, **k: solve(*a, **k | {"max_steps": 8})
    )
    run = lambda: jg.sample(**model.models["second order"]._asdict(), key=0)  # noqa: E731
    assert not warned("NaN right beside.*'rate'", run).converged
