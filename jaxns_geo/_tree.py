"""Pytree plumbing: objects that cross `jit`, and the split of user values into traced and not."""

import copy
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np


class Tree:
    """A base class whose attributes are pytree children, except those named in `_static`.

    Rebuilding skips `__init__`, so argument checks never see JAX's placeholders.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = vars(self)
        names = tuple(sorted(name for name in fields if name not in self._static))
        static = tuple((name, fields[name]) for name in self._static if name in fields)
        return [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names], (names, static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Any:
        names, static = structure
        self = object.__new__(cls)
        vars(self).update(zip(names, children, strict=True))
        vars(self).update(static)
        return self


@dataclass(frozen=True, eq=False)
class ByIdentity:
    """Makes any object a cache key that equals only itself."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


def cache_key(value: Any) -> Any:
    """The value with its type if it can be hashed, otherwise its identity."""
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return _ByValue(value, type(value))


@dataclass(frozen=True)
class _ByValue:
    value: Any
    kind: type


class Traced(Tree):
    """Any user value. Its numeric arrays and floats are traced; the rest is fixed in the program.

    Python integers stay fixed because models use them as shapes and loop bounds.
    """

    _static = ("structure", "constants")

    def __init__(self, value: Any) -> None:
        leaves, structure = jax.tree.flatten(value)
        self.structure: Any = structure
        self.arrays = [leaf if _is_traceable(leaf) else None for leaf in leaves]
        self.constants = tuple(None if _is_traceable(x) else cache_key(x) for x in leaves)

    def get(self) -> Any:
        pairs = zip(self.arrays, self.constants, strict=True)
        return self.structure.unflatten([a if c is None else c.value for a, c in pairs])


def _is_traceable(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def is_concrete(tree: Any) -> bool:
    """Whether the values are known now, rather than being traced by a JAX transformation."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def float_type() -> np.dtype:
    """The working precision, which follows the user's `jax_enable_x64`."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


Kind = TypeVar("Kind", bound=Tree)


def replaced(tree: Kind, /, **arguments: Any) -> Kind:
    """A copy with other attributes. They aren't checked, so they may be traced or stacked."""
    changed = copy.copy(tree)
    vars(changed).update(arguments)
    return changed
