"""Users' data as arrays that JAX can take. Tables are known by how they behave, not by import."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.tree import PyTree, T, Tree, is_concrete, is_traced


class UnsafeData(ValueError):
    """Data that would lose their meaning as a plain array."""


class Table(Tree):
    """Named columns, read as `table["y"]` or `table.y`. Its length is the number of rows."""

    static = ("columns",)

    def __init__(self, columns: dict[PyTree, PyTree]) -> None:
        self.columns, self._values = tuple(columns), list(columns.values())

    def __getitem__(self, name: PyTree) -> PyTree:
        if isinstance(name, list):
            return jnp.stack([self[each] for each in name], axis=-1)
        if name not in self.columns:
            raise KeyError(f"The table has no column {name!r}, only {list(self.columns)}.")
        if isinstance(value := self._values[self.columns.index(name)], UnsafeData):
            raise value  # only the columns that are used need be safe
        return value

    def __getattr__(self, name: str) -> PyTree:
        if name not in vars(self).get("columns", ()):
            raise AttributeError(
                f"A table in args has its columns, such as table['y'], not {name}."
            )
        return self[name]

    def __len__(self) -> int:
        return len(next(x for x in self._values if not isinstance(x, UnsafeData)))


def first_reading(use: Callable[[tuple], T], args: tuple) -> T:
    """`use(args)`, with the data as they are if that works, and otherwise as arrays.

    So a function that calls its table's own methods, or that adds lists, keeps its meaning.
    """
    plain = _mapped(args, lambda _: False)
    try:
        return use(plain)
    except Exception:
        converted = _mapped(args, _is_numbers, converts=True)
        if is_alike(plain, converted):
            raise
    return use(converted)


def is_alike(a: tuple, b: tuple) -> bool:
    """Whether two readings have the same containers, and arrays in the same places."""
    leaves, structures = zip(*map(jax.tree.flatten, (a, b)), strict=True)
    kinds = [[is_traced(x) or type(x) for x in each] for each in leaves]
    return structures[0] == structures[1] and kinds[0] == kinds[1]


def _mapped(args: tuple, is_leaf: PyTree, converts: bool = False) -> tuple:
    def read(path: tuple, value: PyTree) -> PyTree:
        place = f"args{jax.tree_util.keystr(path)}"
        if converts and not isinstance(value, Array) and (names := _column_names(value)):
            return Table({name: _column(value[name], f"{place}[{name!r}]") for name in names})
        is_array = isinstance(value, np.ndarray | np.generic) and not value.dtype.names
        is_like = _is_numbers(value) or (hasattr(value, "__array__") and not is_traced(value))
        return _array(value, place) if is_array or (converts and is_like) else value

    return jax.tree.map_with_path(read, tuple(args), is_leaf=is_leaf)


def _column_names(value: PyTree) -> Sequence[PyTree]:
    """Those of a structured array, or of a table of Astropy, pandas, Polars or Arrow."""
    names = getattr(getattr(value, "dtype", None), "names", None)
    for attribute in ("colnames", "column_names", "columns"):
        names = getattr(value, attribute, None) if names is None else names
    return () if names is None or isinstance(value, type) else list(names)


def _is_numbers(value: PyTree) -> bool:
    """Whether it is a list of numbers, or a rectangle of them."""
    if not (isinstance(value, list) and value):
        return False
    if all(isinstance(x, int | float | complex | np.number) for x in value):
        return True
    rows = all(isinstance(x, list) and _is_numbers(x) for x in value)
    return rows and len({np.shape(x) for x in value}) == 1


def _column(value: PyTree, place: str) -> PyTree:
    try:
        return _array(value, place)
    except UnsafeData as error:
        return error


def _array(value: PyTree, place: str) -> PyTree:
    if str(unit := getattr(value, "unit", None) or getattr(value, "units", None) or "").strip():
        raise UnsafeData(
            f"{place} has the unit {unit}, which would be dropped. Pass plain numbers in the unit "
            "that the likelihood expects, such as quantity.to_value(unit) or np.array(column)."
        )
    mask = getattr(value, "mask", False)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        raise UnsafeData(
            f"{place} is masked at index {_first(mask)}, and JAX has no masks. Drop the masked "
            "rows from every array, as in y[~y.mask]. Don't fill them: that value would be fitted."
        )
    array = np.asarray(value)
    if array.dtype.kind == "O" and all(isinstance(x, int | float | np.number) for x in array.flat):
        array = np.array(array.tolist())
    if array.dtype.kind in "biufc" and not is_traced(array):  # big-endian, or long doubles
        native = {"g": np.float64, "G": np.complex128}.get(array.dtype.char)
        array = array.astype(native or array.dtype.newbyteorder("="))
    return array[()] if isinstance(value, np.generic) else array


def _first(marked: np.ndarray | np.bool_) -> str:
    return ", ".join(map(str, np.argwhere(np.atleast_1d(marked))[0]))


def find_nan(args: tuple, constants: Sequence[PyTree] = ()) -> str | None:
    """Where the data first have a NaN, in words. `constants` are what a function closes over."""
    found: list[tuple[str, PyTree]] = []
    for path, leaf in jax.tree.flatten_with_path(list(args), lambda x: isinstance(x, Table))[0]:
        place = f"args{jax.tree_util.keystr(path)}"
        if names := _column_names(leaf):
            values = leaf._values if isinstance(leaf, Table) else [leaf[name] for name in names]
            found += [(f"{place}[{k!r}]", x) for k, x in zip(names, values, strict=True)]
        else:
            found.append((place, leaf))
    found += [(f"an array of shape {np.shape(x)} that it reads", x) for x in constants]
    for place, value in found:
        is_real = (
            isinstance(value, float) or getattr(getattr(value, "dtype", None), "kind", "") == "f"
        )
        if is_real and is_concrete(value) and (nans := np.isnan(np.asarray(value, float))).any():
            return f"{place} is NaN" + (f" at index {_first(nans)}" if nans.ndim else "")
    return None
