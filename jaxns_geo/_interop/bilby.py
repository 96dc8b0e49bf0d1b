"""A plug-in for bilby: `bilby.run_sampler(..., sampler="jaxns_geo")`."""

import contextlib
import datetime
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._api.load import load_result as load
from .._api.result import Result
from .._api.sample import sample
from .._core.extras import require
from .._core.random import raw_key
from .._core.tree import Settings
from .._io.checkpoint import Checkpoint
from .._model.external import external
from .._model.identity import digest
from .._model.program import Program
from .._priors.composite import Transformed

_bilby = require("bilby", "bilby")
_base = require("bilby.core.sampler.base_sampler", "bilby")
if not hasattr(_base, "LikePriorEvaluator"):
    raise ImportError(f"jaxns-geo needs bilby 2.8 or later, not {_bilby.__version__}. Upgrade it.")

# Settings of `sample` that pass through under their own names. None leaves its default.
_SETTINGS = (
    "kernel",
    "num_steps",
    "tolerance",
    "target_error",
    "target_ess",
    "refine",
    "max_calls",
    "max_time",
    "progress",
)
# Prior draws that measure the share which the constraints allow: to 0.2%, if that is affordable.
_DRAWS_AT_ONCE, _ENOUGH_ALLOWED, _MOST_DRAWS = 100_000, 250_000, 10_000_000
_POINTS_AT_ONCE = 32  # of a likelihood that is written in JAX


class JaxnsGeo(_base.NestedSampler):  # type: ignore[name-defined]
    """Nested sampling with jaxns-geo. Priors with `boundary="periodic"` are circles.

    Args:
        nlive: the number of live points.
        seed: an integer. By default a new run is random. A resumed one keeps its own seed.
        dlogz: stop when the live points can add at most this to ln Z. It sets `tolerance`.
        resume: take up the checkpoint in `outdir`, if there is one. False removes it.
        npool, pool: the processes that share the likelihood calls.
        kernel, num_steps, tolerance, target_error, target_ess, refine, max_calls, max_time,
            progress: as in `jaxns_geo.sample`.
    """

    sampler_name = "jaxns_geo"
    sampling_seed_key = "seed"
    default_kwargs = dict.fromkeys(("nlive", "seed", "pool", *_SETTINGS)) | {"resume": True}
    _compiled: Any = None  # the likelihood of many cubes, or False once it is known not to be JAX

    @property
    def external_sampler_name(self) -> str:
        return "jaxns_geo"

    @classmethod
    def get_expected_outputs(cls, outdir: Any = None, label: Any = None) -> tuple[list, list]:
        """The files and the folders that a scheduler must carry between jobs."""
        return [str(Path(outdir) / f"{label}_jaxns_geo.{end}") for end in ("npz", "seconds")], []

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        for alias in (*self.npoints_equiv_kwargs, "num_live"):
            if alias in kwargs:
                kwargs["nlive"] = kwargs.pop(alias)
        for alias in self.npool_equiv_kwargs:
            if alias in kwargs:
                self._npool = kwargs.pop(alias)
        if (dlogz := kwargs.pop("dlogz", None)) is not None:
            kwargs["tolerance"] = -math.expm1(-dlogz)
        return super()._translate_kwargs(kwargs)

    def write_current_state(self) -> None:
        """`sample` has saved its checkpoint by the time that it passes a signal on."""

    @_base.signal_wrapper
    def run_sampler(self) -> Any:
        checkpoint, clock = map(Path, self.get_expected_outputs(self.outdir, self.label)[0])
        checkpoint.parent.mkdir(parents=True, exist_ok=True)
        if not self.kwargs["resume"]:
            checkpoint.unlink(missing_ok=True)
        if not Checkpoint(checkpoint).exists():
            clock.write_text("")
        names, key = self.search_parameter_keys, self._key(checkpoint)
        periodic = [i for i, name in enumerate(names) if self.priors[name].boundary == "periodic"]
        settings = {name: self.kwargs[name] for name in _SETTINGS if self.kwargs[name] is not None}
        prior: Settings = {"cube": Transformed(_identity, len(names), periodic)}
        if self.constraint_parameter_keys:  # so that a checkpoint notices any change in them
            described = np.array([repr(self.priors[k]) for k in self.constraint_parameter_keys])
            prior["constraints"] = int(digest(described)[:7], 16)
        began = time.monotonic()
        self._setup_pool()
        try:
            with _alarm_as_termination():
                run = sample(
                    external(self._log_likelihoods, vectorized=True),
                    prior,
                    key=key,
                    num_live=self.kwargs["nlive"],
                    checkpoint=checkpoint,
                    **settings,
                )
        finally:
            self._close_pool()
            with clock.open("a") as file:  # a line for each start of the job
                print(time.monotonic() - began, file=file)
        seconds = sum(map(float, clock.read_text().split()))
        self.result.sampling_time = datetime.timedelta(seconds=seconds)
        # bilby stores the settings as JSON.
        for name, value in settings.items():
            self.kwargs[name] = value if isinstance(value, str | int | float) else repr(value)
        self._fill_result(run, np.random.default_rng(key))
        return self.result

    def _run_test(self) -> Any:
        """bilby's test mode asks for any result, quickly."""
        self.kwargs.update(max_calls=2000, refine=False)
        return self.run_sampler()

    def _key(self, checkpoint: Path) -> np.ndarray:
        if Checkpoint(checkpoint).exists():  # bilby_pipe gives another seed at each start
            return np.array(load(checkpoint)._run.settings["key"], np.uint32)
        if self.kwargs["seed"] is not None:
            return np.asarray(raw_key(self.kwargs["seed"]))
        return _bilby.core.utils.random.rng.integers(2**32, size=2, dtype=np.uint32)

    def _log_likelihoods(self, params: dict[str, np.ndarray]) -> np.ndarray:
        cubes = np.asarray(params["cube"], np.float64)
        if self._compiled is None:
            self._compiled = _compiled(cubes) or False
        if self._compiled:
            return self._compiled(cubes)
        each = self.pool.map if self.pool else map
        return np.array(list(each(_log_likelihood, cubes)))

    def _fill_result(self, run: Result, generator: np.random.Generator) -> None:
        result, valid = self.result, np.isfinite(run.log_likelihood)
        cubes = run.samples["cube"][valid].astype(np.float64)
        points = np.array([_rescale(cube) for cube in cubes])
        weights, log_likelihood = np.exp(run.log_weights[valid]), run.log_likelihood[valid]
        table = dict(zip(self.search_parameter_keys, points.T, strict=True))
        table |= {"weights": weights, "log_likelihood": log_likelihood}
        result.nested_samples = require("pandas", "bilby").DataFrame(table)
        # Rejection, as in bilby's own samplers, repeats no point.
        is_kept = weights > generator.uniform(0, weights.max(), len(weights))
        kept = generator.permutation(np.flatnonzero(is_kept))
        result.samples, result.log_likelihood_evaluations = points[kept], log_likelihood[kept]
        log_share, log_share_err = self._log_allowed_share(generator)
        result.log_evidence = run.log_z - log_share
        result.log_evidence_err = math.hypot(run.log_z_err, log_share_err)
        result.information_gain = run.information + log_share
        result.num_likelihood_evaluations = run.num_calls
        result.sampler = self.sampler_name
        result.meta_data["run_statistics"] = {
            "nlikelihood": run.num_calls,
            "neffsamples": int(run.ess),
            "ncores": self.npool,
            "converged": run.converged,
            "warnings": list(run.warnings),
        }

    def _log_allowed_share(self, generator: np.random.Generator) -> tuple[float, float]:
        """ln of the prior mass within the constraints, and its error. bilby divides by it."""
        if not self.constraint_parameter_keys:
            return 0.0, 0.0
        names, allowed, drawn = self.search_parameter_keys + self.fixed_parameter_keys, 0, 0
        random = _bilby.core.utils.random.Generator
        shared, random.rng = random.rng, generator  # its priors draw from nothing else
        try:
            while allowed < _ENOUGH_ALLOWED and (drawn < _MOST_DRAWS or not allowed):
                draws = self.priors.sample_subset(names, size=_DRAWS_AT_ONCE)
                allowed += int(np.count_nonzero(self.priors.evaluate_constraints(draws)))
                drawn += _DRAWS_AT_ONCE
        finally:
            random.rng = shared
        return math.log(allowed / drawn), math.sqrt(1 / allowed - 1 / drawn)


