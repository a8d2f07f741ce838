"""Split `outcome ~ regressors | fixed effects | endogenous ~ instruments` into its parts."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

from gravest._base._errors import FormulaError
from gravest._base._limits import Limits
from gravest._base._messages import Message
from gravest._base._settings import limits_in_force
from gravest.data.expressions._parser import shortened
from gravest.data.expressions._tokens import split, tokenize

from ._terms import Terms

_SHAPE = "outcome ~ regressors | fixed effects | endogenous ~ instruments"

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
    def regressors(self) -> tuple[Terms, Terms]:
        return self.exogenous, self.endogenous

    @property
    def parts(self) -> tuple[Terms, ...]:
        return self.outcome, *self.regressors, self.instruments

    @property
    def effect_columns(self) -> list[str]:
        return [column for parts in self.effects for column in parts]

    @property
    def predictor_columns(self) -> list[str]:
        names = [*self.exogenous.columns, *self.endogenous.columns, *self.effect_columns]
        return list(dict.fromkeys(names))

    @property
    def columns(self) -> list[str]:
        names = [*self.outcome.columns, *self.predictor_columns, *self.instruments.columns]
        return list(dict.fromkeys(names))


def parse_formula(text: str, lenient: bool = False) -> Formula:
    """`lenient` accepts what a saved fit may hold although a new formula may not."""
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula comes first and is text, such as 'flow ~ log(distance) | origin + "
            f"destination'; got {type(text).__name__}."
        )
    try:
        return _parse(text, lenient, limits_in_force())
    except FormulaError as error:
        message = Message("Cannot read the formula {}: {}", shortened(text), error)
        raise type(error)(message) from None


@lru_cache(maxsize=256)
def _parse(text: str, lenient: bool, limits: Limits) -> Formula:
    """Whether it is refused depends on the `limits`, so they are part of the cache's key."""
    outcome, regressors, effects, endogenous, instruments = split_formula(text)
    if len(split(outcome, "+")) > 1:
        raise FormulaError(f"it may have one outcome only. For a sum, write I({outcome}).")
    interactions = _effects(effects)
    exogenous = Terms.parse(regressors, absorbed=bool(interactions), lenient=lenient)
    constant = exogenous.has_constant
    return Formula(
        outcome_name=outcome.replace("`", ""),
        outcome=Terms.single(outcome, lenient),
        exogenous=exogenous,
        effects=interactions,
        endogenous=Terms.parse(endogenous or "0", constant, own_constant=False, lenient=lenient),
        instruments=Terms.parse(instruments or "0", constant, own_constant=False, lenient=lenient),
    )


def split_formula(text: str) -> tuple[str, str, str, str, str]:
    """Outcome, regressors, fixed effects, endogenous regressors and instruments, as text."""
    main, *others = [split(part, "~") for part in split(text, "|")]
    stages = others.pop() if others and len(others[-1]) == 2 else []
    if len(main) != 2 or len(others) > 1 or any(len(part) != 1 for part in others):
        raise FormulaError(f"its shape must be '{_SHAPE}', where the last two parts are optional.")
    if not all(piece for part in (main, *others, stages) for piece in part):
        raise FormulaError("one of its parts is empty. Write 1 for no regressors.")
    endogenous, instruments = stages or ("", "")
    return main[0], main[1], others[0][0] if others else "", endogenous, instruments


def effect_names(text: str) -> list[str]:
    """As `Formula.effect_names`, without reading the other parts."""
    return ["^".join(parts) for parts in _effects(split_formula(text)[2])]


def _effects(text: str) -> tuple[Interaction, ...]:
    return () if text in ("", "0") else parse_interactions(text)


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
    for term in split(text, "+"):
        parts = tuple(_column_name(part) for part in split(term, "^"))
        interactions.setdefault(frozenset(parts), parts)
    return tuple(interactions.values())


def _column_name(text: str) -> str:
    *tokens, _ = tokenize(text)
    if len(tokens) == 4 and [tokens[k].value for k in (0, 1, 3)] == ["C", "(", ")"]:
        tokens = tokens[2:3]
    if len(tokens) != 1 or tokens[0].kind not in ("name", "quoted"):
        raise FormulaError(
            f"{text!r} is not a column name. Fixed effects and clusters are columns joined "
            "by + and interacted by ^; put a name with spaces in `backticks`."
        )
    return tokens[0].value
