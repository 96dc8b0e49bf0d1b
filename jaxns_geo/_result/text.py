"""Users' names stay text wherever they are shown: in a terminal, in LaTeX and in a spreadsheet."""

import re
import unicodedata

_GREEK_LETTERS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_GREEK = dict(zip(_GREEK_LETTERS, _GREEK_NAMES.split(), strict=True))
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"-": "-{}"}  # or two would join as a dash
    | {letter: f"$\\{name}$" for letter, name in _GREEK.items()}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': "{''}",
    }
)
# Where a spreadsheet would begin a formula. In many countries a semicolon starts a new cell.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])")


def printable(text: str) -> str:
    """Users' text with control characters spelt out, so that a name can't steer a terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c)[0] == "C" else c for c in text)


def in_latex(text: str) -> str:
    """LaTeX, for use outside mathematics, that shows the text as it is spelt."""
    return printable(text).translate(_LATEX)


def in_spreadsheet(text: str) -> str:
    """With an apostrophe before whatever a spreadsheet would take for a formula."""
    return _FORMULA.sub(r"\1'", printable(text))
