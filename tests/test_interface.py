"""What the released manual shows keeps working. `data/interface.json` lists it.

An entry goes only with an upgrade step in the changelog.
To add a release's new names and arguments: python -m tests.test_interface
"""

import argparse
import importlib.metadata
import inspect
import json
import re
from pathlib import Path

import pytest

import jaxns_geo as jg
from bench import manual

RELEASED = Path(__file__).parent / "data" / "interface.json"
NOT_CONSTRUCTED = jg.SamplingWarning, jg.Result, jg.Mode, jg.State, jg.Status
WITH_METHODS = jg.Result, jg.Mode, jg.Prior, jg.Space, jg.kernels.Kernel, jg.kernels.Move
pytestmark = pytest.mark.core


def parameters(function):
    """Their names in order, with a star before those that must be given by keyword."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return ["*" * (p.kind == p.KEYWORD_ONLY) + p.name for p in found]


def public_names():
    for path, member in manual.public_names().items():
        yield path, parameters(member) if callable(member) and member not in NOT_CONSTRUCTED else []
        for inner, method in vars(member).items() if member in WITH_METHODS else ():
            if inspect.isfunction(method) and not inner.startswith("_"):
                yield f"{path}.{inner}", parameters(method)


def flags():
    (script,) = importlib.metadata.entry_points(group="console_scripts", name="jaxns-geo")
    parser = importlib.import_module(script.module)._parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield from ((f"jaxns-geo {name} {flag}", []) for flag in command._option_string_actions)


def attributes():
    model = (lambda p: -(p["x"] ** 2)), {"x": jg.Uniform(-5, 5)}
    result, state = jg.sample(*model, key=0), jg.init(*model, key=0, kernel="differential")
    objects = {"result": result, "mode": result.modes[0], "comparison": jg.compare({"a": result})}
    objects |= {"state": state, "deaths": jg.step(state)[1]}
    for kind, each in objects.items():
        names = (name for name in dir(each) if name[0] != "_" and not callable(getattr(each, name)))
        yield from ((f"{kind}.{name}", []) for name in names)
    yield from ((f"diagnostics.{name}", []) for name in result.diagnostics)


def interface():
    return dict([*public_names(), *flags(), *attributes()])


def is_shown(name):
    """By a page, or by a docstring in the reference. The command's page shows its `--help`."""
    texts = [page.read_text("utf-8") for page in manual.pages()]
    texts += [inspect.getdoc(each) or "" for each in manual.public_names().values()]
    word = name.rpartition(".")[2]
    return name.startswith("jaxns") or any(re.search(rf"\b{word}\b", text) for text in texts)


def test_every_released_name_argument_and_flag_is_still_there():
    now = interface()
    for name, released in json.loads(RELEASED.read_text()).items():
        assert name in now
        positional = [each for each in released if each[0] != "*"]
        assert now[name][: len(positional)] == positional, name
        assert {each.lstrip("*") for each in released} <= {x.lstrip("*") for x in now[name]}, name


if __name__ == "__main__":
    test_every_released_name_argument_and_flag_is_still_there()
    listed = {name: each for name, each in sorted(interface().items()) if is_shown(name)}
    lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in listed.items()]
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
