"""Is a reaction of the first order, or of the second? Each model is solved by Diffrax.

The concentrations are simulated. Run it with `python examples/reaction.py`; it needs `diffrax`.

The solver runs out of steps at the highest rates. There the likelihood is NaN, for "couldn't
compute", and the run checks that this stays clear of the posterior. Returning -inf would rule those
rates out unchecked, and an error would end the run.
"""

import diffrax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxns_geo as jg

TIMES, NOISE = np.linspace(0.5, 6, 12), 0.04
SEEN = 1 / (1 + 0.8 * TIMES) + NOISE * np.random.default_rng(0).standard_normal(len(TIMES))

prior = {"start": jg.Uniform(0.5, 1.5), "rate": jg.LogUniform(0.01, 1000)}


def log_likelihood(params, order):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: -rate * y**order),
        diffrax.Tsit5(),
        t0=0,
        t1=TIMES[-1],
        dt0=None,
        y0=params["start"],
        args=params["rate"],
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        max_steps=64,
        throw=False,
    )
    fit = jnp.sum(norm.logpdf(SEEN, solution.ys, NOISE))
    return jnp.where(solution.result == diffrax.RESULTS.successful, fit, jnp.nan)


models = {
    "first order": jg.Model(log_likelihood, prior, (1,)),
    "second order": jg.Model(log_likelihood, prior, (2,)),
}

if __name__ == "__main__":
    print(jg.compare({name: jg.sample(**each._asdict(), key=0) for name, each in models.items()}))
