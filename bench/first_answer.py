"""How long the first answer takes: `python -m bench.first_answer`.

Each figure is the median over fresh processes with no cache on disk, with imports left out. The
edit adds a term to the likelihood, in the process that has just run the unedited one. The ODE is a
predator and its prey, solved by Diffrax, beside compiling that likelihood for one batch.
It needs blackjax and diffrax.
"""

import argparse
import json
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg
from bench import problems


def seconds(run):
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def ours(name):
    problem = problems.get(name)

    def run(log_likelihood):
        return seconds(lambda: jg.sample(log_likelihood, problem.prior, key=0, args=problem.args))

    edited = lambda *inputs: 1.001 * problem.log_likelihood(*inputs)  # noqa: E731
    return [run(problem.log_likelihood), run(edited)]


def blackjax(name):
    from bench.peers import blackjax

    problem = problems.get(name)
    return [seconds(lambda: blackjax.prepare(problem, sweeps=1)(0))]


def ode(part):
    import diffrax

    times = np.linspace(0.5, 4, 8)

    def field(t, y, rates):
        return jnp.stack([rates[0] * y[0] - y[0] * y[1], y[0] * y[1] - rates[1] * y[1]])

    def log_likelihood(params, data):
        solution = diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 4.0, 0.1, jnp.ones(2), params["rates"]),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-4),
        )
        return -jnp.sum((solution.ys - data) ** 2) / (2 * 0.3**2)

    data, prior = np.ones((len(times), 2)), {"rates": jg.Uniform(0.5, 2, shape=2)}
    if part == "run":
        return [seconds(lambda: jg.sample(log_likelihood, prior, key=0, args=(data,)))]
    batched = jax.jit(jax.vmap(log_likelihood, (0, None)))
    return [seconds(lambda: batched.lower({"rates": np.ones((1024, 2))}, data).compile())]


def cold(repeats, *tasks):
    """The median figures of each task. They take turns, so that noise falls on all alike."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_ENABLE_X64": "true"}
    command = [sys.executable, "-m", "bench.first_answer", "--worker"]

    def once(task):
        return json.loads(subprocess.check_output([*command, *task], env=environment))

    rounds = [[figure for task in tasks for figure in once(task)] for _ in range(repeats)]
    return np.median(rounds, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=problems.SPEED)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--worker", choices=["ours", "blackjax", "ode"], help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.worker:
        jnp.zeros(1).block_until_ready()  # starts the backend
        print(json.dumps(globals()[flags.worker](*flags.names)))
        return
    print("| Problem | BlackJAX, s | Ours, s | Ratio | After an edit, s | Ratio |")
    print("|---" * 6 + "|")
    ratios = []
    for name in flags.names:
        peer, first, edit = cold(flags.repeats, ("blackjax", name), ("ours", name))
        ratios.append((first / peer, edit / peer))
        cells = peer, first, first / peer, edit, edit / peer
        print(f"| {name} |", " | ".join(f"{x:.2f}" for x in cells), "|", flush=True)
    print("| geometric mean | | | {:.2f} | | {:.2f} |".format(*np.exp(np.log(ratios).mean(axis=0))))
    alone, run = cold(flags.repeats, ("ode", "compile"), ("ode", "run"))
    print(
        f"\nThe ODE: {run:.1f} s, which is {run / alone:.1f} times the {alone:.1f} s to compile it."
    )


if __name__ == "__main__":
    main()
