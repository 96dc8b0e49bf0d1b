"""The spaces that a user declares for derived values and by-products."""

from collections.abc import Collection, Mapping

from .._core.tree import Params, by_dotted_name
from .._priors.base import Prior

DerivedSpaces = Mapping[str, Prior]  # by dotted name


def check_spaces(spaces: object, parameters: Collection[str]) -> None:
    if not (isinstance(spaces, Mapping) and all(isinstance(x, Prior) for x in spaces.values())):
        raise TypeError(
            'derived_spaces must be a dict from name to a prior of ours, such as {"strike": '
            f"jg.Circle(0, 360)}}, not {spaces!r}."
        )
    if taken := [name for name in spaces if name in parameters]:
        raise ValueError(
            f"derived_spaces has {taken[0]!r}, which is a parameter, so its prior gives its space. "
            "Change that prior, or return the value from `derived` under another name."
        )


def misfit(name: str, space: Prior, one_sample: Params) -> str | None:
    """Why the value of this name can't lie in the space, by its shape and type, or None."""
    arrays = by_dotted_name(one_sample)
    if name not in arrays:
        return (
            f"derived_spaces has {name!r}, which is neither a derived value nor a by-product. "
            f"There are {list(arrays)[:40]}."
        )
    value, kind = arrays[name], space.domain().kind
    tail = value.shape[max(len(value.shape) - len(space.value_shape), 0) :]
    if kind == "components" or tail != space.value_shape or value.dtype.kind == "c":
        return (
            f"derived_spaces gives {name!r} the space of a {type(space).__name__}, whose values "
            f"are real and end in the shape {space.value_shape}, not {value.dtype} {value.shape}."
        )
    return None
