"""A batch's arrays, table and file, and what is kept of its runs."""

import csv
import dataclasses
import io
import pickle
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from bench import problems
from bench.problems.population import INTERIM, NOISE
from jaxns_geo._api import sample_many as entry
from jaxns_geo._io.batch import Fit, Form
from tests.support import SIGMAS, assert_same, run_peak
from tests.surveys import SEEN, fit, fitted

DATA = Path(__file__).parents[1] / "data"
KEEPS = pytest.mark.parametrize("keep", ["all", 256])


def with_a_failure(keep=256):
    with pytest.warns(jg.SamplingWarning, match="1 of 3 data sets"):
        return fit(np.array([1.0, np.nan, 3.0]), keep=keep)


@KEEPS
def test_a_batch_has_arrays_and_opens_as_it_was_saved(keep, tmp_path):
    batch = with_a_failure(keep)
    batch.save(tmp_path / "batch.npz")
    for each in (batch, jg.load(tmp_path / "batch.npz"), pickle.loads(pickle.dumps(batch))):
        for name in ("log_z", "log_z_err", "converged"):
            np.testing.assert_array_equal(getattr(each, name), [getattr(r, name) for r in batch])
        assert each.converged.tolist() == [True, False, True]
        assert_same(each[-1], batch[2])
        assert each[1].warnings == batch[1].warnings and each[1].samples["x"].shape == (0,)
        for part in (each[each.converged], each[[0, 2]], each[::2]):
            assert part.log_z.tolist() == [batch[0].log_z, batch[2].log_z]


def test_a_thinned_run_has_the_figures_of_the_whole_and_a_fair_posterior():
    whole, thin = fitted("all"), fitted(256)
    for a, b in zip(whole, thin, strict=True):
        for name in ("log_z", "log_z_err", "log_z_nested", "log_z_nested_err", "num_calls"):
            assert getattr(a, name) == pytest.approx(getattr(b, name), rel=1e-12)
        assert (a.diagnostics, a.warnings, len(b.modes)) == (b.diagnostics, b.warnings, 1)
        assert 128 < b.ess < 256 and len(b.log_weights) <= 257
    misses = np.array([result.mean()["x"] for result in thin]) - SEEN
    # Independent draws would miss by a sixteenth of the noise. Strata gain much on that.
    assert np.sqrt(np.mean(misses**2)) < NOISE / 16 / 4
    spreads = thin.to_dataframe()["x_std"]
    assert abs(spreads.mean() - NOISE) < SIGMAS * NOISE / np.sqrt(2 * 256 * len(SEEN))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options"),
    [("far_needle", {}), ("spare_tone", {}), ("unequal_modes", {"refine": False}), ("wide", {})],
)
def test_found_peaks_like_components_dead_points_and_annealing_are_thinned_too(name, options):
    if name == "wide":
        model = (lambda p: -2 * (p["x"] ** 2).sum()), {"x": jg.Normal(0, 1, shape=32)}
    else:
        model = problems.get(name).log_likelihood, problems.get(name).prior
    whole, thin = (
        jg.sample_many(
            lambda p, _: model[0](p), model[1], key=0, args=(np.ones(1),), keep=keep, **options
        )[0]
        for keep in ("all", 1024)
    )
    assert (thin.log_z, thin.log_z_err) == pytest.approx((whole.log_z, whole.log_z_err))
    assert thin.diagnostics == whole.diagnostics and thin.ess < 1024
    assert thin.information == pytest.approx(whole.information, abs=SIGMAS * 4 / thin.ess**0.5)
    # The modes of a spare tone run into each other, and so few draws can't part them.
    heaviest, wanted = thin.modes[0], whole if name == "spare_tone" else whole.modes[0]
    assert abs(heaviest.log_z - wanted.log_z) < SIGMAS * heaviest.log_z_err + 1e-9
    assert f"{thin.num_calls:,} likelihood calls" in thin.summary()


def test_a_thinned_run_keeps_its_doubts():
    with pytest.warns(jg.SamplingWarning, match="data sets have warnings"):
        whole, thin = (fit(SEEN[:2], keep=keep, max_calls=2000) for keep in ("all", 256))
    assert not thin.converged.any()
    assert [each.warnings for each in thin] == [each.warnings for each in whole]


def test_a_large_batch_is_thinned_so_that_100_000_take_about_2_gigabytes(monkeypatch, tmp_path):
    assert [entry._draws(None, count) for count in (512, 513, 10**5)] == [0, 1022, 256]
    monkeypatch.setattr(entry, "_MOST_WHOLE", 2)
    assert len(fit(SEEN[:3])[0].log_weights) <= 1025 < len(fit(SEEN[:2])[0].log_weights)
    fitted(256).save(path := tmp_path / "batch.npz")
    assert max(path.stat().st_size, len(pickle.dumps(fitted(256)))) / len(SEEN) < 2.5e9 / 10**5


def test_a_thinned_result_is_reweighted_and_saved_and_says_what_it_lacks(tmp_path):
    for result, seen in zip(fitted(256)[:8], SEEN, strict=False):
        changed = result.reweight(prior={"x": jg.Normal(2, 1)})
        truth = stats.norm.logpdf(seen, 2, np.hypot(1, NOISE))
        assert changed.converged and abs(changed.log_z - truth) < SIGMAS * changed.log_z_err
    with pytest.warns(jg.SamplingWarning, match="mass where the run never went"):
        assert not result.reweight(prior={"x": jg.Uniform(-30, 30)}).converged
    result.save(tmp_path / "one.npz")
    assert_same(jg.load(tmp_path / "one.npz"), result)
    assert type(result.to_anesthetic()).__name__ == "Samples"
    for use in (lambda: jg.merge([result, result]), lambda: jg.plot.run(result)):
        with pytest.raises(ValueError, match='keep="all"'):
            use()
    assert jg.merge([fitted("all")[0], fit(SEEN[:1], key=1)[0]]).ess > fitted("all")[0].ess


