"""Whole runs give right answers on both plans, and a plan suits the device and the likelihood."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from bench.gpu import checks
from jaxns_geo._core import device
from jaxns_geo._nested.setup import prepare
from tests.support import BOX, BOX_LOG_Z, PEAK, assert_right, on_plans, peak, run_peak, warned

# The CPU's plan is what every other test runs, and CI's `bench gpu --quick` has more.
QUICK = {("accelerator", 32, "sample"), ("accelerator", 32, "callback")}


@pytest.mark.parametrize(
    ("plan", "bits", "name"),
    [
        pytest.param(
            plan, bits, name, marks=() if (plan, bits, name) in QUICK else pytest.mark.long
        )
        for name in checks.CHECKS
        for plan in ("cpu", "accelerator")
        for bits in (32, 64)
    ],
    indirect=["plan"],
)
def test_every_entry_point_and_method_is_right(plan, bits, name):
    with jax.enable_x64(bits == 64):
        answers = checks.CHECKS[name]()
    assert answers and all(answer.is_right for answer in answers), answers


def plan_for(log_likelihood, **options):
    return prepare(jg.Model(log_likelihood, BOX), 0, **options).plan


def cheap(params):
    return peak(params, *PEAK)


def through_a_callback(params):
    return jax.pure_callback(np.sum, params["x"][0], params["x"], vmap_method="sequential")


def factorising(params):
    return jnp.linalg.cholesky(jnp.eye(500) + jnp.sum(params["x"] ** 2)).sum()


def solving(params):
    diffrax = pytest.importorskip("diffrax")
    field = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(field, diffrax.Heun(), 0, 1, 0.25, 1.0, params["x"][0]).ys[0]


@on_plans("accelerator")
def test_an_accelerators_plan_suits_the_cost(plan):
    assert plan_for(cheap).sizes.full_live == 8192
    for log_likelihood in (cheap, factorising, solving):
        assert plan_for(log_likelihood).stays_on_device
    assert plan_for(factorising).sizes.light_live == 128
    assert plan_for(factorising).batch_size * 500 * 500 * 8 < device.find_device(None).memory


def test_a_callback_gets_the_same_sizes_on_any_device(monkeypatch):
    on_cpu = plan_for(through_a_callback)
    monkeypatch.setenv("JAXNS_GEO_PLAN", "accelerator")
    on_accelerator = plan_for(through_a_callback)
    assert on_accelerator.sizes == on_cpu.sizes and on_cpu.sizes.saves_calls
    assert not on_accelerator.stays_on_device


class Card:
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 2**36}


def test_the_plan_is_for_the_device_that_jax_would_use(monkeypatch):
    cpus = jax.local_devices()
    monkeypatch.delenv("JAXNS_GEO_PLAN", raising=False)
    monkeypatch.setattr(jax, "local_devices", lambda backend: cpus if backend else [Card()])
    assert plan_for(cheap).device == ("accelerator", 2**36, True)
    for cpu in ("cpu", cpus[0]):
        with jax.default_device(cpu):
            assert plan_for(cheap).device.kind == "cpu"
    assert plan_for(cheap, devices=cpus).device.kind == "cpu"


def test_an_unknown_plan_is_refused(monkeypatch):
    monkeypatch.setenv("JAXNS_GEO_PLAN", "gpu")
    with pytest.raises(ValueError, match="JAXNS_GEO_PLAN must be accelerator, cpu or unset"):
        run_peak()


@pytest.mark.parametrize(
    "plans", [("cpu", "accelerator"), pytest.param(("accelerator", "cpu"), marks=pytest.mark.long)]
)
def test_a_checkpoint_moves_between_devices(plans, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXNS_GEO_PLAN", plans[0])
    budget = run_peak(search=0).diagnostics["num_live"] * 8
    begun = warned("max_calls", lambda: run_peak(checkpoint=tmp_path, max_calls=budget))
    monkeypatch.setenv("JAXNS_GEO_PLAN", plans[1])
    finished = run_peak(checkpoint=tmp_path)
    assert_right(finished, BOX_LOG_Z)
    assert (begun.diagnostics["plan"]["kind"], finished.diagnostics["plan"]["kind"]) == plans
    assert finished.diagnostics["num_live"] == begun.diagnostics["num_live"]
    assert set(begun.log_likelihood) < set(finished.log_likelihood)


@pytest.mark.parametrize(
    ("plugin", "variables", "advice"),
    [
        ("0.7.2", {}, 'of version 0.7.2, and jaxlib of .* `pip install -U "jax\\[cuda12\\]"`'),
        (None, {}, "no CUDA plugin"),
        (None, {"JAX_PLATFORMS": "cpu"}, None),
    ],
)
def test_a_gpu_that_is_left_unused_is_named_once(plugin, variables, advice, tmp_path):
    if jax.default_backend() != "cpu":
        pytest.skip("the GPU is in use")
    driver = tmp_path / "nvidia-smi"
    driver.write_text("#!/bin/sh\necho Tesla T4\n")
    driver.chmod(0o755)
    if plugin:
        (record := tmp_path / f"jax_cuda12_plugin-{plugin}.dist-info").mkdir()
        (record / "METADATA").write_text(f"Name: jax-cuda12-plugin\nVersion: {plugin}\n")
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_PLATFORMS"}
    paths = {"PATH": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    script = (
        "import jaxns_geo as jg\n"
        "for key in 0, 1: jg.init(lambda p: p['x'], {'x': jg.Uniform(0, 1)}, key=key)"
    )
    said = subprocess.run(
        [sys.executable, "-c", script],
        env=inherited | paths | variables,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        check=True,
    ).stderr
    assert said.count("has a GPU (Tesla T4)") == bool(advice)
    assert not advice or re.search(advice, said)
