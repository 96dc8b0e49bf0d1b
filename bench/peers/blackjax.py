"""BlackJAX's nested slice samplers, with the whole run as one compiled loop.

The loop keeps only the evidence and no posterior samples, which favours BlackJAX slightly. Its
count of calls leaves out the lanes that wait under `vmap`.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.ns import nss

from bench.peers import Estimate
from bench.peers.cube import Cube

_MAX_ITERATIONS = 4096
_LOG_REMAINDER = -3.0  # the stopping rule of BlackJAX's own examples


def prepare(problem, variant="nss", sweeps=2, num_live=1000):
    """A chain takes `sweeps` slices per dimension: along the axes for "nsswig", else at random."""
    cube = Cube(problem)
    num_delete, slices = num_live // 2, sweeps * cube.dim
    build, num_inner_steps, measure = {
        "nss": (blackjax.nss, slices, nss.live_covariance_factor),
        "nsswig": (blackjax.nsswig, sweeps, nss.live_widths),
    }[variant]

    # A periodic axis is left unbounded, so that slices cross its seam.
    def log_prior(u):
        return jnp.where(jnp.all(cube.periodic | ((u > 0) & (u < 1))), 0.0, -jnp.inf)

    def log_likelihood(u):
        return cube.log_likelihood(jnp.where(cube.periodic, u - jnp.floor(u), u))

    def measure_across_seams(key, state, info, params=None):
        particles = state.particles._replace(position=_centred(state.particles.position, cube))
        return measure(key, state._replace(particles=particles), info, params)

    wraps = cube.periodic.any()
    algorithm = build(
        log_prior,
        log_likelihood if wraps else cube.log_likelihood,
        num_inner_steps,
        num_delete,
        inner_kernel_params=measure_across_seams if wraps else measure,
    )

    @jax.jit
    def integrate(seed):
        start_key, step_key = jax.random.split(jax.random.key(seed))

        def unfinished(carry):
            i, state, _, _ = carry
            remainder = state.integrator.logZ_live - state.integrator.logZ
            return (remainder > _LOG_REMAINDER) & (i < _MAX_ITERATIONS)

        def iterate(carry):
            i, state, history, calls = carry
            state, info = algorithm.step(jax.random.fold_in(step_key, i), state)
            calls += jnp.sum(info.update_info.num_expansions + info.update_info.num_shrink)
            calls += 2 * slices * num_delete  # both ends of each slice's first bracket
            return i + 1, state, history.at[i].set(state.integrator.logZ), calls

        state = algorithm.init(jax.random.uniform(start_key, (num_live, cube.dim)))
        start = 0, state, jnp.zeros(_MAX_ITERATIONS), num_live
        iterations, state, history, calls = jax.lax.while_loop(unfinished, iterate, start)
        log_z = jnp.logaddexp(state.integrator.logZ, state.integrator.logZ_live)
        return log_z, history, iterations, calls

    def run(seed):
        log_z, history, iterations, calls = jax.device_get(integrate(seed))
        counts = num_live - np.arange(num_delete)
        return Estimate(log_z, _error(history[:iterations] - log_z, counts), calls)

    return run


def _centred(points, cube):
    """The points with each periodic axis cut opposite their circular mean."""
    phase = 2 * jnp.pi * points
    mean = jnp.arctan2(jnp.sin(phase).sum(axis=0), jnp.cos(phase).sum(axis=0)) / (2 * jnp.pi)
    return jnp.where(cube.periodic, points - jnp.round(points - mean), points)


def _error(log_shares, counts):
    """Skilling's (2006) √(H/N), from the share of Z in hand after each batch of deaths."""
    shrinkage = np.sum(1 / counts)
    mass = np.diff(np.exp(log_shares), prepend=0, append=1)
    log_volume = np.log(-np.expm1(-shrinkage)) - shrinkage * np.arange(mass.size)
    held = mass > 0
    information = np.sum(mass[held] * (np.log(mass[held]) - log_volume[held]))
    return np.sqrt(max(information, 0) * np.sum(1 / counts**2) / shrinkage)
