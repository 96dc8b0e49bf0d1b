"""A run's samples under another prior or likelihood, by importance sampling."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.random import Key, raw_key, split
from .._core.record import INVALID, effective_size, widen
from .._core.status import Status
from .._core.tree import Params, PyTree, by_dotted_name, float_type, part_named
from .._evidence.tails import WORST_PARETO_K, pareto_k
from .._model.identity import transform_probes
from .._model.matching import matched
from .._model.model import Model
from .._model.program import call, call_ours
from .._nested.budget import Tally
from .._nested.setup import Setup, joint_of, prepare
from .._priors import plain
from .._priors.base import Domain, Prior, flat_domains
from .._priors.components import Components
from .._priors.composite import Transformed
from .._priors.dependent import Dependent
from .._priors.joint import Joint, Layout
from ..spaces import Line, Product
from .entries import leaves
from .run import Run
from .samples import Reweighting
from .thinning import kept_pairs

_FEWEST, _AMPLE = 100, 1000  # effective samples. Between these, the weights' tail decides.
_PRIOR_DRAWS = 4096
_PRESSING = 0.002  # of the posterior, within half a standard deviation of a bound
_BEYOND = 0.05  # of the new prior, outside the range of all the samples


def weighed(run: Run, asked: Model) -> tuple[Run, bool]:
    """The run under the new model, and whether its prior has mass where the old one had little."""
    assert run.log_jacobian is not None and run.log_shift is not None
    prior, log_likelihood = asked.prior, asked.log_likelihood
    # The search's best fits and its depth were those of the old model.
    samples, rows = run.posterior, slice(len(run.posterior.points))
    has_weight = run.weights > 0
    trimmed = {"log_jacobian": run.log_jacobian[rows], "log_shift": run.log_shift[rows]}
    run = dataclasses.replace(run, search=None, samples=run.values_at(rows), **trimmed)  # type: ignore[arg-type]
    old = run
    columns = samples.points.log_likelihood, samples.points.log_prior
    heights, log_prior = (np.concatenate(samples.apart(x)) for x in columns)
    if not run.reweighting:  # undo any change of model
        heights, log_prior = heights - trimmed["log_shift"], log_prior + trimmed["log_shift"]

    table, new, old_prior = _Table.of(run), None, log_prior
    if prior is not None:
        new = joint_of(prior)
        table, density = _under(run, table, new, log_likelihood is not None)
        log_prior = np.nan_to_num(density + trimmed["log_jacobian"], nan=-np.inf, neginf=-np.inf)
    tally = Tally(run.num_calls, nans=run.num_nans, nan_point=run.nan_point)
    if log_likelihood is not None:
        setup = _on_samples(asked, table)
        indices = np.arange(len(heights), dtype=float_type())[None]
        heights, calls = setup.target.evaluate(indices, log_prior > -np.inf)  # type: ignore[assignment]
        tally.add(setup, calls)
        heights = widen(heights)
        kept = {name: run.samples[name] for name in run.domains}
        fresh = {k: x for k, x in setup.samples_at(indices.T)[0].items() if k not in kept}
        run = dataclasses.replace(run, samples=kept | fresh)
    if not np.any((log_prior > -np.inf) & (heights > INVALID) & has_weight):
        raise ValueError("The new model gives no sample any weight. Run `sample` with it instead.")

    counts = {"num_calls": tally.calls, "num_nans": tally.nans, "nan_point": tally.nan_point}
    run = dataclasses.replace(run, reweighting=Reweighting(heights, log_prior), **counts)  # type: ignore[arg-type]
    if new:
        fixed = {k: np.broadcast_to(x, (len(heights), *np.shape(x))) for k, x in new.fixed.items()}
        fixed |= table.columns if isinstance(new, Layout) else {}  # with any that are nested
        run = dataclasses.replace(
            run,
            samples=run.samples | fixed,
            domains=run.domains | new.domains(),
            priors=plain.of(new.priors()) if type(new) is Layout else None,
            prior_err=float(new.log_integral_err),
        )
    # Each copy of a run would weigh its samples again, so this one is the last.
    weights, ess = run.weights, run.posterior.ess
    is_carried = ess > _AMPLE or (ess > _FEWEST and _has_light_tail(run, weights))
    is_wider = False
    if new:
        draws = draws_of(new, _PRIOR_DRAWS)
        pressed = list(_beyond_bounds(old, weights, draws))
        is_carried &= not any(pressed)
        is_wider = bool(pressed) or _is_wider(old, draws, log_prior - old_prior)
    if not is_carried and run.ending == Status.CONVERGED:
        run = dataclasses.replace(run, ending=Status.UNEVEN_WEIGHTS)
    return run, is_wider


def _has_light_tail(run: Run, weights: np.ndarray) -> bool:
    if run.thinned:  # it keeps a repeated draw once, and the weight of that is no tail
        rows = kept_pairs(run).rows
        weights = weights[rows] / np.bincount(rows)[rows]
    return bool(pareto_k(weights[weights > 0]) < WORST_PARETO_K)


def _on_samples(asked: Model, table: PyTree) -> Setup:
    """The old `derived` goes with it, unless that can't take the new `args`."""
    model = asked._replace(prior=table)
    try:
        return prepare(model, 0).on_host("reweight")
    except (TypeError, ValueError, KeyError):
        return prepare(model._replace(derived=None), 0).on_host("reweight")


