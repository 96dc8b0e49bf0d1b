"""What a GPU would be given.

Counts the operations, loops and branches in the CUDA lowering of each kind of chain step, with the
likelihood inside, and of a whole iteration. A loop or a branch makes a GPU report to the host.
No GPU is needed, and no time is measured.
"""

import re
from typing import NamedTuple
from unittest import mock

import jax

import jaxns_geo as jg
from bench import problems
from bench.manual import Block, table
from jaxns_geo._model.target import Calls, Target


class Count(NamedTuple):
    operations: int  # before XLA fuses them
    loops: int
    branches: int


def lowered(fn, *inputs):
    text = jax.jit(fn).trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()
    names = [n for n in re.findall(r"(?:stablehlo|chlo)\.(\w+)", text) if n != "constant"]
    return Count(len(names), names.count("while"), names.count("case") + names.count("if"))


def count(model, kernel):
    """A `Count` for each of the kernel's moves, and for the iteration."""
    state = jax.eval_shape(lambda: jg.init(*model[:2], key=0, args=model.args, kernel=kernel))
    moves, run = [], Target.run

    def noting(target, *inputs):
        moves.append(jax.eval_shape(lambda: (target, *inputs)))
        return run(target, *inputs)

    def one_step(target, move, chains, key, step):
        return move._step(chains, step, key, target, Calls.none(target.space.size))

    with mock.patch.object(Target, "run", noting):
        iteration = lowered(lambda state: jg.step.__wrapped__(state), state)
    steps = {
        f"{number}. {type(inputs[1]).__name__.strip('_').lower()}": lowered(
            one_step, *inputs, state.iteration
        )
        for number, inputs in enumerate(moves, 1)
    }
    return steps | {"iteration": iteration}


def blocks():
    chosen = map(problems.get, problems.SPEED)
    counts = [count(jg.Model(p.log_likelihood, p.prior, p.args), "auto") for p in chosen]
    titles = (
        "an independent step, from a mixture",
        "an independent step, from one component",
        "a differential step",
        "a whole iteration",
    )
    lines = []
    for title, part in zip(titles, counts[0], strict=True):
        operations, loops, branches = zip(*(each[part] for each in counts), strict=True)
        lines.append(
            (title, f"{min(operations):,} to {max(operations):,}", max(loops), max(branches))
        )
    yield Block(
        "lowering", table("Part of the default kernel | Operations | Loops | Branches", lines)
    )
