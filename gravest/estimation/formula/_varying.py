"""Read the brackets of a fixed effect: `f[x, z]` adds slopes to `f`, and `f[[x]]` has no `f`."""

from typing import NamedTuple

from gravest._base._errors import FormulaError
from gravest.data.expressions._tokens import split, tokenize

from ._terms import Terms


class VaryingSlope(NamedTuple):
    """Each level of the interaction of `parts` has its own slope on `variable`."""

    parts: tuple[str, ...]
    variable: Terms

    @property
    def name(self) -> str:
        return f"{'^'.join(self.parts)}[[{self.variable.terms[0]}]]"


class Written(NamedTuple):
    """One term among the fixed effects. `factor` is the text before any brackets."""

    factor: str
    variables: tuple[Terms, ...] = ()
    has_intercepts: bool = True


def read_brackets(term: str) -> Written:
    *tokens, _ = tokenize(term)
    opening = next((token for token in tokens if token.symbol == "["), None)
    if opening is None:
        return Written(term)
    if opening is tokens[0] or tokens[-1].symbol != "]":
        raise _misplaced(term)
    inside = tokens[tokens.index(opening) + 1 : -1]
    is_double = bool(inside) and (inside[0].symbol, inside[-1].symbol) == ("[", "]")
    inside = inside[1:-1] if is_double else inside
    texts = split(term[inside[0].start : inside[-1].stop], ",") if inside else [""]
    if not all(texts):
        raise _misplaced(term)
    variables = tuple(Terms.single(text) for text in texts)
    if any(each.factors[0].function in ("C", "i", "bins") for each in variables):
        raise FormulaError(
            f"in {term}, a slope is on a number, not on a category. Write f^g for an effect of "
            "each combination of f and g."
        )
    return Written(term[: opening.start].strip(), variables, not is_double)


def _misplaced(term: str) -> FormulaError:
    return FormulaError(
        f"{term!r} is not a fixed effect with slopes. Write f[x] for an effect and its slope, "
        "f[x, z] for several, f[[x]] for the slope alone, and a^b[x] for an interaction."
    )
