"""Telling whether two runs were of the same problem."""

import hashlib
from dataclasses import dataclass, replace
from types import ModuleType

import jax
import numpy as np
import scipy  # which loads its subpackages on first use
from jax import Array

from .._core import random
from .._core.record import INVALID, Record, widen
from .._core.tree import PyTree, float_type
from .._priors.composite import Transformed
from .._priors.joint import Joint, Layout
from .._version import __version__
from .changed import unchanged
from .cube import UnitCube
from .program import call
from .target import Calls, Points, Target

_PROBES = 8
# Two devices, or two releases of JAX, may draw a probe a float32 bit apart. Over the width of the
# prior, ln L is taken to rise by at most this many times its scatter among the probes.
_STEEPNESS = 100


@dataclass(frozen=True, eq=False)
class Problem:
    """Enough to tell problems apart without the model."""

    prior: str  # a digest of its names, domains and fixed values
    data: str  # a digest of `args`
    probes: np.ndarray  # ln L at a few draws of the prior, which are the same for every key
    bits: int  # of the floats that the run used
    prior_probes: np.ndarray | None = None  # their coordinates and ln density; None in format 1
    program: str | None = None  # from `program_of`

    @classmethod
    def of(cls, prior: Joint, target: Target, args: tuple, probes: np.ndarray) -> "Problem":
        """`probes` is from `probe`."""
        described = np.array(repr(list(prior.domains().items()))), prior.fixed
        bits, table = np.finfo(float_type()).bits, probes[1:].astype(np.float64)
        return cls(
            digest(described), digest(args), widen(probes[0]), bits, table, program_of(target)
        )

    @property
    def dtype(self) -> str:
        return f"float{self.bits}"

    @property
    def probed(self) -> Record | None:
        """The probes as points, at which a model can be evaluated again."""
        if self.prior_probes is None:
            return None
        points = self.prior_probes[1:], self.probes, self.prior_probes[0]
        return Record.join([Record.of_draws(points, np.zeros(len(self.probes)))])

    def stated_difference(self, other: "Problem") -> str | None:
        """What differs among the things that need no arithmetic, in words, or None."""
        if self.bits != other.bits:
            return f"another precision (float{other.bits}, not float{self.bits})"
        ours, theirs = self.prior_probes, other.prior_probes
        # The digests of two formats can't be compared, but another prior has other probes of ln L.
        if (ours is None) == (theirs is None) and self.prior != other.prior:
            return "another prior"
        if ours is not None and theirs is not None and ours.shape != theirs.shape:
            return "another prior"
        return "other data (args)" if self.data != other.data else None

    def is_surely_of(self, target: Target) -> bool:
        return self.program is not None and self.program == program_of(target)

    def difference(self, other: "Problem") -> str | None:
        """The same, with the probes. It is for when neither model is at hand."""
        if stated := self.stated_difference(other):
            return stated
        ours, theirs = self.prior_probes, other.prior_probes
        shift: PyTree = np.finfo(np.float32).eps  # of each probe, in widths of the prior
        if ours is not None and theirs is not None:
            x, gaps = ours[1:], abs(ours - theirs)[1:]
            if np.any(gaps > _tolerance(32) * abs(x).max(axis=1, keepdims=True)):
                return "another prior"
            shift = (gaps / np.ptp(x, axis=1, keepdims=True).clip(1e-300)).max(axis=0)
            if not same_values(ours[0], theirs[0], self.bits, _moved(ours[0], shift)):
                return "another prior"
        is_same = same_values(self.probes, other.probes, self.bits, _moved(self.probes, shift))
        if not is_same:
            return "another likelihood"
        releases = {(each.program or "").partition(" ")[0] for each in (self, other)}
        return "another model" if len(releases) == 1 and self.program != other.program else None


def program_of(target: Target) -> str | None:
    """The releases that traced the model, and a digest of the trace, if all of that can be read."""
    programs: PyTree = target._likelihood, target.prior._log_density
    if target.is_external or not all(each.code.text for each in programs):
        return None
    texts = [np.frombuffer(each.code.text.encode(), np.uint8) for each in programs]
    return f"{jax.__version__}+{__version__} {digest([texts, jax.tree.leaves(programs)])}"