class _Table(Joint):
    """Stands for a prior whose one coordinate is the index of a sample."""

    space = Product((Line(1),))

    def __init__(self, columns: PyTree, fixed: Params, prior: Joint | None = None) -> None:
        """`columns` are the values by name, or the coordinates of `prior`."""
        self.columns, self.fixed, self.prior = columns, fixed, prior

    @classmethod
    def of(cls, run: Run) -> "_Table":
        is_fixed = {name: domain.kind == "fixed" for name, domain in run.domains.items()}
        columns = {k: run.samples[k] for k in is_fixed if not is_fixed[k]}
        return cls(columns, {k: run.samples[k][0] for k in is_fixed if is_fixed[k]})

    def __iter__(self) -> Iterator[str]:
        return iter(self.prior.domains() if self.prior else self.columns)

    def draw(self, key: Key) -> Array:
        return jnp.zeros(1)

    def log_density(self, x: Array) -> Array:
        return 0 * x[0]

    def params(self, x: Array) -> Params:
        row = jax.tree.map(lambda column: jnp.asarray(column)[x[0].astype(int)], self.columns)
        return self.prior.params(row) if self.prior else row | self.fixed

    def recorded(self, x: Array) -> Params:
        return self.prior.recorded(self.columns[x[0].astype(int)]) if self.prior else self.params(x)

    def domains(self) -> dict[str, Domain]:
        return {}


def _under(run: Run, table: _Table, new: Joint, has_likelihood: bool) -> tuple[_Table, np.ndarray]:
    """The samples as the new prior hands them on, and its ln density of their values."""
    kinds = {k: domain.kind for k, domain in flat_domains(new.domains()).items()}
    old = {k: domain.kind for k, domain in flat_domains(run.domains).items()}
    if np.any(run.log_shift) and (last := list(old)[-1]) not in kinds and last.endswith("beta"):
        del old[last]  # the power of a repartitioned prior
    for name in {**old, **kinds}:
        pair = {old.get(name), kinds.get(name)}
        if len(pair) > 1 and pair != {"line", "circle"}:
            raise _refusal(
                f"{name!r} was {_named(old.get(name))}, and is {_named(kinds.get(name))}"
            )
    for name, value in (new.held if isinstance(new, Layout) else new.fixed).items():
        if not (has_likelihood or np.allclose(value, part_named(run.samples, name)[0], 1e-6, 0)):
            raise ValueError(f"{name!r} is fixed at a new value, so pass the `log_likelihood` too.")
    probes = transform_probes(new)
    for name in {**run.transforms, **probes}:
        a, b = run.transforms.get(name), probes.get(name)
        if a is None or b is None or a.shape != b.shape or not np.allclose(a, b, 1e-4, 0, True):
            raise ValueError(
                f"The prior of {name!r} is a transform, whose density isn't known, so reweight "
                "can't change it. Add the ln ratio of the two priors to a `log_likelihood` instead."
            )
    if not isinstance(new, Layout):
        x = run.position.astype(float_type())
        if new.space == run.space:
            x = matched(new, x, table.columns)
            values, density = call(lambda p, x: jax.vmap(lambda x: _at(p, x))(x), new, x)
            if all(np.allclose(values[k], run.samples[k], 1e-4, 0, True) for k in table.columns):
                return _Table(x, {}, new), np.asarray(density, float)
        raise _refusal("its parameters have other coordinates. Give it as a dict of priors")
    density = np.zeros(len(run.position)) - new.log_integral
    columns = {name: part_named(run.samples, name) for name in new.priors()}
    for name, prior in new.priors().items():
        values = columns[name]
        if isinstance(prior, Components) and (run.prior_err or new.log_integral_err):
            raise ValueError(
                f"The prior of {name!r} can't be reweighted beside a density of your own that "
                "lacks its constant. Normalise that, and run `sample` again."
            )
        if isinstance(prior, Transformed):
            continue
        if isinstance(values, np.ndarray) and (shape := values.shape[1:]) != prior.value_shape:
            raise _refusal(f"{name!r} had the shape {shape}, and has {prior.value_shape}")
        density += log_probs(prior, values)
    if isinstance(new, Dependent):
        x = run.position if new.space == run.space else np.zeros((len(density), new.space.size))
        rows = x.astype(float_type()), columns
        density += call(lambda p, *rows: jax.vmap(p.log_dependent_prob)(*rows), new, *rows)
    held = {k: np.broadcast_to(x, (len(density), *np.shape(x))) for k, x in new.held.items()}
    nested = {each.name: each.assembled(columns | held) for each in new.structures}
    return _Table({k: x for k, x in nested.items() if k not in new.fixed}, dict(new.fixed)), density


