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
from jaxns_geo import _random, _spaces
from jaxns_geo._driver.likelihood import Function
from jaxns_geo._priors.joint import Layout
from jaxns_geo._spaces.vectors import dot, unit
from jaxns_geo._target import Calls, Points, Target
from jaxns_geo._tree import Traced
from jaxns_geo.kernels import Differential, Geometric, Slice, _geometric
from jaxns_geo.kernels._protocol import Survivors

LANES, ROUNDS = 511, 48  # an odd number of lanes has unequal halves
VOLUME = 1 / 8  # of the prior, above the contour
NUM_STEPS = 16
LEVEL = 1e-3  # the chance that a sound kernel fails

KERNELS = {name: getattr(jg.kernels, name) for name in jg.kernels.__all__} | {
    "Geometric-off": functools.partial(Geometric, geometry=False, widths="paper"),
    "Geometric-cartesian-clusters": functools.partial(
        Geometric, cartesian_circles=True, widths="acceptance", clusters=6
    ),
    "Slice-whitened": functools.partial(Slice, directions="whitened"),
}

TERMS = {
    "line": lambda x: -2 * x**2,
    "integer": lambda k: 0.5 * k,
    "circle": lambda angle: 2 * jnp.cos(angle),
    "sphere": lambda v: 4 * v[2] + 2 * v[0] * v[1],
    "hypersphere": lambda v: -4 * v[4],
    "rotation": lambda matrix: 1.5 * (matrix[0, 0] - matrix[1, 1] - matrix[2, 2]),
}


def log_likelihood(params):
    coupling = params.get("line", 0) * jnp.sin(params.get("circle", 0.0))
    return coupling + sum(TERMS[name](value) for name, value in params.items())


def target_of(names, power=1.0):
    """The density of the prior is raised to `power`, which changes no compiled program."""
    prior = {
        "line": jg.TruncatedNormal(1, power**-0.5, -0.3, 3),
        "circle": jg.VonMises(1.0, 1.5 * power),
        "sphere": jg.VonMisesFisher([1.0, 0, 1], 3 * power),
        "hypersphere": jg.Sphere(4),
        "rotation": jg.Rotation(),
        "integer": jg.Categorical(np.array([0.5, 0.1, 0.3, 0.1]) ** power),
    }
    layout = Layout({name: prior[name] for name in names})
    return Target(Function.of(log_likelihood, "log_likelihood"), layout, Traced(()))


@functools.cache
def served_by(kernel):
    """The most parameters that the kernel accepts together."""
    for count in range(len(TERMS), 0, -1):
        for names in itertools.combinations(TERMS, count):
            try:
                kernel._check(target_of(names))
            except ValueError:
                continue
            return names
    raise AssertionError(f"{kernel} serves no prior.")


@jax.jit
def evaluated(target, x):
    return Points(x, jax.vmap(target.log_likelihood_at, 1)(x), target.log_prior(x))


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
    return np.vstack([parts[name] for name in names])


@functools.cache
def exact_draws(names, rounds):
    """(rounds, size, LANES) draws from the prior above a contour, by rejection, and the contour."""
    target, batches = jax.device_put(target_of(names)), round(rounds / VOLUME)
    x = prior_draws(names, batches * LANES)
    heights = [evaluated(target, batch).log_likelihood for batch in np.split(x, batches, axis=1)]
    heights = np.concatenate(heights)
    contour = np.sort(heights)[-rounds * LANES - 1]
    return np.stack(np.split(x[:, heights > contour], rounds, axis=1)), contour


def features(space, points):
    """The means of many functions of the points: all first and second moments, and more."""
    embedded = np.asarray(_embed(space, points.position))
    rows = np.vstack([np.ones(LANES), embedded, points.log_likelihood, points.log_prior])
    moments = (rows @ rows.T / LANES)[np.triu_indices(len(rows))][1:]
    return np.concatenate([moments, np.mean(np.cos(3 * embedded), axis=1)])


_embed = jax.jit(_spaces.Product.embed, static_argnums=0)


def build(name):
    kernel = KERNELS[name]()
    has_chains = hasattr(kernel, "num_steps")
    return dataclasses.replace(kernel, num_steps=NUM_STEPS) if has_chains else kernel


