"""Every entry point and method, each held against a known answer. The tests run these too."""

import functools
import math
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import jaxns_geo as jg
from bench import problems
from bench.problems import linear

MOST_PULL = 4  # errors. A sound answer misses by more once in 16,000.
# `log_evidence` states no error. Its draws are worth at least this many independent ones.
_EFFECTIVE_DRAWS = 2000

_LINEAR = linear.linear()
_MODEL = _LINEAR.log_likelihood, _LINEAR.prior
_DESIGN, _DATA, _NOISE = _LINEAR.args


class Answer(NamedTuple):
    value: float
    error: float  # with that of the truth
    truth: float
    converged: bool = True

    @classmethod
    def of(cls, result, truth=_LINEAR.log_z, truth_err=0.0):
        return cls(result.log_z, math.hypot(result.log_z_err, truth_err), truth, result.converged)

    @property
    def pull(self):
        return float((self.value - self.truth) / self.error)

    @property
    def is_right(self):
        return bool(self.converged and abs(self.pull) < MOST_PULL)


def _run(*model, entry=jg.sample, **options):
    """In the precision that JAX is set to."""
    return entry(*model, dtype=jnp.result_type(float), **options)


def _sample(key=0, **options):
    return _run(*_MODEL, key=key, args=_LINEAR.args, **options)


def with_options(**options):
    return [Answer.of(_sample(**options))]


def problem(name, **options):
    """The evidence of a problem of ours, and that of each of its modes."""
    known = problems.get(name)
    options |= {"key": problems.key_of(name, 0), "args": known.args, **known.options}
    result = _run(known.log_likelihood, known.prior, **options)
    answers = [Answer.of(result, known.log_z, known.log_z_err)]
    if len(known.mode_log_z or ()) > 1:
        for mode, truth in zip(result.modes, known.mode_log_z, strict=True):
            answers.append(Answer(mode.log_z, math.hypot(mode.log_z_err, known.log_z_err), truth))
    return answers


def devices():
    return with_options(devices=jax.devices())


def warm_start():
    earlier = _run(*_MODEL, key=1, args=(_DESIGN, _DATA, 2 * _NOISE))
    return with_options(warm_start=earlier)


def checkpoint():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.npz")
        with warnings.catch_warnings(action="ignore", category=jg.SamplingWarning):
            begun = _sample(checkpoint=path, max_calls=_sample(search=0).num_calls // 8)
        if begun.diagnostics["ending"] != "max_calls":
            raise RuntimeError("The budget left nothing to resume.")
        return [Answer.of(_sample(checkpoint=path)), Answer.of(jg.load(path))]


def merge_and_reweight():
    first, second = _sample(0), _sample(1)
    wider = first.reweight(prior={"weights": jg.Normal(0, 2, shape=linear.WEIGHTS)})
    return [
        Answer.of(jg.merge([first, second])),
        Answer.of(wider, linear.true_log_z(*_LINEAR.args, prior_scale=2)),
    ]


def _in_numpy(weights):
    misfit = np.sum(((_DATA - np.asarray(weights, float) @ _DESIGN.T) / _NOISE) ** 2, axis=-1)
    return -(misfit + len(_DATA) * math.log(math.tau * _NOISE**2)) / 2


def external():
    outside = jg.external(lambda params: _in_numpy(params["weights"]), vectorized=True)
    return [Answer.of(_run(outside, _LINEAR.prior, key=0))]


def callback():
    def log_likelihood(params):
        weights = params["weights"]
        scalar = jax.ShapeDtypeStruct((), weights.dtype)
        return jax.pure_callback(
            lambda x: _in_numpy(x).astype(x.dtype), scalar, weights, vmap_method="expand_dims"
        )

    return [Answer.of(_run(log_likelihood, _LINEAR.prior, key=0))]


def from_unit_cube():
    return [Answer.of(_run(*jg.from_unit_cube(_in_numpy, ndtri, linear.WEIGHTS), key=0))]


def from_numpyro():
    import numpyro
    from numpyro.distributions import Normal

    def model(design, data):
        weights = numpyro.sample("weights", Normal(0, 1).expand([linear.WEIGHTS]))
        numpyro.sample("data", Normal(design @ weights, _NOISE), obs=data)

    return [Answer.of(_run(*jg.from_numpyro(model, _DESIGN, _DATA), key=0))]


def sample_many():
    sets = [linear.simulate(seed=seed) for seed in range(5)]
    stacks = tuple(map(np.stack, zip(*sets, strict=True)))
    results = _run(*_MODEL, entry=jg.sample_many, key=0, args=stacks)
    return [Answer.of(r, linear.true_log_z(*each)) for r, each in zip(results, sets, strict=True)]


def log_evidence():
    """Under `jit`, `vmap` and `grad` at once, as a function of the noise's logarithm."""

    def log_z(log_noise):
        return jg.log_evidence(*_MODEL, key=0, args=(_DESIGN, _DATA, jnp.exp(log_noise)))

    def truth(log_noise):
        return linear.true_log_z(_DESIGN, _DATA, math.exp(log_noise))

    places = np.log([_NOISE, 2 * _NOISE])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_z)))(places)
    error = _EFFECTIVE_DRAWS**-0.5
    slope_error = error * math.sqrt(2 * linear.WEIGHTS)  # the slope is a χ², less a constant
    answers = []
    for place, value, slope in zip(places, values, slopes, strict=True):
        true_slope = (truth(place + 1e-5) - truth(place - 1e-5)) / 2e-5
        answers += [Answer(value, error, truth(place)), Answer(slope, slope_error, true_slope)]
    return answers


def init_and_step():
    @jax.jit
    def descend(state):
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: jg.step(s)[0], state)

    state = descend(jg.init(*_MODEL, key=0, args=_LINEAR.args, num_live=2048))
    information = np.linalg.slogdet(_DESIGN.T @ _DESIGN / _NOISE**2)[1] / 2
    error = math.sqrt(information / (2048 * math.log(2)))  # Skilling's, for halvings
    return [Answer(state.log_z, error, _LINEAR.log_z, state.status == jg.Status.CONVERGED)]


_PROBLEMS = "mcmurdo_one", "k2_24_b", "toy1a", "attitude", "change_point", "regression64"
_KERNELS = sorted(set(jg.kernels._NAMED) - {"auto"})
_OPTIONS = {
    "sample": {},
    "unrefined": {"refine": False},
    "diffusive": {"method": "diffusive"},
    "target_error": {"target_error": 0.002},
    "batch_size": {"batch_size": 1000},
    **{name: {"kernel": name} for name in _KERNELS},
}
_ENTRIES = log_evidence, sample_many, init_and_step, checkpoint, warm_start, merge_and_reweight
_ENTRIES += devices, from_numpyro, from_unit_cube, external, callback

# By name, a function that gives some `Answer`s. The slow ones come first.
CHECKS = {
    **{entry.__name__: entry for entry in _ENTRIES},
    **{name: functools.partial(problem, name) for name in _PROBLEMS},
    **{name: functools.partial(with_options, **options) for name, options in _OPTIONS.items()},
    "repartition": functools.partial(problem, "far_tail", repartition=True),
}
NEEDS = {"from_numpyro": "numpyro"}  # packages


def check(name):
    """One row of results."""
    answers = CHECKS[name]()
    pulls = [answer.pull for answer in answers]
    yield {
        "outcome": "right" if all(answer.is_right for answer in answers) else "wrong",
        "pull": pulls[np.argmax(np.abs(pulls))],
        "converged": all(map(bool, (answer.converged for answer in answers))),
    }
