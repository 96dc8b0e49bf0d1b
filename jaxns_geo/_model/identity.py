"""Telling whether two runs were of the same problem."""

import hashlib
from dataclasses import dataclass
from types import ModuleType

import jax
import numpy as np
from jax import Array

from .. import _random
from .._priors.composite import Transformed
from .._priors.joint import Joint, Layout
from .._record import Record, widen
from .._tree import PyTree, float_type
from .changed import unchanged
from .cube import UnitCube
from .program import call
from .target import Calls, Points, Target

_PROBES = 8


@dataclass(frozen=True, eq=False)
class Problem:
    """Enough to tell problems apart without the model."""

    prior: str  # a digest of its names, domains and fixed values
    data: str  # a digest of `args`
    probes: np.ndarray  # ln L at a few draws of the prior, which are the same for every key
    bits: int  # of the floats that the run used
    prior_probes: np.ndarray | None = None  # their coordinates and ln density; None in format 1

    @classmethod
    def of(cls, prior: Joint, args: tuple, probes: np.ndarray) -> "Problem":
        """`probes` is from `probe`."""
        described = np.array(repr(list(prior.domains().items()))), prior.fixed
        bits, table = np.finfo(float_type()).bits, probes[1:].astype(np.float64)
        return cls(digest(described), digest(args), widen(probes[0]), bits, table)

    def difference(self, other: "Problem") -> str | None:
        """What differs, in words, or None."""
        if self.bits != other.bits:
            return f"another precision (float{other.bits}, not float{self.bits})"
        ours, theirs = self.prior_probes, other.prior_probes
        # The digests of two formats can't be compared, but another prior has other probes of ln L.
        if (ours is None) == (theirs is None) and self.prior != other.prior:
            return "another prior"
        if ours is not None and theirs is not None and not _same_draws(ours, theirs, self.bits):
            return "another prior"
        if self.data != other.data:
            return "other data (args)"
        return None if same_values(self.probes, other.probes, self.bits) else "another likelihood"


def probe(target: Target, xp: ModuleType) -> tuple[PyTree, Calls]:
    """Rows of ln L, ln prior and the coordinates, for the probes. Their faults aren't counted."""
    points, calls = target._draw(_random.split(xp.zeros(2, np.uint32), _PROBES))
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
        zip(prior.groups, prior.stacks, strict=True) if type(prior) is Layout else ()
    ):
        if isinstance(stack, Transformed):
            u = np.random.default_rng(0).random((4, *stack.coordinate_shape)).astype(float_type())
            values = jax.tree.leaves(call(lambda p, u: jax.vmap(p.decode)(u), stack, u))
            probes |= dict.fromkeys(map(str, group.names), np.hstack([x.ravel() for x in values]))
    return probes


def evaluate_again(target: Target, record: Record) -> tuple[Points, Calls]:
    """What the model gives now at the points of a record."""
    x = record.position.T.astype(float_type())
    log_prior = target._log_prior(x)
    log_likelihood, calls = target.evaluate(x, log_prior > -np.inf)
    return Points._make([x, widen(log_likelihood), log_prior]), calls


def same_values(a: np.ndarray | Array, b: np.ndarray, bits: int) -> bool:
    """Equal but for the rounding that differs between machines and compilers."""
    tolerance = _tolerance(bits)
    return bool(np.allclose(a, b, rtol=tolerance, atol=np.sqrt(tolerance)))


def _same_draws(a: np.ndarray, b: np.ndarray, bits: int) -> bool:
    if a.shape != b.shape or not same_values(a[0], b[0], bits):
        return False
    # Normal draws have single precision, whatever that of the run.
    return bool(np.all(abs(a - b)[1:] <= _tolerance(32) * abs(a[1:]).max(axis=1, keepdims=True)))


def _tolerance(bits: int) -> float:
    return 1e-12 if bits == 64 else 1e-5


def digest(tree: PyTree) -> str:
    """A fingerprint of the names and numbers in a pytree, the same in every process."""
    summary = hashlib.sha256()
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        array = np.asarray(leaf)
        summary.update(f"{jax.tree_util.keystr(path)}{array.shape}".encode())
        if array.dtype.kind != "O":
            summary.update(array.tobytes())
    return summary.hexdigest()[:32]
