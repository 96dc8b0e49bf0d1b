import importlib.util
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxns_geo._cli import main
from tests.support import BOX_LOG_Z, SIGMAS

EXAMPLES = Path(__file__).parents[1] / "examples"
MODEL = "from tests.support import BOX as prior, PEAK as args, peak as log_likelihood\n"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Runs the command on a model file with the given source; returns status, output and errors."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(source, *flags):
        (tmp_path / "model.py").write_text(source)
        return main(["run", str(tmp_path / "model.py"), *map(str, flags)]), *capsys.readouterr()

    return run


@pytest.mark.core
def test_the_reversal_test_as_a_user_runs_it(tmp_path):
    command = [Path(sys.executable).with_name("jaxns-geo"), "run", EXAMPLES / "palaeomagnetism.py"]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run([*command, "--json"], capture_output=True, cwd=tmp_path, env=environment)
    assert (done.returncode, done.stderr) == (0, b"")
    results = json.loads(done.stdout)
    for name, truth in {"shared": 41.341, "separate": 32.769}.items():
        assert abs(results[name]["log_z"] - truth) < SIGMAS * results[name]["log_z_err"] + 0.0005
    assert any((tmp_path / "jaxns-geo").iterdir())
    again = subprocess.run([*command, "--json"], capture_output=True, cwd=tmp_path, env=environment)
    assert (again.stdout, again.stderr) == (done.stdout, b"")


def test_json_stays_clean_when_the_model_prints(run):
    status, out, err = run(MODEL + "print('loading')", "--json", "--seed", 3, "--no-refine")
    result = json.loads(out)
    assert (status, err, result["converged"]) == (0, "loading\n", True)
    assert result["log_z"] == result["log_z_nested"]
    assert abs(result["log_z"] - BOX_LOG_Z) < SIGMAS * result["log_z_err"]


def test_out_saves_resumes_and_shows(run, tmp_path, capsys):
    source = MODEL + "import jaxns_geo as jg\nm = jg.Model(log_likelihood, prior, args)\n"
    source += "models = {'../a b': m, '=1+1': m}\noptions = {'max_calls': 10_000}"
    status, out, _ = run(source, "--out", tmp_path / "out")
    assert status == 1 and "NOT CONVERGED" in out and "max_calls" in out
    status, out, _ = run(source, "--out", tmp_path / "out", "--max-calls", "1e7")
    assert status == 0 and "ln Bayes factor" in out and "== ../a b" in out
    assert len(list((tmp_path / "out").glob("*.npz"))) == 2
    assert main(["show", str(tmp_path / "out")]) == 0
    assert sorted(capsys.readouterr().out.split()) == sorted(out.split())
    _, out, _ = run(MODEL, "--out", tmp_path / "out", "--seed", 1)
    assert main(["show", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out == out


def test_plots_replace_only_our_own(run, tmp_path, capsys):
    pytest.importorskip("matplotlib").use("agg")
    run(MODEL, "--out", tmp_path)
    command = ["show", str(tmp_path), "--plot", str(tmp_path)]
    assert main(command) == main(command) == 0
    (tmp_path / "corner.png").write_text("mine")
    assert main(command) == 1 and "isn't one of our plots" in capsys.readouterr().err
    assert (tmp_path / "corner.png").read_text() == "mine"


def test_show_writes_plots(run, tmp_path):
    run(MODEL, "--out", tmp_path)
    assert main(["show", str(tmp_path / "run.npz"), "--plot", str(tmp_path / "plots")]) == 0
    assert {"corner", "run"} <= {file.stem for file in (tmp_path / "plots").iterdir()}


def test_a_file_from_windows_that_imports_its_neighbour(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    folder = tmp_path / "my models"
    folder.mkdir()
    (folder / "neighbour.py").write_text(MODEL)
    (folder / "model.py").write_bytes("\ufeff# θ\r\nfrom neighbour import *\r\n".encode())
    assert main(["run", str(folder / "model.py")]) == 0


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        ("log_likelihood = abs", (), "must define `prior`"),
        ("models = [1]", (), "`models`"),
        (MODEL + "options = {'speed': 11}", (), "`options`"),
        (MODEL, ("--num-live", 2), "num_live must be"),
    ],
)
def test_wrong_usage_gets_one_line(run, source, flags, message):
    status, out, err = run(source, *flags)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


@pytest.mark.parametrize(
    "line", ["1 / 0", "def broken(:", "log_likelihood = lambda p, *_: p['missing']"]
)
def test_an_error_in_the_users_file_shows_the_users_line(run, line):
    status, out, err = run(MODEL + line)
    assert (status, out) == (1, "")
    assert 'model.py", line 2' in err and line in err and "jaxns_geo/" not in err


def test_missing_files(capsys):
    assert main(["run", "nowhere.py"]) == main(["show", "nowhere"]) == 2
    assert capsys.readouterr().err.count("nowhere") == 2


def test_a_model_file_runs_as_a_script_would(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "models", raising=False)
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "models.py").write_text(MODEL)
    source = "import argparse, os, models\nargparse.ArgumentParser().parse_args()\n"
    assert run(source + "os.chdir('elsewhere')\n" + MODEL, "--out", "out", "--no-refine")[0] == 0
    assert (tmp_path / "out" / "run.npz").is_file() and Path.cwd() == tmp_path
    status, _, err = run(MODEL + "import sys; sys.exit()")
    assert status == 2 and "sys.exit" in err


def test_a_long_name_of_a_model_is_kept(run, tmp_path, capsys):
    name = "Модель с двумя планетами и очень длинным названием для проверки"
    source = f"import jaxns_geo as jg\nmodels = {{{name!a}: jg.Model(log_likelihood, prior, args)}}"
    assert run(MODEL + source, "--out", tmp_path / "out", "--no-refine")[0] == 0
    assert main(["show", str(tmp_path / "out"), "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)) == [name]


SPAWNING = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import jaxns_geo as jg

def of_many(params):
    return -params["x"] ** 2 / 2

pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
log_likelihood = jg.external(of_many, vectorized=True, executor=pool)
prior = {"x": jg.Normal(0, 1)}
"""
IN_PYMC = """
import pymc as pm
with pm.Model() as model:
    x = pm.Normal("x")
    pm.Potential("data", -x**2 / 2)
"""


@pytest.mark.long
@pytest.mark.parametrize("source", [SPAWNING, IN_PYMC], ids=["spawned pool", "PyMC"])
def test_a_file_with_a_spawned_pool_or_a_pymc_model(source, tmp_path):
    if source == IN_PYMC and not importlib.util.find_spec("pymc"):
        pytest.skip("It needs the pymc extra.")
    (tmp_path / "my-model.py").write_text(source)
    command = [sys.executable, "-m", "jaxns_geo", "run", tmp_path / "my-model.py", "--json"]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert abs(found["log_z"] + math.log(2) / 2) < SIGMAS * found["log_z_err"]
