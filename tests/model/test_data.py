"""Data as users hold them. Three data, 1, 2 and 3, measure μ ~ U(-10, 10) with errors of 1."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from tests.support import SIGMAS, assert_right, log_gaussian, warned

pandas, astropy = pytest.importorskip("pandas"), pytest.importorskip("astropy.table")
units = pytest.importorskip("astropy.units")

PRIOR, Y = {"mu": jg.Uniform(-10, 10)}, np.array([1.0, 2.0, 3.0])
LOG_Z = -1 - math.log(20 * math.tau * math.sqrt(3))
QUICK = {"key": 0, "num_live": 256, "kernel": "differential"}
RECORDS = np.array([(y, "a") for y in Y], [("y", ">f8"), ("site", "U1")])


def of_column(params, y):
    return log_gaussian(y, params["mu"], 1.0)


def of_table(params, table):
    return of_column(params, table["y"]) + (len(table) - 3)


def run(log_likelihood, *args, **options):
    return jg.sample(log_likelihood, PRIOR, args=args, **QUICK | options)


CASES = {
    "series": (of_column, pandas.Series(Y, index=[7, 8, 9])),
    "list": (of_column, [1, 2, 3.0]),
    "big-endian": (of_column, Y.astype(">f4")),
    "column": (of_column, astropy.Column(Y.astype(">f8"))),
    "nothing masked": (of_column, np.ma.array(Y)),
    "frame": (of_table, pandas.DataFrame({"y": Y, "site": list("abc"), "unused": np.nan})),
    "records": (of_table, RECORDS),
    "table": (of_table, astropy.QTable({"y": Y, "unused": Y * units.m})),
    "attribute": (lambda p, table: of_column(p, table.y), pandas.DataFrame({"y": Y})),
    "nested": (lambda p, d: of_column(p, d["a"][0]), {"a": (pandas.Series(Y),), "b": "text"}),
    # These three mean something else, or nothing, for an array.
    "own methods": (lambda p, y: of_column(p, y.to_numpy() * y.std()), pandas.Series(Y)),
    "joined lists": (lambda p, y: of_column(p, jnp.array(y + [3.0])), [1.0, 2.0]),
    "a shape": (lambda p, shape: of_column(p, Y * jnp.ones(shape)), [1, 3]),
    "one entry": (lambda p, y: of_column(p, y)[None], Y),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_taken(name):
    assert_right(run(*CASES[name]), LOG_Z)


@pytest.mark.long
def test_the_other_ways_of_running_take_it():
    frame = pandas.DataFrame({"y": Y, "site": list("abc")})
    assert abs(jg.log_evidence(of_table, PRIOR, args=(frame,), **QUICK) - LOG_Z) < SIGMAS * 0.01
    args = (frame, np.ones(3), [0.0, 0.0, 0.0])

    def log_likelihood(params, row, scale, shift):
        return of_column(params, row["y"] * scale - shift)

    results = jg.sample_many(log_likelihood, PRIOR, args=args, **QUICK)
    for y, result in zip(Y, results, strict=True):
        assert_right(result, -math.log(20))
        assert abs(result.mean()["mu"] - y) < SIGMAS * result.mean_err()["mu"]


MASKED = np.ma.array([*Y, 1e20], mask=[0, 0, 0, 1])


@pytest.mark.parametrize("entry", [jg.sample, jg.sample_many, jg.log_evidence])
@pytest.mark.parametrize(
    ("log_likelihood", "data", "message"),
    [
        (of_column, MASKED, r"args\[0\] is masked at index 3.*Drop the masked rows"),
        (of_table, astropy.Table({"y": MASKED}), r"args\[0\]\['y'\] is masked at index 3"),
        (lambda p, y: of_column(p, MASKED), Y, "reads a masked array.*Drop"),
        (of_column, Y * units.km, r"args\[0\] has the unit km.*to_value"),
        (of_table, {"y": astropy.Column(Y, unit="d")}, r"args\[0\]\['y'\] has the unit d"),
    ],
)
def test_what_would_lose_its_meaning_is_refused(entry, log_likelihood, data, message):
    with pytest.raises(ValueError, match=message):
        entry(log_likelihood, PRIOR, args=(data,), **QUICK)


def test_a_nan_that_spoils_every_call_is_named_at_once():
    y = np.array([1.0, 2.0, np.nan, 3.0])
    cases = {
        r"args\[0\] is NaN at index 2": (of_column, y),
        r"args\[0\]\['y'\] is NaN at index 2": (of_table, pandas.DataFrame({"y": y})),
        r"shape \(4,\) that it reads is NaN at index 2": (lambda p, _: of_column(p, y), 0.0),
        r"args\[0\]\[1\] is NaN": (jg.external(lambda p, y: sum(y) * p["mu"]), [1.0, np.nan]),
    }
    for place, case in cases.items():
        with pytest.raises(ValueError, match=f"at all 256 points.*{place}"):
            run(*case)
    with pytest.raises(ValueError, match="NaN at index 2"):
        jg.log_evidence(of_column, PRIOR, args=(y,), search=0, **QUICK)

    def skipping(params, y):
        return jnp.nansum(jax.scipy.stats.norm.logpdf(y, params["mu"]))

    assert_right(run(skipping, y), LOG_Z)


def with_square(params, y):
    value = -((y - params["mu"]) ** 2).sum() / 2 - 1.5 * math.log(math.tau)
    return value.reshape(1), {"square": params["mu"] ** 2, "residuals": y - params["mu"]}


def vectorized(params, y):
    values, products = zip(*(with_square({"mu": mu}, y) for mu in params["mu"]), strict=True)
    return np.stack(values), jax.tree.map(lambda *rows: np.stack(rows), *products)


@pytest.mark.parametrize(
    "log_likelihood",
    [with_square, jg.external(with_square), jg.external(vectorized, vectorized=True)],
    ids=["compiled", "external", "vectorized"],
)
def test_by_products_join_the_samples(log_likelihood, tmp_path):
    options = {"checkpoint": tmp_path, "target_ess": 800}
    warned("max_calls", lambda: run(log_likelihood, Y, max_calls=2000, **options))
    for result in (run(log_likelihood, Y, **options), run(log_likelihood, Y, **options)):
        assert_right(result, LOG_Z)
        mu = result.samples["mu"]
        np.testing.assert_allclose(result.samples["square"], mu**2)
        np.testing.assert_allclose(result.samples["residuals"], Y - mu[:, None])


@pytest.mark.parametrize("pair", [(-5, 5), [-5.0, 5.0]])
def test_bounds_written_as_a_pair_are_refused(pair):
    def run(value):
        return jg.sample(lambda p: -(p["m"] ** 2).sum(), {"m": value}, key=0)

    with pytest.raises(ValueError, match=r"jg.Uniform\(-5.*np.array"):
        run(pair)
    assert run(np.array(pair)).log_z == pytest.approx(-50)