class Pair(NamedTuple):
    upper: np.ndarray
    lower: np.ndarray


def renamed(samples):
    """A batch of one run, with other samples."""
    run = dataclasses.replace(fitted(256)[0]._plain, samples=samples)
    return type(fitted(256))([Fit.of(run)], Form.like(samples))


def test_samples_keep_their_nesting_and_types(tmp_path):
    x = fitted(256)[0]._plain.samples["x"]
    batch = renamed({"x": x, "pair": Pair(x + 1j, x < 2), "deep": {"b": 2 * x, "a": [3 * x]}})
    batch.save(tmp_path / "batch.npz")
    assert type(batch[0].samples["pair"]) is Pair
    loaded = jg.load(tmp_path / "batch.npz")[0].samples
    for samples in (batch[0].samples | {"pair": batch[0].samples["pair"]._asdict()}, loaded):
        x = samples["x"]
        pair = Pair(x + 1j, x < 2)._asdict()
        wanted = {"x": x, "pair": pair, "deep": {"b": 2 * x, "a": [3 * x]}}
        np.testing.assert_equal(samples, wanted)
        assert list(samples) == list(wanted) and samples["pair"]["lower"].dtype == bool


def test_the_table_has_a_row_for_each_data_set():
    batch = with_a_failure()
    table = batch.to_dataframe()
    np.testing.assert_array_equal(table["log_z"], batch.log_z)
    np.testing.assert_allclose(table["x_mean"], [1, np.nan, 3], atol=SIGMAS * NOISE / 16)
    assert table["converged"].dtype == bool
    assert table["warnings"].tolist() == ["", batch[1].warnings[0], ""]
    assert len(batch[:0].to_dataframe()) == 0


def test_no_cell_of_a_csv_is_a_formula():
    x = fitted(256)[0]._plain.samples["x"]
    names = ["=1+1", "+a", "-b", "@SUM(A1)", " =c", "\t=d", "e;=f", "1e5"]
    table = renamed({"x": x} | dict.fromkeys(names, x)).to_dataframe()
    header = next(csv.reader(io.StringIO(table.to_csv())))
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in ";".join(header).split(";"))
    shown = [name.replace("\t", "\\t") for name in names]
    assert [cell.replace("'", "") for cell in header[-16::2]] == [f"{k}_mean" for k in shown]


def test_saving_replaces_only_a_saved_batch(tmp_path):
    batch, path = fitted(256), tmp_path / "file.npz"
    batch.save(path)
    batch[:2].save(path)
    assert len(jg.load(path)) == 2
    with pytest.raises(FileExistsError):
        batch[0].save(path)
    with pytest.raises(ValueError, match="is a saved batch"):
        fit(SEEN[:2], checkpoint=path)
    for write in (
        lambda: path.write_text("notes"),
        lambda: np.savez(path, x=SEEN),
        lambda: run_peak().save(path),
        lambda: shutil.copy(DATA / "batch-v2.npz", path),
        lambda: fit(SEEN[:2], checkpoint=path),
    ):
        path.unlink()
        write()
        before = path.read_bytes()
        with pytest.raises(FileExistsError, match="left as it is"):
            batch.save(path)
        assert path.read_bytes() == before


def test_a_damaged_file_is_refused(tmp_path):
    fitted(256).save(path := tmp_path / "batch.npz")
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in (whole[:middle], whole[:middle] + bytes(64) + whole[middle + 64 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut short or corrupt"):
            jg.load(path)


def test_a_checkpoint_opens_as_the_batch_so_far_and_resumes_thinned(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxns_geo._io.checkpoint._SAVE_SECONDS", 0.0)
    monkeypatch.setattr("jaxns_geo._io.checkpoint._SAVING_SHARE", np.inf)

    def interrupt(figures):
        if figures["finished"]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(SEEN, keep=256, checkpoint=tmp_path, progress=interrupt)
    so_far, seen = jg.load(tmp_path), []
    assert so_far.converged[0] and "unfinished" in so_far[-1].warnings[0]
    resumed = fit(SEEN, keep=256, checkpoint=tmp_path, progress=seen.append)
    assert seen[0]["finished"] >= so_far.converged.sum()
    for a, b, c in zip(resumed, fitted(256), jg.load(tmp_path), strict=True):
        assert_same(a, b)
        assert_same(a, c)
    with pytest.raises(ValueError, match="keep=256"):
        fit(SEEN, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is from another"):
        options = {"key": 0, "search": 0, "keep": 256, "checkpoint": tmp_path}
        jg.sample_many(lambda p, seen: -((p["x"] - seen) ** 2), INTERIM, args=(SEEN,), **options)


@pytest.mark.parametrize("name", ["batch-v1", "batch-v2", "unfinished-batch-v3"])
def test_an_early_checkpoint_says_how_to_get_its_batch(name):
    with pytest.raises(ValueError, match="Call sample_many again"):
        jg.load(DATA / f"{name}.npz")


@pytest.mark.parametrize("keep", [0, 31, 33, 2**17, 64.0, True, "some"])
def test_keep_is_checked(keep):
    with pytest.raises(ValueError, match="keep must be"):
        fit(SEEN, keep=keep)
