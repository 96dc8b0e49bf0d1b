"""Files of every released format open, whole. Never regenerate the files in `tests/data`."""

import json
import re
import shutil
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._io import storage
from tests import stored_runs
from tests.support import SIGMAS, assert_right, run_peak

VERSIONS = [1, 2, 3]
DATA = Path(__file__).parents[1] / "data"
PRIOR = {"θ 1": jg.Circle(-180, 180), "fixed": np.array([1.0, 2.0])}
LOG_Z = 2.4249727955  # ln I₀(4)


def log_likelihood(params, kappa):
    return kappa * jnp.cos(jnp.radians(params["θ 1"] - 180))


def run(**options):
    def derived(params, kappa):
        return {"pair": (params["θ 1"] > 0, kappa)}

    settings = {"key": 0, "args": (4.0,), "num_live": 60, "derived": derived}
    return jg.sample(log_likelihood, PRIOR, **settings, **options)


def run_many(**options):
    with pytest.warns(jg.SamplingWarning, match="data sets have warnings"):
        args = (np.array([4.0, np.nan]),)
        return jg.sample_many(log_likelihood, PRIOR, key=0, args=args, num_live=60, **options)


@pytest.mark.core
def test_a_result_of_format_1():
    result = jg.load(DATA / "result-v1.npz")
    assert_right(result, LOG_Z)
    assert result.log_z != result.log_z_nested
    assert list(result.samples) == ["θ 1", "fixed", "pair"]
    expected = log_likelihood(result.samples, 4.0)
    np.testing.assert_allclose(result.log_likelihood, expected, atol=1e-12)
    np.testing.assert_array_equal(result.samples["pair"][0], result.samples["θ 1"] > 0)
    np.testing.assert_array_equal(result.samples["fixed"][-1], [1, 2])
    assert 180 - abs(result.mean()["θ 1"]) < SIGMAS * result.mean_err()["θ 1"]
    assert len(result.modes) == 1


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(DATA / "checkpoint-v1.npz", tmp_path)
    so_far = jg.load(path)
    finished = run(checkpoint=path)
    assert not so_far.converged
    assert_right(finished, LOG_Z)
    assert set(so_far.log_likelihood) < set(finished.log_likelihood)


def test_a_batch_checkpoint_of_format_1_gives_its_runs_without_redoing_them(tmp_path):
    path, seen = shutil.copy(DATA / "batch-v1.npz", tmp_path), []
    sound, broken = run_many(checkpoint=path, progress=seen.append)
    assert not seen
    assert_right(sound, LOG_Z)
    np.testing.assert_allclose(sound.log_likelihood, log_likelihood(sound.samples, 4.0), atol=1e-12)
    assert np.isnan(broken.log_z) and "NaN at all" in broken.warnings[0]


def stored(name, version, folder):
    """A copy of a sample file, and the figures that the release which wrote it gave."""
    figures = json.loads((DATA / f"figures-v{version}.json").read_text()).get(name)
    return shutil.copy(DATA / f"{name}-v{version}.npz", folder), figures


def figures_of(result):
    return [result.log_z, result.log_z_err, result.num_calls, len(result.log_weights)]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_finished_checkpoint_opens_whole_is_measured_again_and_merges(version, tmp_path):
    path, figures = stored("faint", version, tmp_path)
    result = jg.load(path)
    assert [*figures_of(result), *(m.log_z for m in result.modes)] == pytest.approx(figures)
    # It can't vouch for its model, so its descent is searched and measured again.
    again = stored_runs.run_faint(checkpoint=path)
    assert_right(again, stored_runs.LOG_Z)
    assert len(again.modes) == len(result.modes)
    assert set(result._run.record.log_likelihood[:100]) < set(again.log_likelihood)
    assert_right(jg.merge([result, stored_runs.run_faint(key=1)]), stored_runs.LOG_Z)
    with pytest.raises(ValueError, match="another prior|another likelihood"):
        other = stored_runs.PRIOR | {"x": jg.Normal(0, 1.01)}
        jg.merge([result, jg.sample(stored_runs.log_likelihood, other, key=1, args=(-40.0,))])


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", stored_runs.UNFINISHED)
def test_an_unfinished_checkpoint_opens_whole_and_resumes(name, version, tmp_path):
    path, figures = stored(name, version, tmp_path)
    so_far, options = jg.load(path), stored_runs.UNFINISHED[name](DATA, version)
    assert figures_of(so_far) == pytest.approx(figures) and not so_far.converged

    def steeper(p):
        return 1.01 * stored_runs.log_likelihood(p, xp=np if name == "external" else jnp)

    other = jg.external(steeper) if name == "external" else steeper
    with pytest.raises(ValueError, match="is from another"):
        stored_runs.run(**options | {"model": other}, checkpoint=path)
    finished = stored_runs.run(**options, checkpoint=path)
    assert_right(finished, stored_runs.LOG_Z)
    if (name, version) != ("warm", 1):  # which starts again, as it didn't keep its fit
        assert set(so_far.log_likelihood) < set(finished.log_likelihood)


