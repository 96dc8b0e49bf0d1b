"""Copies of a prior with other arguments."""

import copy
from typing import Any, TypeVar

from .._tree import Tree

Kind = TypeVar("Kind", bound=Tree)


def replaced(prior: Kind, /, **arguments: Any) -> Kind:
    """The arguments aren't checked, so they may be traced, or stacked along a leading axis."""
    changed = copy.copy(prior)
    vars(changed).update(arguments)
    return changed
