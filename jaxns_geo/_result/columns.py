"""Samples as flat columns of real numbers, under names that other packages accept."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._priors.base import Domain
from . import moments
from .entries import entries, leaves, real_parts
from .figures import Figures
from .text import printable

# GetDist reads "#" as a comment and "!" as a backslash, so look-alikes stand in for them.
_LATEX = {character: "\\" + character for character in " $%_{}"} | {
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    "#": r"\sharp ",
    "!": "\N{LATIN LETTER RETROFLEX CLICK}",
    "`": "'",
    '"': "''",
}


class Column(NamedTuple):
    name: str
    values: np.ndarray
    domain: Domain
    is_derived: bool


def arrays(result: Figures) -> Iterator[Column]:
    """Each array of samples that isn't fixed.

    Angles are moved by whole periods to lie around their mean, because other packages average
    them as plain numbers.
    """
    weights, domains = result._run.posterior.weights, result._run.all_domains
    for top, tree in result.samples.items():
        for name, values, domain in leaves({top: tree}, domains):
            if domain.kind == "circle":
                is_angle, period = moments.periods(domain)
                low = moments.mean(values, weights, domain) - period / 2
                values = values - is_angle * period * np.floor((values - low) / period)
                domain = Domain(
                    "circle", *np.where(is_angle, [low, low + period], [domain.low, domain.high])
                )
            if domain.kind != "fixed":
                yield Column(name, values, domain, top not in result._run.domains)


def columns(result: Figures) -> list[Column]:
    """One column for each real number. Directions and rotations give their Cartesian entries."""
    found = []
    for array in arrays(result):
        is_cartesian = array.domain.kind in moments.POINT_AXES
        whole = Domain("line", -1.0, 1.0) if is_cartesian else array.domain
        for label, entry, domain in entries(array.name, array.values, whole):
            for name, values in real_parts(label, entry).items():
                found.append(Column(name, values.astype(np.float64), domain, array.is_derived))
    return found


def safe_names(names: Iterable[str], forbidden: str, reserved: Iterable[str] = ()) -> list[str]:
    """Distinct names with "_" for each match of `forbidden`. Names that are fine don't change."""
    names, taken = list(names), set(reserved)
    cleaned = [re.sub(forbidden, "_", printable(name)) or "_" for name in names]
    for i in sorted(range(len(names)), key=lambda i: cleaned[i] != names[i]):
        while cleaned[i] in taken:
            cleaned[i] += "_"
        taken.add(cleaned[i])
    return cleaned


def latex(name: str) -> str:
    """LaTeX, for use between dollar signs, that shows `name` as it is spelt."""
    text = re.sub(r"\s", " ", printable(name)) or " "
    return r"\mathrm{" + "".join(_LATEX.get(character, character) for character in text) + "}"
