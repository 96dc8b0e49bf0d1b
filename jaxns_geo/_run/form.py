"""Choosing the form of a hierarchy, before its run."""

import contextlib

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import while_loop
from .._core.compiled import bounded_jit
from .._core.tree import Settings, float_type, replaced
from .._discover.form import Fitter
from .._discover.surface import prepare_gradients
from .._model.slopes import has_smooth_gradient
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


def of_each(setup: Setup, data: DataSets, stored: Settings | None) -> list[Settings]:
    """Each data set's `form`, with the `calls` and `gradients` that it took, as plain values."""
    if setup.prior.form is None:
        return []
    kept = stored["forms"] if stored else []
    if np.shape([each["form"] for each in kept]) == (data.size, *setup.prior.form.shape):
        return kept

    def of_one(index: int) -> Settings:
        tally = Tally()
        form = fitted(data.take(index).setup(setup, setup.key), tally, Budget())
        return {"form": form.tolist(), "calls": tally.calls, "gradients": tally.gradients}

    return [of_one(index) for index in range(data.size)]


def fitted(setup: Setup, tally: Tally, budget: Budget) -> np.ndarray:
    """Any form is right, so a budget leaves the latest."""

    def attempt(setup: Setup) -> np.ndarray:
        fitter = _fitter(setup, setup.plan.gradient_width, is_traced=False)
        fit = fitter.begin(np)
        with contextlib.suppress(OutOfBudget):
            while fit.goes_on:
                fit = fitter.improved(fit, Meter(setup, tally, budget))
        return np.asarray(fit.form)

    return within_memory(attempt, setup)[0]


def traced(setup: Setup) -> Setup:
    """For JAX's transformations. No derivative passes through the form."""
    if setup.prior.form is None:
        return setup
    return setup.with_form(_fitted(lax.stop_gradient(_fitter(setup, 1, is_traced=True))))


def _fitter(setup: Setup, width: int, is_traced: bool) -> Fitter:
    target = setup.target
    has_gradient = has_smooth_gradient(target) and prepare_gradients(target, width, is_traced)
    return Fitter(setup.prior, target, width * has_gradient)


@bounded_jit
def _fitted(fitter: Fitter) -> Array:
    return while_loop(jnp, lambda fit: fit.goes_on, fitter.improved, fitter.begin(jnp)).form
