"""`reweight`: new weights, and a look for what the new model has where the run never went."""

import dataclasses
import math

import jax
import numpy as np

from .._core.compiled import usual_rules
from .._core.status import Status
from .._core.tree import PyTree
from .._evidence.verdict import DISAGREEMENT
from .._io.checkpoint import Checkpoint
from .._model.model import Model
from .._nested.budget import Budget, Tally
from .._nested.precision import in_precision
from .._nested.setup import Setup, prepare
from .._priors import plain
from .._result.diagnostics import grave_doubts
from .._result.reweight import weighed
from .._result.run import Run
from .._run.fit import fit_with_symmetries
from .._run.progress import Progress
from .._run.request import Request

_UNEXPLORED = (
    "The new model may have mass where the run never went, and can't be searched for it without "
    "its {}. Give that to `reweight` too, or run `sample` with the new model."
)
_MISSED = (
    "A search under the new model finds ln Z = {:.3f} ± {:.3f}, so it has mass where the run never "
    "went. Run `sample` with the new model."
)


def reweighted(run: Run, old: Model | None, asked: Model) -> tuple[Run, Model]:
    """With the new model. `asked` has None for what stays, and `old` is known only in memory."""
    prior, log_likelihood, args = asked.prior, asked.log_likelihood, asked.args
    if prior is None and log_likelihood is None:
        raise ValueError("reweight needs a new `prior`, a new `log_likelihood`, or both.")
    if log_likelihood is None and len(args):
        raise ValueError("args go with a `log_likelihood`. For new data, pass that too.")
    if run.log_jacobian is None or run.log_shift is None:
        raise ValueError(
            "This result is of format 1, which didn't keep the prior's density at the samples, so "
            "it can't be reweighted. Run `sample` again."
        )
    fixed = {k: run.samples[k][0] for k, each in run.domains.items() if each.kind == "fixed"}
    stored: PyTree = plain.whole(run.priors, [name for name in run.domains if name not in fixed])
    stored = stored and stored | fixed
    old = old or asked._replace(log_likelihood=None, prior=stored)  # type: ignore[arg-type]
    model = old
    if log_likelihood is not None:
        model = model._replace(log_likelihood=log_likelihood, args=args)
    model = model if prior is None else model._replace(prior=prior)
    with jax.enable_x64(run.problem.bits == 64), usual_rules(), np.errstate(all="ignore"):
        run, is_wider = weighed(run, asked._replace(derived=old.derived))
    if run.ending == Status.CONVERGED and (is_wider or log_likelihood is not None):
        run = _searched(run, model)
    return run, model


def _searched(run: Run, model: Model) -> Run:
    """Weights can't show what has no samples. A light run of the new model does."""
    for name in ("log_likelihood", "prior"):
        if getattr(model, name) is None:
            return dataclasses.replace(run, faults=(*run.faults, _UNEXPLORED.format(f"`{name}`")))

    def make() -> Setup:
        return prepare(model._replace(derived=None), 0, may_anneal=True).on_host("reweight")

    with in_precision(make, None) as setup, np.errstate(all="ignore"):
        inputs = Request(), Tally(), Checkpoint(None), Budget(), Progress(False)
        fresh = fit_with_symmetries(setup, Setup.lightened, *inputs)
    (ours, our_error), (theirs, their_error) = run.estimate, fresh.estimate
    has_missed = theirs - ours > DISAGREEMENT * math.hypot(our_error, their_error)
    faults = [_MISSED.format(theirs, their_error)] * has_missed
    faults += [f"Of a run of the new model: {each.message}" for each in grave_doubts(fresh)]
    return dataclasses.replace(
        run,
        faults=(*run.faults, *faults),
        pressure=None,
        num_calls=run.num_calls + fresh.num_calls,
        population_err=fresh.population_err,
    )
