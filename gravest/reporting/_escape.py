"""Keep users' text as text in LaTeX, Markdown, spreadsheets and figures."""

import re

import pandas as pd

from gravest._errors import warn

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "−": "$-$",
    "\xa0": "~",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_LATEX |= {chr(0x3B1 + n): f"$\\{name}$" for n, name in enumerate(_GREEK.split()) if name != "-"}
_SYMBOLS = (
    "ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΦPhi ΨPsi ΩOmega ≈approx ≠neq ∞infty ∈in ∂partial "
    "√surd →rightarrow ←leftarrow ↔leftrightarrow"
)
_LATEX |= {word[0]: f"$\\{word[1:]}$" for word in _SYMBOLS.split()}
# Beyond Latin letters and common punctuation, pdflatex stops.
_BEYOND_PDFLATEX = re.compile("[^\\x00-\u017f\u0218-\u021b\u2013-\u2022\u2026\u2030\u20ac]")


def one_line(text: object) -> str:
    return re.sub(r"[ \t\r\n]+", " ", str(text)).strip()


def for_latex(text: object) -> str:
    code = "".join(_LATEX.get(character, character) for character in one_line(text))
    if _BEYOND_PDFLATEX.search(code):
        warn(f"pdflatex cannot set {one_line(text)!r}: use LuaLaTeX or XeLaTeX, or relabel it.")
    return code


def for_markdown(text: object) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def for_figure(text: object) -> str:
    return one_line(text).replace("$", r"\$")


def for_spreadsheet(frame: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""

    def guard(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    guarded = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            guarded.isetitem(position, frame.iloc[:, position].astype(object).map(guard))
    return guarded.rename(columns=guard)
