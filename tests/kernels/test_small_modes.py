"""The fitted mixture must lead chains into a mode that is down to its last few live points."""

import math

import numpy as np

import jaxns_geo as jg
from jaxns_geo._core import random
from jaxns_geo._density import students
from jaxns_geo.kernels._fitted import _fitted_points
from tests.support import points_at, setup_of, survivors_of

SIDE = 200
PRIOR = {"x": jg.Uniform(-SIDE / 2, SIDE / 2, shape=2)}


def unit_discs(rng, centres, count):
    """`count` points in each disc, as columns."""
    centres = np.repeat(centres, count)
    z = centres + np.sqrt(rng.random(len(centres))) * np.exp(2j * np.pi * rng.random(len(centres)))
    return np.stack([z.real, z.imag])


def fitted(kernel, half, num_discs):
    """The mixture for survivors whose halves are both `half`."""
    target = setup_of(lambda params: params["x"][0], PRIOR).target
    log_volume = math.log(num_discs * math.pi / SIDE**2)
    survivors = survivors_of(points_at(target, np.tile(half, 2)), -np.inf, log_volume)
    x, weights = _fitted_points(target.space, survivors._replace(dead=survivors.dead + 1e6))
    with np.errstate(all="ignore"):
        one, log_q = students.fit_one(target.space, x, weights)
        if not kernel._needs_more(target.space, survivors, log_q):
            return one
        return kernel._fit_many(random.raw_key(0), target.space, x, weights)


def test_a_lone_point_that_is_about_to_die_still_calls_for_more_components():
    disc = unit_discs(np.random.default_rng(0), [0], 400)
    assert fitted(jg.kernels.Auto(), disc, 1).components.log_share.shape[1] == 1
    disc[:, -1] = 2.5, 0
    assert fitted(jg.kernels.Auto(), disc, 1).components.log_share.shape[1] > 1


def test_two_close_points_get_a_component_as_wide_as_their_mode():
    rng = np.random.default_rng(0)
    pair = np.array([[0.3, 0.301], [0.2, 0.201]])
    others = unit_discs(rng, 50 * np.exp(2j * np.pi * np.arange(16) / 16), 12)
    density = fitted(jg.kernels.Mixture(), np.hstack([others, pair]), 17)
    # The pair's disc should get about the pair's share of the proposals, spread over all of it.
    fair = math.log(2 / 194 / math.pi)
    assert np.median(density.log_density(unit_discs(rng, [0], 200)[None])) > fair - 1.5
