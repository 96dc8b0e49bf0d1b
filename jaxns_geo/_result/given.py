"""The posterior of whole numbers, and the evidence of a model with some parameters fixed.

That evidence is Z times the ratio of posterior to prior at those values (Dickey 1971).
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

import jax
import numpy as np
import scipy

from .._core.compiled import usual_rules
from .._core.record import effective_size
from .._core.tree import Params, PyTree
from .._model.program import call
from .._nested.setup import joint_of
from .._priors import plain
from .._priors.base import Domain, Prior
from . import moments
from .entries import entries, leaves
from .figures import Figures
from .local import LocalEvidences
from .reweight import draws_of

_FEWEST, _AMPLE = 30, 2000  # effective samples: to tell anything, and for a window to be halved
_PRIOR_DRAWS, _MOST_NUMBERS, _NODES = 2**18, 2**24, 2**13
_VAGUE = 1.0  # a relative error, from which the draws may have missed all of a value's mass
_WINDOW = 4.0  # widths of the kernel, beyond which nothing counts
_FARTHEST = 2.5  # of their own widths, from the samples in the window to the value


class _Fixed(NamedTuple):
    name: str
    samples: np.ndarray
    domain: Domain
    value: float

    @property
    def is_whole(self) -> bool:
        return self.samples.dtype.kind in "biu"

    def offsets(self, values: np.ndarray) -> np.ndarray:
        return moments.offsets(values, np.array(self.value), self.domain)


def probabilities(result: Figures, name: str) -> dict[int, tuple[float, float]]:
    values, _ = _entry(result, name)
    if values.dtype.kind not in "biu":
        raise ValueError(f"{name!r} doesn't have whole values. Its posterior is in `samples`.")
    posterior = result._run.posterior
    # The evidence's error allows for mass that no draw has shown, and that may lie at any value.
    of_whole = result._run.used.log_z_err if result._run.used else 0.0
    found = {}
    for value in np.unique(values):
        is_it = 1.0 * (values == value)
        chance = min(float(posterior.weights @ is_it), 1.0)
        error = max(posterior.mean_error(is_it), of_whole * math.sqrt(chance * (1 - chance)))
        # What is rarer than one effective sample may have had none.
        found[int(value)] = chance, math.hypot(error, 1 / posterior.ess)
    return found


def log_z_given(result: Figures, values: Mapping[str, float], prior: PyTree) -> tuple[float, float]:
    """`prior` is that of the model, if that is at hand."""
    if not (isinstance(values, Mapping) and values):
        raise TypeError(f'values must be a dict such as {{"lines.count": 3}}, not {values!r}.')
    fixed = [_checked(result, name, value) for name, value in values.items()]
    whole, real = ([each for each in fixed if each.is_whole == kind] for kind in (True, False))
    is_member = np.all([each.samples == each.value for each in whole] or True, axis=0)
    rows = np.flatnonzero(is_member & (result.log_weights > -np.inf))
    if not len(rows):
        _refuse(values)
    with jax.enable_x64(result._run.problem.bits == 64), usual_rules(), np.errstate(all="ignore"):
        marginal = _Marginal(result, prior, whole, real)
        if real:
            return _by_density(result, rows, real, marginal) or _refuse(values)
        log_chance, chance_error = marginal.log_chance()
    log_z, error = _local_evidence(result, rows) or _refuse(values)
    return log_z - log_chance, math.hypot(error, chance_error)


def _refuse(values: Mapping[str, float]) -> NoReturn:
    raise ValueError(
        f"Too few samples have {dict(values)} to tell the evidence there. Run `sample` with that "
        "fixed in the prior, as a plain number in place of its prior, and use `jg.compare`."
    )


def _entry(result: Figures, name: str) -> tuple[np.ndarray, Domain]:
    found = _numbers(result.samples, result._run.domains)
    if name not in found:
        raise ValueError(f"There is no single number named {name!r}. There are {list(found)[:40]}.")
    return found[name]


def _numbers(samples: Params, domains: dict[str, Domain]) -> dict[str, tuple[np.ndarray, Domain]]:
    each = itertools.chain.from_iterable(entries(*leaf) for leaf in leaves(samples, domains))
    return {name: (values, domain) for name, values, domain in each if values.ndim == 1}


def _checked(result: Figures, name: str, value: float) -> _Fixed:
    samples, domain = _entry(result, name)
    if not (
        isinstance(value, int | float | np.number | np.ndarray | jax.Array) and np.ndim(value) == 0
    ):
        raise TypeError(f"The value of {name!r} must be one number, not {value!r}.")
    if any(name.partition("[")[0] in result._run.axes_of(of) for of in result._aligned_sets):
        raise ValueError(
            f"{name!r} belongs to a component, which has its place only in the samples. Fix the "
            "count, or run `sample` with that component apart from the others."
        )
    low, high = (end if end is not None else value for end in (domain.low, domain.high))
    if not (low <= value <= high or domain.kind == "circle"):
        raise ValueError(
            f"{name!r} = {value} is outside the prior. Run `sample` with it fixed there."
        )
    return _Fixed(name, samples, domain, float(value))


def _local_evidence(result: Figures, rows: np.ndarray) -> tuple[float, float] | None:
    """From the draws or else, for an unlikely value, from the record."""
    run, posterior = result._run, result._run.posterior
    evidences = LocalEvidences(
        run, None, is_whole=len(rows) == np.sum(result.log_weights > -np.inf)
    )
    nested = evidences.nested(rows, 0.0, 0.0)
    weights = scipy.special.softmax(posterior.log_weights[rows])
    # A record that lost peaks may have lagged too, and nothing tells by how much at this value.
    is_record_sound = not (run.is_corrected or (run.used and run.used.nested))
    is_drawn = effective_size(weights) > _FEWEST
    is_drawn &= is_record_sound or weights @ posterior.is_dead[rows] < 1 / 2
    found = evidences.measured(0, rows, nested, is_wanted=True) if is_drawn else None
    if found and found[1] < _VAGUE:
        return found
    is_dead = posterior.is_dead[rows]
    dead = posterior.places[rows][is_dead]
    is_told = len(dead) and not run.reweighting and _size(run.record.log_weights[dead]) > _FEWEST
    return nested() if is_told and nested()[1] < math.inf and is_record_sound else None


def _size(log_weights: np.ndarray) -> float:
    return effective_size(np.exp(log_weights - log_weights.max()))


class _Marginal:
    """The prior of the fixed parameters: exact where each has a prior of its own, else drawn."""

    def __init__(self, result: Figures, prior: PyTree, whole: list[_Fixed], real: list[_Fixed]):
        self._whole, self._real, run = whole, real, result._run
        priors = plain.priors_from(run.priors or {})
        self._own = [priors.get(each.name) for each in whole + real]
        if all(self._own):
            return
        if not (prior := prior or plain.whole(run.priors, run.free_names)):
            raise ValueError(
                "This result doesn't hold its prior, since that has functions of your own. Call "
                "`log_z_given` on the result that `sample` returned."
            )
        joint = joint_of(prior)
        count = min(_PRIOR_DRAWS, _MOST_NUMBERS // joint.space.size)
        found = _numbers(draws_of(joint, count), {})
        if missing := [each.name for each in whole + real if each.name not in found]:
            raise ValueError(f"{missing[0]!r} is derived. Only a parameter can be fixed.")
        self._drawn = {each.name: found[each.name][0] for each in whole + real}
        is_member = [self._drawn[each.name] == each.value for each in whole]
        self._is_member = np.all([np.ones(count, bool), *is_member], axis=0)

    def log_chance(self) -> tuple[float, float]:
        """Of the whole numbers, with its error."""
        if not all(self._own):
            chance = self._is_member.mean()
            return float(np.log(chance)), float(np.sqrt((1 - chance) / self._is_member.sum()))
        pairs = zip(self._own, self._whole, strict=False)
        return sum(float(_log_prob(own, np.array([each.value]))[0]) for own, each in pairs), 0.0

    def nodes(self, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Offsets from the real values, in those widths, and the prior mass of each."""
        if not all(self._own):
            offsets = [each.offsets(self._drawn[each.name][self._is_member]) for each in self._real]
            x = np.array(offsets) / widths[:, None]
            return x, np.full(x.shape[1], 1 / len(self._is_member))
        u = scipy.stats.qmc.Sobol(len(widths), seed=0).random(_NODES).T
        x = _WINDOW * (2 * u - 1)
        log_mass = self.log_chance()[0] + np.log(2 * _WINDOW * widths).sum() - math.log(_NODES)
        owns = self._own[len(self._whole) :]
        for own, each, offsets in zip(owns, self._real, x * widths[:, None], strict=True):
            values = each.value + offsets
            if each.domain.kind == "circle":  # once round, and no further
                low, period = each.domain.low, each.domain.high - each.domain.low
                values = np.where(abs(offsets) < period / 2, low + (values - low) % period, np.nan)
            log_mass = log_mass + _log_prob(own, values)
        return x, np.nan_to_num(np.exp(log_mass))


