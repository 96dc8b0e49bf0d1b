"""Posterior repartitioning (Chen, Feroz & Hobson): sample from a power β of the prior.

In the Bayesian form β has a prior p(β). The paper's run reaches only the β below some limit,
and its evidence is divided afterwards by their share of the prior (eq. 16). Here that correction
is part of the likelihood. At each θ, β is weighed by how well its prior π_β reaches θ:

    prior π_β(θ) p(β),   likelihood L(θ) π(θ) / π̃(θ),   where π̃(θ) = ∫ π_β(θ) p(β) dβ.

No evidence lies at a β out of reach, so none is lost, wherever the run stops and however the
modes' limits differ. As β has left the likelihood, chains move θ alone under π̃, and each sample's
β is drawn afterwards from π_β(θ) p(β) / π̃(θ).
"""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from .._core import random
from .._core.random import Key, fold, uniform_of
from .._core.record import Record
from .._core.tree import Params, PyTree, float_type, replaced
from .._priors.angular import Axis, Circle, Rotation, Sphere, Torus
from .._priors.base import Domain, Prior
from .._priors.dependent import Dependent
from .._priors.discrete import Integer
from .._priors.joint import Joint, Layout
from .._priors.line import LogUniform, Uniform
from .._priors.ordered import Ordered
from .changed import Changed
from .program import call

# Any power of these is the prior itself.
_FLAT = (Uniform, LogUniform, Circle, Torus, Sphere, Axis, Rotation, Integer)

# β is this power of a uniform number. The paper's uniform β leaves so few points far out that
# chains lag in the tail: at 12 σ the evidence scattered by half as much again, beyond its error.
_STEEPNESS = 4
# β's range is cut into cells with one power each, which makes π̃ a finite mixture, exactly
# normalised. Neighbours differ by 13% in width, and the widest reaches data 3,000 σ out.
_EDGES = np.append(0.0, np.geomspace(1e-7, 1, 64))
_POWERS = (_EDGES[:-1] + _EDGES[1:]) / 2
_QUANTILES = _EDGES ** (1 / _STEEPNESS)

# Repartitioning is suggested if it spares this many nats of compression, and this share of them.
_WORTHWHILE_NATS, _WORTHWHILE_SHARE = 15.0, 0.5


class Repartitioned(Changed):
    """A mixture of the powers `powers` of a prior, in the given shares."""

    base: Layout

    def __init__(self, base: Layout, powers: np.ndarray, shares: np.ndarray) -> None:
        super().__init__(base)
        self.powers = powers.astype(float_type())
        self.shares, self.level, self.log_heights = call(_normalise, base, self.powers, shares)

    def draw(self, key: Key) -> Array:
        beta = jnp.asarray(self.powers)[random.categorical(fold(key, 0), (), self.shares)]
        return _power(self.base, beta).draw(fold(key, 1))

    def log_density(self, x: Array) -> Array:
        return logsumexp(self._log_terms(x))

    def _log_terms(self, x: Array) -> Array:
        return self.log_heights + self.powers * (self.base.log_density(x) - self.level)


class BayesianRepartitioned(Repartitioned):
    """β is a parameter, and is recorded with each sample."""

    static = (*Changed.static, "name")

    def __init__(self, base: Layout) -> None:
        super().__init__(base, _POWERS, np.diff(_QUANTILES))
        self.name = "beta"
        while self.name in base.names:
            self.name = f"repartition_{self.name}"

    def recorded(self, x: Array) -> Params:
        below = jnp.append(0, jnp.cumsum(jax.nn.softmax(self._log_terms(x))))
        beta = jnp.interp(uniform_of(x), below, _QUANTILES.astype(x.dtype)) ** _STEEPNESS
        return super().recorded(x) | {self.name: beta}

    def domains(self) -> dict[str, Domain]:
        return super().domains() | {self.name: Domain("line", 0.0, 1.0)}


