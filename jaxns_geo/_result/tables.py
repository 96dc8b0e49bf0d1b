"""Results as tables that a scientist can read at a glance."""

import itertools
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._discover.census import MOST_PEAKS
from .._evidence.borders import PRESSING
from .._priors.base import Domain
from . import given, moments
from .entries import entries, leaves
from .figures import Figures
from .modes import Mode

_MOST_ROWS, _MOST_IN_ALL = 12, 60  # for one parameter, and for the table
_SLIGHT = 1e-4  # a chance that is not worth a row
_MOST_MODES, _MOST_MEANS = 20, 4  # rows and columns of the table of modes


class Table(NamedTuple):
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]

    def __str__(self) -> str:
        lines = [tuple(map(printable, row)) for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def printable(text: str) -> str:
    """Users' text with control characters spelt out, so that a name can't steer a terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c)[0] == "C" else c for c in text)


def rounded(value: float, scale: float) -> str:
    """`value` to the second significant digit of `scale`."""
    if not (math.isfinite(value) and math.isfinite(scale) and scale > 0):
        return f"{value:.6g}"
    places = 1 - math.floor(math.log10(scale))
    if -4 < places < 8:
        return f"{round(value, places) + 0.0:.{max(places, 0)}f}"
    digits = math.floor(math.log10(max(abs(value), scale))) + places
    return f"{value:.{min(digits, 16)}e}"


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} ± {rounded(error, error)}"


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
    for name, values, domain in leaves(result.samples, result._run.domains):
        if len(rows) >= _MOST_IN_ALL:
            rows.append(("...", "(the rest are in mean())", "", ""))
            break
        if domain.kind == "mask":
            continue
        for shown, (label, column, its_domain) in enumerate(entries(name, values, domain)):
            if shown == _MOST_ROWS:
                rows.append((f"{name}[...]", "(the rest are in mean())", "", ""))
                break
            rows.append((label, *describe(column, weights, its_domain)))
    return Table(("parameter", "mean", "spread", ""), rows)


def counts(result: Figures) -> list[Table]:
    """For each set of unknown count: the chance of each count, and that each slot is on."""
    found, weights = [], np.exp(result.log_weights)
    for of in (each for each in result._run.sets if each.is_counted):
        name = of.axes[-1][0].removesuffix(".is_on")
        chances = given.probabilities(result, f"{name}.count").items()
        rows = [(str(count), with_error(*each)) for count, each in chances if each[0] > _SLIGHT]
        found.append(Table((f"{name}.count", "probability"), list(rows)))
        chances_on = enumerate(weights @ result.samples[name]["is_on"])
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
    """A row for each mode: its local evidence, its weight, and the means that tell it apart."""
    shown, rows = result._modes[:_MOST_MODES], []
    columns = _telling_entries(shown)
    labels: list[str] = []
    for number, mode in enumerate(shown, 1):
        varying, weights = _varying_entries(mode), np.exp(mode.log_weights)
        labels = [varying[column][0] for column in columns]
        means = [describe(varying[c][1], weights, varying[c][2])[0] for c in columns]
        evidence = with_error(mode.log_z, mode.log_z_err)
        rows.append((str(number), evidence, f"{mode.weight:.3g}", *means))
    if rest := result._modes[_MOST_MODES:]:
        weight = sum(mode.weight for mode in rest)
        rows.append(("...", f"({len(rest)} more)", f"{weight:.3g}", *[""] * len(columns)))
    return Table(("mode", "local ln Z", "weight", *labels), rows)


def _varying_entries(mode: Mode) -> list[tuple[str, np.ndarray, Domain]]:
    """Derived parameters are left out: they differ between modes only if the others do."""
    sampled = {k: mode.samples[k] for k, domain in mode._domains.items() if domain.kind != "fixed"}
    each = (entries(*leaf) for leaf in leaves(sampled, mode._domains) if leaf[2].kind != "mask")
    return list(itertools.chain.from_iterable(each))


def _telling_entries(shown: Sequence[Mode]) -> list[int]:
    """The entries whose means differ most between the modes, against their spreads."""
    weights = [np.exp(mode.log_weights) for mode in shown]
    contrasts = []
    for entry in zip(*map(_varying_entries, shown), strict=True):
        domain = entry[0][2]
        parts = [(values, w, domain) for (_, values, _), w in zip(entry, weights, strict=True)]
        means = np.array([moments.mean(*part) for part in parts])
        apart = np.abs(moments.offsets(means, means[0], domain)).max()
        contrasts.append(apart / (np.mean([moments.spread(*part) for part in parts]) + 1e-300))
    return sorted(np.argsort(-np.array(contrasts))[:_MOST_MEANS].tolist())


def describe(values: np.ndarray, weights: np.ndarray, domain: Domain) -> tuple[str, str, str]:
    """The mean, the spread and a remark, for one of `entries`."""
    is_constant = values.ndim == 1 and np.all(values == values[0])
    if is_constant or values.dtype.kind == "c":
        return f"{moments.mean(values, weights, domain):.6g}", "", domain.kind.replace("line", "")
    centre, spread = (
        moments.mean(values, weights, domain),
        float(moments.spread(values, weights, domain)),
    )
    if domain.kind in ("sphere", "rotation"):
        degrees = f"{rounded(math.degrees(spread), math.degrees(spread))}°"
        if domain.kind == "sphere":
            return _vector(centre, spread), degrees, "direction"
        return " ".join(_vector(row, spread) for row in centre), degrees, "rotation, by rows"
    remark = ""
    if domain.kind == "circle":
        remark = f"angle in [{domain.low:.4g}, {domain.high:.4g})"
    elif domain.kind == "integer":
        levels, level_of = np.unique(values, return_inverse=True)
        chances = np.bincount(level_of, weights) / weights.sum()
        remark = f"most likely {levels[chances.argmax()]} ({chances.max():.0%})"
    scale = max(spread, _SLIGHT * (values.dtype.kind in "biu"))
    return rounded(float(centre), scale), rounded(spread, scale), remark


def _vector(vector: Sequence[float] | np.ndarray, spread: float) -> str:
    return f"({', '.join(rounded(float(entry), spread) for entry in vector)})"


def warning_lines(messages: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(f"Warning: {printable(m)}", 100, subsequent_indent="  ") for m in messages
    ]


def summary(result: Figures) -> str:
    parts = ["\n".join(headline(result)), *map(str, all_tables(result))]
    return "\n\n".join(parts + warning_lines(result.warnings))