def _log_prob(prior: PyTree, values: np.ndarray) -> np.ndarray:
    return np.asarray(call(Prior.log_prob, prior, values), float)


def _by_density(
    result: Figures, rows: np.ndarray, real: list[_Fixed], marginal: _Marginal
) -> tuple[float, float] | None:
    """In the narrowest window that has ample samples. The next wider one shows any bias."""
    weights = np.exp(result.log_weights[rows])
    offsets = np.array([each.offsets(each.samples[rows]) for each in real])
    widths = np.array([moments.spread(each.samples[rows], weights, each.domain) for each in real])

    def size(widths: np.ndarray) -> float:
        return np.nan_to_num(effective_size(weights * _kernel(offsets / widths[:, None])))

    widths = widths / 2
    while size(widths / 2) > _AMPLE:
        widths = widths / 2
    fits = [
        _log_ratio(offsets / w[:, None], weights, *marginal.nodes(w))
        for w in (widths, 1.5 * widths)
    ]
    if not (size(widths) > _FEWEST and fits[0] and fits[1]):
        return None
    (log_ratio, pulls, from_nodes), wider = fits[0], fits[1][0]
    influence = np.zeros(len(result.log_weights))
    influence[rows] = pulls
    errors = result.log_z_err, result._run.posterior.mean_error(influence), wider - log_ratio
    return result.log_z + log_ratio, math.hypot(*errors, from_nodes * (not all(marginal._own)))


