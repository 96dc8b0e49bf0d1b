"""Every kernel leaves the constrained prior as it is, on every space, and moves the points.

One product holds all the spaces, so each kernel is compiled once. Its contour lies across the
circle's seam, the spheres' poles, the line's edge and the half turns where quaternions change sign.
"""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from jaxns_geo import spaces
from jaxns_geo._core.random import raw_key
from jaxns_geo._core.tree import replaced
from jaxns_geo._density import regression, students
from jaxns_geo._model import target
from jaxns_geo.kernels import Auto, Differential, Geometric, Slice, _fitted, _geometric
from jaxns_geo.kernels._differential import _StraightWalk
from jaxns_geo.kernels._halves import other_halves
from jaxns_geo.kernels._independent import independent_in_numpy
from jaxns_geo.spaces._vectors import dot, unit
from tests.support import advance, points_at, setup_of, survivors_of, with_long

LANES, ROUNDS = 511, 48  # an odd number of lanes has unequal halves
VOLUME = 1 / 8  # of the prior, above the contour
NUM_STEPS = 16
LEVEL = 1e-3  # the chance that a sound kernel fails

KERNELS = {kind.__name__: kind for kind in jg.kernels._NAMED.values()} | {
    "Geometric-off": functools.partial(Geometric, geometry=False, widths="paper"),
    "Geometric-cartesian-clusters": functools.partial(
        Geometric, cartesian_circles=True, widths="acceptance", clusters=6
    ),
    "Slice-whitened": functools.partial(Slice, directions="whitened"),
}
CASES = with_long(KERNELS, ("Auto", "Differential", "Geometric", "Hamiltonian", "Mixture", "Slice"))

TERMS = {
    "line": lambda x: -2 * x**2,
    "integer": lambda k: 0.5 * k,
    "circle": lambda angle: 2 * jnp.cos(angle),
    "sphere": lambda v: 4 * v[2] + 2 * v[0] * v[1],
    "hypersphere": lambda v: -4 * v[4],
    "rotation": lambda matrix: 1.5 * (matrix[0, 0] - matrix[1, 1] - matrix[2, 2]),
}

# Spaces whose points have copies are apart, so that the product above compiles soon.
WITH_COPIES = {
    "axis": lambda v: 3 * v[0] ** 2 + 2 * v[1] * v[2],
    "cube": lambda matrix: 2 * jnp.sum(matrix**4),
}


def log_likelihood(params):
    coupling = params.get("line", 0) * jnp.sin(params.get("circle", 0.0))
    return coupling + sum((TERMS | WITH_COPIES)[name](value) for name, value in params.items())


@functools.cache
def target_of(names, power=1.0):
    """The density of the prior is raised to `power`, which changes no compiled program."""
    prior = {
        "line": jg.TruncatedNormal(1, power**-0.5, -0.3, 3),
        "circle": jg.VonMises(1.0, 1.5 * power),
        "sphere": jg.VonMisesFisher([1.0, 0, 1], 3 * power),
        "hypersphere": jg.Sphere(4),
        "rotation": jg.Rotation(),
        "integer": jg.Categorical(np.array([0.5, 0.1, 0.3, 0.1]) ** power),
        "axis": jg.Axis(),
        "cube": jg.Rotation(scipy.spatial.transform.Rotation.create_group("O")),
    }
    prior = {name: prior[name] for name in names}
    return setup_of(log_likelihood, prior, num_live=2 * LANES).target


@functools.cache
def served_by(kernel):
    """The most parameters that the kernel accepts together."""
    for count in range(len(TERMS), 0, -1):
        for names in itertools.combinations(TERMS, count):
            try:
                kernel.check(target_of(names))
            except ValueError:
                continue
            return names
    raise AssertionError(f"{kernel} serves no prior.")


def prior_draws(names, count):
    """Stored coordinates, (size, count), from SciPy's generators. `TERMS` is in stored order."""
    rng, stats = np.random.default_rng(1), scipy.stats
    parts = {
        "line": 1 + stats.truncnorm.rvs(-1.3, 2, size=count, random_state=rng),
        "integer": rng.choice(4, count, p=[0.5, 0.1, 0.3, 0.1]) + rng.random(count),
        "circle": rng.vonmises(1.0, 1.5, count) / math.tau % 1,
        "sphere": stats.vonmises_fisher(np.sqrt([0.5, 0, 0.5]), 3).rvs(count, rng).T,
        "hypersphere": stats.uniform_direction.rvs(5, count, rng).T,
        "rotation": stats.uniform_direction.rvs(4, count, rng).T,
    }
    parts |= {"axis": stats.uniform_direction.rvs(3, count, rng).T, "cube": parts["rotation"]}
    return np.vstack([parts[name] for name in names])


