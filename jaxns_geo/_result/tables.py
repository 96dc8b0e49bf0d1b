"""Results as tables that a scientist can read at a glance."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.tree import part_named
from .._discover.census import MOST_PEAKS
from .._evidence.borders import PRESSING
from .._priors.base import Domain, Symmetric
from . import digits, given, moments
from .digits import with_error
from .entries import Entry, entries, leaves, real_parts, varying
from .figures import Figures
from .intervals import LEVEL
from .modes import Mode
from .text import printable

_MOST_ROWS, _MOST_IN_ALL = 12, 60  # for one parameter, and for the table
_THE_REST = "(the rest are in interval())"
_REMARKS = {
    "sphere": "mean direction",
    "axis": "mean axis",
    "rotation": "mean rotation",
    "fixed": "fixed",
}
_SLIGHT = 1e-4  # a chance that is not worth a row
_MOST_MODES, _MOST_COLUMNS = 20, 4  # rows and columns of the table of modes


class Table(NamedTuple):
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]

    def __str__(self) -> str:
        lines = [tuple(map(printable, row)) for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def headline(result: Figures) -> list[str]:
    evidence = f"ln Z = {with_error(result.log_z, result.log_z_err)}"
    if result.log_z != result.log_z_nested:
        nested = with_error(result.log_z_nested, result.log_z_nested_err)
        method = "annealing" if result._run.is_annealed else "refinement"
        remark = f"; the descent went wrong, and {method} corrected it" * result._run.is_corrected
        evidence += f"  (nested sampling alone: {nested}{remark})"
    state = "converged" if result.converged else "NOT CONVERGED"
    is_pressing = result.diagnostics["ruled_out_pressure"] > PRESSING
    has_too_many = bool(result._run.search and result._run.search.has_too_many)
    return [
        evidence,
        f"{state}; information {result.information:.1f} nats, {result.ess:,.0f} effective "
        f"samples, {result.num_calls:,} likelihood calls",
        _depth(**result.diagnostics["search"]),
        *map(_symmetry, result.diagnostics["symmetries"]),
        *[f"it has over {MOST_PEAKS:,} modes, too many to tell apart"] * has_too_many,
        *["the posterior presses on a region that the likelihood has ruled out"] * is_pressing,
    ]


def _symmetry(axes: dict[str, int]) -> str:
    names = ", ".join(name + f" (axis {axis})" * (axis > 0) for name, axis in axes.items())
    return f"like components, whose labels can swap: {printable(names)}; see aligned()"


def _depth(starts: int, found: int, smallest_basin: float) -> str:
    if not starts:
        return "no search was made for modes that the live points missed"
    missed = (
        f"found {found} mode{'s' * (found > 1)} that the live points missed, and"
        if found
        else "found"
    )
    share = f"{smallest_basin:.0e}".replace("e-0", "e-")
    return f"the search {missed} no other mode whose basin exceeds {share} of the prior"


def parameters(result: Figures) -> Table:
    rows: list[tuple[str, ...]] = []
    weights = np.exp(result.log_weights)
    for name, array, whole in leaves(result.samples, result._run.all_domains):
        if len(rows) >= _MOST_IN_ALL:
            rows.append(("...", _THE_REST, "", ""))
            break
        if whole.kind == "mask":
            continue
        for shown, (label, column, domain) in enumerate(entries(name, array, whole)):
            if shown == _MOST_ROWS:
                rows.append((f"{name}[...]", _THE_REST, "", ""))
                break
            for part, values in real_parts(label, column).items():
                figures = digits.shown(values, weights, domain, LEVEL).text()
                rows.append((part, *figures, _remark(values, weights, domain)))
    return Table(("parameter", "median", f"{LEVEL:.0%} interval", ""), rows)


def _remark(values: np.ndarray, weights: np.ndarray, domain: Domain) -> str:
    if domain.kind == "circle":
        return f"angle in [{domain.low:.4g}, {domain.high:.4g})"
    if domain.kind == "integer" or (values.dtype.kind == "b" and domain.kind != "fixed"):
        levels, level_of = np.unique(values, return_inverse=True)
        chances = np.bincount(level_of, weights) / weights.sum()
        return f"most likely {int(levels[chances.argmax()])} ({chances.max():.0%})"
    if isinstance(domain, Symmetric):
        return f"mean rotation, one of {len(domain.symmetry)} copies"
    return _REMARKS.get(domain.kind, "")


def counts(result: Figures) -> list[Table]:
    """For each set of unknown count: the chance of each count, and that each slot is on."""
    found, weights = [], np.exp(result.log_weights)
    for of in (each for each in result._run.sets if each.is_counted):
        name = of.axes[-1][0].removesuffix(".is_on")
        chances = given.probabilities(result, f"{name}.count").items()
        rows = [(str(count), with_error(*each)) for count, each in chances if each[0] > _SLIGHT]
        found.append(Table((f"{name}.count", "probability"), list(rows)))
        chances_on = enumerate(weights @ part_named(result.samples, name)["is_on"])
        slots = [(f"{name}[{slot}]", f"{each:.3g}") for slot, each in chances_on if each > _SLIGHT]
        found.append(Table(("component", "chance that it is there"), list(slots)))
    return found


def all_tables(result: Figures) -> list[Table]:
    return [
        parameters(result),
        *counts(result),
        *([modes(result)] if len(result._modes) > 1 else []),
    ]


def modes(result: Figures) -> Table:
    """A row for each mode: its local evidence, its weight, and the medians that tell it apart."""
    shown, rows = result._modes[:_MOST_MODES], []
    found = list(map(_parameters_of, shown))
    weights = [np.exp(mode.log_weights) for mode in shown]
    names = _telling_entries(found, weights)
    for number, (mode, own, w) in enumerate(zip(shown, found, weights, strict=True), 1):
        centres = [
            digits.shown(own[k].values.real, w, own[k].domain, LEVEL).text()[0] for k in names
        ]
        evidence = with_error(mode.log_z, mode.log_z_err)
        rows.append((str(number), evidence, f"{mode.weight:.3g}", *centres))
    if rest := result._modes[_MOST_MODES:]:
        weight = sum(mode.weight for mode in rest)
        rows.append(("...", f"({len(rest)} more)", f"{weight:.3g}", *[""] * len(names)))
    return Table(("mode", "local ln Z", "weight", *names), rows)


def _parameters_of(mode: Mode) -> dict[str, Entry]:
    """Derived values are left out: they differ between modes only if the parameters do."""
    domains = mode._run.domains
    return varying({name: mode.samples[name] for name in domains}, domains)


def _telling_entries(found: list[dict[str, Entry]], weights: list[np.ndarray]) -> list[str]:
    """The entries whose means differ most between the modes, against their spreads."""
    names, contrasts = list(found[0]), []
    for name in names:
        domain = found[0][name].domain
        parts = [(own[name].values, w, domain) for own, w in zip(found, weights, strict=True)]
        means = np.array([moments.mean(*part) for part in parts])
        apart = np.abs(moments.offsets(means, means[0], domain)).max()
        contrasts.append(apart / (np.mean([moments.spread(*part) for part in parts]) + 1e-300))
    return [names[i] for i in sorted(np.argsort(-np.array(contrasts))[:_MOST_COLUMNS])]


def warning_lines(messages: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(f"Warning: {printable(m)}", 100, subsequent_indent="  ") for m in messages
    ]


def summary(result: Figures) -> str:
    parts = ["\n".join(headline(result)), *map(str, all_tables(result))]
    return "\n\n".join(parts + warning_lines(result.warnings))