def _at(prior: Joint, x: Array) -> tuple[Params, Array]:
    return prior.recorded(x), prior.log_density(x) - prior.log_jacobian(x)


def _named(kind: str | None) -> str:
    return f"of the kind {kind!r}" if kind else "absent"


def _refusal(reason: str) -> ValueError:
    return ValueError(f"The new prior must be for all the same parameters, but {reason}.")


def draws_of(prior: Joint, count: int) -> Params:
    """As samples have them. They are the same at every call."""
    is_ours = type(prior) is Layout and all(map(plain.is_plain, prior.stacks))
    return (call_ours if is_ours else call)(_drawn, prior, split(raw_key(0), count))


def _drawn(prior: Joint, keys: Array) -> Params:
    return jax.vmap(lambda key: prior.recorded(prior.draw(key)))(keys)


def log_probs(prior: Prior, values: PyTree) -> np.ndarray:
    """Of each row of samples. They are padded, so that runs of like length share a program."""
    count = len(jax.tree.leaves(values)[0])
    rows = np.arange(2 ** (count - 1).bit_length()).clip(max=count - 1)
    padded = jax.tree.map(lambda x: x[rows], values)
    evaluate = call_ours if plain.is_plain(prior) else call
    return evaluate(type(prior).log_prob, prior, padded)[:count]


def _beyond_bounds(run: Run, weights: np.ndarray, draws: Params) -> Iterator[bool]:
    """For each old bound that the new prior crosses, whether the posterior presses against it."""
    drawn = by_dotted_name(draws)
    for name, values, domain in leaves({k: run.samples[k] for k in run.domains}, run.domains):
        if domain.kind not in ("line", "integer") or name not in drawn:
            continue
        for bound, side in ((domain.low, -1), (domain.high, 1)):
            if bound is None or not (is_crossed := (side * (drawn[name] - bound) > 0).any(0)).any():
                continue
            gaps = abs(values - np.asarray(bound))[:, is_crossed]
            spread = np.sqrt(weights @ (gaps - weights @ gaps) ** 2)
            reach = spread / 2 + (domain.kind == "integer")
            yield bool(np.any(weights @ (gaps <= reach) > _PRESSING))


def _is_wider(run: Run, draws: Params, log_ratio: np.ndarray) -> bool:
    """Whether its draws lie beyond all the samples, or the old first draws add up to too little."""
    names = [name for name in run.free_names if part_named(draws, name) is not None]
    visited = run.samples
    # A thinned run's first draws are gone, and the samples of an axis are all in one copy.
    if (run.thinned or run.space._has_copies) and (stored := plain.whole(run.priors, names)):
        visited = draws_of(Layout(stored), run.settings["num_live"])
    old, new = (jax.tree.leaves([part_named(each, k) for k in names]) for each in (visited, draws))
    for seen, drawn in zip(old, new, strict=True):
        is_beyond = (drawn < seen.min(axis=0)) | (drawn > seen.max(axis=0))
        if np.any(is_beyond.mean(axis=0) > _BEYOND):
            return True
    rows = np.flatnonzero(run.record.log_birth == -np.inf)
    ratios = np.nan_to_num(np.exp(log_ratio[rows].clip(max=100)))
    if np.any(run.log_shift) or not (ratios.any() and effective_size(ratios) > 50):
        return False
    return bool(ratios.mean() + 6 * ratios.std() / len(rows) ** 0.5 < 0.99)
