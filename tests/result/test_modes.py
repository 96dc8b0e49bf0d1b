"""`result.modes` of real runs, against known local evidences."""

import numpy as np
import pytest

import jaxns_geo as jg
from bench import problems
from bench.peers.ours import mode_pulls


def run(name, key=0, **options):
    problem = problems.get(name)
    return jg.sample(problem.log_likelihood, problem.prior, key=key, args=problem.args, **options)


@pytest.fixture(scope="module")
def eggbox():
    return run("eggbox")


def test_the_eggbox_has_eighteen_modes_which_refinement_sharpens(eggbox):
    z, errors = mode_pulls(problems.get("eggbox"), eggbox), [m.log_z_err for m in eggbox.modes]
    assert np.abs(z).max() < 4
    # Its own nested error is no yardstick, as that takes in the draws of any peaks that it found.
    alone = run("eggbox", num_live=eggbox.diagnostics["num_live"], refine=False, search=0)
    assert np.median(errors) < alone.log_z_nested_err
    places = {tuple(np.round(mode.mean["x"] / (2 * np.pi)).astype(int)) for mode in eggbox.modes}
    assert places == {(i, j) for i in range(6) for j in range(6) if (i + j) % 2 == 0}


def test_modes_share_out_the_samples_and_the_weight(eggbox):
    modes = eggbox.modes
    assert modes is eggbox.modes
    pooled = np.concatenate([mode.samples["x"] for mode in modes])
    np.testing.assert_array_equal(np.sort(pooled, axis=0), np.sort(eggbox.samples["x"], axis=0))
    weights = [mode.weight for mode in modes]
    assert weights == sorted(weights, reverse=True)
    assert sum(weights) == pytest.approx(1)
    assert [np.exp(mode.log_weights).sum() for mode in modes] == pytest.approx([1] * 18)


@pytest.mark.long
def test_nested_errors_cover_the_truth():
    results = [run("eggbox", key, refine=False) for key in range(6)]
    # The full peaks are picked by their places, since sorting by evidence would bias them.
    full = problems.get("eggbox").mode_log_z[0]
    z = [
        (mode.log_z - full) / mode.log_z_err
        for result in results
        for mode in result.modes
        if np.all(abs(mode.mean["x"] - 5 * np.pi) < 4 * np.pi)
    ]
    assert len(z) == 48
    assert 0.6 < np.sqrt(np.mean(np.square(z))) < 1.45  # 4 standard errors of 48 values


def test_loaded_and_merged_results_have_modes(eggbox, tmp_path):
    eggbox.save(tmp_path / "run.npz")
    loaded = jg.load(tmp_path / "run.npz")
    assert [m.log_z for m in loaded.modes] == [m.log_z for m in eggbox.modes]
    merged = jg.merge([loaded, run("eggbox", 1)])
    z, errors = mode_pulls(problems.get("eggbox"), merged), [m.log_z_err for m in merged.modes]
    assert np.abs(z).max() < 4
    assert merged.log_z_err < eggbox.log_z_err  # whether or not the search adopted their peaks
    assert np.median(errors) < np.median([mode.log_z_err for mode in eggbox.modes])


def test_the_summary_lists_the_modes(eggbox):
    table = str(eggbox).split("\n\n")[2].splitlines()
    assert table[0].split() == ["mode", "local", "ln", "Z", "weight", "x[0]", "x[1]"]
    assert len(table) == 19


def test_a_peak_on_the_seam_is_one_mode_and_is_the_whole_result():
    result = run("circle", refine=False)
    (mode,) = result.modes
    assert (mode.log_z, mode.log_z_err) == pytest.approx((result.log_z, result.log_z_err))
    assert mode.mean == pytest.approx(result.mean())
    assert "local ln Z" not in str(result)


@pytest.mark.parametrize("key", range(3))
def test_the_turtles_have_two_mirror_modes(key):
    first, second = run("turtles_two", key).modes
    assert abs(first.log_z - second.log_z) < 4 * np.hypot(first.log_z_err, second.log_z_err)
    np.testing.assert_allclose(first.mean["mean"], second.mean["mean"][::-1], atol=0.15)
