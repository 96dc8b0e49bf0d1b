"""All that a run leaves behind. A result is computed from this, and this is what is stored."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np

from .._core.random import fold
from .._core.record import INVALID, Record, resample
from .._core.status import Status
from .._core.tree import Params, PyTree, Settings, float_type
from .._discover.best_fits import Search
from .._evidence import borders, population_check, rounding
from .._evidence.measurement import Measurement
from .._model.changed import unchanged
from .._model.identity import Problem, transform_probes
from .._modes.neighbours import embed
from .._nested import dynamic, errors, invariance
from .._nested.budget import Tally
from .._nested.descent import Descent
from .._nested.meter import Meter
from .._nested.setup import Setup
from .._priors.base import Domain, flat_domains
from ..kernels._chains import POSITION_MEMORY
from ..spaces import Product
from ..spaces._flat import Embedded
from ..spaces._product import BUILT_IN
from ..spaces._sets import Set
from . import derived
from .axes import following_axes
from .branches import Branch
from .facing import faced
from .samples import PeakLabels, Reweighting, Samples

_CORRECTED = 3.0  # standard errors


@dataclass(frozen=True, eq=False)
class Run:
    record: Record
    space: Product
    problem: Problem
    settings: Settings  # of the first descent: the kernel, num_live, the tolerance, the key
    history: dict[str, np.ndarray]  # for each iteration: its contour, and the kernel's report
    ending: Status
    num_calls: int = 0
    num_gradients: int = 0
    num_nans: int = 0
    nan_point: str = ""
    samples: Params = field(default_factory=dict)  # row for row with `position`
    domains: dict[str, Domain] = field(default_factory=dict)  # of the parameters
    derived_domains: dict[str, Domain] = field(default_factory=dict)  # those that were declared
    misfits: tuple[str, ...] = ()  # warnings of declarations that were ignored
    log_jacobian: np.ndarray | None = None  # of the values, row for row; None in format 1
    log_shift: np.ndarray | None = None  # what a change of model added to ln L; the same
    transforms: dict[str, np.ndarray | None] = field(default_factory=dict)  # `transform_probes`
    rounding: tuple[float, float] = (0.0, 0.0)  # float32's likely shift of ln Z, and spread of ln L
    pressure: tuple[float, float] | None = None  # on NaN and on -inf, if that was measured
    prior_err: float = 0.0  # of ln Z, from the integral of a user's density
    population_err: float = 0.0  # the same, from the Monte Carlo sums of a population
    priors: Settings | None = None  # as plain values, if they are all ours
    measurement: Measurement | None = None
    notes: tuple[str, ...] = ()  # warnings that the record can't show
    faults: tuple[str, ...] = ()  # the same, for those that leave it unconverged
    search: Search | None = None
    peaks: PeakLabels | None = None
    reweighting: Reweighting | None = None
    later: tuple[Settings, ...] = ()  # those of larger descents, each with its `first_iteration`
    sets: tuple[Set, ...] = ()  # of like components
    set_axes: tuple[dict[str, int], ...] = ()  # for each, the arrays of samples that follow it
    is_aligned: bool = False  # whether those that were found, too, are to be shown in their places
    thinned: Settings | None = None  # what stands for its record, if a batch has dropped that
    branches: tuple[Branch, ...] = ()  # only format 1 has any
    spare_draws: tuple[np.ndarray, np.ndarray] | None = None  # the same: positions and weights

    @classmethod
    def of(cls, descent: Descent, problem: Problem, ending: Status) -> "Run":
        """A descent as it stands. `finished` completes it."""
        setup, history = descent.setup, descent.history_columns()
        parts = descent.record(), setup.target.space, problem, setup.settings(), history, ending
        return cls(*parts, sets=setup.target.sets)

    @property
    def draws(self) -> Record:
        """The fresh points that join the dead ones in the posterior."""
        return self.measurement.draws if self.measurement else self.record.take(slice(0))

    @property
    def position(self) -> np.ndarray:
        """Of the record's rows, the draws and the best fits."""
        best = self.search.best if self.search else self.record.position[:0]
        if not (self.has_draws or len(best)):
            return self.record.position
        return np.concatenate([self.record.position, self.draws.position, best])

    @property
    def weights(self) -> np.ndarray:
        """Of the posterior, row for row with `position`, less the best fits."""
        return np.concatenate(self.posterior.apart(self.posterior.weights))

    @property
    def has_draws(self) -> bool:
        return len(self.draws) > 0

    @property
    def latest(self) -> Settings:
        """The settings of the largest descent, by which the run is judged."""
        return self.later[-1] if self.later else self.settings | {"first_iteration": 0}

    @property
    def takes_gradients(self) -> bool:
        """Whether its descent was the kind that annealing measures."""
        return "anneals" in self.latest

    @property
    def is_annealed(self) -> bool:
        return bool(self.measurement and "paths" in self.measurement.errors)

    @property
    def is_light(self) -> bool:
        """Whether its descent had only to show where the posterior is."""
        return "stands_for" in self.latest or self.takes_gradients

    @property
    def lag(self) -> float:
        """How many times too short that descent's chains were, by what they remembered."""
        memories = self.history["position_memory"][self.latest["first_iteration"] :]
        memory = min(memories.mean(), 0.99) if len(memories) else 0.0
        return max((1 - POSITION_MEMORY) / (1 - memory), 1.0)

    @property
    def may_lag(self) -> bool:
        """Whether its record's evidence may be far too low, with nothing else amiss.

        Where an unknown noise shrinks with the residuals, chains fall a little behind in every
        iteration, though they seem to mix.
        """
        return "stands_for" in self.settings or self.lag > 1

    @property
    def is_diffusive(self) -> bool:
        """Whether the record is that of walkers."""
        return "walkers" in self.settings

    def with_descent(self, descent: Descent, ending: Status) -> "Run":
        """With a larger descent from the prior, which joins the record."""
        added = descent.history_columns()
        settings = descent.setup.settings() | {"first_iteration": len(self.history["contour"])}
        return dataclasses.replace(
            self,
            record=dynamic.joined(self.record, descent.record()),
            history={name: np.append(self.history[name], added[name]) for name in added},
            later=(*self.later, settings),
            ending=ending,
        )

    def with_rounding(self, meter: Meter) -> "Run":
        setup = meter.setup
        if not rounding.is_needed(setup.target._likelihood):
            return self
        x = self.record.position[resample(self.record.weights, rounding.POINTS)].T

        def work() -> np.ndarray:
            meter.tally.calls += rounding.CALLS
            return np.array(rounding.of_setup(setup, x), float)

        shift, spread = meter.block(x, rounding.CALLS, work).tolist()
        return dataclasses.replace(self, rounding=(shift, spread))

    def with_pressure(self, meter: Meter) -> "Run":
        """A run that met no invalid point has nothing to press on."""
        setup, tally, points = meter.setup, meter.tally, self.posterior.points
        if not (tally.nans or points.log_likelihood[0] == INVALID):
            return self
        count = borders.POINTS if tally.nans else borders.FEW_POINTS
        x = points.position[resample(self.posterior.weights, count)].T.astype(float_type())

        def work() -> np.ndarray:
            pressure, calls = borders.measure(setup.target, fold(setup.key, 6), x)
            tally.add(setup, calls)
            if pressure.nan:
                tally.nan_point = setup.describe(np.asarray(calls.culprit))
            return np.array(pressure, float)

        on_nan, on_ruled_out = meter.block(x, borders.MOST_CALLS * count, work).tolist()
        return dataclasses.replace(self, pressure=(on_nan, on_ruled_out))

    def finished(self, setup: Setup, tally: Tally) -> "Run":
        """With its counts and its samples, and with nothing that needs the model."""
        run = self.with_samples(setup)
        # An unfinished run is saved at any time, so that mustn't take calls.
        spent = None if self.ending == Status.INTERRUPTED else tally
        set_axes = tuple(following_axes(setup, each, self.record, spent) for each in self.sets)
        faults = list(self.faults)
        if spent and self.space._has_copies:
            x = self.posterior.points.position[resample(self.posterior.weights, invariance.POINTS)]
            faults += invariance.faults(setup, spent, x.T.astype(float_type()))
        population_err = 0.0
        if self.ending == Status.CONVERGED and population_check.is_needed(setup):
            x = self.position[resample(self.weights, population_check.POINTS)]
            population_err = population_check.judge(setup, x, tally)
        return dataclasses.replace(
            run,
            population_err=population_err,
            num_calls=tally.calls,
            num_gradients=tally.gradients,
            num_nans=tally.nans,
            nan_point=tally.nan_point,
            notes=tuple(dict.fromkeys((*self.notes, *tally.notes))),
            faults=tuple(dict.fromkeys((*faults, *tally.faults))),
            set_axes=set_axes,
            transforms=transform_probes(setup.prior),
            domains=setup.prior.domains(),
            prior_err=float(unchanged(setup.prior).log_integral_err),
        )._without_own_spaces()

    def with_samples(self, setup: Setup) -> "Run":
        """With the values that the model gives at its points."""
        position, copies = self.position, None
        if self.space._has_copies:
            # An unfinished run is saved often, so that must be quick.
            copies = faced(self.space, position, self.posterior, self.ending != Status.INTERRUPTED)
        samples, (log_jacobian, log_shift) = setup.samples_at(position, copies)
        domains, misfits = derived.declared(setup.model.derived_spaces, samples)
        return dataclasses.replace(
            self,
            samples=samples,
            log_jacobian=log_jacobian,
            log_shift=log_shift,
            derived_domains=domains,
            misfits=tuple(misfits),
        )

    @property
    def free_names(self) -> list[str]:
        """The dotted names of the parameters that aren't fixed."""
        return [name for name, each in flat_domains(self.domains).items() if each.kind != "fixed"]

    @property
    def all_domains(self) -> dict[str, Domain]:
        return self.domains | self.derived_domains

    @property
    def derived_warnings(self) -> list[str]:
        """Of declarations that don't fit, and of values that seem to lack one."""
        if not (values := {k: x for k, x in self.samples.items() if k not in self.domains}):
            return list(self.misfits)
        return [*self.misfits, *derived.hints(values, self.weights, self.derived_domains)]

    def require_record(self, purpose: str) -> None:
        if self.thinned:
            raise ValueError(
                f"This result was thinned by sample_many, and {purpose} needs its dead points. "
                'Pass keep="all" to sample_many, or run jg.sample on this data set.'
            )

    def axes_of(self, of: Set) -> dict[str, int]:
        return self.set_axes[self.sets.index(of)]

    def with_positions(self, moved: Callable[[np.ndarray], np.ndarray]) -> "Run":
        """With `moved` applied to every array of coordinates, which have a row for each point."""

        def of(part: PyTree, *names: str) -> Settings:
            return {name: moved(getattr(part, name)) for name in names}

        search, peaks = self.search, self.peaks
        draws = dataclasses.replace(self.draws, **of(self.draws, "position"))
        return dataclasses.replace(
            self,
            record=dataclasses.replace(self.record, **of(self.record, "position")),
            measurement=self.measurement and dataclasses.replace(self.measurement, draws=draws),
            search=search and dataclasses.replace(search, **of(search, "best", "origin")),
            peaks=peaks and peaks._replace(**of(peaks, "summit", "neighbour")),
        )

    def uncached(self) -> "Run":
        """The same run, with a record that shares its columns but none of its derived arrays."""
        return dataclasses.replace(self, record=self.record.take(slice(None)))

    def _without_own_spaces(self) -> "Run":
        """A user's space gives way to its embedding, which is all that a result needs of it."""
        factors = self.space.factors
        known = [factor for factor in factors if type(factor) in BUILT_IN]  # they come first
        if not (own := factors[len(known) :]):
            return self
        size = Product(tuple(known)).size
        space = Product((*known, *(Embedded(f.count, f.dim, f.embedded_width) for f in own)))
        run = self.with_positions(
            lambda x: np.hstack([x[:, :size], embed(Product(own), x[:, size:])])
        )
        sets = tuple(dataclasses.replace(each, space=space) for each in self.sets)
        return dataclasses.replace(run, space=space, sets=sets)

    @property
    def used(self) -> Measurement | None:
        """The measurement, unless the nested estimate stands."""
        return self.measurement if self.measurement and self.measurement.is_used else None

    @property
    def errors(self) -> dict[str, float]:
        """The parts of the standard error of ln Z, which add in quadrature."""
        parts = self.used.errors if self.used else {"nested": errors.log_z_error(self.record)}
        others = {
            "reweighting": self.posterior.ratio_error,
            "rounding": self.rounding[0],
            "prior": self.prior_err,
            "population": self.population_err,
        }
        return parts | {name: error for name, error in others.items() if error}

    @property
    def sampled_log_z(self) -> float:
        """The best ln Z of the model that was sampled, before any reweighting."""
        return (self.used or self.record).log_z

    @property
    def estimate(self) -> tuple[float, float]:
        """The best ln Z, and its standard error."""
        return self.sampled_log_z + self.posterior.log_ratio, math.hypot(*self.errors.values())

    @property
    def nested_estimate(self) -> tuple[float, float]:
        """The same from the record alone, unless that has lost modes."""
        stand_in = self.used and self.used.nested
        log_z, error = stand_in or (self.record.log_z, errors.log_z_error(self.record))
        miss = self.is_corrected * (log_z - self.sampled_log_z)
        return log_z + self.posterior.log_ratio, math.hypot(error, miss, self.posterior.ratio_error)

    @property
    def is_corrected(self) -> bool:
        """Whether the measurement has shown that a rough descent went wrong."""
        measured = (self.takes_gradients or self.may_lag) and self.used
        return bool(measured and abs(measured.figures["tension"]) > _CORRECTED)

    @cached_property
    def posterior(self) -> Samples:
        samples = Samples.of(self.record, self.measurement)
        return samples.reweighted(self.reweighting) if self.reweighting else samples

    def values_at(self, rows: np.ndarray | slice | int) -> Params:
        """A fixed parameter stays one value that stands for all."""

        def take(x: np.ndarray) -> PyTree:
            is_fixed = isinstance(rows, np.ndarray) and x.strides[0] == 0
            return x[: np.size(rows)] if is_fixed else x[rows]  # type: ignore[arg-type]

        return {name: jax.tree.map(take, value) for name, value in self.samples.items()}
