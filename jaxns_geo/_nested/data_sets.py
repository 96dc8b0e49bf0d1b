"""The data sets of a batch: what each has of its own, and how that goes into the shared model."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from .._core.random import Key
from .._core.tree import PyTree, is_concrete, is_traced, replaced, traced_leaves
from .._model.data import UnsafeData
from .._model.model import PriorDict
from .._model.program import Program
from .._model.target import Target
from .._priors.joint import Joint
from .setup import Setup, joint_of

_LISTED = 10  # shapes that an error names


class Own(NamedTuple):
    """The numbers that a data set doesn't share with the others, or stacks of those."""

    args: list[PyTree]  # for each traced leaf of `args`; None for one that is shared
    prior: list[PyTree] | None = None  # the traced leaves of its own prior
    bounds: PyTree = None  # of that prior's box

    def setup(self, shared: Setup, key: Key) -> Setup:
        """`shared` is that of the first data set."""
        return shared._replace(
            model=shared.model._replace(args=_with_leaves(shared.model.args, self.args)),
            prior=_with_leaves(shared.prior, self.prior) if self.prior else shared.prior,
            target=self.target(shared.target),
            samples=self._bound(shared.samples),
            key=key,
            fallback=shared.fallback and self.setup(shared.fallback, key),
        )

    def target(self, shared: Target) -> Target:
        prior = shared.prior
        if self.prior:
            prior = replaced(
                prior,
                _box=replaced(prior._box, bounds=self.bounds),
                _draw=replaced(prior._draw, bound=[self.prior]),
                _log_density=replaced(prior._log_density, bound=[self.prior]),
            )
        return replaced(shared, prior=prior, _likelihood=self._bound(shared._likelihood))

    def _bound(self, program: PyTree) -> Program:
        """A program of the prior and `args`."""
        *prior, args = program.bound
        prior = [self.prior] if self.prior else prior
        return replaced(program, bound=[*prior, _with_leaves(args, self.args)])


class DataSets(NamedTuple):
    size: int
    stacked: Own

    @classmethod
    def split(cls, args: tuple, in_axes: PyTree) -> tuple["DataSets", tuple]:
        """Their arrays on the host, and the `args` of the first."""
        if not is_concrete(args):
            raise TypeError(
                "sample_many can't run under jit, vmap or grad. Use jg.log_evidence there."
            )
        leaves = zip(jax.tree.leaves(args), _axes(args, in_axes), strict=True)
        arrays = [_leading(x, axis) for x, axis in leaves if is_traced(x)]
        shapes = [x.shape for x in arrays if x is not None and x.ndim]
        size = shapes[0][0] if shapes else 0
        for unsafe in (x for x in jax.tree.leaves(args) if isinstance(x, UnsafeData) and not size):
            raise unsafe
        if not size or any(shape[0] != size for shape in shapes):
            raise ValueError(
                "args must hold arrays with one leading length, the number of data sets, but their "
                f"shapes are {shapes[:_LISTED]}. Stack the data sets, padding and masking unequal "
                "ones, and mark an argument that they share with None, as in in_axes=(None, 0)."
            )
        arrays = [x if x is None or x.ndim else np.broadcast_to(x, size) for x in arrays]
        data = cls(size, Own(arrays))
        return data, _with_leaves(tuple(args), data.take(0).args)

    def take(self, indices: int | np.ndarray) -> Own:
        return jax.tree.map(lambda stack: stack[indices], self.stacked)

    def with_priors(self, function: Callable[..., PriorDict], first: Setup) -> "DataSets":
        """They are made on the host, one by one, so each is checked as `sample` would check it."""
        own, outline = [], _outline(first.prior)
        for index in range(self.size):
            args = _with_leaves(first.model.args, self.take(index).args)
            prior = joint_of(prior_given(function, args, index))
            if first.prior.form is None and prior.form is not None:
                prior = replaced(prior, form=None)
            if _outline(prior) != outline:
                raise ValueError(
                    f"prior gives data set {index} a prior of another form than the first. They "
                    "run as one program, so only numbers may differ: not names, kinds, shapes, "
                    "Python integers or functions. Make a Custom, Transformed or dependent prior "
                    "once, outside `prior`, and use our priors in place of SciPy's."
                )
            own.append((traced_leaves(prior), prior.box()))
        leaves, bounds = jax.tree.map(lambda *each: np.stack(each), *own)
        return self._replace(stacked=Own(self.stacked.args, leaves, bounds))

    def with_forms(self, first: Setup, forms: np.ndarray) -> "DataSets":
        """Each hierarchy in its own form."""
        leaves, bounds = self.stacked.prior, self.stacked.bounds
        if leaves is None:
            shared = traced_leaves(first.prior), first.prior.box()
            leaves, bounds = jax.tree.map(
                lambda x: np.broadcast_to(x, (self.size, *np.shape(x))), shared
            )
        leaves = list(leaves)
        leaves[first.prior.form_place] = forms
        return self._replace(stacked=Own(self.stacked.args, leaves, bounds))

    def stacks(self, args: tuple) -> list[PyTree]:
        """All that differs among them, for a digest. `args` are those of any one."""
        own = iter(self.stacked.args)
        stacks = [next(own) if is_traced(x) else None for x in jax.tree.leaves(args)]
        return [stacks, self.stacked.prior]


def prior_given(function: Callable[..., PriorDict], args: tuple, index: int) -> PriorDict:
    try:
        return function(*args)
    except Exception as error:
        error.add_note(f"This is from prior(*args), for data set {index}.")
        raise


def _outline(prior: Joint) -> tuple:
    """All but its numbers."""
    leaves, structure = jax.tree.flatten(prior)
    return structure, [(np.shape(x), np.result_type(x).kind) if is_traced(x) else x for x in leaves]


def _with_leaves(tree: PyTree, leaves: Iterable[PyTree]) -> PyTree:
    """With these for its traced leaves. None leaves one as it is."""
    given = iter(leaves)

    def chosen(old: PyTree) -> PyTree:
        new = next(given) if is_traced(old) else None
        return old if new is None else new

    return jax.tree.map(chosen, tree)


def _axes(args: tuple, in_axes: PyTree) -> list[int | None]:
    """For each leaf of `args`."""
    axes: list[PyTree] = []
    error = ValueError(
        f"in_axes must be an axis, or a tuple with an axis or None for each of the {len(args)} "
        f"args, as in jax.vmap, not {in_axes!r}."
    )
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            tuple(in_axes) if isinstance(in_axes, list) else in_axes,
            tuple(args),
            is_leaf=lambda axis: axis is None,
        )
    except ValueError:
        raise error from None
    if not all(axis is None or type(axis) is int for axis in axes):
        raise error
    return axes


def _leading(leaf: PyTree, axis: int | None) -> np.ndarray | None:
    """With the data sets' axis first. It is None if they share it."""
    if axis is None:
        return None
    array = np.asarray(leaf)
    if array.ndim and not -array.ndim <= axis < array.ndim:
        raise ValueError(f"in_axes names axis {axis} of an array whose shape is {array.shape}.")
    return np.moveaxis(array, axis, 0) if array.ndim else array
