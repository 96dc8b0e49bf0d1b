"""The wait for the first gradient of `log_evidence`, which is nearly all compiling."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxns_geo as jg
from bench.cells import kept
from bench.manual import Block, machine, number, table

DATA_SETS, NOISE = 4, 0.1
TIMES = np.linspace(0.5, 6, 12)
PRIOR = {"a": jg.Uniform(0.1, 3), "b": jg.Uniform(0.1, 3)}


def line(params):
    return params["a"] * TIMES + params["b"]


def oscillator(params):
    import diffrax

    def field(_, y, params):
        return jnp.stack([y[1], -params["a"] * y[0] - params["b"] * y[1]])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0,
        t1=TIMES[-1],
        dt0=0.1,
        y0=jnp.array([1.0, 0.0]),
        args=params,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-5),
        max_steps=128,
    )
    return solution.ys[:, 0]


MODELS = {"a straight line": line, "a damped oscillator, solved by Diffrax": oscillator}


def gradient_of(curve, **options):
    """A function of the noise and the data sets, and values for those."""

    def log_likelihood(params, data, noise):
        return norm.logpdf(data, curve(params), noise).sum()

    def log_z(noise, data):
        return jg.log_evidence(log_likelihood, PRIOR, key=0, args=(data, noise), **options)

    errors = NOISE * np.random.default_rng(0).normal(size=(DATA_SETS, len(TIMES)))
    data = np.asarray(curve({"a": 1.5, "b": 0.5})) + errors
    return jax.jit(jax.vmap(jax.value_and_grad(log_z), (None, 0))), (NOISE, data)


@kept
def timed(name, **options):
    """CPU seconds to trace, to compile, and to run."""
    jax.clear_caches()
    gradient, inputs = gradient_of(MODELS[name], **options)
    clock = [time.process_time()]
    lowered = gradient.lower(*inputs)
    clock.append(time.process_time())
    program = lowered.compile()
    clock.append(time.process_time())
    jax.block_until_ready(program(*inputs))
    return np.diff([*clock, time.process_time()])


def blocks():
    lines = [
        (name, title, *map(number, timed(name, **options)))
        for name in MODELS
        for title, options in {"yes": {}, "no": {"search": 0}}.items()
    ]
    text = table("Model | Search | Tracing | Compiling | Running", lines)
    yield Block("first-gradient", f"{text}\n\nThese are CPU seconds, on {machine()}.")
