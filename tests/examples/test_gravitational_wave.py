"""The merger example: its physics, its fast likelihood, and what it recovers."""

import importlib
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo.plot._sky import Sky


@pytest.fixture(scope="module")
def modules():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "examples")
        names = ("gravitational_wave", "merger_data", "merger_signal")
        return [importlib.import_module(name) for name in names]


def test_the_binned_likelihood_is_the_full_one(modules):
    model, data, physics = modules
    strain = data.simulate(model.truth)
    signal = jax.jit(lambda p: physics.signal(p, data.FREQUENCY, *model.args[2:]))
    for change in ({}, {"chirp_mass": 29.0, "time": 0.016}, {"mass_ratio": 0.5, "phase": 0.4}):
        params = model.truth | change
        h = np.asarray(signal(params))
        full = 4 / data.DURATION * np.sum((strain.data - h / 2).conj() * h / strain.noise).real
        assert jax.jit(model.log_likelihood)(params, *model.args) == pytest.approx(full, abs=0.2)


def test_the_detectors_are_those_of_bilby(modules):
    bilby, (_, data, physics) = pytest.importorskip("bilby"), modules
    positions, tensors = physics.detectors(["H1", "L1", "V1"], data.EPOCH)
    sidereal = importlib.import_module("bilby_cython.time").greenwich_mean_sidereal_time(data.EPOCH)
    cos, sin = np.cos(sidereal), np.sin(sidereal)
    turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    for name, position, tensor in zip(physics.SITES, positions, tensors, strict=True):
        theirs = bilby.gw.detector.get_empty_interferometer(name).geometry
        np.testing.assert_allclose(position, turn @ theirs.vertex / 299792458, atol=2e-6)
        np.testing.assert_allclose(tensor, turn @ theirs.detector_tensor @ turn.T, atol=1e-3)


def analyse(model, out, *folder):
    pytest.importorskip("matplotlib").use("agg")
    model.main([*folder, "--out", str(out)])
    assert (out / "sky.png").exists()
    return jg.load(out / "run.npz")


@pytest.mark.long
def test_the_truth_lies_in_the_credible_regions(modules, tmp_path):
    model = modules[0]
    result = analyse(model, tmp_path)
    weights, truth = np.exp(result.log_weights), dict(model.truth)
    # Eight regions of 99.5% all hold the truth for 96% of noises.
    sky = Sky(result.samples["sky"], weights)
    assert sky(truth.pop("sky")[None]) > sky.regions([0.995])[0]
    for name, value in truth.items():
        away = result.samples[name] - value
        if isinstance(model.prior[name], jg.Circle):
            period, centre = model.prior[name].high, result.mean()[name]
            around = (np.append(result.samples[name], value) - centre + period / 2) % period
            away = around[:-1] - around[-1]
        assert 0.0025 < weights @ (away < 0) < 0.9975, name


@pytest.mark.skipif("GW150914" not in os.environ, reason="set GW150914 to the strain's folder")
def test_gw150914(modules, tmp_path):
    model, data, _ = modules
    mean = analyse(model, tmp_path, os.environ["GW150914"]).mean()
    assert data.EPOCH + mean["time"] == pytest.approx(1126259462.42, abs=0.01)
    assert mean["delay_ms"] == pytest.approx(7, abs=0.5)