@functools.cache
def exact_draws(names, rounds):
    """(rounds, size, LANES) draws from the prior above a contour, by rejection, and the contour."""
    target, batches = target_of(names), round(rounds / VOLUME)
    x = prior_draws(names, batches * LANES)
    if target.space._has_copies:  # all in one copy, which would show a kernel that favours some
        x = target.space._facing(x[:, :1], x)
    heights = target.evaluate(x, np.ones(x.shape[1], bool))[0]
    contour = np.sort(heights)[-rounds * LANES - 1]
    return np.stack(np.split(x[:, heights > contour], rounds, axis=1)), contour


def features(space, points):
    """The means of many functions of the points: all first and second moments, and more."""
    embedded = space.embed(points.position)
    rows = np.vstack([np.ones(LANES), embedded, points.log_likelihood, points.log_prior])
    moments = (rows @ rows.T / LANES)[np.triu_indices(len(rows))][1:]
    return np.concatenate([moments, np.mean(np.cos(3 * embedded), axis=1)])


def build(name):
    kernel = KERNELS[name]()
    has_chains = hasattr(kernel, "num_steps")
    return dataclasses.replace(kernel, num_steps=NUM_STEPS) if has_chains else kernel


def advance_exact_draws(kernel, power=1.0, names=None, rounds=ROUNDS, straightening=None):
    """The p-value of no change, and the share of lanes in which each block moved.

    Lanes share their pool, so the errors come from the scatter between independent rounds.
    """
    names = names or served_by(kernel)
    draws, contour = exact_draws(names, max(rounds, ROUNDS))
    target, tuning = target_of(names, power), None
    space, changes, moved = target.space, [], []
    for index, x in enumerate(draws[:rounds]):
        starts = points_at(target, x)
        survivors = survivors_of(starts, contour, math.log(VOLUME))
        survivors = survivors._replace(straightening=straightening)
        ends, tuning, report = advance(kernel, target, survivors, index, tuning)
        assert not report.stalled and not report.calls.nans
        assert np.all(ends.log_likelihood > contour)
        for kept, true in zip(ends, points_at(target, ends.position), strict=True):
            np.testing.assert_allclose(kept, true, rtol=1e-9, atol=1e-9)
        changes.append(features(space, ends) - features(space, starts))
        shifts = np.mean(np.abs(ends.position - x) > 1e-6, axis=1)
        moved.append(np.bincount(space.block_of(), shifts) / np.bincount(space.block_of()))
    scores = np.mean(changes, axis=0) / (scipy.stats.sem(changes) + 1e-12)
    p_value = 2 * len(scores) * scipy.stats.t.sf(np.abs(scores).max(), rounds - 1)  # Bonferroni
    return p_value, np.mean(moved, axis=0)


@pytest.mark.parametrize("name", CASES)
def test_a_step_keeps_the_constrained_prior_and_moves_every_block(name):
    kernel = build(name)
    p_value, moved = advance_exact_draws(kernel)
    assert p_value > LEVEL
    assert moved.min() > 0.5