def repartitioned(prior: Joint, beta: bool | float) -> Joint:
    """`beta` is True for the Bayesian form, and False for none."""
    if isinstance(beta, bool | np.bool_):
        if not (beta := bool(beta)):
            return prior
    elif not (isinstance(beta, numbers.Real) and 0 < beta <= 1):
        raise ValueError(
            f"repartition must be True, False or a power β with 0 < β ≤ 1, not {beta!r}."
        )
    if obstacle := _obstacle(prior):
        raise ValueError(
            f"{obstacle} can't be repartitioned: its powers have no known normaliser. "
            "repartition widens Gaussian, LogNormal, Laplace, Exponential, VonMises and "
            "VonMisesFisher priors, and leaves flat ones as they are. Use those, or "
            "repartition=False, which is right in the tails too but takes more calls."
        )
    assert isinstance(prior, Layout)
    if beta is True:
        return BayesianRepartitioned(prior)
    return prior if beta == 1 else Repartitioned(prior, np.array([beta], float), np.ones(1))


def suggest_repartition(prior: Joint, record: Record) -> tuple[str, ...]:
    """A message, if a run spent most of its calls on getting out to the tail of `prior`."""
    if _obstacle(prior):
        return ()
    assert isinstance(prior, Layout)
    posterior = record.weights > 0
    weights, log_prior = record.weights[posterior], record.log_prior[posterior]
    depth = record.log_prior[record.log_birth == -np.inf].mean() - weights @ log_prior
    worthwhile = max(_WORTHWHILE_NATS, _WORTHWHILE_SHARE * record.information)
    if not depth > worthwhile:
        return ()
    wide = BayesianRepartitioned(prior)
    log_terms = wide.log_heights + wide.powers * (weights @ log_prior - wide.level)
    spared = np.logaddexp.reduce(log_terms) - weights @ log_prior
    if not spared > worthwhile:
        return ()
    return (
        f"The data lie far in the tail of the prior, whose log density there is {depth:.0f} below "
        "that of its own draws. Check that the prior is what you meant. If it is, "
        "`repartition=True` gives the same answer from fewer calls.",
    )


def _obstacle(prior: Joint) -> str | None:
    """What keeps a prior from being repartitioned, in words."""
    if not isinstance(prior, Layout):
        return "This prior, which is not a dict of priors,"
    if isinstance(prior, Dependent):
        return "A prior that depends on other parameters"
    for group, stack in zip(prior.groups, prior.stacks, strict=True):
        inner = stack.prior if isinstance(stack, Ordered) else stack
        if not (type(inner) in _FLAT or hasattr(inner, "_tempered")):
            return f"The {type(inner).__name__} prior of {group.names[0]!r}"
    return None


def _tempered(prior: PyTree, beta: Array) -> Prior:
    if isinstance(prior, Ordered):
        return replaced(prior, prior=_tempered(prior.prior, beta))
    return prior if type(prior) in _FLAT else prior._tempered(beta)


def _power(prior: Layout, beta: Array) -> Layout:
    return replaced(prior, stacks=[_tempered(stack, beta) for stack in prior.stacks])


def _normalise(prior: Layout, powers: Array, shares: Array) -> tuple[Array, Array, Array]:
    """The shares, ln π at a reference point, and ln(share × π_β) there.

    π_β / π^β is the same everywhere, so one point gives the normaliser (the paper's eq. 7).
    """
    point = prior.draw(jnp.zeros(2, np.uint32))
    log_heights = jax.vmap(lambda beta: _power(prior, beta).log_density(point))(powers)
    # A narrow truncation of a very wide Gaussian can round to no mass.
    usable = jnp.isfinite(log_heights)
    shares = shares * usable / jnp.sum(shares * usable)
    log_heights = jnp.where(usable, log_heights + jnp.log(shares), -jnp.inf)
    return shares, prior.log_density(point), log_heights
