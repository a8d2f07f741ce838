"""Split `outcome ~ regressors | fixed effects | endogenous ~ instruments` into its parts."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

from gravest._errors import FormulaError

from ._terms import Terms

_SHAPE = "outcome ~ regressors | fixed effects | endogenous ~ instruments"
_NAME = r"`([^`]+)`|([^\W\d][\w.]*)"

Interaction = tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    outcome_name: str
    outcome: Terms
    exogenous: Terms
    effects: tuple[Interaction, ...]
    endogenous: Terms
    instruments: Terms

    @property
    def effect_names(self) -> list[str]:
        return ["^".join(parts) for parts in self.effects]

    @property
    def has_intercept(self) -> bool:
        """Whether an intercept is reported. Fixed effects absorb it."""
        return self.exogenous.has_constant and not self.effects

    @property
    def ends(self) -> tuple[str, str] | None:
        """The column that each of the first two effects has to itself, as in `o^t + d^t`."""
        first, second, *_ = (*self.effects, (), ())
        own = [set(first) - set(second), set(second) - set(first)]
        return (own[0].pop(), own[1].pop()) if [len(each) for each in own] == [1, 1] else None

    @property
    def predictor_columns(self) -> list[str]:
        in_effects = [column for parts in self.effects for column in parts]
        return list(dict.fromkeys([*self.exogenous.columns, *self.endogenous.columns, *in_effects]))

    @property
    def columns(self) -> list[str]:
        names = [*self.outcome.columns, *self.predictor_columns, *self.instruments.columns]
        return list(dict.fromkeys(names))


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula comes first and is text, such as 'flow ~ log(distance) | origin + "
            f"destination'; got {type(text).__name__}."
        )
    try:
        return _parse(text)
    except FormulaError as error:
        raise FormulaError(f"Cannot read the formula {text!r}: {error}") from None


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    outcome, regressors, effects, endogenous, instruments = split_formula(text)
    if len(_split(outcome, "+")) > 1:
        raise FormulaError(f"it may have one outcome only. For a sum, write I({outcome}).")
    interactions = () if effects in ("", "0") else parse_interactions(effects)
    exogenous = Terms.parse(regressors, absorbed=bool(interactions))
    constant = exogenous.has_constant
    return Formula(
        outcome_name=outcome.replace("`", ""),
        outcome=Terms.single(outcome),
        exogenous=exogenous,
        effects=interactions,
        endogenous=Terms.parse(endogenous or "0", absorbed=constant, own_constant=False),
        instruments=Terms.parse(instruments or "0", absorbed=constant, own_constant=False),
    )


def split_formula(text: str) -> tuple[str, str, str, str, str]:
    """Outcome, regressors, fixed effects, endogenous regressors and instruments, as text."""
    main, *others = [_split(part, "~") for part in _split(text, "|")]
    stages = others.pop() if others and len(others[-1]) == 2 else []
    if len(main) != 2 or len(others) > 1 or any(len(part) != 1 for part in others):
        raise FormulaError(f"its shape must be '{_SHAPE}', where the last two parts are optional.")
    if not all(piece for part in (main, *others, stages) for piece in part):
        raise FormulaError("one of its parts is empty. Write 1 for no regressors.")
    endogenous, instruments = stages or ("", "")
    return main[0], main[1], others[0][0] if others else "", endogenous, instruments


def log_of(expression: str) -> str | None:
    """What a term is the natural log of, if it is one."""
    match = re.fullmatch(r"(?:np\.)?log\((.+)\)", expression.strip())
    inner = match[1].replace("`", "").strip() if match else ""
    depths = accumulate((character == "(") - (character == ")") for character in inner)
    return inner if inner and min(depths) >= 0 else None


def join_formula(
    outcome: str, regressors: str, effects: str = "", endogenous: str = "", instruments: str = ""
) -> str:
    stages = f"{endogenous} ~ {instruments}" if endogenous else ""
    return " | ".join(filter(None, [f"{outcome} ~ {regressors}", effects, stages]))


def parse_interactions(text: str) -> tuple[Interaction, ...]:
    """Read `a + b^c`, as used for fixed effects and clusters."""
    interactions: dict[frozenset[str], Interaction] = {}
    for term in _split(text, "+"):
        parts = tuple(_column_name(part) for part in _split(term, "^"))
        interactions.setdefault(frozenset(parts), parts)
    return tuple(interactions.values())


def _column_name(text: str) -> str:
    match = re.fullmatch(_NAME, text) or re.fullmatch(rf"C\((?:{_NAME})\)", text)
    if match is None:
        raise FormulaError(
            f"{text!r} is not a column name. Fixed effects and clusters are columns joined "
            "by + and interacted by ^; put a name with spaces in `backticks`."
        )
    return match[1] or match[2]


def _split(text: str, separator: str) -> list[str]:
    """Split on a character that stands outside all brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        elif character == separator and depth == 0:
            parts.append("")
            continue
        else:
            depth += (character in "([{") - (character in ")]}")
        parts[-1] += character
    if depth or quote:
        raise FormulaError("a bracket or quote is not closed.")
    return [part.strip() for part in parts]
