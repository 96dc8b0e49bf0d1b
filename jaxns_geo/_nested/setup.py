"""From the user's arguments to what a descent needs, refusing wrong ones at once."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .. import kernels
from .._core.arguments import check_args, check_count, is_count
from .._core.device import ACCELERATOR, Device, find_device, warn_of_unused_gpu
from .._core.limits import MAX_LIVE, MAX_RECORD_BYTES, fewest_live
from .._core.plan import MOST_FUSED, Plan, Workload, points_that_fit
from .._core.random import Key, Seed, raw_key
from .._core.record import Record
from .._core.tree import Params, PyTree, Settings, float_type, is_concrete, replaced
from .._model import model as models
from .._model.batching import Batching
from .._model.changed import unchanged
from .._model.data import first_reading
from .._model.derived import check_spaces, misfit
from .._model.devices import mesh_of
from .._model.external import BoundExternal, ByProducts, External
from .._model.identity import Problem
from .._model.model import Model
from .._model.normaliser import normalised
from .._model.program import Program, bound_caches
from .._model.repartition import repartitioned
from .._model.slopes import has_quick_gradient, why_no_gradient
from .._model.target import Target
from .._priors import plain
from .._priors.dependent import layout_of
from .._priors.foreign import as_dict
from .._priors.joint import Joint, Layout
from .._sets import detection
from ..kernels import Kernel
from ..spaces._sets import Set

TOLERANCE = 0.01
# From this dimension on, gradients and annealing win. Up to the next, other moves can stand in.
_CROSSOVER, _MOST_WITHOUT = 32, 128
_MOST_INTEGERS = 4  # annealing moves them one at a time
_LIGHT_GRADIENTS = 6  # the length of the chains in a light descent that is annealed
_FEWEST_IF_ANNEALED = 16
_MANY_DRAWS = 100
_IF_SET = ("stands_for", "anneals", "has_symmetries", "form")  # settings that are stored only then
# Rows of samples in one call. They are fixed numbers, so that runs of any length share one program.
_SAMPLE_ROWS, _SAMPLE_ROWS_IF_LONG = 8192, 1024


class Setup(NamedTuple):
    model: Model
    prior: Joint  # as it is sampled, after any change of model
    target: Target
    samples: Program
    kernel: Kernel
    key: Key
    plan: Plan
    mesh: Mesh | None
    num_live: int
    tolerance: float
    stands_for: int = 0  # for a light descent, the live points of a full one
    anneals: bool = False  # whether annealing is what refines it
    fallback: "Setup | None" = None  # with no gradients, if "auto" chose them

    def settings(self) -> Settings:
        """What fixes the course of a run, as plain values."""
        return {
            "kernel": type(self.kernel).__name__.lower(),
            "kernel_settings": dataclasses.asdict(self.kernel),
            "num_live": self.num_live,
            "key": np.asarray(self.key).tolist(),
            "tolerance": self.tolerance,
            "plan": self.plan.stored(),
        } | {name: x for name in _IF_SET if (x := getattr(self, name))}

    @property
    def form(self) -> list | None:
        """Of a hierarchy."""
        form = unchanged(self.prior).form
        return None if form is None else np.asarray(form).tolist()

    @property
    def has_symmetries(self) -> bool:
        """Whether it uses any that were found in ordinary arrays."""
        return not all(each.is_declared for each in self.target.sets)

    def problem(self, probes: np.ndarray) -> Problem:
        return Problem.of(self.prior, self.target, self.model.args, probes)

    @property
    def plain_priors(self) -> Settings | None:
        prior = unchanged(self.prior)
        return plain.of(prior.priors()) if type(prior) is Layout else None

    @property
    def fewest_live(self) -> int:
        return _FEWEST_IF_ANNEALED if self.anneals else fewest_live(self.target.space.dim)

    @property
    def full_live(self) -> int:
        return self.stands_for or self.num_live

    def lightened(self) -> "Setup":
        """With few live points and short chains, where that suits, for a run that refines."""
        kernel, light_live = self.kernel, self.plan.sizes.light_live
        if not light_live or getattr(kernel, "num_steps", None):
            return self
        if self.anneals:
            kernel = dataclasses.replace(kernel, num_steps=_LIGHT_GRADIENTS)  # type: ignore[call-arg]
        elif not isinstance(kernel, kernels.Auto):
            return self
        return self.with_num_live(light_live)._replace(kernel=kernel, stands_for=self.num_live)

    @property
    def may_collapse(self) -> bool:
        """Whether copies of one stuck point can fill the live set, with no fault in the model.

        A hierarchy's form suits its posterior, and leaves a neck in its prior. Annealing starts
        from the search's summits too, so it can go on from there.
        """
        return self.anneals and bool(self.stands_for) and self.prior.form is not None

    @property
    def light_steps(self) -> float:
        return self.plan.sizes.light_steps if self.stands_for else math.inf

    def larger(self) -> "Setup | None":
        """The descent that joins this one if the run is in doubt."""
        if self.anneals or self.num_live >= self.plan.sizes.full_live:
            return self.fallback if self.target.space.dim <= _MOST_WITHOUT else None
        return self.with_num_live(self.plan.sizes.full_live)._replace(stands_for=0)

    def default_ess(self, record: Record) -> float:
        """A little more than a full descent would have given."""
        return 1.1 * record.ess * self.full_live / self.num_live

    def with_prior(self, prior: Joint) -> "Setup":
        """The same run, of a changed model."""
        if prior is self.prior:
            return self
        _, target, samples = _trace(self.model, prior)
        target._batching = self.target._batching
        target.sets = self.target.sets
        if isinstance(target._likelihood, BoundExternal) and self.by_products:
            target._likelihood.by_products = self.by_products
        fallback = self.fallback and self.fallback.with_prior(prior)
        changed = self._replace(prior=prior, target=target, samples=samples, fallback=fallback)
        return changed.on_host("sample")

    def with_form(self, form: PyTree) -> "Setup":
        """The same run, of a hierarchy in other coordinates. It compiles nothing new."""
        place = self.prior.form_place
        return self._replace(
            prior=replaced(self.prior, form=form),
            target=self.target.with_prior_array(place, form),
            samples=self.samples.with_array(place, form),
            fallback=self.fallback and self.fallback.with_form(form),
        )

    @property
    def by_products(self) -> ByProducts | None:
        return getattr(self.target._likelihood, "by_products", None)

    def with_sets(self, sets: tuple[Set, ...]) -> "Setup":
        """In full, with more like components. Gradients can't relocate those."""
        if not sets:
            return self
        setup = self.fallback or self
        target = replaced(setup.target, sets=setup.target.sets + sets)
        return setup._replace(
            target=target, plan=setup.plan.for_sets(target.space.dim), anneals=False
        )

    def without_symmetries(self) -> "Setup":
        declared = tuple(each for each in self.target.sets if each.is_declared)
        return self._replace(target=replaced(self.target, sets=declared))

    def with_num_live(self, num_live: int) -> "Setup":
        return self._replace(num_live=num_live).with_plan(self.plan)

    def with_plan(self, plan: Plan) -> "Setup":
        """The same run, laid out as `plan` says."""
        width = plan.width(self.num_live, self.anneals, self.target.is_external)
        batching = Batching(plan.batch_size, self.mesh, width, plan.packs, plan.fuses, plan.wide)
        return self._replace(plan=plan, target=replaced(self.target, _batching=batching))

    def with_sizes_of(self, stored: Settings) -> "Setup":
        """In full, with the sizes that a stored run had, wherever that was begun."""
        plan = self.plan.resumed(stored["plan"])
        return self._replace(num_live=plan.sizes.full_live).with_plan(plan)

    def widest_call(self) -> int:
        """In points, were there no `batch_size`."""
        return max(self.num_live // 2, self.target._batching.widest)

    def on_host(self, caller: str) -> "Setup":
        """For a run that the host drives. The arrays of its programs are sent once."""
        if not is_concrete((self.target, self.samples, self.key)):
            raise TypeError(
                f"{caller} can't run under jit, vmap or grad. Use jg.log_evidence there."
            )
        # By way of the host, as an array that is committed to another device would take the run.
        target = jax.tree.map(
            lambda x: jax.device_put(jax.device_get(x)) if isinstance(x, Program) else x,
            self.target,
            is_leaf=lambda x: isinstance(x, Program),
        )
        fallback = self.fallback and self.fallback.on_host(caller)
        return self._replace(target=target, key=jax.device_get(self.key), fallback=fallback)

    def samples_at(
        self, position: np.ndarray, copies: np.ndarray | None = None
    ) -> tuple[Params, list[np.ndarray]]:
        """The named values for each row of coordinates, and the prior's two terms there.

        `copies` are the same points, in the coordinates whose values are to be shown.
        """
        given = self.by_products.at(position) if self.by_products else {}
        work = self.samples.workload
        is_short = work.num_operations < MOST_FUSED and self.model.derived is None
        most = (
            _SAMPLE_ROWS
            if is_short
            else min(self.plan.batch_size or MAX_LIVE, _SAMPLE_ROWS_IF_LONG)
        )
        most = min(most, points_that_fit(self.plan.device, work))
        rows = position if copies is None else copies
        return models.samples_at(self.model, self.prior, self.samples, rows, given, most)

    def describe(self, point: np.ndarray) -> str:
        samples, names = self.samples_at(point[None])[0], self.model.prior
        return str({k: jax.tree.map(lambda x: x[0].tolist(), samples[k]) for k in names})[:1000]


def prepare(
    model: Model,
    key: Seed,
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    repartition: bool | float = False,
    may_anneal: bool = False,
) -> Setup:
    """With `may_anneal`, "auto" takes gradients where they win."""
    check_args(model.args)
    bound_caches()
    if not (isinstance(tolerance, int | float | np.number) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    check_count(batch_size=batch_size)
    key, mesh, model = raw_key(key), mesh_of(devices), model._replace(args=tuple(model.args))
    model = model._replace(prior=as_dict(model.prior))
    prior = repartitioned(joint_of(model.prior), repartition)
    is_external = isinstance(model.log_likelihood, External)
    if is_external and mesh:
        raise ValueError("devices can't run an external likelihood. Give jg.external an executor.")
    is_free = isinstance(kernel, str) and kernel == "auto" and num_steps is None
    kernel = _choose_kernel(kernel, num_steps, is_external)
    device, dim = find_device(mesh), prior.space.dim
    if not is_external:
        warn_of_unused_gpu(mesh)

    with _naming_held_draws(prior):
        model, target, samples = _trace(model, prior)
    _check_derived_spaces(model, prior, samples.shapes[0])
    plan = Plan.of(device, _workload(target, device), dim, kernel._saves_calls, batch_size)
    setup = Setup(model, prior, target, samples, kernel, key, plan, mesh, 0, float(tolerance))
    setup = setup.with_sets(tuple(detection.declared(prior)))
    can_anneal = dim >= _CROSSOVER and target.prior._box.has_volume and not setup.target.sets
    if can_anneal and isinstance(kernel, kernels.Hamiltonian):
        setup = _annealing(setup, kernel)
    elif can_anneal and is_free and may_anneal and _suits_gradients(target):
        chosen = _with_checked_live(_annealing(setup, kernels.Hamiltonian()), None)
        if not why_no_gradient(chosen.target):
            chosen = _with_checked_live(chosen, num_live)
            live = num_live if num_live and num_live >= setup.fewest_live else None
            return chosen._replace(fallback=_with_checked_live(setup, live))
    setup = _with_checked_live(setup, num_live)
    kernel.check(setup.target)
    return setup


def joint_of(prior: PyTree) -> Joint:
    return prior if isinstance(prior, Joint) else normalised(layout_of(prior))


def _workload(target: Target, device: Device) -> Workload:
    """Finding whether `vmap` can take it costs a trace, and only an accelerator's plan asks."""
    program, work = target._likelihood, target._workload
    if device.kind == ACCELERATOR and isinstance(program, Program):
        return work._replace(is_serial=work.is_serial or not program.code.has_batching_rules)
    return work


def _suits_gradients(target: Target) -> bool:
    return has_quick_gradient(target) and np.sum(~target.space._is_smooth) <= _MOST_INTEGERS


def _annealing(setup: Setup, kernel: Kernel) -> Setup:
    plan = setup.plan.for_annealing(setup.target.space.dim)
    return setup._replace(kernel=kernel, plan=plan, anneals=True)


@contextlib.contextmanager
def _naming_held_draws(prior: Joint) -> Iterator[None]:
    """An array of draws that was meant as a prior is held fixed, and shows as a clash of shapes."""
    try:
        yield
    except (TypeError, ValueError) as error:
        long = [name for name, x in prior.fixed.items() if np.shape(x)[:1] >= (_MANY_DRAWS,)]
        if not long or type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(
            f"{error} The array prior[{long[0]!r}] is held fixed. If it holds draws, make a prior "
            "of them with `Result.as_prior`, scipy.stats.gaussian_kde or jg.Tabulated."
        ) from error


def _trace(model: Model, prior: Joint) -> tuple[Model, Target, Program]:
    """The model comes back with the first reading of its `args` that its functions can take."""
    fn, batched = model.log_likelihood, models.trace_prior(prior)

    def with_args(args: tuple) -> tuple[Model, Target, Program]:
        names: list[str] = []
        own = model if isinstance(fn, External) else model._replace(args=args)
        likelihood = models.trace_likelihood(fn, prior, own.args, names)
        samples = models.trace_samples(model, prior, args, bool(names))
        return own, Target(batched, likelihood, Batching()), samples

    if isinstance(fn, External) and model.derived is None:
        return with_args(())
    return first_reading(with_args, model.args)


def _check_derived_spaces(model: Model, prior: Joint, shapes: Params) -> None:
    if model.derived_spaces is None:
        return
    parameters = prior.domains()
    check_spaces(model.derived_spaces, parameters)
    derived = {name: each for name, each in shapes.items() if name not in parameters}
    for name, space in model.derived_spaces.items():
        # The by-products of an external likelihood show only when it is called.
        may_follow = isinstance(model.log_likelihood, External) and name not in derived
        if (fault := misfit(name, space, derived)) and not may_follow:
            raise ValueError(fault)


def _choose_kernel(kernel: str | Kernel, num_steps: int | None, is_external: bool) -> Kernel:
    if isinstance(kernel, str) and kernel in kernels._NAMED:
        kernel = kernels._NAMED["mixture" if kernel == "auto" and is_external else kernel]()
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel must be one of {', '.join(map(repr, kernels._NAMED))}, or an object from "
            f"jg.kernels such as jg.kernels.Differential(), not {kernel!r}."
        )
    if num_steps is None:
        return kernel
    if not hasattr(kernel, "num_steps"):
        raise ValueError(f"num_steps must be None: {type(kernel).__name__} runs no chains.")
    return dataclasses.replace(kernel, num_steps=num_steps)  # type: ignore[call-arg]


def _with_checked_live(setup: Setup, num_live: int | None) -> Setup:
    if not (num_live is None or (is_count(num_live) and setup.fewest_live <= num_live <= MAX_LIVE)):
        raise ValueError(
            f"num_live must be an integer from {setup.fewest_live} to {MAX_LIVE:,} for a prior of "
            f"{setup.target.space.dim} dimensions, not {num_live!r}."
        )
    # A run's record has several rows for each live point.
    most = MAX_RECORD_BYTES // (4 * setup.target.space.size * float_type().itemsize)
    if num_live and num_live > most:
        raise ValueError(
            f"num_live can be at most {most:,} for a prior of {setup.target.space.dim} dimensions, "
            f"not {num_live:,}, or the run's points would not fit in memory."
        )
    plan = (
        setup.plan.with_sizes(full_live=int(num_live), light_live=0, is_given=True)
        if num_live
        else setup.plan
    )
    return setup._replace(num_live=plan.sizes.full_live).with_plan(plan)
