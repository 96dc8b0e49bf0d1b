"""The exports and the notebook display, read by the real packages."""

import functools
import math
import string
import subprocess
import sys
from html.parser import HTMLParser

import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._result.columns import latex, safe_names
from tests.support import log_gaussian, run_peak, with_long

NAMES = ["θ 1", "a/b", "$x_1$", "m*", "<b>", "=1+1", "θ_1", "logL", "draw"]


def floored(params, radius, floor, cap):
    square = jnp.sum(params["x"] ** 2)
    return jnp.where(square < radius**2, jnp.minimum(-square / 0.1, cap), floor)


@functools.cache
def named_run():
    def log_likelihood(params):
        lines = sum((params[name] - i) ** 2 for i, name in enumerate(NAMES))
        return 50 * jnp.cos(params["seam"]) + 20 * params["axis"][2] - lines / 2

    def derived(params):
        return {"twice": {"z": 2j * params["m*"]}}

    prior = {name: jg.Normal(i, 1) for i, name in enumerate(NAMES)}
    prior |= {"seam": jg.Circle(), "axis": jg.Sphere(), "held": 3.0}
    return jg.sample(log_likelihood, prior, key=0, refine=False, derived=derived)


@pytest.mark.parametrize(
    "args",
    [
        pytest.param((2.0, 0.0, 0.0), id="plain"),
        pytest.param((0.9, -math.inf, 0.0), id="invalid corners"),
        pytest.param((0.2, -math.inf, 0.0), id="mostly invalid"),
        pytest.param((0.2, -1e300, 0.0), id="sentinel"),
        pytest.param((0.3, -2.0, 0.0), id="low plateau"),
        pytest.param((2.0, 0.0, -2.0), id="flat top"),
    ],
)
def test_anesthetic_gets_the_nested_evidence(args, tmp_path):
    anesthetic = pytest.importorskip("anesthetic")
    result = jg.sample(floored, {"x": jg.Uniform(-1, 1, shape=2)}, key=0, args=args, refine=False)
    result.write_chains(tmp_path / "new folder" / "run")
    for samples in (
        anesthetic.read_chains(str(tmp_path / "new folder/run")),
        result.to_anesthetic(),
    ):
        assert abs(samples.logZ() - result.log_z_nested) < result.log_z_nested_err / 10


def with_a_spike(params):
    x = params["x"]
    return jnp.logaddexp(log_gaussian(x, 0.0, 0.5), math.log(20) + log_gaussian(x, 2.4, 0.03))


RUNS = {
    "found": lambda: jg.sample(with_a_spike, {"x": jg.Uniform(-5, 5, shape=3)}, key=0),
    "annealed": lambda: jg.sample(
        lambda p: log_gaussian(p["x"], 1.0, 0.1), {"x": jg.Normal(0, 1, shape=40)}, key=0
    ),
    "reweighted": lambda: run_peak().reweight(prior={"x": jg.Normal(0, 0.1, shape=2)}),
}


@pytest.mark.parametrize("name", with_long(RUNS, quick=["found", "reweighted"]))
def test_anesthetic_gets_our_posterior_however_it_is_read(name, tmp_path):
    anesthetic = pytest.importorskip("anesthetic")
    run_peak().write_chains(tmp_path / "run")
    result = RUNS[name]()
    result.write_chains(tmp_path / "run")
    for samples in (anesthetic.read_chains(str(tmp_path / "run")), result.to_anesthetic()):
        assert samples["x[0]"].mean() == pytest.approx(result.mean()["x"][0])
        assert not hasattr(samples, "logZ")


