"""Quantiles, intervals and cones against closed forms, and the tables that show them."""

import csv
import functools
import io
import math
import re
import shutil
import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxns_geo as jg
from bench.problems.real import example
from jaxns_geo._priors.base import Domain
from jaxns_geo._result import digits, intervals, text
from jaxns_geo._result.intervals import Estimate
from tests.support import SIGMAS, assert_share, run_peak

SKEWED = stats.gamma(3)
HEADING = stats.vonmises(50, math.radians(358))
NAMES = ["=1+1", "a;@b", " -c", "θ_1 & $x$ 5% #{^~}", "[<\\input|>]", "weight", "'=1+1"]
PRIOR = {
    "rate": jg.Uniform(0, 30),
    "heading": jg.Circle(0, 360),
    "direction": jg.Sphere(),
    "k": jg.Integer(0, 4),
    "held": np.array([1.5, 2.0]),
}


def log_likelihood(params):
    heading = 50 * jnp.cos(jnp.radians(params["heading"] - 358))
    rate = 2 * jnp.log(params["rate"]) - params["rate"]
    chance = jnp.array([0.1, 0.1, 0.3, 0.5])[params["k"]]
    return rate + heading + 30 * params["direction"][0] + jnp.log(chance)


def derived(params):
    nested = {"pair": params["rate"] * jnp.array([1, -2]), "wave": params["rate"] * (1 + 2j)}
    return {"more": nested} | dict.fromkeys(NAMES, params["rate"])


@functools.cache
def fit():
    return jg.sample(log_likelihood, PRIOR, key=0, derived=derived)


def below_heading(degrees):
    return HEADING.cdf(np.radians(degrees))


def within_cone(angle):
    return np.expm1(30 * (np.cos(angle) - 1)) / np.expm1(-60)


def test_quantiles_on_a_line_a_circle_and_a_sphere():
    shares = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
    found, ess = fit().quantile(shares), fit().ess
    assert_share(SKEWED.cdf(found["rate"]), shares, ess)
    assert_share(below_heading(found["heading"]), shares, ess)
    assert_share(within_cone(found["direction"]), shares, ess)
    assert found["k"][[0, 1, 3]].tolist() == [0, 1, 3] and found["k"].dtype.kind == "i"
    np.testing.assert_array_equal(found["held"], np.tile(PRIOR["held"], (5, 1)))
    np.testing.assert_allclose(found["more"]["wave"], found["rate"] * (1 + 2j))
    np.testing.assert_allclose(found["more"]["pair"][:, 1], -2 * found["rate"][::-1])
    median = fit().quantile(0.5)
    assert median["rate"] == found["rate"][2] and median["more"]["pair"].shape == (2,)


def test_intervals_arcs_and_cones():
    found, ess, tails = fit().interval(0.9), fit().ess, np.array([0.05, 0.95])
    assert list(found) == list(fit().samples)
    assert_share(SKEWED.cdf(found["rate"]), tails, ess)
    assert_share(below_heading(found["heading"]), tails, ess)
    assert found["heading"][0] < 360 < found["heading"][1]
    assert found["direction"][0] == 0
    assert_share(within_cone(found["direction"][1]), 0.9, ess)


def test_the_shortest_interval():
    found, ess = fit().interval(0.75, shortest=True), fit().ess
    width = optimize.minimize_scalar(
        lambda tail: SKEWED.ppf(tail + 0.75) - SKEWED.ppf(tail), bounds=(0, 0.25)
    ).fun
    low, high = found["rate"]
    assert_share(SKEWED.cdf(high) - SKEWED.cdf(low), 0.75, ess)
    # Its ends have one density, by which an error in its mass becomes one in its width.
    error = math.sqrt(0.75 * 0.25 / ess) / SKEWED.pdf(high)
    assert abs(high - low - width) < SIGMAS * error < np.ptp(SKEWED.interval(0.75)) - width
    assert_share(np.ptp(below_heading(found["heading"])), 0.75, ess)
    assert found["k"] == (2, 3) and found["direction"] == fit().interval(0.75)["direction"]


