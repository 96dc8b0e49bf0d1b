"""A run of `sample`, kept in its checkpoint as it goes, and taken up again."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from .._core.record import Record
from .._core.status import Status
from .._core.tree import PyTree, Settings
from .._model import identity
from .._model.warm import WarmStarted
from .._modes.neighbours import spaced
from .._nested.budget import Budget, Tally
from .._nested.descent import Descent
from .._nested.live import Live
from .._nested.meter import Meter
from .._nested.setup import Setup
from .._priors.base import Domain
from .._result.run import Run
from . import storage
from .checkpoint import Checkpoint

_BEST, _OTHERS, _OTHERS_IF_COSTLY = 8, 1000, 24  # stored points that are evaluated again
_ROUNDINGS = 8  # times its own rounding noise, by which a model may differ on another device
_HARMLESS_NOISE = 0.03  # nats. Climbing it adds about its square to ln Z.
TERMS = "prior", "likelihood"
_VALUES: dict[str, Callable[[PyTree], PyTree]] = {
    "prior": lambda points: points.log_prior,
    "likelihood": lambda points: points.log_likelihood,
    "model": lambda points: points.log_prior + points.log_likelihood,
}
_NOISE = (
    "The log-likelihood isn't repeatable: it gave two values at one point. Nested sampling "
    "climbs such noise, which biases the evidence. Fix the seed of its random numbers."
)


class Resumable:
    """A descent from the prior, or from where the checkpoint left it.

    Attributes:
        finished: the stored run, if it is surely of this model and has done what is `asked`.
    """

    def __init__(self, setup: Setup, tally: Tally, file: Checkpoint, asked: Settings) -> None:
        self.file, self.asked = file, asked
        self.finished: Run | None = None
        self._is_noisy = False
        self._is_checking = False  # a finished run, which the file keeps until that is done
        self.diffusion: Settings | None = None  # the walkers' state, with `method="diffusive"`
        self._journal: Settings | None = {} if file.path else None
        self._meter: Meter | None = None
        probes, calls = identity.probe(setup.target, np)
        tally.add(setup, calls)
        self.problem = setup.problem(probes)
        self.descent = Descent.begin(setup, tally)
        if setup.target.is_external:
            best = self.descent.record().take(slice(-_BEST, None))
            setup.samples_at(best.position)  # a by-product's name may be taken
            again, calls = identity.evaluate_again(setup.target, best)
            tally.add(setup, calls)
            if not identity.same_values(
                again.log_likelihood, best.log_likelihood, self.problem.bits
            ):
                scatter = np.std(again.log_likelihood - best.log_likelihood)
                is_harmless = bool(scatter < _HARMLESS_NOISE)
                tally.notes += (_NOISE,) * is_harmless
                tally.faults += (_NOISE,) * (not is_harmless)
                self._is_noisy = True
                # Noise would make its own checkpoint look like another's.
                self.problem = dataclasses.replace(self.problem, probes=0 * self.problem.probes)
        if file.stored:
            self._restore(*file.stored)

    @property
    def setup(self) -> Setup:
        return self.descent.setup

    def descend(self, budget: Budget, show: Callable[[Descent], None]) -> Run:
        def after_iteration(descent: Descent) -> None:
            self.save()
            show(descent)

        self.save(now=True)
        ending = self.descent.run(budget, after_iteration)
        self.save(now=True)
        return Run.of(self.descent, self.problem, ending)

    def meter(self, setup: Setup, budget: Budget, show: Callable[[Settings], None]) -> Meter:
        """For all that follows the descent. Its blocks are saved as they end."""
        tally = dataclasses.replace(self.descent.tally)

        def after_block() -> None:
            self.save()
            show({"num_calls": tally.calls})

        journal = self._meter.entries() if self._meter and self.file.path else self._journal
        self._meter = Meter(setup, tally, budget, journal, after_block)
        return self._meter

    def save(self, now: bool = False) -> None:
        self.file.save(None if self._is_checking else self._write_unfinished, now=now)

    def finish(self, run: Run, tally: Tally) -> Run:
        run = dataclasses.replace(run.finished(self.setup, tally), priors=self.setup.plain_priors)
        asked = self.asked if run.ending == Status.CONVERGED else None
        if asked or not self._is_checking:
            self.file.save(
                lambda path: storage.write_run(path, run, self._resume(run, asked)), now=True
            )
        return dataclasses.replace(run, notes=run.notes + self.file.notes)

    def _write_unfinished(self, path: storage.PathLike) -> None:
        run = Run.of(self.descent, self.problem, Status.INTERRUPTED)
        run = run.finished(self.setup, self.descent.tally)
        storage.write_run(path, run, self._resume(run, None))

    def _resume(self, run: Run, asked: Settings | None) -> Settings:
        """What a checkpoint holds besides the run. docs/format.md has the names."""
        stored = self.descent.stored()
        dead, history = Record(**stored.pop("dead")), stored.pop("history")
        # Points that were added later lie among these, and after them where they are tied.
        levels = dead.log_likelihood
        rows = np.arange(len(dead)) - levels.searchsorted(levels)
        journal = self._meter.entries() if self._meter else self._journal
        by_products = self.setup.by_products
        return stored | {
            "dead_rows": rows + run.record.log_likelihood.searchsorted(levels),
            "dead_position": None if run.space == self.setup.target.space else dead.position,
            "dead": dead.columns() if run.is_diffusive else None,  # the walkers' record lacks them
            "iterations": len(history["contour"]),
            "diffusion": self.diffusion,
            "tally": dataclasses.asdict(self.descent.tally),
            "request": asked,
            "journal": None if asked else journal,
            "by_products": by_products.stored() if by_products and journal and not asked else None,
        }

    def _restore(self, run: Run, resume: Settings | None) -> None:
        setup, fresh, problem = self.setup, self.descent, run.problem
        is_format_1 = problem.prior_probes is None
        # It didn't keep a warm start's fit, so only prior times likelihood can be compared.
        is_refitted = is_format_1 and isinstance(setup.prior, WarmStarted)
        self.file.refuse_if_other(self.problem, problem, setup.settings(), run.settings)
        if resume is None:
            raise self.file.refusal("is a saved result, which has no live state")
        live = Live.of_columns(resume["live"])
        if _free(run.domains) != _free(setup.prior.domains()) or (
            live.table.shape != fresh.state._live.table.shape
        ):
            raise self.file.refusal("is from another prior")
        apart = resume.get("dead")
        dead = Record(**apart) if apart else run.record.take(resume["dead_rows"])
        if resume["dead_position"] is not None:
            dead = dataclasses.replace(dead, position=resume["dead_position"])
        if setup.by_products:
            setup.by_products.restore(run.position, run.samples)
        if setup.by_products and resume.get("by_products"):
            setup.by_products.restore(*resume["by_products"])
        if self._is_noisy and problem.probes.any():
            raise self.file.refusal("is from another likelihood")
        terms = ("prior",) if self._is_noisy else ("model",) if is_refitted else TERMS
        for record in (problem.probed, Record.join([dead, live.to_record()])):
            require_same(self.file, setup, record, terms)
        if resume["request"] == self.asked and run.space == setup.target.space:
            # A model may differ where no stored point lies, so only its program can vouch for it.
            self._is_checking = True
            if problem.is_surely_of(setup.target):
                self.finished = run.with_samples(setup)
        if is_refitted:
            return  # a warm run is short, and starts again

        history = {name: x[: resume.get("iterations")] for name, x in run.history.items()}
        self.descent = fresh.restored(resume | {"dead": dead.columns(), "history": history})
        self.descent.tally = Tally(**resume["tally"])
        self.diffusion = resume.get("diffusion")
        # A model that can be read must be the very same, since the journal has points everywhere.
        if self.problem.program == problem.program:
            self._journal = resume.get("journal") or {}


def _free(domains: dict[str, Domain]) -> dict[str, Domain]:
    return {name: domain for name, domain in domains.items() if domain.kind != "fixed"}


def require_same(
    file: Checkpoint, setup: Setup, record: Record | None, terms: tuple[str, ...] = TERMS
) -> None:
    """Refuse stored points unless the model still gives their values, all along the record."""
    if record is None:
        return
    rows = np.flatnonzero(record.log_prior > -np.inf)
    others = spaced(rows[:-_BEST], _OTHERS_IF_COSTLY if setup.plan.sizes.saves_calls else _OTHERS)
    old = record.take(np.concatenate([others, rows[-_BEST:]]))
    new, calls = identity.evaluate_again(setup.target, old)
    Tally().add(setup, calls)
    noise = functools.cache(lambda: identity.rounding_noise(setup.target, old))
    for term in terms:
        value = _VALUES[term]
        is_same = functools.partial(
            identity.same_values, value(new), value(old), 8 * new.position.itemsize
        )
        if not (is_same() or is_same(_ROUNDINGS * value(noise()))):
            raise file.refusal(f"is from another {term}")
