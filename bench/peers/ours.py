"""jaxns-geo itself, and the limit that its likelihood calls set on it."""

import timeit

import jax

import jaxns_geo as jg
from bench.peers import Estimate


def prepare(problem, **settings):
    """`settings` are arguments of `sample`."""
    options = {"args": problem.args, "progress": False, **problem.options, **settings}

    def run(seed):
        result = jg.sample(problem.log_likelihood, problem.prior, key=seed, **options)
        return Estimate(result.log_z, result.log_z_err, result.num_calls)

    return run


def bare_time_per_call(problem, batch_size=500, num_batches=32):
    """Seconds for one likelihood call, when compiled batches run with no sampler between them."""

    def draw(key):
        keys = jax.random.split(key, len(problem.prior))
        return {name: p.draw(k) for (name, p), k in zip(problem.prior.items(), keys, strict=True)}

    @jax.jit
    def evaluate(batches, args):
        return jax.lax.map(jax.vmap(lambda point: problem.log_likelihood(point, *args)), batches)

    keys = jax.random.split(jax.random.key(0), (num_batches, batch_size))
    inputs = jax.jit(jax.vmap(jax.vmap(draw)))(keys), jax.device_put(problem.args)
    times = timeit.repeat(lambda: evaluate(*inputs).block_until_ready(), number=1, repeat=6)
    return min(times) / keys.size