@contextlib.contextmanager
def _alarm_as_termination() -> Iterator[None]:
    """bilby_pipe restarts a job by SIGALRM. As SIGTERM, it waits for the checkpoint to be saved."""
    with contextlib.ExitStack() as stack:
        if hasattr(signal, "SIGALRM") and threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM))
            stack.callback(signal.signal, signal.SIGALRM, before)
        yield


def _compiled(cubes: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """The likelihood of many cubes at once, if it gives JAX's arrays and can be traced."""
    shared = _base._sampling_convenience_dump

    def parameters(point: Any) -> Settings:
        return shared.parameters | dict(zip(shared.search_parameter_keys, point, strict=True))

    def of_one(point: Any) -> Any:
        return _base._safe_likelihood_call(shared.likelihood, parameters(point), shared.use_ratio)

    def is_allowed(point: np.ndarray) -> bool:
        return bool(shared.priors.evaluate_constraints(parameters(point)) > 0)

    first = next(filter(is_allowed, map(_rescale, cubes)), None)
    if first is None or not isinstance(of_one(first), jax.Array):
        return None
    try:
        program = Program(of_one, (), first)
    except TypeError:  # as are all of JAX's errors of tracing: a part of it is NumPy
        return None

    def of_many(cubes: np.ndarray) -> np.ndarray:
        points = np.array([_rescale(cube) for cube in cubes])
        values = program.map(points, _POINTS_AT_ONCE).reshape(len(points))
        return np.where(list(map(is_allowed, points)), values, -math.inf)

    return of_many


def _identity(cube: Any) -> Any:
    return cube


def _rescale(cube: np.ndarray) -> np.ndarray:
    shared = _base._sampling_convenience_dump  # bilby gives each worker a copy
    priors, names = shared.priors, shared.search_parameter_keys
    stock = _bilby.core.prior.PriorDict.rescale, _bilby.core.prior.ConditionalPriorDict.rescale
    if type(priors).rescale not in stock:  # those two mistake the order of a joint prior's members
        return np.asarray(priors.rescale(names, cube), float)
    given, values = dict(zip(names, cube, strict=True)), {}
    is_conditional = isinstance(priors, _bilby.core.prior.ConditionalPriorDict)
    for name in priors.sorted_keys if is_conditional else names:
        if name in given:
            prior = priors[name]
            required = priors.get_required_variables(name) if is_conditional else {}
            found = np.ravel(prior.rescale(given[name], **required))
            # A joint prior gives nothing until its last member, and then all in its own order.
            members = (
                prior.dist.names if isinstance(prior, _bilby.core.prior.JointPrior) else [name]
            )
            for member, value in zip(members, found, strict=False):
                values[member] = priors[member].least_recently_sampled = value
    return np.array([values[name] for name in names])


def _log_likelihood(cube: np.ndarray) -> float:
    value = float(_base.LikePriorEvaluator().logl(_rescale(cube)))
    return -math.inf if value == np.finfo(np.float64).min else value
