"""An estimate with its stars and its standard error, alike in every table."""

import math
from collections.abc import Sequence

from ._table import Figure


def number_style(error: float, digits: int) -> str:
    """The format of an estimate and its standard error, which must not round to zero."""
    if not 0 < error < 10.0**-digits:
        return f"z,.{digits}f"
    decimals = 1 - math.floor(math.log10(error))
    return f"z,.{decimals}f" if decimals <= digits + 4 else ".2e"


def star_levels(stars: Sequence[float] | bool) -> list[float]:
    return sorted((0.1, 0.05, 0.01) if stars is True else stars or (), reverse=True)


def estimate_cells(
    estimate: float, error: float, pvalue: float, digits: int, levels: Sequence[float]
) -> tuple[str, str]:
    style = number_style(error, digits)
    marks = "*" * sum(pvalue < level for level in levels)
    bracketed = "" if math.isnan(error) else f"({error:{style}})"
    return Figure(f"{estimate:{style}}{marks}"), Figure(bracketed)


def star_legend(levels: Sequence[float]) -> str:
    marks = [f"{'*' * n}\xa0p\xa0<\xa0{level:g}" for n, level in enumerate(levels, 1)]
    return ", ".join(marks) + "." if marks else ""
