"""Live points of their own for modes that died early (Feroz & Hobson 2008, section 5.4).

Each such mode gets an ordinary run, of a model whose likelihood is zero outside the mode's cell.
So every kernel serves, and the run that found the modes is left as it was.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import matmul
from .._descend import dynamic
from .._descend.live import Live
from .._descend.loop import Budget, Descent, Tally
from .._descend.setup import Setup
from .._limits import fewest_live
from .._measure.refine import Refinement, refine
from .._model.changed import Changed
from .._model.target import Points
from .._modes.neighbours import Cells, nearest
from .._modes.peaks import DEPTH
from .._priors.joint import Joint
from .._random import Key, fold
from .._record import Record, resample
from .._result.run import Branch, Run
from .._status import Status
from .._tree import float_type
from ..kernels import Differential
from ..kernels._chains import ChainKernel
from .islands import Island, find_islands

MOST_BRANCHES = 64
_LIVE = 256  # one mode needs few
_BURN_IN = 4  # rounds of chains, in which copies of a handful of points spread over their island
_WALL = 0.05  # a point with this share of the typical margin is at the cell's wall


class Confined(Changed):
    """The same prior, with a likelihood that is zero outside the cell whose label is 1."""

    def __init__(self, base: Joint, cells: Cells) -> None:
        super().__init__(base)
        self.cells = jax.tree.map(lambda x: np.asarray(x, float_type()), cells)

    def draw(self, key: Key) -> Array:
        return self.base.draw(key)

    def log_density(self, x: Array) -> Array:
        return self.base.log_density(x)

    def log_shift(self, x: Array) -> Array:
        (origin, matrix), landmarks, labels = self.cells
        y = matmul(self.space.embed(x[:, None]).T - origin[None], matrix)
        squares = jnp.sum((landmarks - y) ** 2, axis=1)
        inside = jnp.min(jnp.where(labels == 1, squares, jnp.inf)) <= jnp.min(squares)
        return jnp.where(inside, self.base.log_shift(x), -jnp.inf).astype(x.dtype)


@dataclass
class Explorer:
    """Gives each island of a run a run of its own, and then the islands of that."""

    setup: Setup
    refines: bool
    tally: Tally
    budget: Budget
    report: Callable[[Descent], None]
    _started: int = 0
    _ending: Status = Status.CONVERGED
    _notes: list[str] = field(default_factory=list)

    def extend(self, run: Run) -> Run:
        branches = self._branches(run, 0.0, 0.0, run.record.position[:0])
        notes = (*run.notes, *dict.fromkeys(self._notes))
        return dataclasses.replace(run, branches=branches, ending=self._ending, notes=notes)

    def _branches(
        self, run: Run, log_mass: float, log_mass_err: float, rivals: np.ndarray
    ) -> tuple[Branch, ...]:
        branches, taken = [], np.zeros(len(run.record), bool)
        for island in find_islands(run.space, run.record, rivals):
            if self._ending != Status.CONVERGED:
                break
            if taken[island.rows[-1]]:
                continue
            if self._started == MOST_BRANCHES:
                self._notes.append(
                    f"There are more than {MOST_BRANCHES} faint modes, and the rest were not "
                    "followed. Narrow the `prior`, and search its parts one at a time."
                )
                break
            self._started += 1
            mass = log_mass + float(np.logaddexp.reduce(island.log_masses))
            error = float(np.hypot(log_mass_err, island.log_mass_err))
            if own := self._run(run, island, mass, error):
                taken[island.rows] = True
                inner = self._branches(own, mass, error, island.rivals)
                own = dataclasses.replace(own.finished(self.setup, Tally()), branches=inner)
                branches.append(Branch(own, island.cells, island.contour, mass, error))
        return tuple(branches)

    def _run(self, parent: Run, island: Island, log_mass: float, log_mass_err: float) -> Run | None:
        """The island's own run, or None if it failed or found no peak."""
        setup = self.setup.with_prior(Confined(self.setup.prior, island.cells))
        num_live = min(setup.num_live, max(_LIVE, 4 * fewest_live(parent.space.dim)))
        setup = setup.with_num_live(num_live)._replace(key=fold(setup.key, self._started))

        live, ending = self._populate(setup, parent.record, island, log_mass)
        if live is not None:
            descent = Descent.from_live(setup, self.tally, live)
            ending = descent.run(self.budget, self.report)
        if ending in (Status.MAX_CALLS, Status.MAX_TIME):
            self._ending = ending
        elif ending != Status.CONVERGED:
            self._notes.append(
                f"The run of a faint mode failed ({ending.name.lower()}), so it is not among the "
                'modes. Use `kernel="auto"`, or raise `num_live`.'
            )
        if ending != Status.CONVERGED:
            return None
        own = Run.of(descent, parent.problem, ending)
        if _is_against_wall(parent, island, own.record):
            return None
        refinement = self._refine(setup, own.record, log_mass, log_mass_err)
        return dataclasses.replace(own, refinement=refinement)

    def _populate(
        self, setup: Setup, record: Record, island: Island, log_mass: float
    ) -> tuple[Live | None, Status]:
        """Fresh draws from the prior on the island, as the first live points of a run."""
        n, low = setup.num_live, max(island.contour, float(np.finfo(float_type()).min))
        masses = np.exp(island.log_masses - island.log_masses.max())
        seeds = record.take(island.rows[resample(masses, n)])
        # Bounds fitted to a handful of points would cut the island short. Chains can't.
        kernel = setup.kernel if isinstance(setup.kernel, ChainKernel) else Differential()
        rounds = []
        for round_ in range(_BURN_IN + 2):
            births, threads = np.full(len(seeds), low), np.arange(len(seeds))
            seeds = dataclasses.replace(seeds, log_birth=births, thread=threads)
            once = setup._replace(kernel=kernel, key=fold(setup.key, 10 + round_))
            seeds, ending = dynamic.add_points(
                once, seeds, low, low, self.tally, self.budget, lambda _: None
            )
            if ending != Status.CONVERGED:
                return None, ending
            rounds.append(seeds)
        first = Record.join(rounds[-2:])
        first = first.take(np.sort(np.random.default_rng(0).permutation(len(first))[:n]))
        points = Points._make([first.position.T, first.log_likelihood, first.log_prior])
        live = Live.of(points, -np.inf, 1, np.arange(n), log_mass - np.log(n + 0.5))
        return Live(live.table.astype(float_type())), ending

    def _refine(
        self, setup: Setup, record: Record, log_mass: float, log_mass_err: float
    ) -> Refinement | None:
        """Importance sampling measures the evidence with no need of the island's prior mass."""
        if not self.refines:
            return None
        # Moving that mass from the prior to the likelihood makes the record's evidence the mode's.
        record = dataclasses.replace(
            record,
            log_likelihood=record.log_likelihood + log_mass,
            log_birth=record.log_birth + log_mass,
            log_prior=record.log_prior - log_mass,
        )
        inputs = setup, record, fold(setup.key, 3), self.tally, self.budget
        return refine(*inputs, nested_calls=len(record), log_mass_err=log_mass_err)


def _is_against_wall(parent: Run, island: Island, record: Record) -> bool:
    """Whether the likelihood stays high up to the cell's wall, as on a slope or along a ridge."""
    metric, landmarks, labels = island.cells

    def margin(position: np.ndarray) -> np.ndarray:
        y = metric(parent.space, position)
        outer, inner = (nearest(y, landmarks[labels == side])[1][:, 0] for side in (0, 1))
        return outer - inner

    typical = np.median(margin(parent.record.position[island.rows]))
    return bool(margin(record.position[record.log_height > -DEPTH]).min() < _WALL * typical)
