"""Moves of like components keep the constrained prior, and one labelling is 1 / K! of the space."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from jaxns_geo._core.random import fold, raw_key
from jaxns_geo._core.record import Record
from jaxns_geo._core.tree import to_host
from jaxns_geo._density.sets import SetDensity
from jaxns_geo._evidence import training
from jaxns_geo._evidence.pool import Pool
from jaxns_geo._sets import moves
from jaxns_geo._sets.priors import LabelledPrior
from jaxns_geo._sets.quotient import Quotient
from jaxns_geo.spaces._frame import Frame
from jaxns_geo.spaces._labelling import Labelling
from jaxns_geo.spaces._sets import Simplex
from tests.support import SIGMAS, points_at, setup_of, survivors_of

LANES, ROUNDS, DRAWS = 1024, 12, 2**16
LEVEL = 1e-3  # the chance that sound moves fail
SOURCE = {"x": jg.Normal(0, 1), "angle": jg.VonMises(0.0, 1.0), "axis": jg.Sphere()}
PRIOR = {"level": jg.Uniform(-1, 1), "set": jg.Components(SOURCE, jg.Categorical([3, 1, 2, 4]))}


def log_likelihood(params):
    own = params["set"]
    terms = own["x"] * (1 + jnp.cos(own["angle"])) + own["axis"][:, 2]
    return -((jnp.sum(jnp.where(own["is_on"], terms, 0)) + params["level"] - 1.5) ** 2)


@pytest.fixture(scope="module")
def setup():
    return setup_of(log_likelihood, PRIOR, num_live=2 * LANES)


def draws(setup, key, count=DRAWS):
    return np.asarray(setup.target.prior.draw(raw_key(key), count))


def features(setup, x):
    """Each of a slot, on or off, and the count and the level."""
    values = setup.samples_at(x.T.copy())[0]
    own = values["set"]
    slots = [*own["x"].T, *np.cos(own["angle"]).T, *own["axis"][..., 2].T]
    return [
        *slots,
        own["count"] + x[setup.target.sets[0].is_count_row[:, 0]][0] % 1,
        values["level"],
    ]


def worst_level(setup, advance):
    """Of the tests that the chains still follow fresh draws from within the contour."""
    points = points_at(setup.target, draws(setup, 0))
    contour = np.median(points.log_likelihood[points.log_likelihood > -3])
    inside = points.position[:, points.log_likelihood > contour]
    chains, fresh = points_at(setup.target, inside[:, :LANES]), inside[:, 2 * LANES :]
    for turn in range(ROUNDS):
        survivors = survivors_of(chains, contour)._replace(dead=inside[:, LANES : 2 * LANES])
        with np.errstate(all="ignore"):
            chains = advance(fold(raw_key(1), turn), survivors)
    np.testing.assert_allclose(chains[1:], points_at(setup.target, chains.position)[1:], atol=1e-9)
    of = setup.target.sets[0]
    assert np.mean(of.count(chains.position) != of.count(inside[:, :LANES])) > 0.3
    pairs = zip(features(setup, chains.position), features(setup, fresh), strict=True)
    levels = [scipy.stats.ks_2samp(*pair).pvalue for pair in pairs]
    return min(levels) * len(levels)


def iteration(setup, kernel):
    tuning = to_host(kernel.init(setup.target.space, LANES))
    return lambda key, survivors: moves.advance(kernel, tuning, key, setup.target, survivors)[0]


@pytest.mark.parametrize("kernel", [jg.kernels.Auto(12), jg.kernels.Differential(1)], ids=repr)
def test_an_iteration_keeps_the_constrained_prior(setup, kernel):
    assert worst_level(setup, iteration(setup, kernel)) > LEVEL


def test_one_labelling_holds_its_share_of_the_prior(setup):
    of, x = setup.target.sets[0], draws(setup, 2)
    labelling = Labelling.fit(of, x[:, :256])
    prior = setup.target.prior
    ratios = np.exp(LabelledPrior(prior, (labelling,)).log_density(x) - prior.log_density(x))
    assert abs(ratios.mean() - 1) < SIGMAS * ratios.std() / DRAWS**0.5
    aligned = labelling.aligned(x)
    assert labelling.holds(aligned).all()
    shuffled = of.permuted(x, of.random_order(raw_key(3), x))
    np.testing.assert_array_equal(labelling.aligned(shuffled), aligned)


def test_the_parked_prior_and_a_fit_to_it_are_normalised(setup):
    x, key = draws(setup, 4, 4096), raw_key(5)
    record = Record.of_draws(points_at(setup.target, x), np.arange(4096))
    quotient = Quotient.of(setup.prior, setup.target)
    labellings = (Labelling.fit(setup.target.sets[0], x),)
    quotient = Quotient(quotient.prior, quotient.plain, quotient.parkings, labellings)
    entered, prior = quotient.entered(record, key), quotient.target.prior
    pool = Pool(entered.position.T, entered.log_prior, np.full(4096, 1 / 4096), 4096)
    blank = training.Mixture(SetDensity(labellings, quotient.parkings, []))
    with np.errstate(all="ignore"):
        density = training.trained_bulk(prior._box, key, pool, blank, 0.0)
        y = density.draw(fold(key, 1), DRAWS, 0)
        weights = np.nan_to_num(np.exp(prior.log_density(y) - density.log_density(y)))
    error = weights.std() / DRAWS**0.5
    assert abs(weights.mean() - 1) < SIGMAS * error < 0.05


def test_a_peaks_own_labelling_undoes_the_runs(setup):
    of, x = setup.target.sets[0], draws(setup, 6, 512)
    x = np.where(of.is_count_row, 3.5, x)
    peak = x[:, :1] + 0.01 * (x - x[:, :1])
    frame = Frame.fit((Labelling.fit(of, x),), peak)
    np.testing.assert_array_equal(frame.entered(frame.left(peak)), peak)
    assert np.isnan(frame.left(of.permuted(peak, np.array([[1], [0], [2]])))).all()


@pytest.mark.parametrize("breaks_a_stick", [False, True])
def test_weights_are_reordered(breaks_a_stick):
    from numpyro.distributions.transforms import StickBreakingTransform

    x = np.array([[0.3], [-1.2], [2.0]])
    decode = StickBreakingTransform() if breaks_a_stick else jg.Dirichlet(np.ones(4)).decode
    for order in map(np.array, itertools.permutations(range(4))):
        moved = Simplex((0, 1, 2), breaks_a_stick).permuted(x, order[:, None])
        np.testing.assert_allclose(decode(moved[:, 0]), decode(x[:, 0])[order], rtol=1e-9)


def test_a_labelling_that_tells_nothing_apart_counts_no_draw_twice(setup):
    of, x = setup.target.sets[0], np.where(setup.target.sets[0].is_count_row, 3.5, draws(setup, 7))
    common = Labelling.fit(of, x[:, :256])
    with np.errstate(all="ignore"):
        frame = Frame.fit((common,), np.nan * x[:, :8])
        np.testing.assert_array_equal(frame.holds(x), common.holds(x))
