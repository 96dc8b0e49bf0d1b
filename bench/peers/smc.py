"""BlackJAX's adaptive tempered SMC, with Hamiltonian moves that are tuned at each temperature.

The diagonal mass comes from the particles, and the step from the acceptance. A direction or a
rotation is a standard normal vector, which the likelihood normalises. An angle runs on, and is
wrapped there.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling

import jaxns_geo as jg
from bench.peers import Estimate
from jaxns_geo._nested.setup import prepare as setup_of


def prepare(problem, particles=512, moves=3, leaps=8, target_ess=0.8):
    target = setup_of(jg.Model(problem.log_likelihood, problem.prior, problem.args), 0).target
    is_curved = ~target.space._rows(lambda factor: factor.is_flat)[:, 0]

    def log_prior(x):
        return target.prior._log_density(x) - jnp.sum(jnp.where(is_curved, x**2 / 2, 0))

    def log_likelihood(x):
        return target._likelihood(target.space.project(x[:, None])[:, 0])

    def sampler(stride, variance):
        tuned = {"step_size": stride, "inverse_mass_matrix": variance}
        move = blackjax.hmc.build_kernel()

        def step(key, state, density, step_size, inverse_mass_matrix):
            jitter, key = jax.random.split(key)
            step_size *= jax.random.uniform(jitter, minval=0.5, maxval=1.5)
            return move(key, state, density, step_size, inverse_mass_matrix, leaps)

        inputs = step, blackjax.hmc.init, extend_params(tuned), resampling.systematic
        return blackjax.adaptive_tempered_smc(
            log_prior, log_likelihood, *inputs, target_ess, num_mcmc_steps=moves
        )

    @jax.jit
    def integrate(seed):
        keys = jax.random.split(jax.random.key(seed), 3)
        x = target.prior.draw(jax.random.key_data(keys[0]), particles).T
        x = jnp.where(is_curved, jax.random.normal(keys[1], x.shape), x)

        def advance(carry):
            count, state, stride, log_z = carry
            key = jax.random.fold_in(keys[2], count)
            state, info = sampler(stride, state.particles.var(axis=0)).step(key, state)
            stride *= jnp.exp(info.update_info.acceptance_rate.mean() - 0.7)
            return count + 1, state, stride, log_z + info.log_likelihood_increment

        start = 0, sampler(0.1, x[0]).init(x), 0.1, 0.0
        count, _, _, log_z = jax.lax.while_loop(lambda c: c[1].tempering_param < 1, advance, start)
        return log_z, count

    def run(seed):
        log_z, count = jax.device_get(integrate(seed))
        return Estimate(log_z, np.nan, 3 * int(count) * particles * moves * leaps)

    return run