def test_the_shortest_arc_may_run_through_the_cut():
    angles, weights = np.array([10.0, 100, 175, 185]), np.array([0.4, 0.05, 0.25, 0.3])
    circle = Domain("circle", 0, 360)
    assert intervals.interval(angles, weights, circle, 0.5, True) == (175, 185)
    assert intervals.interval(angles + 180, weights, circle, 0.5, True) == (-5, 5)
    angles, weights = np.array([-80.0, 0, 80, 170, 190]), np.array([0.23, 0.24, 0.23, 0.15, 0.15])
    assert intervals.interval(angles, weights, circle, 0.28, True) == (170, 190)


def test_nan_is_left_out_only_where_it_has_next_to_no_weight():
    values, half = np.array([[1.0, np.nan], [2, 2], [np.nan, 3]]), np.array(0.5)
    found = intervals.quantile(values, np.array([0.4, 0.6, 1e-9]), Domain(), half)
    np.testing.assert_array_equal(found, [2, np.nan])


def test_a_mode_has_them_too():
    (mode,) = fit().modes
    np.testing.assert_equal(mode.interval(0.9), fit().interval(0.9))
    np.testing.assert_equal(mode.quantile([0.3]), fit().quantile([0.3]))
    np.testing.assert_equal(mode.resample(5, key=1), fit().resample(5, key=1))
    assert mode.to_latex().splitlines()[:-3] == fit().to_latex().splitlines()[:-3]


def test_the_cone_of_the_mcmurdo_flows_is_fishers():
    flows = example("palaeomagnetism")
    vectors = np.concatenate([flows.normal, flows.flipped])
    count, resultant = len(vectors), np.linalg.norm(vectors.sum(axis=0))
    alpha95 = math.acos(1 - (count - resultant) / resultant * (20 ** (1 / (count - 1)) - 1))
    result = jg.sample(**flows.models["shared"]._asdict(), key=0)
    assert result.interval(0.95)["mean"][1] == pytest.approx(alpha95, rel=0.05)


@pytest.mark.parametrize("name", ["faint-v1", "faint-v2", "found-v3"])
def test_stored_results_of_every_format(name):
    result = jg.load(Path(__file__).parents[1] / "data" / f"{name}.npz")
    mode, tails = result.modes[0], np.array([0.16, 0.84])
    ess = 1 / np.exp(2 * mode.log_weights).sum()
    if abs(mode.mean["x"]) > 0.1:  # the narrow peak
        assert_share(stats.norm.cdf(mode.interval()["turn"], 0.5, 0.0005), tails, ess)
    else:
        ends = np.array(mode.interval()["turn"])
        assert_share(stats.norm.cdf(ends - ends[0].round(), 0, 0.01), tails, ess)
    assert all("turn" in each.to_latex() for each in (result, *result.modes))


@pytest.mark.parametrize(
    ("estimate", "plain", "latex"),
    [
        ((13.2, 5.1, 37.4), ("13", "+24 / -8"), "13^{+24}_{-8}"),
        ((0.0104, 0.001, 5.0), ("0.010", "+4.99 / -0.009"), "0.010^{+4.99}_{-0.009}"),
        ((1e9 + 0.42, 1e9 + 0.3, 1e9 + 0.5), ("1000000000.42", "+0.08 / -0.12"), None),
        (
            (5.002e-21, 4.991e-21, 5.014e-21),
            ("5.002e-21", "+0.012e-21 / -0.011e-21"),
            r"(5.002^{+0.012}_{-0.011}) \times 10^{-21}",
        ),
        ((2, 2, 3), ("2", "+1 / -0"), "2^{+1}_{-0}"),
        ((2e30, 2e30, 2e30), ("2e+30", ""), r"2 \times 10^{30}"),
        ((1.0, 0.5, math.inf), ("1", "+inf / -0.5"), r"1^{+\infty}_{-0.5}"),
    ],
)
def test_digits(estimate, plain, latex):
    number = digits.Number.of(Estimate(*estimate))
    assert number.text() == plain
    assert latex is None or number.latex() == f"${latex}$"


