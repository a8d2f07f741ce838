"""Keep users' text as text in LaTeX, Typst, Markdown, spreadsheets and figures."""

import re

import pandas as pd

from gravest._base._errors import warn

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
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
# Word and Excel files cannot hold these, and Typst ends a line at some.
CONTROLS = r"\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff"
# Beside its markup, Typst reads lists, comments, links, dashes and ellipses into plain text.
_TYPST = re.compile(r"""[\\\[\]#$@*_`<>~/"']|^[=+]|(?<!\w)-|-(?!\w)|\.(?=\.)""")
# Invisible. matplotlib leaves a label out of the legend if its first character is an underscore.
LEGEND_GUARD = "\u200b"


def one_line(text: object) -> str:
    return re.sub(rf"[ \t\r\n{CONTROLS}]+", " ", str(text)).strip()


def for_latex(text: object) -> str:
    code = "".join(_LATEX.get(character, character) for character in one_line(text))
    if _BEYOND_PDFLATEX.search(code):
        warn(f"pdflatex cannot set {one_line(text)!r}: use LuaLaTeX or XeLaTeX, or relabel it.")
    return re.sub(r"-(?=-)", "-{}", code)


def for_typst(text: object) -> str:
    escaped = _TYPST.sub(r"\\\g<0>", one_line(text))
    return re.sub(r"^(\d+)\.(?!\d)", r"\1\\.", escaped)


def for_markdown(text: object) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def for_markdown_paragraph(text: object) -> str:
    """At the start of a line, a dash or a number could also open a list."""
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+]))", r"\1\\", for_markdown(text))


def for_figure(text: object) -> str:
    return one_line(text).replace("$", r"\$")


def for_legend(text: object) -> str:
    label = for_figure(text)
    return LEGEND_GUARD + label if label.startswith("_") else label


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