@functools.cache
def compiled(kernel):
    def advance(tuning, *arguments):
        ends, adapted, report, calls = kernel._advance(tuning, *arguments)
        if getattr(kernel, "num_steps", None):  # so the choice of length needn't be compiled
            adapted = adapted._replace(pace=tuning.pace)
        return ends, adapted, report.stalled, calls

    return jax.jit(advance)


def advance_exact_draws(kernel, advance, power=1.0, names=None, rounds=ROUNDS):
    """The p-value of no change, and the share of lanes in which each block moved.

    Lanes share their pool, so the errors come from the scatter between independent rounds.
    """
    names = names or served_by(kernel)
    draws, contour = exact_draws(names, max(rounds, ROUNDS))
    target = jax.device_put(target_of(names, power))
    space, changes, moved = target.space, [], []
    tuning = jax.jit(kernel._init, static_argnums=1)(target, LANES)
    for index, x in enumerate(draws[:rounds]):
        starts = jax.device_get(evaluated(target, x))
        survivors = Survivors(
            starts, x, jnp.sort(starts.log_likelihood), contour, np.float64(math.log(VOLUME))
        )
        stream, calls = _random.fold(_random.stream_of(2), index), Calls.none(space.size)
        ends, tuning, stalled, calls = jax.device_get(
            advance(jax.device_get(tuning), stream, target, survivors, calls)
        )
        assert not stalled and not calls.nans
        assert np.all(ends.log_likelihood > contour)
        for kept, true in zip(ends, evaluated(target, ends.position), strict=True):
            np.testing.assert_allclose(kept, true, rtol=1e-9, atol=1e-9)
        changes.append(features(space, ends) - features(space, starts))
        shifts = np.mean(np.abs(ends.position - x) > 1e-6, axis=1)
        moved.append(np.bincount(space.block_of(), shifts) / np.bincount(space.block_of()))
    scores = np.mean(changes, axis=0) / (scipy.stats.sem(changes) + 1e-12)
    p_value = 2 * len(scores) * scipy.stats.t.sf(np.abs(scores).max(), rounds - 1)  # Bonferroni
    return p_value, np.mean(moved, axis=0)


@pytest.mark.parametrize("name", KERNELS)
def test_a_step_keeps_the_constrained_prior_and_moves_every_block(name):
    kernel = build(name)
    p_value, moved = advance_exact_draws(kernel, compiled(kernel))
    assert p_value > LEVEL
    assert moved.min() > 0.5


@pytest.mark.parametrize("name", KERNELS)
def test_a_wrong_prior_ratio_is_caught(name):
    kernel = build(name)
    assert advance_exact_draws(kernel, compiled(kernel), power=0.7, rounds=ROUNDS // 3)[0] < LEVEL


@pytest.mark.parametrize("name", ["Auto", "Differential", "Geometric", "Mixture", "Slice"])
def test_general_kernels_are_tested_on_every_space(name):
    assert served_by(build(name)) == tuple(TERMS)


def _carry_with_a_wrong_power(self, x, a, b, fraction):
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


@pytest.mark.parametrize(
    ("kernel", "owner", "name", "fault"),
    [
        (Differential(NUM_STEPS), _spaces.Sphere, "carry", _carry_with_a_wrong_power),
        (Slice(NUM_STEPS), _spaces.Sphere, "heading", _heading_by_projection),
        (build("Geometric-cartesian-clusters"), _geometric, "_log_asymmetry", _fair),
    ],
    ids=["carry", "heading", "clusters"],
)
def test_a_broken_symmetry_is_caught(monkeypatch, kernel, owner, name, fault):
    """The subtlest fault shows at three errors in the usual rounds, so this takes more."""
    harder = {"names": ("sphere",), "rounds": 6 * ROUNDS}
    assert advance_exact_draws(kernel, compiled(kernel), **harder)[0] > LEVEL
    monkeypatch.setattr(owner, name, fault)
    advance = compiled.__wrapped__(kernel)  # traced anew, with the fault
    assert advance_exact_draws(kernel, advance, **harder)[0] < LEVEL
