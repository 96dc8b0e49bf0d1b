"""All that a run leaves behind. A result is computed from this, and this is what is stored."""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np

from .._descend.loop import Budget, Descent, Tally
from .._descend.setup import Setup
from .._measure import borders, errors, rounding
from .._measure.claim import Claim
from .._measure.found import Found, Search
from .._measure.refinement import Refinement
from .._model.changed import unchanged
from .._model.identity import Problem, transform_probes
from .._modes.neighbours import Cells, embed
from .._priors.base import Domain
from .._random import fold
from .._record import INVALID, Record, resample
from .._status import Status
from .._tree import Params, PyTree, Settings, float_type
from ..spaces import Product
from ..spaces._flat import Embedded
from ..spaces._product import BUILT_IN
from .samples import Reweighting, Samples

_CORRECTED = 3.0  # standard errors


@dataclass(frozen=True, eq=False)
class Run:
    record: Record
    space: Product
    problem: Problem
    settings: Settings  # the kernel, num_live, the tolerance, the key
    history: dict[str, np.ndarray]  # for each iteration: its contour, and the kernel's report
    ending: Status
    num_calls: int = 0
    num_gradients: int = 0
    num_nans: int = 0
    nan_point: str = ""
    samples: Params = field(default_factory=dict)  # row for row with `position`
    domains: dict[str, Domain] = field(default_factory=dict)  # derived parameters have none
    log_jacobian: np.ndarray | None = None  # of the values, row for row; None in format 1
    log_shift: np.ndarray | None = None  # what a change of model added to ln L; the same
    transforms: dict[str, np.ndarray | None] = field(default_factory=dict)  # `transform_probes`
    rounding: tuple[float, float] = (0.0, 0.0)  # float32's likely shift of ln Z, and spread of ln L
    pressure: tuple[float, float] | None = None  # on NaN and on -inf, if that was measured
    prior_err: float = 0.0  # of ln Z, from the integral of a user's density
    priors: Settings | None = None  # as plain values, if they are all ours
    refinement: Refinement | None = None
    notes: tuple[str, ...] = ()  # warnings that the record can't show
    faults: tuple[str, ...] = ()  # the same, for those that leave it unconverged
    search: Search | None = None
    found: Found | None = None  # the refinement is then of what it leaves
    reweighting: Reweighting | None = None
    branches: tuple["Branch", ...] = ()  # only format 1 has any

    @classmethod
    def of(cls, descent: Descent, problem: Problem, ending: Status) -> "Run":
        """A descent as it stands. `finished` completes it."""
        setup, history = descent.setup, descent.history_columns()
        return cls(descent.record(), setup.target.space, problem, setup.settings(), history, ending)

    @property
    def position(self) -> np.ndarray:
        """Of the record's rows, the draws of found peaks and of refinement, and the best fits."""
        more = [self.found.draws.position] if self.found else []
        more += [draws.position] if (draws := self.refinement and self.refinement.draws) else []
        more += [self.search.best] if self.search else []
        return np.concatenate([self.record.position, *more]) if more else self.record.position

    @property
    def weights(self) -> np.ndarray:
        """Of the posterior, row for row with `position`, less the best fits."""
        return np.concatenate(self.posterior.apart(self.posterior.weights))

    @property
    def anneals(self) -> bool:
        """Whether annealing, and not importance sampling, is what refines it."""
        return "anneals" in self.settings

    @property
    def has_draws(self) -> bool:
        """Whether fresh draws join the dead points in the posterior."""
        return self.posterior.points is not self.record

    @property
    def kept(self) -> np.ndarray | float:
        """The share of each dead point's weight that no found peak claims."""
        return self.found.kept if self.found else 1.0

    def with_record(self, record: Record, claim: Claim | None) -> "Run":
        found = self.found
        if found and claim:
            found = dataclasses.replace(found, kept=claim.kept_of(record))
        return dataclasses.replace(self, record=record, found=found, refinement=None)

    def with_rounding(self, setup: Setup, tally: Tally) -> "Run":
        if not rounding.is_needed(setup.target._likelihood):
            return self
        tally.calls += rounding.CALLS
        x = self.record.position[resample(self.record.weights, rounding.POINTS)].T
        shift, spread = map(float, rounding.of_setup(setup, x))
        return dataclasses.replace(self, rounding=(shift, spread))

    def with_pressure(self, setup: Setup, tally: Tally, budget: Budget) -> "Run":
        """A run that met no invalid point has nothing to press on."""
        points, count = self.posterior.points, borders.POINTS if tally.nans else borders.FEW_POINTS
        has_invalid = tally.nans or points.log_likelihood[0] == INVALID
        if self.ending in (Status.MAX_CALLS, Status.MAX_TIME) or not has_invalid:
            return self
        if tally.calls + borders.MOST_CALLS * count > budget.max_calls:
            return dataclasses.replace(self, ending=Status.MAX_CALLS) if tally.nans else self
        x = points.position[resample(self.posterior.weights, count)].T.astype(float_type())
        pressure, calls = borders.measure(setup.target, fold(setup.key, 6), x)
        tally.add(setup, calls)
        if pressure.nan:
            tally.nan_point = setup.describe(np.asarray(calls.culprit))
        return dataclasses.replace(self, pressure=(float(pressure.nan), float(pressure.ruled_out)))

    def finished(self, setup: Setup, tally: Tally) -> "Run":
        """With its counts and its samples, and with nothing that needs the model."""
        samples, (log_jacobian, log_shift) = setup.samples_at(self.position)
        return dataclasses.replace(
            self,
            num_calls=tally.calls,
            num_gradients=tally.gradients,
            num_nans=tally.nans,
            nan_point=tally.nan_point,
            notes=tuple(dict.fromkeys((*self.notes, *tally.notes))),
            faults=tuple(dict.fromkeys((*self.faults, *tally.faults))),
            samples=samples,
            log_jacobian=log_jacobian,
            log_shift=log_shift,
            transforms=transform_probes(setup.prior),
            domains=setup.prior.domains(),
            prior_err=float(unchanged(setup.prior).log_integral_err),
        )._without_own_spaces()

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

        def converted(part: PyTree, *names: str, **others: PyTree) -> PyTree:
            for name in names:
                x = getattr(part, name)
                others[name] = np.hstack([x[:, :size], embed(Product(own), x[:, size:])])
            return dataclasses.replace(part, **others)

        draws = self.found and converted(self.found.draws, "position")
        return dataclasses.replace(
            self,
            space=Product((*known, *(Embedded(f.count, f.dim, f.embedded_width) for f in own))),
            record=converted(self.record, "position"),
            refinement=self.refinement and converted(self.refinement, "position"),
            search=self.search and converted(self.search, "best", "origin"),
            found=self.found and converted(self.found, "summit", "neighbour", draws=draws),
        )

    def rest(self, is_refined: bool = True) -> tuple[float, float]:
        """ln of the evidence that no found peak claims, and its standard error."""
        if is_refined and self.refinement and self.refinement.is_used:
            return self.refinement.log_z, self.refinement.log_z_err
        if not self.found:
            return self.record.log_z, errors.log_z_error(self.record)
        kept = self.found.kept + 1e-12
        log_z = self.record.log_z + math.log(self.record.weights @ kept)
        # What is left may be so little that no dead point shows it.
        unseen = math.exp(self.record.log_z - log_z) / self.record.ess
        error = max(errors.log_z_error(self.record), errors.part_error(self.record, kept))
        return log_z, math.hypot(error, unseen)

    def _whole(self, log_z_rest: float, error: float) -> tuple[float, float]:
        log_z = log_z_rest
        if self.found:
            log_z = float(np.logaddexp(log_z_rest, self.found.log_z))
            variance = self.found.variance(np.exp(self.found.log_terms - log_z))
            error = math.hypot(math.exp(log_z_rest - log_z) * error, math.sqrt(variance))
        if self.reweighting:
            return log_z + self.posterior.log_ratio, math.hypot(error, self.posterior.ratio_error)
        return log_z, error

    @property
    def estimate(self) -> tuple[float, float]:
        """The best ln Z, and its standard error."""
        log_z, error = self._whole(*self.rest())
        return log_z, math.hypot(error, self.rounding[0], self.prior_err)

    @property
    def sampled_log_z(self) -> float:
        """The best ln Z of the model that was sampled, before any reweighting."""
        return self.estimate[0] - self.posterior.log_ratio

    @property
    def nested_estimate(self) -> tuple[float, float]:
        """The same, without refinement."""
        log_z, error = self._whole(*self.rest(is_refined=False))
        return log_z, math.hypot(error, self.is_corrected * (log_z - self.estimate[0]))

    @property
    def is_corrected(self) -> bool:
        """Whether annealing, which checks itself, has shown that the descent went wrong."""
        refined = self.anneals and self.refinement
        return bool(refined and abs(refined.figures["tension"]) > _CORRECTED)

    @cached_property
    def posterior(self) -> Samples:
        log_z_rest = self.rest()[0] if self.found else 0.0
        samples = Samples.of(self.record, self.found, self.refinement, log_z_rest)
        return samples.reweighted(self.reweighting) if self.reweighting else samples

    def values_at(self, rows: np.ndarray | slice | int) -> Params:
        """A fixed parameter stays one value that stands for all."""

        def take(x: np.ndarray) -> PyTree:
            is_fixed = isinstance(rows, np.ndarray) and x.strides[0] == 0
            return x[: np.size(rows)] if is_fixed else x[rows]  # type: ignore[arg-type]

        return {name: jax.tree.map(take, value) for name, value in self.samples.items()}


@dataclass(frozen=True, eq=False)
class Branch:
    """How format 1 holds a faint mode: a run within one cell and above one contour."""

    run: Run  # its record takes that region for the whole prior; its refinement does not
    cells: Cells  # the mode's has the label 1
    contour: float
    log_mass: float  # ln of the region's share of the prior
    log_mass_err: float

    def surrounds(self, point: np.ndarray) -> bool:
        return bool(self.cells.label(self.run.space, point[None])[0])

    def holds(self, position: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
        """Which points of another record lie in the region that this run has measured."""
        # A cell has no bounds, so far away it may cut into a brighter mode.
        held = (log_likelihood > self.contour) & (
            log_likelihood <= self.run.record.log_likelihood[-1]
        )
        held[held] = self.cells.label(self.run.space, position[held]) == 1
        return held