def test_the_summary_the_table_and_the_plot_agree():
    plt = pytest.importorskip("matplotlib.pyplot")
    median, above, below = re.search(r"rate +(\S+) +\+(\S+) / -(\S+)", str(fit())).groups()
    low, high = fit().interval()["rate"]
    shown = np.array([median, above, below], float)
    np.testing.assert_allclose(shown[0] + [shown[1], -shown[2]], [high, low], atol=0.1)
    cell = f"${median}^{{+{above}}}_{{-{below}}}$"
    assert rf"$\lambda$ & {cell}" in fit().to_latex("rate", labels={"rate": r"$\lambda$"})
    figure = jg.plot.corner(fit(), "rate")
    plt.close(figure)
    assert figure.axes[0].get_title() == cell


def test_names_stay_text_in_latex():
    table = fit().to_latex()
    assert r"$\theta$\_1 \& \$x\$ 5\% \#\{\textasciicircum{}\textasciitilde{}\} & $" in table
    assert r"{}[\textless{}\textbackslash{}input\textbar{}\textgreater{}] & $" in table
    assert "$w$[1] & $" in fit().to_latex("more", labels={"more.pair": "$w$"})


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(tmp_path):
    odds = dict(zip(NAMES, np.geomspace(1, 1e-30, len(NAMES)), strict=True))
    body = fit().to_latex() + jg.compare(dict.fromkeys(NAMES, fit()), odds).to_latex()
    document = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, "utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, input=b"")


def test_the_dataframe_holds_the_weighted_samples_and_no_formula():
    pytest.importorskip("pandas")
    frame = fit().to_dataframe()
    for name in ("rate", "heading", "k"):
        np.testing.assert_array_equal(frame[name], fit().samples[name], strict=True)
    np.testing.assert_array_equal(frame["direction[2]"], fit().samples["direction"][:, 2])
    np.testing.assert_array_equal(frame["weight_"], frame["rate"])
    assert frame["weight"] @ frame["more.wave.imag"] == pytest.approx(2 * fit().mean()["rate"])
    assert frame.shape[1] == 10 + len(NAMES) + 2
    for delimiter in ",;":
        cells = next(csv.reader(io.StringIO(frame[:1].to_csv()), delimiter=delimiter))
        assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]
    assert text.in_spreadsheet("\t=a-b") == r"\t=a-b"


def test_prior_odds():
    results = {"in": run_peak(), "half_out": run_peak(args=(np.array([1.0, 0.0]), 0.05))}
    comparison = jg.compare(results, prior_odds={"in": 1, "half_out": 6})
    error = comparison.log_bayes_factor_err["in"]
    assert comparison.best == "half_out" and comparison.prior_probability["in"] == pytest.approx(
        1 / 7
    )
    assert abs(comparison.log_bayes_factor["in"] - math.log(2)) < SIGMAS * error
    assert comparison.probability["in"] == pytest.approx(1 / 4, rel=SIGMAS * error)
    assert re.search(
        r"half\\_out & \$-2.0\d+ \\pm \S+\$ & best & \$0.8571\$ & \$0.7", comparison.to_latex()
    )
    assert "rior" not in jg.compare(results).to_latex()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda r: r.quantile(84), ValueError, "from 0 to 1"),
        (lambda r: r.quantile(np.nan), ValueError, "from 0 to 1"),
        (lambda r: r.interval(95), ValueError, "such as 0.95"),
        (lambda r: r.interval(shortest="yes"), ValueError, "True or False"),
        (lambda r: r.modes[0].resample(0), ValueError, "positive integer"),
        (lambda r: r.to_latex("rates"), ValueError, "Did you mean 'rate'"),
        (lambda r: r.to_latex(labels={"headnig": "h"}), ValueError, "Did you mean 'heading'"),
        (lambda r: r.to_latex(labels=["h"]), TypeError, "dict from name"),
        (lambda r: jg.compare({"a": r}, [1]), TypeError, "dict from name"),
        (lambda r: jg.compare({"a": r}, {"b": 1}), ValueError, "models' names"),
        (lambda r: jg.compare({"a": r}, {"a": 0}), ValueError, "positive"),
    ],
)
def test_wrong_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call(fit())
