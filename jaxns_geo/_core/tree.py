"""Objects that cross `jit`, and which of a user's values are traced."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar

import jax
import numpy as np

PyTree: TypeAlias = Any  # arrays in nested containers
Params: TypeAlias = dict[str, PyTree]  # by name
Settings: TypeAlias = dict[str, Any]  # plain values, as JSON holds them
T = TypeVar("T")


class Tree:
    """A base class whose attributes are pytree children, except those named in `static`.

    Rebuilding skips `__init__`, so argument checks never see JAX's placeholders.
    """

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._with_keys, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[PyTree], tuple]:
        """Every dispatch calls this, so it is kept short."""
        values = vars(self)
        names, fixed = _divided(tuple(values), self.static)
        return [values[name] for name in names], (names, tuple([(k, values[k]) for k in fixed]))

    def _with_keys(self) -> tuple[list[tuple], tuple]:
        children, structure = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, structure[0])
        return list(zip(keys, children, strict=True)), structure

    @classmethod
    def _unflatten(cls, structure: tuple, children: PyTree) -> Self:
        names, static = structure
        self = object.__new__(cls)
        vars(self).update(zip(names, children, strict=True))
        vars(self).update(static)
        return self


@functools.cache
def _divided(names: tuple[str, ...], static: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    return tuple(sorted(set(names) - set(static))), tuple(k for k in static if k in names)


def replaced(tree: T, /, **attributes: PyTree) -> T:
    """A copy with other attributes. They aren't checked, so they may be traced or stacked."""
    changed = copy.copy(tree)
    vars(changed).update(attributes)
    return changed


@dataclass(frozen=True, eq=False)
class ByIdentity(Generic[T]):
    """Makes any object a key that equals only itself."""

    value: T

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


def is_traced(leaf: object) -> bool:
    """Arrays and floats are. Python integers stay fixed: models use them as shapes and bounds."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return leaf.dtype.kind in "biufc" and leaf.dtype.isnative and leaf.dtype.char not in "gG"
    return isinstance(leaf, jax.Array | float | complex)


def traced_leaves(tree: PyTree) -> list[PyTree]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)]


def is_concrete(tree: PyTree) -> bool:
    """Whether the values are known now, rather than being traced by a JAX transformation."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def map_named(fn: Callable[[str, PyTree], PyTree], params: Params) -> Params:
    """`fn(dotted name, array)` for each array, in their order."""

    def of(name: str, path: tuple, array: PyTree) -> PyTree:
        inner = jax.tree_util.keystr(path, simple=True, separator=".")
        return fn(f"{name}.{inner}" if path else name, array)

    return {k: jax.tree.map_with_path(functools.partial(of, k), x) for k, x in params.items()}


def by_dotted_name(params: Params) -> dict[str, PyTree]:
    found: dict[str, PyTree] = {}
    map_named(found.setdefault, params)
    return found


def part_named(params: Params, name: str) -> PyTree:
    """A parameter, or an array or a dict of arrays within one, by its dotted name. Else None."""
    if name in params:
        return params[name]
    arrays, prefix = by_dotted_name(params), f"{name}."
    inside = {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}
    return arrays.get(name, inside or None)


def in_plain_containers(tree: PyTree) -> PyTree:
    """With a dict for each dataclass, module or named tuple, under the same dotted names."""
    if type(tree) in (list, tuple):
        return type(tree)(map(in_plain_containers, tree))
    if type(tree) is dict:
        return {key: in_plain_containers(each) for key, each in tree.items()}
    children = jax.tree.leaves_with_path(tree, lambda x: x is not tree)
    if tree is None or (children and not children[0][0]):
        return tree
    return {jax.tree_util.keystr(k, simple=True): in_plain_containers(x) for k, x in children}


def to_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def float_type() -> np.dtype:
    """The working precision, which follows JAX's setting, or the scope that a run has set."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_narrow(dtype: PyTree) -> bool:
    """Whether its numbers have under 64 bits."""
    kind = getattr(dtype, "kind", "")
    return (kind in ("f", "i", "u") and dtype.itemsize < 8) or dtype == np.complex64