@pytest.mark.parametrize("name", ["obs.txt", "obs_1.txt", "obs_dead-birth.txt", "obs.ranges"])
def test_chains_are_not_written_over_or_beside_a_users_file(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(FileExistsError, match=name):
        run_peak().write_chains(tmp_path / "obs")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [(name, "mine")]


def assert_same_angle(a, b, tolerance):
    assert abs((a - b + math.pi) % math.tau - math.pi) < tolerance


def test_anesthetic_keeps_names_and_means():
    pytest.importorskip("anesthetic")
    samples, mean = named_run().to_anesthetic(), named_run().mean()
    for name in NAMES:
        column = samples["logL_" if name == "logL" else name]
        assert column.mean() == pytest.approx(mean[name], abs=1e-3)


def test_getdist_gives_our_means(tmp_path):
    getdist = pytest.importorskip("getdist")
    result, mean = named_run(), named_run().mean()
    result.write_chains(tmp_path / "run")
    spelt = ["θ_1_", "a/b", "$x_1$", "m_", "<b>", "=1+1", "θ_1", "logL_", "draw"]
    for samples in (getdist.loadMCSamples(str(tmp_path / "run")), result.to_getdist()):
        assert samples.sampler == "nested"
        assert samples.ranges.periodic == {"seam"}
        for name, theirs in zip(NAMES, spelt, strict=True):
            assert samples.mean(theirs) == pytest.approx(mean[name], abs=1e-9)
            assert samples.paramNames.parWithName(theirs).label == latex(name)
        # A plain mean and a circular one differ by the third moment.
        assert_same_angle(samples.mean("seam"), mean["seam"], 1e-3)
        axis = samples.mean([f"axis[{i}]" for i in range(3)])
        np.testing.assert_allclose(axis / np.linalg.norm(axis), mean["axis"], atol=1e-9)
        assert samples.paramNames.parWithName("twice.z.imag").isDerived
        assert samples.get1DDensity("seam").P.max() == pytest.approx(1)


def test_arviz_gives_our_means():
    arviz = pytest.importorskip("arviz", minversion="1")
    result, mean = named_run(), named_run().mean()
    tree = result.to_arviz()
    arrays = {array.attrs["long_name"]: array for array in tree.posterior.data_vars.values()}
    for name in NAMES:
        error = float(arrays[name].std()) / math.sqrt(result.ess)
        assert float(arrays[name].mean()) == pytest.approx(mean[name], abs=4 * error)
    summary = arviz.summary(tree, var_names=["seam", "axis"], round_to=6)
    error = summary["sd"]["seam"] / math.sqrt(result.ess)
    assert_same_angle(summary["mean"]["seam"], mean["seam"], 4 * error)
    assert arrays["axis"].shape == (1, round(result.ess), 3)
    assert tree.posterior.attrs["log_z"] == result.log_z


def test_old_arviz_is_refused(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("arviz"), "__version__", "0.22.0")
    with pytest.raises(ImportError, match="ArviZ 1.0"):
        named_run().to_arviz()


def test_a_root_must_name_a_file(tmp_path):
    with pytest.raises(ValueError, match="file name"):
        named_run().write_chains(f"{tmp_path}/")


def test_labels_can_be_typeset():
    parser = pytest.importorskip("matplotlib.mathtext").MathTextParser("path")
    for name in [*NAMES, *string.punctuation, "", "a\nb", r"\frac"]:
        assert parser.parse(f"${latex(name)}$").width > 0
        assert not set("#!\n") & set(latex(name))


def test_safe_names_are_distinct():
    assert safe_names(["a b", "a_b", "a*b", "", "x"], r"[ *]", ["x"]) == (
        ["a_b_", "a_b", "a_b__", "_", "x_"]
    )


class Cells(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.cells = set(), [""]
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.cells += [""] * (tag in ("td", "p"))

    def handle_data(self, data):
        assert data.count("$") < 2
        self.cells[-1] += data


def test_names_stay_text_in_a_notebook():
    comparison = jg.compare(dict.fromkeys(NAMES, named_run()))
    for shown in (named_run(), comparison):
        page = Cells(shown._repr_html_())
        assert set(NAMES) <= set(page.cells)
        assert "b" not in page.tags


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys("matplotlib anesthetic getdist arviz numpyro bilby".split()))
import jaxns_geo as jg
result = jg.load(sys.argv[1])
result.write_chains(sys.argv[1])
result._repr_html_()
for use in (
    lambda: jg.plot.corner(result), result.to_anesthetic, result.to_getdist, result.to_arviz,
    lambda: jg.from_numpyro(print), lambda: __import__("jaxns_geo._interop.bilby"),
):
    try:
        use()
    except ImportError as error:
        print(error)
"""


@pytest.mark.core
def test_each_missing_extra_gives_a_line_that_names_it(tmp_path):
    named_run().save(tmp_path / "run.npz")
    command = [sys.executable, "-c", WITHOUT_EXTRAS, tmp_path / "run.npz"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    extras = ["plot", "anesthetic", "getdist", "arviz", "numpyro", "bilby"]
    for line, extra in zip(lines, extras, strict=True):
        assert f"jaxns-geo[{extra}]" in line


def test_getdist_finds_the_peak_of_the_posterior_and_arviz_sums_up_booleans():
    """The posterior of x is Gamma(3, 2), with its peak at 1. That of the likelihood is at 0."""
    pytest.importorskip("getdist")
    result = jg.sample(
        lambda p: -p["x"], {"x": jg.Gamma(3, 1)}, key=0, derived=lambda p: {"large": p["x"] > 1}
    )
    chain = result.to_getdist()
    x = chain.samples[:, 0]
    np.testing.assert_allclose(chain.loglikes, 2 * x - 2 * np.log(x) + np.log(2), atol=1e-9)
    assert x[chain.loglikes.argmin()] == pytest.approx(1, abs=0.01)
    if sys.version_info >= (3, 12):
        assert "large" in pytest.importorskip("arviz").summary(result.to_arviz()).index
