"""Tables for a paper. They need no package of LaTeX's."""

from collections.abc import Iterable, Sequence

from . import digits
from .entries import Labels, Names, check_labels, choose, label_of, real_parts
from .intervals import checked_level
from .text import in_latex
from .weighted import Weighted

Row = Sequence[str]


def tabular(header: Row, *groups: Sequence[Row]) -> str:
    """Cells are LaTeX already. A rule follows the header and each group of rows."""
    lines = [rf"\begin{{tabular}}{{{'l' * len(header)}}}", r"\hline"]
    for rows in filter(None, ([header], *groups)):
        lines += [*map(_line, rows), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}"]) + "\n"


def with_error(value: float, error: float) -> str:
    return f"${digits.as_math(digits.with_error(value, error))}$"


def parameters(
    posterior: Weighted, names: Names, labels: Labels, level: float, closing: Sequence[Row]
) -> str:
    level, found = checked_level(level), posterior.varying()
    known = [*posterior.samples, *(owner for entry in found.values() for owner in entry.owners)]
    check_labels(labels, dict.fromkeys(known))
    rows = []
    for values, domain, owners in map(found.__getitem__, choose(found, names, "parameter")):
        for name, part in real_parts(owners[-1], values).items():
            value = digits.shown(part, posterior.weights, domain, level).latex()
            rows.append((label_of((*owners, name), labels, in_latex), value))
    return tabular(("Parameter", rf"Median and {100 * level:g}\% interval"), rows, closing)


def _line(cells: Iterable[str]) -> str:
    line = " & ".join(cells)
    # Either would be read as an option of the line break before it.
    guard = "{}" if line.lstrip().startswith(("[", "*")) else ""
    return rf"{guard}{line} \\[2pt]"
