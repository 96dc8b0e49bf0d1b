"""Writing figures into the manual, between `<!-- bench: NAME -->` and `<!-- end -->`."""

import inspect
import math
import os
import platform
import re
from typing import NamedTuple

import jax

import jaxns_geo as jg
from bench.cells import kept
from bench.environments import ROOT

PICTURES = ROOT / "docs" / "pictures"
_BLOCK = re.compile(r"<!-- bench: ([\w-]+) -->\n(.*?)<!-- end -->", re.DOTALL)


class Block(NamedTuple):
    name: str
    text: str  # Markdown
    passes: bool = True


def pages():
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def public_names():
    """Everything that the package and its public modules export, by its full name."""
    modules = [jg, *filter(inspect.ismodule, (getattr(jg, name) for name in jg.__all__))]
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def blocks_in(text):
    return _BLOCK.findall(text)


def write(block):
    def filled(match):
        is_this = match[1] == block.name
        return f"<!-- bench: {block.name} -->\n{block.text}\n<!-- end -->" if is_this else match[0]

    owners = [
        page for page in pages() if f"<!-- bench: {block.name} -->" in page.read_text("utf-8")
    ]
    if not owners:
        raise LookupError(f"No page has a place for the block {block.name}.")
    for page in owners:
        page.write_text(_BLOCK.sub(filled, page.read_text("utf-8")), "utf-8")


def table(header, rows):
    """`header` is the titles, with a bar between them."""
    titles = header.split(" | ")
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def number(value, digits=2):
    """To so many significant digits, and with no exponent unless it is tiny."""
    if value is None or math.isnan(value):
        return ""
    value = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def count(calls):
    return f"{number(calls / 1e6)}M" if calls >= 999_500 else f"{number(calls / 1e3, 3)}k"


@kept
def machine():
    device = jax.devices()[0]
    kind = f"{platform.machine()} CPU" if device.platform == "cpu" else device.device_kind
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} core{'s' * (cores > 1)} of an {kind}, with JAX {jax.__version__}"
