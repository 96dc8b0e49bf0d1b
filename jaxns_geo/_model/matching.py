"""An earlier run's posterior, in the coordinates of a new prior."""

from typing import Protocol

import jax
import numpy as np
from jax import Array

from .._core.tree import Params, by_dotted_name, float_type, part_named
from .._priors.base import Domain
from .._priors.composite import Transformed
from .._priors.joint import Joint, Layout
from ..spaces import Integers, Product
from .cube import UnitCube
from .program import call

# Values of these kinds mean nothing in any other.
_STRICT_KINDS = ("fixed", "integer", "sphere", "axis", "rotation")


class Earlier(Protocol):
    """What a warm start needs of a run."""

    @property
    def position(self) -> np.ndarray: ...
    @property
    def weights(self) -> np.ndarray: ...
    @property
    def space(self) -> Product: ...
    @property
    def samples(self) -> Params: ...
    @property
    def domains(self) -> dict[str, Domain]: ...


def coordinates_of(run: Earlier, rows: np.ndarray, prior: Joint) -> np.ndarray:
    """The samples `rows` of `run` as (rows, size), matched by name. Some may be outside `prior`."""
    _check_names(run, prior)
    free = [name for name, domain in prior.domains().items() if domain.kind != "fixed"]
    values = {name: jax.tree.map(lambda x: x[rows], run.samples[name]) for name in free}
    if run.space == prior.space:
        position = matched(prior, run.position[rows].astype(float_type()), values)
        if _same(values, _values_at(prior, position)):
            return position
    if not isinstance(prior, Layout):
        raise _refusal("its prior differs, and the new one is not a dict of priors")
    values = {name: part_named(values, name) for name in prior.priors()}
    for group, stack in zip(prior.groups, prior.stacks, strict=True):
        for name in map(str, group.names):
            if isinstance(stack, Transformed):
                raise _refusal(
                    f"{name!r} has a Transformed prior, which can't be inverted, so every prior "
                    "must be as it was, and in the same order"
                )
            shape = values[name].shape[1:] if isinstance(values[name], np.ndarray) else None
            if shape != stack.value_shape:
                raise _refusal(f"{name!r} had the shape {shape}, and now has {stack.value_shape}")
    floats = {name: value.astype(float_type()) for name, value in values.items()}
    position = np.array(call(_encode, prior, floats))
    # An integer is encoded as the middle of its cell, but it owns all of it.
    factors = prior.space.factors
    is_integer = np.repeat(
        [isinstance(f, Integers) for f in factors], [f.count * f.width for f in factors]
    )
    position += is_integer * np.random.default_rng(0).uniform(-0.49, 0.49, position.shape)
    return position


def matched(prior: Joint, position: np.ndarray, values: Params) -> np.ndarray:
    """The rows of another run's points and values, in the form of this prior if it has one."""
    if prior.form is None:
        return position
    return call(lambda prior, *rows: jax.vmap(prior.matched)(*rows), prior, position, values)


def _values_at(prior: Joint, position: np.ndarray) -> Params:
    if isinstance(prior, UnitCube):
        return prior.values_at(position)
    return call(lambda prior, x: jax.vmap(prior.recorded)(x), prior, position)


def _check_names(run: Earlier, prior: Joint) -> None:
    for name, domain in prior.domains().items():
        if domain.kind == "fixed":
            continue
        if name not in run.samples:
            raise _refusal(f"it has no parameter {name!r}, only {list(run.samples)}")
        kind = run.domains[name].kind if name in run.domains else domain.kind
        if kind != domain.kind and (kind in _STRICT_KINDS or domain.kind in _STRICT_KINDS):
            raise _refusal(f"{name!r} was of the kind {kind!r}, and now is of {domain.kind!r}")


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"warm_start doesn't match the prior: {reason}. "
        "Give a result with the same parameters, or leave warm_start out."
    )


def _same(old: Params, new: Params) -> bool:
    """Whether the values agree to a small share of their spread."""
    trees = old, {name: new[name] for name in old}
    a, b = (jax.tree.leaves(by_dotted_name(each)) for each in trees)
    return [x.shape for x in a] == [y.shape for y in b] and all(
        np.all(abs(1.0 * x - y) <= 0.01 * x.std(axis=0) + 4 * abs(np.spacing(1.0 * y)))
        for x, y in zip(a, b, strict=True)
    )


def _encode(prior: Layout, values: dict[str, Array]) -> Array:
    return jax.vmap(prior.encoded)(values)
