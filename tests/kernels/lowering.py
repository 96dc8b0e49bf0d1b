"""The operations that a GPU would be given, and the loops and branches that make it wait."""

import re
from typing import NamedTuple
from unittest import mock

import jax

import jaxns_geo as jg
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
