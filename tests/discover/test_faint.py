"""`faint_modes=True`, on peaks whose local evidences are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp

import jaxns_geo as jg
from bench.problems.real import example
from tests.discover import object_grid

PRIOR = {"x": jg.Uniform(0, 1), "angle": jg.Circle(0, 1), "fixed": 3.0}
WIDTH = 0.003
# The second lies on the seam. The last two part from each other long after the first has won.
CENTRES = np.array([[0.2, 0.5], [0.75, 0.0], [0.8, 0.5], [0.83, 0.5]])
LOG_Z = np.array([0.0, -100, -400, -403])


def log_likelihood(params, log_z):
    x, angle = params["x"] - CENTRES[:, 0], params["angle"] - CENTRES[:, 1]
    squares = (x**2 + (angle - jnp.round(angle)) ** 2) / WIDTH**2
    return logsumexp(log_z - squares / 2) - np.log(2 * np.pi * WIDTH**2)


def run(key=0, log_z=LOG_Z, **options):
    options = {"faint_modes": True, "refine": False, "num_live": 256} | options
    return jg.sample(log_likelihood, PRIOR, key=key, args=(log_z,), **options)


def check(result):
    assert len(result.modes) == len(LOG_Z)
    for mode, log_z, (x, angle) in zip(result.modes, LOG_Z, CENTRES, strict=True):
        assert abs(mode.log_z - log_z) < 4 * mode.log_z_err < 2
        assert abs(mode.mean["x"] - x) < WIDTH / 2
        assert abs((mode.mean["angle"] - angle + 0.5) % 1 - 0.5) < WIDTH / 2
        assert len(mode.samples["fixed"]) == len(mode.log_weights)


@pytest.fixture(scope="module")
def result():
    return run()


def test_modes_hundreds_of_nats_down_get_their_evidences(result):
    check(result)


def test_they_add_nothing_to_the_evidence_and_are_listed_only_if_asked_for(result):
    plain = run(faint_modes=False)
    assert len(plain.modes) == 1
    assert abs(result.log_z) < 4 * result.log_z_err < 4 * plain.log_z_err
    assert result.log_z_nested == plain.log_z
    assert result.num_calls > plain.num_calls


def test_refinement_sharpens_faint_modes():
    refined = run(refine=True)
    check(refined)
    assert max(mode.log_z_err for mode in refined.modes) < 0.05


def test_chance_clumps_are_followed_but_never_reported():
    for key in range(4):
        assert len(run(key, np.array([0.0, -np.inf, -np.inf, -np.inf])).modes) == 1


def test_merging_pools_the_measurements_of_each_mode(result):
    merged = jg.merge([result, run(key=1)])
    check(merged)
    assert all(
        m.log_z_err < one.log_z_err for m, one in zip(merged.modes, result.modes, strict=True)
    )


def test_a_budget_stops_the_search_and_a_checkpoint_finishes_it(result, tmp_path):
    path, budget = tmp_path / "run.npz", result.num_calls - 5000
    with pytest.warns(jg.SamplingWarning, match="max_calls"):
        assert run(checkpoint=path, max_calls=budget).num_calls <= budget
    for again in (run(checkpoint=path), run(checkpoint=path), jg.load(path)):
        assert [mode.log_z for mode in again.modes] == [mode.log_z for mode in result.modes]


def test_a_region_kernel_serves():
    check(run(kernel="ellipsoids"))


@pytest.mark.long
def test_objects_in_a_corner_of_the_image_agree_with_a_grid():
    model = example("object_detection")
    prior = model.prior | {"x": jg.Uniform(20, 120), "y": jg.Uniform(0, 125)}
    options = {"faint_modes": True, "refine": False, "num_live": 512}
    found = jg.sample(model.log_likelihood, prior, key=0, args=model.args, **options)
    for x, y in model.OBJECTS[[0, 2], :2]:
        log_z, error = object_grid.measured(found, x, y)
        truth = object_grid.grid_log_z(model, x, y) + np.log(200**2 / (100 * 125))
        assert abs(log_z - truth) < 4 * error < 2
