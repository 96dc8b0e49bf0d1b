"""Our climbs, with a dense BFGS update and short first steps, beside Optax's L-BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxns_geo as jg
from bench import problems
from bench.cells import kept
from bench.manual import Block, table
from jaxns_geo._core.random import raw_key
from jaxns_geo._discover import starts
from jaxns_geo._discover.climb import MOST_STEPS, ROUGH_GAIN, Starts, climb
from jaxns_geo._discover.surface import Surface
from jaxns_geo._nested.budget import Tally
from jaxns_geo._nested.meter import Meter
from jaxns_geo._nested.setup import prepare

PROBLEMS = {"corr16": 256, "rosenbrock8": 256, "k2_24_b": 256, "compass5": 256, "far_needle": 16384}


def _prepared(log_likelihood, prior, args, count):
    setup = prepare(jg.Model(log_likelihood, prior, args), 0).on_host("the benchmark")
    x = setup.target.prior._draw_each(np.asarray(jax.random.split(raw_key(7), count)))
    return setup, x


def our_climbs(log_likelihood, prior, args, count):
    """The ends as samples, their heights, and the gradients that each took."""
    setup, x = _prepared(log_likelihood, prior, args, count)
    surface = Surface(setup.target, x[:, :1], Meter(setup, Tally()), gradient_width=32)
    with np.errstate(all="ignore"):
        ends = climb(surface, Starts.at(x, starts.widths(surface.space, x)))
    return setup.samples_at(ends.position.T.copy())[0], ends.height, ends.steps


def optax_climbs(log_likelihood, prior, args, count):
    setup, x = _prepared(log_likelihood, prior, args, count)
    target, box, solver = setup.target, setup.target.prior._box, optax.lbfgs()

    def loss(y):
        point = target.space.project(box.closed(y[:, None]))[:, 0]
        return -target._likelihood(point) - target.prior._log_density(point)

    def step(carry):
        y, state, _, gradients = carry
        value, slope = optax.value_and_grad_from_state(loss)(y, state=state)
        move, state = solver.update(slope, state, y, value=value, grad=slope, value_fn=loss)
        tries = optax.tree.get(state, "num_linesearch_steps")
        return y + move, state, value - optax.tree.get(state, "value"), gradients + tries

    def goes_on(carry):
        return (carry[2] > ROUGH_GAIN / 100) & (optax.tree.get(carry[1], "count") < MOST_STEPS)

    def one(y):
        end = jax.lax.while_loop(goes_on, step, (y, solver.init(y), jnp.inf, 1))
        return -loss(end[0]), end[3]

    return jax.jit(jax.vmap(one, 1))(box.opened(x))


@kept
def compared(name, count):
    problem = problems.get(name)
    model = problem.log_likelihood, problem.prior, problem.args
    both = our_climbs(*model, count)[1:], optax_climbs(*model, count)
    top = np.nanmax([heights for heights, _ in both])
    return [x for heights, steps in both for x in (np.mean(heights > top - 0.1), np.mean(steps))]


def blocks():
    def line(name):
        ours, our_steps, theirs, their_steps = compared(name, PROBLEMS[name])
        return name, f"{ours:.2%}", f"{our_steps:.0f}", f"{theirs:.2%}", f"{their_steps:.0f}"

    header = "Problem | Ours: reach the top | Gradients | L-BFGS: reach the top | Gradients"
    yield Block("climbs", table(header, map(line, PROBLEMS)))