def _moved(values: np.ndarray, shift: PyTree) -> np.ndarray:
    """How far a `shift` of the probes could move these values at them."""
    is_valid = values > INVALID
    if not is_valid.any():
        return np.zeros(len(values))
    deviations = np.where(is_valid, abs(values - np.median(values[is_valid])), 0)
    return _STEEPNESS * shift * (deviations + np.median(deviations[is_valid]))


def probe(target: Target, xp: ModuleType) -> tuple[PyTree, Calls]:
    """Rows of ln L, ln prior and the coordinates, for the probes. Their faults aren't counted."""
    points, calls = target._draw(random.split(xp.zeros(2, np.uint32), _PROBES))
    table = xp.concatenate([xp.stack(points[1:]), points.position])
    return table, Calls.none(target.space.size)._replace(total=calls.total)


def transform_probes(prior: Joint) -> dict[str, np.ndarray | None]:
    """For each parameter whose density isn't known, its values at a few fixed points of the cube.

    They are None if the host makes them.
    """
    if isinstance(prior := unchanged(prior), UnitCube):
        return dict.fromkeys(prior.domains())
    probes: dict[str, np.ndarray | None] = {}
    for group, stack in (
        zip(prior.groups, prior.stacks, strict=True) if isinstance(prior, Layout) else ()
    ):
        if isinstance(stack, Transformed):
            u = np.random.default_rng(0).random((4, *stack.coordinate_shape)).astype(float_type())
            values = jax.tree.leaves(call(lambda p, u: jax.vmap(p.decode)(u), stack, u))
            probes |= dict.fromkeys(map(str, group.names), np.hstack([x.ravel() for x in values]))
    return probes


def evaluate_again(target: Target, record: Record) -> tuple[Points, Calls]:
    """What the model gives now at the points of a record."""
    x = record.position.T.astype(float_type())
    log_prior = target.prior.log_density(x)
    log_likelihood, calls = target.evaluate(x, log_prior > -np.inf)
    return Points._make([x, widen(log_likelihood), log_prior]), calls


def rounding_noise(target: Target, record: Record) -> Points:
    """How far the model's values move when the points of a sorted record move by their last bit.

    That rounds every step afresh, as another device or compiler does.
    """
    x = record.position.astype(float_type())
    is_smooth = target.space._is_smooth.T
    here, *nearby = (
        evaluate_again(target, replace(record, position=np.where(is_smooth, moved, x)))[0]
        for moved in (x, np.nextafter(x, np.inf), np.nextafter(x, -np.inf))
    )

    def noise(name: str) -> PyTree:
        values = np.array([getattr(points, name) for points in (here, *nearby)])
        is_valid = (values > INVALID).all(axis=0)  # a point that fell over a cut says nothing
        changes = np.where(is_valid, np.ptp(values, axis=0), 0)
        # At one point they may all round alike by chance, but not at its neighbours too.
        return scipy.ndimage.maximum_filter1d(changes, 7)

    return Points(here.position, noise("log_likelihood"), noise("log_prior"))


def same_values(a: np.ndarray | Array, b: np.ndarray, bits: int, slack: PyTree = 0.0) -> bool:
    """Equal but for the rounding of a well-conditioned model, and for any further `slack`."""
    tolerance = _tolerance(bits)
    return bool(np.allclose(a, b, rtol=tolerance, atol=np.sqrt(tolerance) + slack))


def _tolerance(bits: int) -> float:
    return 1e-12 if bits == 64 else 1e-5


def digest(tree: PyTree) -> str:
    """A fingerprint of the names and numbers in a pytree, the same in every process."""
    summary = hashlib.sha256()
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        is_key = isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        summary.update(f"{jax.tree_util.keystr(path)}{array.shape}".encode())
        if array.dtype.kind != "O":
            summary.update(array.tobytes())
    return summary.hexdigest()[:32]
