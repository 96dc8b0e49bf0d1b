"""jaxns-geo itself."""

import os
from unittest import mock

import jax
import numpy as np

import jaxns_geo as jg
from bench.peers import Estimate
from jaxns_geo._core.device import PLAN_VARIABLE

_WIDTH = 64  # of the one program that stands for a likelihood outside JAX


def prepare(
    problem, external=False, float32=False, gradients=True, edits=False, plan=None, **settings
):
    """`settings` are arguments of `sample`. With `edits`, each run has another likelihood."""
    options = {"progress": False, **problem.options, **settings}
    options |= {} if gradients else {"kernel": jg.kernels.Auto()}
    options |= {"dtype": np.float32} if float32 else {}
    model = (as_external(problem), ()) if external else (problem.log_likelihood, problem.args)

    def run(seed):
        log_likelihood, args = model
        further = [1e-12] * (1 + seed % 4)  # operations. A new constant would compile nothing.
        edited = (lambda *x: sum(further, log_likelihood(*x))) if edits else log_likelihood
        with mock.patch.dict(os.environ, {PLAN_VARIABLE: plan} if plan else {}):
            result = jg.sample(edited, problem.prior, key=seed, args=args, **options)
        return Estimate(result.log_z, result.log_z_err, result.num_calls, result)

    return run


def as_external(problem):
    batched = jax.jit(jax.vmap(lambda params: problem.log_likelihood(params, *problem.args)))

    def log_likelihood(params):
        count = len(jax.tree.leaves(params)[0])
        rows = np.arange(count + -count % _WIDTH).reshape(-1, _WIDTH) % count
        values = [batched(jax.tree.map(lambda x, some=some: x[some], params)) for some in rows]
        return np.concatenate(values)[:count]

    return jg.external(log_likelihood, vectorized=True)


def details(problem, result, has_modes):
    names = "log_z_nested", "log_z_nested_err", "ess", "information", "converged", "warnings"
    found = {name: getattr(result, name) for name in names}
    found["corrected"] = result.diagnostics["corrected"]
    if problem.highest:
        best = problem.log_likelihood(result.best_fit(), *problem.args)
        found["best_fit_shortfall"] = problem.highest - float(best)
    if has_modes and problem.mode_log_z:
        found |= {"modes": len(problem.mode_log_z), "mode_pulls": mode_pulls(problem, result)}
    return found


def mode_pulls(problem, result):
    """The pull of each mode's local evidence, or None if the number of modes is wrong.

    Unless the problem knows them by their places, modes are matched to the truth by rank. That
    flatters modes of equal evidence a little, and may swap a rough one with a precise one.
    """
    if len(result.modes) != len(problem.mode_log_z):
        return None
    errors = np.hypot([mode.log_z_err for mode in result.modes], problem.log_z_err)
    local = problem.local_log_z
    truths = [local(mode.mean) for mode in result.modes] if local else problem.mode_log_z
    misses = np.subtract([mode.log_z for mode in result.modes], truths)
    return (misses / errors).tolist()
