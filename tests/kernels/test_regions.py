"""The region kernels against plain rejection sampling, on a line times a circle."""

import functools
import json
import math
from dataclasses import asdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from bench import problems
from bench.peers.ours import mode_pulls
from jaxns_geo._core import random
from jaxns_geo.kernels import Ellipsoids, Friends, Points, _regions
from jaxns_geo.kernels._enclosure import Ellipses
from tests import support

LANES, ROUNDS = 256, 16
LEVEL = 1e-4  # the chance that one comparison fails a sound kernel
WIDE = 1e3  # a prior this wide is flat across every contour here
KERNELS = pytest.mark.parametrize(
    "kernel", [Ellipsoids(), Friends()], ids=["ellipsoids", "friends"]
)


def log_likelihood(params, centres, radius):
    """Minus the distance to the nearer of two rings. It takes NumPy arrays too."""
    first, second = (
        abs(
            ((params["x"] - x) ** 2 + ((params["turn"] - turn + 0.5) % 1 - 0.5) ** 2) ** 0.5
            - radius
        )
        for x, turn in centres
    )
    return -(first + second - abs(first - second)) / 2


class Case:
    """Everything within `width` of two rings, under a normal prior, with exact draws from it."""

    def __init__(self, centres, width, radius=0.0, scale=WIDE):
        self.args, self.contour = (np.array(centres, float), np.float64(radius)), np.float64(-width)
        self.prior = scipy.stats.norm(0, scale)
        prior = {"x": jg.Normal(0, scale), "turn": jg.Circle(0, 1)}
        self.target = support.setup_of(log_likelihood, prior, self.args).target

        rng, along = np.random.default_rng(0), self.args[0][:, 0]
        low, high = along.min() - radius - width, along.max() + radius + width
        top, found, tried = self.prior.logpdf(np.clip(0, low, high)), np.zeros((2, 0)), 0
        while found.shape[1] < 2 * ROUNDS * LANES:
            x = rng.uniform([[low], [0]], [[high], [1]], (2, 2**17))
            points = self.points(x)
            kept = points.log_prior - top > np.log(rng.random(x.shape[1]))
            found = np.hstack([found, x[:, kept & (points.log_likelihood > self.contour)]])
            tried += x.shape[1]
        self.log_volume = top + np.log((high - low) * found.shape[1] / tried)
        self.truth, self.starts = np.split(found[:, : 2 * ROUNDS * LANES], 2, axis=1)

    def points(self, x):
        heights = log_likelihood({"x": x[0], "turn": x[1]}, *self.args)
        return Points(x, heights, self.prior.logpdf(x[0]))

    def survivors(self):
        pools = np.split(self.starts, ROUNDS, axis=1)
        return [support.survivors_of(self.points(x), self.contour, self.log_volume) for x in pools]

    def p_value(self, draws):
        """Of the hypothesis that `draws` are as the exact ones, in position and likelihood."""
        ours, exact = (np.vstack(self.points(x)[:2]) for x in (draws, self.truth))
        return 3 * scipy.stats.ks_2samp(ours, exact, axis=1, method="asymp").pvalue.min()


def advance(kernel, target, rounds):
    """The new points, report and calls of each round."""
    tuning, outcomes = None, []
    for index, survivors in enumerate(rounds):
        points, tuning, report = support.advance(kernel, target, survivors, index, tuning)
        assert kernel.planned_calls(tuning) == report.num_steps == report.calls.total / LANES
        outcomes.append((points, report, report.calls))
    return outcomes


# The last figure is the most calls for a new point. One ellipsoid blind to seams needs far more.
CASES = {
    "across the seam": (dict(centres=[(0, 0)] * 2, width=0.03), 4),
    "right round the circle": (dict(centres=[(0, 0.2)] * 2, width=0.6), 4),
    "two modes": (dict(centres=[(-1, 0), (1, 0.4)], width=0.04), 5),
    "a thin ring": (dict(centres=[(0, 0.9)] * 2, radius=0.3, width=0.003), 20),
    "a narrow prior": (dict(centres=[(0, 0), (0.5, 0.3)], width=0.45, scale=0.2), 5),
    "a far tail": (dict(centres=[(30, 0)] * 2, width=0.3, scale=1), 20),
}


@functools.cache
def case_of(name):
    return Case(**CASES[name][0])


@KERNELS
@pytest.mark.parametrize("name", CASES)
def test_new_points_are_cheap_draws_from_the_constrained_prior(kernel, name):
    case = case_of(name)
    points, reports, _ = zip(*advance(kernel, case.target, case.survivors()), strict=True)
    draws = np.hstack([each.position for each in points])
    assert not any(report.stalled for report in reports)
    assert np.all((draws[1] >= 0) & (draws[1] <= 1))
    assert np.unique(draws, axis=1).shape[1] == ROUNDS * LANES
    assert case.p_value(draws) > LEVEL
    assert np.median([report.num_steps for report in reports]) < CASES[name][1]


