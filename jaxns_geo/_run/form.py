"""Choosing the form of a hierarchy, before its run."""

import contextlib

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import while_loop
from .._core.compiled import bounded_jit
from .._core.tree import Settings, float_type, replaced
from .._discover.form import Fitter
from .._nested.budget import Budget, OutOfBudget, Tally
from .._nested.data_sets import DataSets
from .._nested.memory import within_memory
from .._nested.meter import Meter
from .._nested.setup import Setup


def allowed(setup: Setup, stored: Settings | None) -> Setup:
    """As it was written, where like components need like coordinates or a `stored` run began so."""
    if setup.prior.form is None:
        return setup
    blocks = setup.prior.space.block_of()[setup.prior.standardised_rows()]
    is_shared = any(np.isin(each.blocks, blocks).any() for each in setup.target.sets)
    if is_shared or (stored and "form" not in stored):
        return setup.with_prior(replaced(setup.prior, form=None))
    return setup


def chosen(setup: Setup, tally: Tally, budget: Budget, stored: Settings | None) -> Setup:
    """In the form that suits its data, or in that of the `stored` settings."""
    setup = allowed(setup, stored)
    if setup.prior.form is None:
        return setup
    if not stored:
        return setup.with_form(fitted(setup, tally, budget))
    form = np.array(stored["form"], float_type())
    return setup.with_form(form) if form.shape == setup.prior.form.shape else setup


def of_each(
    setup: Setup, data: DataSets, budget: Budget, stored: Settings | None
) -> list[Settings]:
    """Each data set's `form`, with the `calls` and `gradients` that it took, as plain values."""
    if setup.prior.form is None:
        return []
    kept = stored["forms"] if stored else []
    if np.shape([each["form"] for each in kept]) == (data.size, *setup.prior.form.shape):
        return kept

    def attempt(shared: Setup) -> list[Settings]:
        fitter, found = Fitter(shared.prior, shared.target, shared.plan.gradient_width), []
        for index in range(data.size):
            own, tally = data.take(index).setup(shared, shared.key), Tally()
            form = _on_host(fitter.moved_to(own.prior, own.target), Meter(own, tally, budget))
            found += [{"form": form.tolist(), "calls": tally.calls, "gradients": tally.gradients}]
        return found

    return within_memory(attempt, setup)[0]


def fitted(setup: Setup, tally: Tally, budget: Budget) -> np.ndarray:
    def attempt(setup: Setup) -> np.ndarray:
        fitter = Fitter(setup.prior, setup.target, setup.plan.gradient_width)
        return _on_host(fitter, Meter(setup, tally, budget))

    return within_memory(attempt, setup)[0]


def traced(setup: Setup) -> Setup:
    """For JAX's transformations. No derivative passes through the form."""
    if setup.prior.form is None:
        return setup
    fitter = Fitter(setup.prior, setup.target, 1, is_traced=True)
    return setup.with_form(_fitted(lax.stop_gradient(fitter)))


def _on_host(fitter: Fitter, meter: Meter) -> np.ndarray:
    """Any form is right, so a budget leaves the latest."""
    fit = fitter.begin(np)
    with contextlib.suppress(OutOfBudget):
        while fit.goes_on:
            fit = fitter.improved(fit, meter)
    return np.asarray(fit.form)


@bounded_jit
def _fitted(fitter: Fitter) -> Array:
    return while_loop(jnp, lambda fit: fit.goes_on, fitter.improved, fitter.begin(jnp)).form
