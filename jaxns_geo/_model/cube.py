"""`from_unit_cube`: the two NumPy functions that other nested samplers take."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from jax import Array

from .._core.arguments import is_count
from .._core.tree import ByIdentity, Params, PyTree
from .._priors.base import Domain
from .._priors.composite import Transformed
from .._priors.joint import Layout
from .external import External, external

Function = Callable[[np.ndarray], PyTree]


def from_unit_cube(
    log_likelihood: Function,
    prior_transform: Function,
    ndim: int,
    *,
    names: Sequence[str] | None = None,
    periodic: Sequence[int] = (),
    vectorized: bool = False,
    executor: Executor | None = None,
) -> tuple[External, Mapping[str, Domain]]:
    """The `(log_likelihood, prior)` for `sample`, from a model for dynesty, UltraNest or nautilus.

    Args:
        log_likelihood: of the transformed vector, and then of any `args`. It may return
            `(value, blob, ...)`; the samples then hold "blob", or the entries of a dict.
        prior_transform: from a point of the unit cube to the parameters.
        ndim: the dimension of the cube.
        names: one for each transformed value. By default the samples hold one vector, "x".
        periodic: the axes of the cube whose ends are joined.
        vectorized: whether both functions take (points, ndim) arrays.
        executor: a `concurrent.futures` executor, whose workers call both functions.

    Returns:
        The first two arguments of `sample`.

    Raises:
        TypeError: unless the first two are functions.
        ValueError: unless `ndim` is a positive integer, with that many different `names` at
            least.

    Example:
        >>> model = jg.from_unit_cube(lambda x: -abs(x[0]), lambda u: 20 * u - 10, 1, names=["a"])
        >>> round(jg.sample(*model, key=0).log_z, 1)
        -2.3
    """
    if not (callable(log_likelihood) and callable(prior_transform)):
        raise TypeError("log_likelihood and prior_transform must be functions of a NumPy vector.")
    if not is_count(ndim):
        raise ValueError(f"ndim must be a positive integer, not {ndim!r}.")
    listed = [] if names is None or isinstance(names, str) else list(names)
    if names is not None and not (
        all(isinstance(name, str) for name in listed) and len(set(listed)) == len(listed) >= ndim
    ):
        raise ValueError(f"names must be {ndim} or more different strings, not {names!r}.")
    pair = _Pair(log_likelihood, prior_transform, tuple(listed), vectorized)
    wrapped = external(pair, vectorized=vectorized, executor=executor)
    return wrapped, UnitCube(pair, ndim, () if periodic is None else periodic)


@dataclass(frozen=True)
class _Pair:
    """What a worker is sent. The transformed values come back as by-products."""

    log_likelihood: Function
    prior_transform: Function
    names: tuple[str, ...]
    vectorized: bool

    def __call__(self, params: Params, *args: object) -> tuple[PyTree, Params]:
        transformed, named = self.transform(params["cube"])
        returned = self.log_likelihood(transformed, *args)
        value, *blobs = returned if isinstance(returned, tuple) else (returned,)
        if len(blobs) == 1 and isinstance(blobs[0], dict):
            more = blobs[0]
        else:
            more = {f"blob{i}" if len(blobs) > 1 else "blob": b for i, b in enumerate(blobs)}
        if taken := set(more) & set(named):
            raise ValueError(f"A blob must not reuse the names of parameters: {sorted(taken)}.")
        return value, named | {name: np.asarray(blob) for name, blob in more.items()}

    def transform(self, cube: np.ndarray) -> tuple[PyTree, Params]:
        """What the likelihood takes, and a named copy. The functions may write on their input."""
        cube = np.array(cube, np.float64)
        returned = self.prior_transform(cube)
        if isinstance(returned, dict):
            return returned, {name: np.array(x) for name, x in returned.items()}
        transformed = np.asarray(cube if returned is None else returned)
        values = transformed.astype(np.float64).reshape(*cube.shape[:-1], -1)
        if self.names and values.shape[-1] != len(self.names):
            raise ValueError(
                f"prior_transform returned {values.shape[-1]} values, for {len(self.names)} names."
            )
        named = {name: values[..., i] for i, name in enumerate(self.names)}
        return transformed, named or {"x": values}


class UnitCube(Layout, Mapping[str, Domain]):
    """A uniform prior on the cube, whose values are known only on the host."""

    static = (*Layout.static, "_pair", "_described")

    def __init__(self, pair: _Pair, ndim: int, periodic: Sequence[int]) -> None:
        super().__init__({"cube": (cube := Transformed(_same, ndim, periodic))})
        self._pair = ByIdentity(pair)
        # The centre, and then each periodic axis at each of its ends.
        points = np.full((1 + 2 * len(cube.periodic), ndim), 0.5)
        for i, axis in enumerate(cube.periodic):
            points[1 + 2 * i : 3 + 2 * i, axis] = 0.0, 1.0
        with np.errstate(all="ignore"):
            values = self.values_at(points)
        self._described = ByIdentity(_domains(values, pair.names, cube.periodic))

    def values_at(self, cubes: np.ndarray) -> Params:
        pair = self._pair.value
        if pair.vectorized:
            return pair.transform(cubes)[1]
        rows = [pair.transform(cube)[1] for cube in cubes]
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def recorded(self, x: Array) -> Params:
        return {}

    def domains(self) -> dict[str, Domain]:
        return dict(self._described.value)

    def __getitem__(self, name: str) -> Domain:
        return self._described.value[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._described.value)

    def __len__(self) -> int:
        return len(self._described.value)


def _domains(values: Params, names: Sequence[str], periodic: Sequence[int]) -> dict[str, Domain]:
    """From the values at the centre of the cube, and at both ends of each periodic axis."""
    domains = {name: Domain() for name in values}
    is_vector = not names and list(values) == ["x"] and values["x"].ndim == 2
    if not (names or is_vector):
        return domains
    table = values["x"] if is_vector else np.column_stack(list(values.values()))
    ends = np.tile([[-np.inf], [np.inf]], table.shape[1])  # an entry that is no angle has none
    for i, axis in enumerate(periodic):
        low, high = table[1 + 2 * i : 3 + 2 * i, axis].tolist()
        if -np.inf < low < high < np.inf:
            ends[:, axis] = low, high
            own = Domain("circle", *ends.tolist()) if is_vector else Domain("circle", low, high)
            domains["x" if is_vector else names[axis]] = own
    return domains


def _same(cube: Array) -> Array:
    return cube
