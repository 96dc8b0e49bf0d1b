"""Runs over several devices and processes. Each process runs this file as a script."""

import functools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxns_geo as jg

CENTRES = np.linspace(-2, 2, 7)  # which no number of devices here divides
TRUTH = np.log(0.1 / np.sqrt(1.01)) - CENTRES**2 / 2.02


def work(folder, rank=None, address=None):
    if address:
        from jax._src.lib import _jax

        # Left to itself, Gloo listens on the address of the machine's name.
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(rank),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    else:
        os.environ["JAXNS_GEO_PLAN"] = "accelerator"

    def log_likelihood(params, centre):
        return -(((params["x"] - centre) / 0.1) ** 2) / 2

    model, seen = (log_likelihood, {"x": jg.Normal(0, 1)}), []
    options = {"key": 0, "kernel": "differential", "num_live": 250, "devices": jax.devices()}
    options |= {"progress": seen.append}
    one = jg.sample(*model, args=(CENTRES[0],), checkpoint=Path(folder, "one.npz"), **options)
    options |= {"refine": bool(address)}
    many = jg.sample_many(*model, args=(CENTRES,), checkpoint=Path(folder, "many.npz"), **options)
    estimates = [(result.log_z, result.log_z_err) for result in (one, *many)]
    report = {"devices": jax.device_count(), "estimates": estimates, "progress": len(seen)}
    print(json.dumps(report | {"files": sorted(os.listdir(folder))}))


def launch(devices, *commands):
    environment = os.environ | {
        "XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}",
        "JAX_PLATFORMS": "cpu",
        "no_proxy": "127.0.0.1",
    }
    processes = [
        subprocess.Popen(
            [sys.executable, __file__, *map(str, command)],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for command in commands
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    reports = [json.loads(output[output.index('{"') :].splitlines()[0]) for output in outputs]
    log_z, error = np.array(reports[0]["estimates"]).T
    assert np.all(np.abs(log_z - [TRUTH[0], *TRUTH]) < 4 * error)
    return reports


def test_four_devices(tmp_path):
    (report,) = launch(4, [tmp_path])
    assert report["devices"] == 4 and report["estimates"][0][1] < 0.01


@pytest.mark.long
@pytest.mark.parametrize("cache", ["cold", "warm"])
def test_two_processes_agree_and_only_the_first_writes(tmp_path, monkeypatch, cache):
    """The second case loads every program that the first has compiled, however small."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path.parent / "shared_cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    for rank in "01":
        (tmp_path / rank).mkdir()
    first, second = launch(1, *([tmp_path / rank, rank, address] for rank in "01"))
    assert first["devices"] == 2 and first["estimates"] == second["estimates"]
    assert max(error for _, error in first["estimates"]) < 0.03
    assert first["files"] == ["many.npz", "one.npz"] and first["progress"]
    assert second["files"] == [] and not second["progress"]


def test_wrong_devices_are_refused():
    def run(devices):
        jg.sample(lambda p: -p["x"], {"x": jg.Uniform(0, 1)}, key=0, devices=devices)

    for devices in (4, "cpu", [0], jax.devices()[0]):
        with pytest.raises(TypeError, match=r"jax.devices\(\)"):
            run(devices)
    for devices in ([], jax.devices()[:1] * 2):
        with pytest.raises(ValueError, match="different devices"):
            run(devices)


if __name__ == "__main__":
    work(*sys.argv[1:])
