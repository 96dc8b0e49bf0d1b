"""Nested dicts, lists, dataclasses and modules of priors, as flat ones with dotted names."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax

from .._core.tree import Params, PyTree
from .base import Domain, Nested, Prior
from .foreign import is_foreign


class Structure(NamedTuple):
    """Of one value in a dict of priors. A plain prior is its own single leaf."""

    name: str
    tree: jax.tree_util.PyTreeDef
    leaves: tuple[str, ...]  # their dotted names, in JAX's order
    written: tuple[str, ...]  # the same in the user's, since JAX sorts a dict's keys

    @property
    def is_nested(self) -> bool:
        return self.leaves != (self.name,)

    def assembled(self, values: Params) -> PyTree:
        return self.tree.unflatten([values[leaf] for leaf in self.leaves])

    def domain(self, domains: dict[str, Domain]) -> Domain:
        if not self.is_nested:
            return domains[self.name]
        parts = {leaf.removeprefix(f"{self.name}."): domains[leaf] for leaf in self.written}
        return Nested("structure", parts=parts)


def flattened(prior: Mapping[str, PyTree]) -> tuple[tuple[Structure, ...], Params]:
    """The structure of each value, and all the priors and fixed values by their dotted names."""
    structures, flat = [], Params()
    for name, value in prior.items():
        pairs, tree = jax.tree.flatten_with_path(as_pytree(value), _is_leaf)
        paths = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in pairs]
        names = tuple(f"{name}.{path}" if path else name for path in paths)
        if not names:
            raise TypeError(f"prior[{name!r}] must be a prior or a number, not {value!r}.")
        for leaf, (_, each) in zip(names, pairs, strict=True):
            if leaf in flat:
                raise ValueError(f"Two parameters have the dotted name {leaf!r}. Rename one.")
            flat[leaf] = each
        places = {leaf: _place(value, path) for leaf, (path, _) in zip(names, pairs, strict=True)}
        structures.append(
            Structure(name, tree, names, tuple(sorted(names, key=places.__getitem__)))
        )
    return tuple(structures), flat


def _place(value: PyTree, path: tuple) -> list[int]:
    """At each level of a leaf's path, how many entries were written before it."""
    if not path:
        return []
    key = jax.tree_util.keystr(path[:1], simple=True)
    if isinstance(value, Mapping):
        children = {str(k): x for k, x in value.items()}
    elif dataclasses.is_dataclass(value):
        children = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    else:
        pairs = jax.tree.leaves_with_path(value, lambda x: x is not value)
        children = {jax.tree_util.keystr(k, simple=True): x for k, x in pairs}
    return [list(children).index(key), *_place(children[key], path[1:])] if key in children else []


def is_function(value: PyTree) -> bool:
    """That gives a dependent prior. A module that can be called is a structure."""
    is_single = jax.tree_util.all_leaves([value]) and not dataclasses.is_dataclass(value)
    return callable(value) and is_single and not isinstance(value, type) and not is_foreign(value)


def _is_prior(value: PyTree) -> bool:
    return isinstance(value, Prior) or is_foreign(value) or is_function(value)


def _is_leaf(value: PyTree) -> bool:
    """A list that holds no prior is a fixed vector."""
    if type(value) in (list, tuple):
        return not any(map(_is_prior, jax.tree.leaves(value, _is_prior)))
    return _is_prior(value)


def as_pytree(value: PyTree) -> PyTree:
    """JAX takes a plain dataclass for a leaf, so each becomes one of a subclass that it knows."""

    def opened(leaf: PyTree) -> PyTree:
        if _is_prior(leaf) or isinstance(leaf, type) or not dataclasses.is_dataclass(leaf):
            return leaf
        names = (each.name for each in dataclasses.fields(leaf))
        fields = {name: as_pytree(getattr(leaf, name)) for name in names}
        kind: PyTree = type(leaf)
        return _filled(_known_to_jax(kind), fields)

    return jax.tree.map(opened, value, is_leaf=_is_prior)


def _filled(kind: type, fields: Mapping[str, PyTree]) -> PyTree:
    """With no `__post_init__`, whose checks might not take priors or JAX's placeholders."""
    instance: PyTree = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


@functools.cache
def _known_to_jax(kind: type) -> type:
    """Registering the user's own class would change it for the rest of their program."""
    names = [each.name for each in dataclasses.fields(kind)]

    def fields(self: PyTree) -> Params:
        return {name: getattr(self, name) for name in names}

    def flatten(self: PyTree) -> tuple[list, tuple]:
        labels = {k: x for k, x in fields(self).items() if x is None or isinstance(x, str)}
        keyed = [
            (jax.tree_util.GetAttrKey(k), x) for k, x in fields(self).items() if k not in labels
        ]
        return keyed, tuple(labels.items())

    def unflatten(labels: tuple, children: PyTree) -> PyTree:
        rest = (name for name in names if name not in dict(labels))
        return _filled(subclass, dict(labels) | dict(zip(rest, children, strict=True)))

    # Another process gets the user's own class.
    subclass = type(kind.__name__, (kind,), {"__reduce__": lambda x: (_filled, (kind, fields(x)))})
    jax.tree_util.register_pytree_with_keys(subclass, flatten, unflatten)
    return subclass