def all_figures_of(result):
    nested = result.log_z_nested, result.log_z_nested_err
    return [*figures_of(result), *nested, *(mode.log_z for mode in result.modes)]


@pytest.mark.parametrize("version", [2, 3])
def test_a_run_with_found_peaks_opens_whole_resumes_and_merges(version, tmp_path):
    path, figures = stored("found", version, tmp_path)
    result = jg.load(path)
    assert all_figures_of(result) == pytest.approx(figures)
    assert result.converged and result.diagnostics["search"]["found"] == 1
    for run in (
        stored_runs.run_found(checkpoint=path),
        jg.merge([result, stored_runs.run_found(key=1)]),
    ):
        assert_right(run, stored_runs.LOG_Z)
        assert len(run.modes) == 2


def test_a_reweighted_result_opens_whole(tmp_path):
    path, figures = stored("reweighted", 2, tmp_path)
    found, errors = np.array(all_figures_of(jg.load(path))), [1, 5]
    assert np.delete(found, errors) == pytest.approx(np.delete(figures, errors))
    # The error of the change is judged from the scatter of 16 sets, to a part in √30.
    assert found[errors] == pytest.approx(np.take(figures, errors), rel=SIGMAS / 30**0.5)
    again = stored_runs.reweighted(jg.load(DATA / "found-v2.npz"))
    assert again.log_z == pytest.approx(figures[0])


def test_an_annealed_run_opens_whole_and_resumes(tmp_path):
    path, figures = stored("annealed", 2, tmp_path)
    result = jg.load(path)
    assert all_figures_of(result) == pytest.approx(figures)
    assert "pareto_k" not in result.diagnostics["refinement"]
    assert_right(stored_runs.run_annealed(checkpoint=path), -16 * np.log(2 * np.pi * 1.25))


def test_a_finished_batch_opens_whole_and_is_searched(tmp_path):
    path, figures = stored("batch", 2, tmp_path)
    runs = storage.read_tree(path, "batch of runs")["runs"].values()
    estimates = [storage.run_from_tree(run).estimate for run in runs]
    assert np.ravel(estimates) == pytest.approx(np.reshape(figures, (2, -1))[:, :2].ravel())
    for result in stored_runs.run_many(checkpoint=path):
        assert_right(result, stored_runs.LOG_Z)
        assert result.diagnostics["search"]["starts"]


def test_an_unfinished_diffusion_opens_whole_and_resumes(tmp_path):
    path, figures = stored("diffusive", 2, tmp_path)
    assert figures_of(jg.load(path)) == pytest.approx(figures)
    assert_right(stored_runs.run(method="diffusive", checkpoint=path), stored_runs.LOG_Z)


@pytest.mark.parametrize("version", VERSIONS)
def test_an_unfinished_batch_resumes(version, tmp_path):
    for result in stored_runs.run_many(checkpoint=stored("unfinished-batch", version, tmp_path)[0]):
        assert_right(result, stored_runs.LOG_Z)


def test_a_checkpoint_holds_only_documented_names(tmp_path):
    documented = set(re.findall(r"[a-z_]+", (DATA.parents[1] / "docs" / "format.md").read_text()))

    def names(node):
        for key, value in node.items() if isinstance(node, dict) else ():
            yield from key.split(".")
            if key not in ("samples", "domains", "kernel_settings", "priors"):
                yield from names(value)

    for name in ("faint-v2", "diffusive-v2", "faint-v3"):
        assert set(names(storage.read_tree(DATA / f"{name}.npz", "run"))) - documented == set()
    for kernel in jg.kernels._NAMED:
        path = tmp_path / kernel
        with pytest.warns(jg.SamplingWarning, match="max_calls"):
            run_peak(checkpoint=path, kernel=kernel, max_calls=1)
        assert set(names(storage.read_tree(path, "run"))) - documented == set()


def test_a_pickle_is_never_opened(tmp_path):
    run_peak().save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz", allow_pickle=False) as archive:
        arrays = dict(archive)
    np.savez(tmp_path / "run.npz", **arrays | {"array0": np.array([print], object)})
    with pytest.raises(ValueError, match="allow_pickle"):
        jg.load(tmp_path / "run.npz")


def test_the_limit_on_size(tmp_path, monkeypatch):
    result, path = run_peak(), tmp_path / "run.npz"
    result.save(path)
    monkeypatch.setattr(storage, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(ValueError, match="limit"):
        jg.load(path)
    with pytest.raises(ValueError, match="limit"):
        result.save(tmp_path / "other.npz")
    assert zipfile.ZipFile(path).testzip() is None
