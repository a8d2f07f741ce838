"""Split `outcome ~ regressors | fixed effects | endogenous ~ instruments` into its parts."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate

from gravest._base._errors import FormulaError
from gravest._base._limits import Limits
from gravest._base._messages import Message
from gravest._base._settings import limits_in_force
from gravest.data.expressions._parser import shortened
from gravest.data.expressions._tokens import split, tokenize

from ._terms import Terms
from ._varying import VaryingSlope, read_brackets

_SHAPE = "outcome ~ regressors | fixed effects | endogenous ~ instruments"

Interaction = tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    """`effects` are those with an intercept for each level. `varying` is in order of factors."""

    outcome_name: str
    outcome: Terms
    exogenous: Terms
    effects: tuple[Interaction, ...]
    endogenous: Terms
    instruments: Terms
    varying: tuple[VaryingSlope, ...] = ()

    @property
    def factors(self) -> list[Interaction]:
        """The effects, and then the interactions that have slopes only."""
        return list(dict.fromkeys(self.tables.values()))

    @property
    def tables(self) -> dict[str, Interaction]:
        """By name, all that has a value for each level: the effects, and then the slopes."""
        return _tables(self.effects, self.varying)

    @property
    def effect_names(self) -> list[str]:
        return ["^".join(parts) for parts in self.effects]

    @property
    def has_intercept(self) -> bool:
        """Whether an intercept is reported. Fixed effects absorb it."""
        return self.exogenous.has_constant and not self.factors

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
        return self.outcome, *self.regressors, self.instruments, *self.slope_variables

    @property
    def slope_variables(self) -> tuple[Terms, ...]:
        return tuple(slope.variable for slope in self.varying)

    @property
    def effect_columns(self) -> list[str]:
        return [column for parts in self.factors for column in parts]

    @property
    def predictor_columns(self) -> list[str]:
        names = [*self.exogenous.columns, *self.endogenous.columns, *self.effect_columns]
        names += [name for variable in self.slope_variables for name in variable.columns]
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
    interactions, varying = _effects(effects)
    exogenous = Terms.parse(regressors, absorbed=bool(interactions), lenient=lenient)
    constant = exogenous.has_constant
    if constant and varying and not interactions:
        exogenous = replace(exogenous, lists_constant=True)
    return Formula(
        outcome_name=outcome.replace("`", ""),
        outcome=Terms.single(outcome, lenient),
        exogenous=exogenous,
        effects=interactions,
        endogenous=Terms.parse(endogenous or "0", constant, own_constant=False, lenient=lenient),
        instruments=Terms.parse(instruments or "0", constant, own_constant=False, lenient=lenient),
        varying=varying,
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
    """The names in `Formula.tables`, without reading the other parts."""
    return list(_tables(*_effects(split_formula(text)[2])))


def _tables(
    effects: tuple[Interaction, ...], varying: tuple[VaryingSlope, ...]
) -> dict[str, Interaction]:
    return {"^".join(parts): parts for parts in effects} | {s.name: s.parts for s in varying}


def _effects(text: str) -> tuple[tuple[Interaction, ...], tuple[VaryingSlope, ...]]:
    spellings: dict[frozenset[str], Interaction] = {}
    effects, slopes = [], dict[str, VaryingSlope]()
    for term in [] if text in ("", "0") else map(read_brackets, split(text, "+")):
        (parts,) = parse_interactions(term.factor)
        parts = spellings.setdefault(frozenset(parts), parts)
        effects += [parts] * term.has_intercepts
        slopes |= {each.name: each for each in (VaryingSlope(parts, x) for x in term.variables)}
    order = list(dict.fromkeys([*effects, *spellings.values()]))
    varying = sorted(slopes.values(), key=lambda slope: order.index(slope.parts))
    return tuple(dict.fromkeys(effects)), tuple(varying)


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
    """Read `a + b^c` or `a + b:c`, as used for fixed effects and clusters."""
    interactions: dict[frozenset[str], Interaction] = {}
    for term in split(text, "+"):
        parts = tuple(_column_name(part) for part in split(term, "^", ":"))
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