@pytest.mark.parametrize("name", CASES)
def test_a_wrong_prior_ratio_is_caught(name):
    kernel = build(name)
    assert advance_exact_draws(kernel, power=0.7, rounds=ROUNDS // 3)[0] < LEVEL


REFUSE_COPIES = ["Ellipsoids", "Friends", "Geometric-off"]


@pytest.mark.parametrize("name", REFUSE_COPIES)
def test_a_kernel_that_would_tell_copies_apart_refuses_them(name):
    with pytest.raises(ValueError, match="Use"):
        build(name).check(target_of(("line", *WITH_COPIES)))


@pytest.mark.parametrize("name", with_long(sorted(KERNELS.keys() - REFUSE_COPIES), ["Auto"]))
def test_a_step_keeps_it_where_points_have_copies(name):
    p_value, moved = advance_exact_draws(build(name), names=("line", *WITH_COPIES))
    assert p_value > LEVEL
    assert moved.min() > 0.5


def test_offers_that_wait_for_their_chains_give_the_same_ends_in_fewer_calls():
    draws, contour = exact_draws(tuple(TERMS), ROUNDS)
    target = target_of(tuple(TERMS))
    packed = replaced(target, _batching=dataclasses.replace(target._batching, packs=True, width=8))
    survivors = survivors_of(points_at(target, draws[0]), contour, math.log(VOLUME))
    halves = other_halves(draws[0])
    fit = students.fit_one(target.space, halves, np.ones_like(halves[:, 0]))[0]
    with np.errstate(all="ignore"):
        (ends, _, calls), (packed_ends, _, packed_calls) = (
            independent_in_numpy(fit, raw_key(0), each, survivors, np.int32(20))
            for each in (target, packed)
        )
    np.testing.assert_array_equal(packed_ends.position, ends.position)
    assert np.any(ends.position != draws[0]) and packed_calls.total < calls.total


@pytest.mark.parametrize(("is_mixed", "narrow"), [(False, LANES), (True, LANES), (True, 0)])
def test_the_default_kernel_keeps_it_as_its_length_adapts_with_either_fit(
    monkeypatch, is_mixed, narrow
):
    """The mixture also brings the floors on the numbers of steps, which a fixed length skips."""
    monkeypatch.setattr(_fitted, "_NARROW", narrow)  # with 0, its proposals are compiled
    divided, divide = [], Auto._divide
    monkeypatch.setattr(Auto, "_needs_more", lambda *_: np.bool_(is_mixed))
    monkeypatch.setattr(Auto, "_divide", lambda *x: divided.append(divide(*x)) or divided[-1])
    p_value, moved = advance_exact_draws(Auto())
    assert p_value > LEVEL and moved.min() > 0.5
    dim = target_of(tuple(TERMS)).space.dim
    floors = _fitted._LEAST_INDEPENDENT, _fitted._LEAST_SWEEPS * dim
    assert np.all(np.min(divided, axis=0) >= floors) if is_mixed else np.ptp(divided, axis=0).all()
    assert advance_exact_draws(Auto(), power=0.7, rounds=ROUNDS // 3)[0] < LEVEL


def test_moves_along_a_straightening_keep_it_however_poor_that_is(monkeypatch):
    names = "line", "circle", "sphere", "rotation"
    x = exact_draws(names, ROUNDS)[0][-1].copy()
    x[0] = x[0] * np.exp(1.5 * x[2]) / 2 + x[3] ** 2 / 2
    with np.errstate(all="ignore"):
        bend = regression.fit(target_of(names).prior._box, x, np.ones(LANES), -np.inf)
    assert bend.widening.any()
    options = {"names": names, "straightening": bend}
    p_value, moved = advance_exact_draws(Auto(NUM_STEPS), **options)
    assert p_value > LEVEL and moved.min() > 0.5
    displaced = _StraightWalk._displaced

    def without_jacobian(*inputs):
        x, log_bias, kept = displaced(*inputs)
        return x, 0 * log_bias, kept

    monkeypatch.setattr(_StraightWalk, "_displaced", without_jacobian)
    monkeypatch.setattr(target, "_run_compiled", jax.jit(lambda *x: target._run(*x)))  # traced anew
    assert advance_exact_draws(Auto(NUM_STEPS), **options)[0] < LEVEL


@pytest.mark.parametrize(
    "name", ["Auto", "Differential", "Geometric", "Hamiltonian", "Mixture", "Slice"]
)
def test_general_kernels_are_tested_on_every_space(name):
    assert served_by(build(name)) == tuple(TERMS)


def _displace_with_a_wrong_power(self, x, a, b, fraction):
    """Cayley's rotation with one term of the second order in `fraction` taken as of the first."""
    chord, middle = a - b, a + b
    inverse = fraction / dot(middle, middle)
    along, across, opening = (dot(*p) * inverse for p in ((middle, x), (chord, x), (chord, chord)))
    turn = chord * (along - across) - middle * (across + opening * along)
    return unit(x + 2 * turn / (1 + fraction * opening))


def _fair(noise, narrowing):
    return 0.0


def _heading_by_projection(self, x, wanted, noise):
    return self.tangent(x, wanted)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kernel", "owner", "name", "fault"),
    [
        (Differential(NUM_STEPS), spaces.Sphere, "displace", _displace_with_a_wrong_power),
        (Slice(NUM_STEPS), spaces.Sphere, "heading", _heading_by_projection),
        (build("Geometric-cartesian-clusters"), _geometric, "_log_asymmetry", _fair),
    ],
    ids=["displace", "heading", "clusters"],
)
def test_a_broken_symmetry_is_caught(monkeypatch, kernel, owner, name, fault):
    """The subtlest fault shows at 1.5 errors in the usual rounds, and so at 7 in these."""
    harder = {"names": ("sphere",), "rounds": (22 if name == "displace" else 6) * ROUNDS}
    assert advance_exact_draws(kernel, **harder | {"rounds": 6 * ROUNDS})[0] > LEVEL
    monkeypatch.setattr(owner, name, fault)
    monkeypatch.setattr(target, "_run_compiled", jax.jit(lambda *x: target._run(*x)))  # traced anew
    assert advance_exact_draws(kernel, **harder)[0] < LEVEL