@KERNELS
def test_a_mode_that_loses_its_points_is_kept_for_a_while(kernel):
    case = case_of("two modes")
    x = case.starts[:, case.starts[0] < 0][:, :LANES]
    bereft = support.survivors_of(case.points(x), case.contour, case.log_volume)
    rounds = case.survivors()[:3] + [bereft] * (_regions.REPRIEVE + 1)
    found = [np.any(each[0].position[0] > 0) for each in advance(kernel, case.target, rounds)]
    assert all(found[:-1]) and not found[-1]


@KERNELS
@pytest.mark.parametrize("fault", ["contour", "prior"])
def test_a_collapse_ends_soon_and_returns_the_starts(kernel, fault):
    case = case_of("across the seam")
    survivors = case.survivors()[0]
    if fault == "contour":
        survivors = survivors._replace(contour=np.float64(1))
    else:  # no candidate gets as far as the likelihood
        starts = survivors.starts._replace(log_prior=np.full(LANES, 50.0))
        survivors = survivors._replace(starts=starts, pool=survivors.pool * [[np.nan], [1]])
    ((points, report, calls),) = advance(kernel, case.target, [survivors])
    assert report.stalled and report.unmoved == 1
    assert calls.total < 10 / kernel.min_acceptance
    jax.tree.map(np.testing.assert_array_equal, points, survivors.starts)


def fill_discs(case, discs, rounds):
    """Draws from three given discs, each (x, turn, radius)."""
    centre, radius = np.array(discs)[:, :2], np.array(discs)[:, 2, None, None]
    log_area = np.log(np.pi * radius.ravel() ** 2)
    region = (Ellipses(centre, np.eye(2) * radius, np.eye(2) / radius, log_area),)
    outcomes = [
        _regions.fill(region, random.raw_key(index), case.target, survivors, 1e-4)
        for index, survivors in enumerate(rounds)
    ]
    return np.hstack([points.position for points, _ in outcomes])


def test_overlaps_count_once_even_of_a_shape_with_itself():
    case = case_of("right round the circle")
    draws = fill_discs(case, [(0, 0.2, 0.7), (0.3, 0.1, 0.3), (0.4, 0.9, 0.4)], case.survivors())
    assert case.p_value(draws) > LEVEL


def test_a_prior_that_peaks_where_no_survivor_is_has_its_due():
    case = Case(centres=[(0, 0)] * 2, width=0.3, scale=0.1)
    low = case.points(np.tile([[0.25], [0.0]], LANES))
    rounds = [each._replace(starts=low) for each in case.survivors()]
    assert case.p_value(fill_discs(case, [(0, 0, 0.31)] * 3, rounds)) > LEVEL


@pytest.mark.parametrize("kernel", ["ellipsoids", "friends"])
@pytest.mark.parametrize("prior", [jg.Sphere(), jg.Rotation(), jg.Normal(0, 1, shape=33)])
def test_a_prior_that_is_not_served_is_refused(kernel, prior):
    with pytest.raises(ValueError, match=f'kernel="{kernel}" serves .* Use kernel="auto"'):
        jg.sample(lambda params: jnp.sum(params["x"]), {"x": prior}, key=0, kernel=kernel)


@pytest.mark.parametrize(
    ("kind", "name", "good", "bad"),
    [
        (Ellipsoids, "enlargement", np.float32(2), [0.5, math.inf, math.nan, "2", True]),
        (Ellipsoids, "max_ellipsoids", np.int64(1), [0, 2.5, 10**6]),
        (Friends, "bootstraps", np.int64(5), [0, 2.5, 10**6]),
        (Friends, "min_acceptance", 0.01, [0, 1, None]),
    ],
)
def test_settings_are_plain_and_checked(kind, name, good, bad):
    assert json.loads(json.dumps(asdict(kind(**{name: good}))))[name] == good
    for value in bad:
        with pytest.raises(ValueError, match=f"{name} must be"):
            kind(**{name: value})


@pytest.mark.long
def test_toy1a_takes_fewer_calls_than_in_feroz_and_hobson():
    problem = problems.get("toy1a")
    settings = {"kernel": "ellipsoids", "num_live": 300}
    results = [
        jg.sample(problem.log_likelihood, problem.prior, key=k, **settings) for k in range(8)
    ]
    # The paper's runs have no search, which goes on for longer once it has found a lost mode.
    assert np.median([result.num_calls for result in results]) <= 39_911
    alone = {"search": 0, "refine": False, **settings}
    descents = [jg.sample(problem.log_likelihood, problem.prior, key=k, **alone) for k in range(8)]
    assert max(result.num_calls for result in descents) <= 12_569  # their best method
    scores = [(each.log_z_nested - problem.log_z) / each.log_z_nested_err for each in results]
    assert abs(np.mean(scores)) < 3.5 / math.sqrt(len(scores))
    assert all(len(each.modes) == 5 for each in results)
    assert all(abs(each.log_z - problem.log_z) < 4 * each.log_z_err for each in results)
    assert np.abs([mode_pulls(problem, each) for each in results]).max() < 4.5  # of 40
