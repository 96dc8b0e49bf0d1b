"""With an accelerator's plan the descent stays on the device, and the host only listens."""

import jax
import numpy as np
import pytest

import jaxns_geo as jg
from bench import problems
from bench.gpu.meter import metered
from jaxns_geo._core.plan import MOST_FUSED
from jaxns_geo._nested.budget import Budget, Tally
from jaxns_geo._nested.descent import Descent
from tests.support import BOX, PEAK, assert_same, on_plans, peak, run_peak, setup_of, warned

pytestmark = on_plans("accelerator")


@pytest.mark.parametrize(
    "kernel",
    [
        "auto",
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in ("differential", "flow", "geometric", "hamiltonian", "mixture", "slice")
        ),
    ],
)
def test_an_iteration_of_a_kepler_fit_is_one_dispatch(plan, kernel):
    problem = problems.get("k2_24_b")
    options = {"num_live": 256, "kernel": kernel}
    setup = setup_of(problem.log_likelihood, problem.prior, problem.args, **options)
    assert setup.target._workload.num_operations > MOST_FUSED
    descent, places = Descent.begin(setup, Tally()), set()

    def note(descent):
        places.update(map(type, jax.tree.leaves((descent.state._live, descent.state._tuning))))

    with metered() as meter:
        assert descent.run(Budget(), note) == jg.Status.CONVERGED
    # One is launched before the last has been read.
    assert meter.dispatches == descent.state.iteration + 1 > 5
    assert places and all(issubclass(place, jax.Array) for place in places)


def test_the_next_iteration_is_launched_before_the_host_takes_in_the_last(plan):
    descent, leads = Descent.begin(setup_of(peak, BOX, PEAK), Tally()), set()
    with metered() as meter:
        descent.run(Budget(), lambda each: leads.add(meter.dispatches - int(each.state.iteration)))
    assert leads == {1}


def test_looking_ahead_spends_nothing_over_a_budget_and_loses_nothing(plan, tmp_path):
    whole = run_peak()
    budget = run_peak(search=0).num_calls // 3
    stopped = warned("max_calls", lambda: run_peak(checkpoint=tmp_path, max_calls=budget))
    assert stopped.num_calls <= budget
    assert 0 < stopped.diagnostics["iterations"] < whole.diagnostics["iterations"]
    assert_same(run_peak(checkpoint=tmp_path), whole)


@pytest.mark.long
def test_runs_in_lock_step_share_the_batch_size(plan):
    widths = []

    @jax.custom_batching.custom_vmap
    def noted(x):
        return x

    @noted.def_vmap
    def note(axis_size, is_batched, x):
        widths.append(x.size // 2)
        return noted(x), True

    def log_likelihood(params, centre):
        return peak({"x": noted(params["x"])}, centre, 0.1)

    centres = np.linspace(-0.5, 0.5, 40)
    results = jg.sample_many(log_likelihood, BOX, key=0, args=(centres,), batch_size=4096)
    assert all(result.converged for result in results)
    assert 1024 < max(widths) <= 4096
