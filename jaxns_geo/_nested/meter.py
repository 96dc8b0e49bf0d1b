"""The gate that every likelihood call passes after the first descent.

Work comes in *blocks* that are never split. The meter counts each, and raises `OutOfBudget` before
one that has no room. Nothing else looks at the budget, so a stopped run is a beginning of the
unbroken one.

With a checkpoint it also keeps a *journal*: what each block gave, under a digest of its inputs. A
resumed run makes all its choices again, and finds the blocks in the journal until it gets to new
ones. So there is no state of the search or of the densities to store, and an entry that another
release would not have asked for is simply never read.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np

from .._core.status import Status
from .._core.tree import PyTree, Settings, T
from .._model.identity import digest
from .._model.target import Target
from .budget import Budget, OutOfBudget, Tally
from .descent import Descent
from .setup import Setup

_BLOCKS_IF_CHEAP = 8  # of draws, which a cheap likelihood takes as one


@dataclass
class Meter:
    setup: Setup
    tally: Tally
    budget: Budget = field(default_factory=Budget)
    journal: Settings | None = None
    after_block: Callable[[], None] = lambda: None
    _used: list[str] = field(default_factory=list)  # the entries so far, in order
    _descents: dict[str, tuple[Descent, Tally]] = field(default_factory=dict)
    _is_catching_up: bool = False  # then the clock waits, so that every resumed run gains a block

    def block(self, inputs: PyTree, most_calls: int, work: Callable[[], T], like: PyTree = 0) -> T:
        """`work()`, whose arrays are nested as in `like`. It adds its own calls to the tally.

        A block may be made of others, whose entries it then replaces.
        """
        name = "" if self.journal is None else digest(inputs)
        if self.journal and (entry := self.journal.get(name)):
            spent = Tally(**entry["tally"])
            self._is_catching_up = True
            self._reserve(max(most_calls, spent.calls))
            self.tally.include(spent)
            self._used.append(name)
            return jax.tree.unflatten(jax.tree.structure(like), map(np.array, entry["arrays"]))

        self._reserve(most_calls)
        before, first_inner = dataclasses.replace(self.tally), len(self._used)
        outputs = work()
        self._is_catching_up = False
        if self.journal is not None:
            for inner in self._used[first_inner:]:
                self.journal.pop(inner, None)
            self._used[first_inner:] = [name]
            arrays = [np.array(x) for x in jax.tree.leaves(outputs)]
            self.journal[name] = {"arrays": arrays, "tally": vars(self.tally.since(before))}
        self.after_block()
        return outputs

    def evaluate(self, target: Target, x: PyTree, active: PyTree, are_samples: bool) -> PyTree:
        """ln L of the active lanes. Only points that `are_samples` have their faults reported.

        The search goes to corners and singular points that hold no mass.
        """
        sizes = self.setup.plan.sizes
        size = sizes.block_draws * (1 if sizes.saves_calls else _BLOCKS_IF_CHEAP)

        def evaluate_block(x: PyTree, active: PyTree) -> PyTree:
            def work() -> PyTree:
                values, calls = target.evaluate(x, active)
                if are_samples:
                    self.tally.add(self.setup, calls)
                else:
                    self.tally.calls += int(calls.total)
                if by_products := self.setup.by_products:
                    by_products.keep(x.T if are_samples else ())
                return values

            most_calls = int(active.sum()) + target._batching.width
            return self.block((x, active, are_samples), most_calls, work)

        starts = range(0, max(len(active), 1), size)
        return np.concatenate(
            [evaluate_block(x[:, i : i + size], active[i : i + size]) for i in starts]
        )

    def descend(
        self, setup: Setup, begin: Callable[[], Descent], show: Callable[[Descent], None]
    ) -> tuple[Descent, Status]:
        """A further descent, in which each iteration is a block."""
        name = digest([setup.key, setup.num_live, self.tally.calls])
        before = dataclasses.replace(self.tally)
        entry = (self.journal or {}).get(name)
        self._reserve(Tally(**entry["tally"]).calls if entry else 2 * setup.num_live)
        descent = begin()
        if entry:
            vars(self.tally).update(vars(before))
            self.tally.include(Tally(**entry["tally"]))
            descent = descent.restored(entry)

        def after_iteration(descent: Descent) -> None:
            self._descents[name] = descent, self.tally.since(before)
            show(descent)
            self.after_block()

        ending = descent.run(self.budget, after_iteration)
        if ending in (Status.MAX_CALLS, Status.MAX_TIME):
            raise OutOfBudget(ending)
        return descent, ending

    def entries(self) -> Settings:
        """The journal, as a checkpoint holds it."""
        descents = self._descents.items()
        return (self.journal or {}) | {
            name: descent.stored() | {"tally": vars(spent)} for name, (descent, spent) in descents
        }

    def _reserve(self, calls: int) -> None:
        if self.tally.calls + calls > self.budget.max_calls:
            raise OutOfBudget(Status.MAX_CALLS)
        if not self._is_catching_up and self.budget.is_out_of_time():
            raise OutOfBudget(Status.MAX_TIME)
