"""One call of `sample`, from the first draw to the finished run."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._analysis.run import Problem, Run
from .._changes import suggest_repartition
from .._limits import MAX_LIVE
from .._random import fold
from .._record import Record
from .._target import Target
from .._tree import float_type
from . import dynamic, loop, storage
from .ahead import compile_ahead
from .checkpoint import Checkpoint, resume_data
from .faint import Explorer
from .likelihood import Function
from .loop import Budget, Course, Tally
from .progress import Progress
from .refine import refine
from .scout import scout
from .setup import Setup, digest
from .values import samples_of

_MOST_ROUNDS = 20


@dataclass(frozen=True)
class Request:
    """What is wanted beyond the plain run."""

    refine: bool = True
    target_error: float | None = None
    target_ess: float | None = None
    faint_modes: bool = False


def identify(target: Target, probes: np.ndarray) -> Problem:
    names = np.array([f"{name}: {domain.kind}" for name, domain in target.prior.domains().items()])
    kinds = np.array(target.prior.kinds())
    prior, data = digest((target.prior, names, kinds)), digest(target.args.get())
    return Problem(prior, data, probes, np.finfo(float_type()).bits)


@dataclass
class Session:
    setup: Setup
    request: Request
    derived: Function | None
    budget: Budget
    progress: Progress
    checkpoint: Checkpoint

    def run(self) -> Run:
        stored, resume = None, None
        if self.checkpoint.path and self.checkpoint.exists():
            stored, resume = storage.read_run(self.checkpoint.path)
        self.setup, scouted = scout(self.setup, self.budget)
        compile_ahead(self.setup, self.request.refine)
        self.course, probes = loop.begin(self.setup)
        self.course.tally.calls += scouted
        self.problem = identify(self.setup.target, probes)
        if stored:
            settings = self.setup.settings()
            self.checkpoint.refuse_if_other(self.problem, stored.problem, settings, stored.settings)
            if resume is None:
                raise self.checkpoint.refusal("is a saved result, which has no live state")
            self.course = self.checkpoint.restore(self.course, stored, resume)
            if resume["request"] == self._asked():
                return self._with_samples(stored)

        with self.checkpoint.holding_signals():
            self.checkpoint.save(self._write_unfinished, now=True)
            ending = loop.proceed(self.course, self.budget, self._after_chunk)
            self.checkpoint.save(self._write_unfinished, now=True)
        plain = self._plain_run(ending)
        run = self._improve(plain) if ending == "converged" else plain
        if self.request.faint_modes and run.ending == "converged":
            run = self._with_faint_modes(run)
        if advice := suggest_repartition(self.setup.target.prior, run):
            run = dataclasses.replace(run, notes=(*run.notes, advice))
        run = self._with_samples(run)
        asked = self._asked() if run.ending == "converged" else None
        self.checkpoint.save(lambda path: self._write(path, run, asked), now=True)
        return run

    def _asked(self) -> dict[str, Any]:
        return dataclasses.asdict(self.request) | {"tolerance": self.setup.tolerance}

    def _plain_run(self, ending: str) -> Run:
        course = self.course
        # Later points join the record in among these, which a resumed run must find again.
        self.dead_rows = np.arange(sum(map(len, course.dead)))
        run = Run(
            course.record(),
            self.setup.target.space,
            self.problem,
            self.setup.settings(),
            course.history_columns(),
            ending,
            num_calls=0,
        )
        return counted(run, course.tally)

    def _improve(self, run: Run) -> Run:
        """Add live points and importance samples until the request is met."""
        request, tally = self.request, dataclasses.replace(self.course.tally)
        for round_ in range(_MOST_ROUNDS):
            stream, record = fold(self.setup.stream, 100 + round_), run.record
            if request.target_ess and record.ess < request.target_ess:
                plan = dynamic.plan_for_ess(record, 1.05 * request.target_ess / record.ess)
            else:
                run = self._refined(run, fold(stream, 0), tally)
                error = run.estimate[1]
                if not request.target_error or error <= request.target_error:
                    return counted(run, tally)
                factor = 1.05 * (error / request.target_error) ** 2
                plan = dynamic.plan_for_error(record, min(factor, 4) if request.refine else factor)
            low, high, wanted = plan
            if wanted > MAX_LIVE:
                break
            num_live = dynamic.round_live(wanted, run.space.dim)
            if tally.calls + num_live > self.budget.max_calls:
                return counted(dataclasses.replace(run, ending="max_calls"), tally)
            setup = self.setup._replace(num_live=num_live, stream=fold(stream, 1))
            added, ending = dynamic.add_points(
                setup, record, low, high, tally, self.budget, self._report
            )
            run = dataclasses.replace(run, record=self._join(record, added), refinement=None)
            if ending != "converged":
                return counted(dataclasses.replace(run, ending=ending), tally)
        return counted(dataclasses.replace(run, ending="size_limit"), tally)

    def _with_faint_modes(self, run: Run) -> Run:
        tally = Tally(run.num_calls, run.num_gradients, run.num_nans, run.nan_point)
        setup = self.setup._replace(stream=fold(self.setup.stream, 99))
        explorer = Explorer(
            setup, self.request.refine, tally, self.budget, self._report, self._with_samples
        )
        return counted(explorer.extend(run), tally)

    def _refined(self, run: Run, stream: Any, tally: Tally) -> Run:
        if not self.request.refine:
            return run
        wanted = self.request.target_error
        harvested = self.setup.kernel._own_estimate(self.course.state._tuning)
        refinement = refine(self.setup, run.record, stream, tally, self.budget, wanted, harvested)
        return dataclasses.replace(run, refinement=refinement)

    def _join(self, record: Record, added: Record) -> Record:
        earlier = record.log_likelihood[self.dead_rows]
        self.dead_rows = self.dead_rows + np.searchsorted(added.log_likelihood, earlier)
        return Record.join([record, added])

    def _with_samples(self, run: Run) -> Run:
        return with_samples(run, self.setup.target, self.derived)

    def _after_chunk(self, course: Course) -> None:
        self.checkpoint.save(self._write_unfinished)
        self._report(course)

    def _report(self, course: Course) -> None:
        if self.progress.is_shown:
            state = course.state
            iteration, log_z, dead = jax.device_get(
                (state.iteration, state.log_z, state._log_z_dead)
            )
            figures = {"iteration": int(iteration), "log_z": float(log_z)}
            figures["remaining"] = round(float(-np.expm1(dead - log_z)), 4)
            self.progress({"num_calls": course.tally.calls, **figures})

    def _write_unfinished(self, path: Path) -> None:
        self._write(path, self._with_samples(self._plain_run("interrupted")), None)

    def _write(self, path: Path, run: Run, asked: Any) -> None:
        if jax.process_index() == 0:
            storage.write_run(path, run, resume_data(self.course, self.dead_rows, asked))


def counted(run: Run, tally: Tally) -> Run:
    return dataclasses.replace(
        run,
        num_calls=tally.calls,
        num_gradients=tally.gradients,
        num_nans=tally.nans,
        nan_point=tally.nan_point,
        notes=tuple(dict.fromkeys((*run.notes, *tally.notes))),
    )


def with_samples(run: Run, target: Target, derived: Function | None) -> Run:
    samples = samples_of(target, derived, run.record.position)
    return dataclasses.replace(run, samples=samples, domains=target.prior.domains())
