"""Results as tables in a notebook. Every piece of text is escaped."""

from collections.abc import Iterable
from html import escape

from . import tables
from .figures import Figures
from .text import printable

# Notebooks typeset whatever lies between dollar signs, except in these classes.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def _text(text: str) -> str:
    # Some front ends ignore the classes, but none pairs dollar signs across elements.
    return escape(printable(text)).replace("$", "<span>$</span>")


def _row(cells: Iterable[str], tag: str) -> str:
    inner = "".join(f'<{tag} style="text-align: left">{_text(cell)}</{tag}>' for cell in cells)
    return f"<tr>{inner}</tr>"


def table(content: tables.Table) -> str:
    body = "".join(_row(row, "td") for row in content.rows)
    head = _row(content.header, "th")
    return f'<table class="{_NO_MATH}"><thead>{head}</thead><tbody>{body}</tbody></table>'


def warnings(messages: Iterable[str]) -> str:
    opening = f'<p class="{_NO_MATH}"><strong>Warning:</strong>'
    return "".join(f"{opening} {_text(message)}</p>" for message in messages)


def result(shown: Figures) -> str:
    evidence, *rest = map(_text, tables.headline(shown))
    parts = [f"<p><strong>{evidence}</strong><br>{'<br>'.join(rest)}</p>"]
    parts += map(table, tables.all_tables(shown))
    parts.append(warnings(shown.warnings))
    return f'<div class="{_NO_MATH}">{"".join(parts)}</div>'
