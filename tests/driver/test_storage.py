"""Files of every released format open, whole. Never regenerate the files in `tests/data`."""

import shutil
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._driver import storage
from tests.support import SIGMAS, assert_right, run_peak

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
        result.save(path)
    assert zipfile.ZipFile(path).testzip() is None