def _kernel(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2).sum(axis=0) / 2) * (abs(x) < _WINDOW).all(axis=0)


def _log_ratio(
    x: np.ndarray, weights: np.ndarray, nodes: np.ndarray, masses: np.ndarray
) -> tuple[float, np.ndarray, float] | None:
    """ln(posterior / prior) at 0, each sample's pull on that, and the error were the nodes drawn.

    The ln ratio is fitted by a parabola within the kernel (Loader 1996), which is exact for a
    Gaussian likelihood, in its tails and at the prior's bounds too. None if 0 is out of reach.
    """

    def terms(x: np.ndarray) -> np.ndarray:
        x = np.vstack([np.ones(x.shape[1]), x.clip(-_WINDOW, _WINDOW)])
        first, second = np.triu_indices(len(x))
        return x[first] * x[second]

    near, masses = weights * _kernel(x), masses * _kernel(nodes)
    if not (near.any() and np.count_nonzero(masses) > _FEWEST):
        return None
    mean = x @ near / near.sum()
    if np.any(mean**2 > _FARTHEST**2 * ((x - mean[:, None]) ** 2 @ near) / near.sum()):
        return None
    seen, basis, masses = terms(x) @ near / near.sum(), terms(nodes), masses / near.sum()
    first = np.append(-np.log(masses.sum()), np.zeros(len(seen) - 1))
    fit = scipy.optimize.minimize(
        lambda c: masses @ np.exp(c @ basis) - c @ seen,
        first,
        jac=lambda c: basis @ (masses * np.exp(c @ basis)) - seen,
        hess=lambda c: (basis * (masses * np.exp(c @ basis))) @ basis.T,
        method="trust-exact",
    )
    lever = np.linalg.pinv(fit.hess)[0]
    from_nodes = np.linalg.norm(lever @ basis * masses * np.exp(fit.x @ basis))
    return float(fit.x[0]), lever @ terms(x) * _kernel(x) / near.sum(), float(from_nodes)
