"""How a run can end, and how doubts about it are raised."""

import enum


class SamplingWarning(UserWarning):
    """A doubt about a run. The same text is kept in `result.warnings`.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jg.SamplingWarning):
        ...     cut = jg.sample(log_likelihood, prior, key=0, max_calls=10)
        >>> cut.converged
        False
    """


class Status(enum.IntEnum):
    """Whether a run has ended, and why. Each member's `message` says what to change.

    Example:
        >>> jg.Status(1).name
        'CONVERGED'
    """

    RUNNING = 0
    CONVERGED = 1
    NO_VALID_POINT = 2
    INFINITE_LIKELIHOOD = 3
    UNRESOLVED = 4
    STALLED = 5
    ITERATION_LIMIT = 6
    INVALID_PRIOR = 7
    SHORT_CHAINS = 8
    INSERTION_ORDER = 9
    COARSE_LIKELIHOOD = 10
    DISAGREEMENT = 11
    MAX_CALLS = 12
    MAX_TIME = 13
    SIZE_LIMIT = 14
    INTERRUPTED = 15
    ROUNDING = 16
    MORE_MODES = 17
    UNMEASURED_MODE = 18
    UNSETTLED_LEVELS = 19
    UNEVEN_WEIGHTS = 20
    UNSETTLED_CHAINS = 21
    NAN_AT_POSTERIOR = 22
    MOVING_JUMP = 23
    UNLIKE_COMPONENTS = 24
    UNLIKE_COPIES = 25

    @property
    def message(self) -> str:
        return _MESSAGES[self]


FLOAT64 = (
    'run in float64: leave `dtype` out, and call jax.config.update("jax_enable_x64", True) before '
    "making any JAX array"
)
_RESUME = "With `checkpoint`, the run goes on from where it stopped."
_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "The run converged.",
    Status.NO_VALID_POINT: "The log-likelihood was never finite. Check it at a plausible point, "
    "or narrow the prior to where it is valid.",
    Status.INFINITE_LIKELIHOOD: "The log-likelihood is +inf somewhere, so there is no evidence. "
    "Mend it there, or narrow the prior.",
    Status.UNRESOLVED: "The evidence keeps growing, down to the smallest distances that the "
    "precision can resolve. Check that the likelihood is integrable. If it is, shift or rescale "
    f"the parameters, or in float32 {FLOAT64}.",
    Status.STALLED: "The kernel's acceptance collapsed, so the run stopped early. "
    'Use `kernel="auto"`, or raise `num_live`.',
    Status.ITERATION_LIMIT: "The evidence keeps growing at the limit on iterations. Check that "
    "the likelihood is integrable; if it is, narrow the `prior` or use `repartition=True`.",
    Status.INVALID_PRIOR: "The prior's draws don't follow a density: they pile up on one number, "
    "or the density there isn't finite, or isn't theirs. Check its arguments. If its mass rounds "
    "to a bound, give a prior on the logarithm instead; if it has an atom, add a Categorical "
    "switch.",
    Status.SHORT_CHAINS: "The chains are too short: new points remember their starts. "
    "Raise `num_steps`, or change `kernel`.",
    Status.INSERTION_ORDER: "New points are not fair draws, so the evidence is biased. "
    "Raise `num_live` or `num_steps`, or change `kernel`.",
    Status.COARSE_LIKELIHOOD: "Rounding makes ties in the log-likelihood that aren't real. "
    f"Drop large constants from it, or in float32 {FLOAT64}.",
    Status.DISAGREEMENT: "Importance sampling and nested sampling disagree. Raise `num_live` or "
    "`num_steps`.",
    Status.MAX_CALLS: f"The run stopped at its budget of calls: raise `max_calls`. {_RESUME}",
    Status.MAX_TIME: f"The run stopped at its budget of time: raise `max_time`. {_RESUME}",
    Status.SIZE_LIMIT: "The run reached the limit on its size, or on its rounds of work, before it "
    "was done. Ask for a looser `target_error` or a lower `target_ess`, or lower `num_live`.",
    Status.ROUNDING: "Rounding in 32 bits, or the overflow of integers, changes the answer. "
    "Subtract any large offset from the data, such as an epoch from dates. Or give the data as "
    f"NumPy's float64, and {FLOAT64}.",
    Status.MORE_MODES: "The search was still finding modes that matter when it ended, so the "
    "evidence may be too low. Raise `search` and `num_live`, or narrow the `prior`.",
    Status.UNMEASURED_MODE: "The search found a mode or a spike that the live points had missed, "
    "and it is too far from Gaussian to be measured. Raise `num_live`, narrow the `prior`, or "
    'for a spike use `method="diffusive"`.',
    Status.UNSETTLED_LEVELS: "The walkers never settled among the levels, so their masses can't "
    'be trusted. Raise `num_live`, or use `method="nested"`.',
    Status.UNEVEN_WEIGHTS: "The new model's posterior lies where the run has too few samples, so "
    "reweighting can't carry the change. Run `sample` with the new model.",
    Status.UNSETTLED_CHAINS: "Annealing failed: its chains mix slowly, or its paths to and from "
    "the posterior disagree. If the likelihood holds the density of a hierarchy's groups, give "
    "that as a dependent prior, or write it non-centred, as `mean + spread * z`. Otherwise look "
    'for separate modes, steps or cuts, or use `kernel="differential"`.',
    Status.NAN_AT_POSTERIOR: "The log-likelihood is NaN right beside the posterior, so what lies "
    "there is missing from the evidence. Make it computable there: give a solver more steps, or "
    "write the formula in logarithms. Return -inf only where the model is ruled out.",
    Status.MOVING_JUMP: "The model has a jump that moves with what is being differentiated, or "
    "for a second derivative a kink or a cut, so the derivative would lack a term. Make the jump "
    "one comparison of the parameters outside any loop, or smooth it.",
    Status.UNLIKE_COMPONENTS: "The log-likelihood depends on the order of the `Components`, or on "
    "some that are off. Treat them all alike, and mask with `is_on`, as in "
    'jnp.where(lines["is_on"], lines["height"], 0).',
    Status.UNLIKE_COPIES: "log_likelihood must be the same for an Axis and its negative, and for a "
    "Rotation R and R @ S with each S of its symmetry. Use Sphere, or Rotation with a smaller "
    "symmetry. If it is the same for S @ R, use R.T in it.",
    Status.INTERRUPTED: "The run is unfinished. Start it again with the same `checkpoint`.",
}
