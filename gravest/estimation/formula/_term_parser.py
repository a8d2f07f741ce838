"""Expand one part of a formula, such as `a*b + log(x) - 1`, into its terms (Wilkinson's rules)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from gravest._base._errors import FormulaError
from gravest._base._settings import limits_in_force, require_within
from gravest.data.expressions._parser import Parser, shortened
from gravest.data.expressions._tokens import Token
from gravest.data.expressions._tree import Node, column, constant

# Expanding may take this many steps for each term that the limit allows.
_STEPS_FOR_A_TERM = 500
_POWER = "write a power as I(x**2), and an interaction of regressors as a:b."


class Term(NamedTuple):
    """A product of factors. With none, it is the constant."""

    factors: tuple[Node, ...]
    scale: float = 1.0

    def __str__(self) -> str:
        return ":".join(map(factor_name, self.factors)) or "1"


def factor_name(factor: Node) -> str:
    return factor.value if factor.kind == "column" else factor.label


# The terms in order, each under the labels of its factors.
Sum = dict[frozenset[str], tuple[Node, ...]]
_CONSTANT: Sum = {frozenset(): ()}


class TermParser(Parser):
    """`notes` tell of what probably does not mean what its author thinks, and `nestings` are the
    `a / b`, which a reader may take for ratios.
    """

    subject = "a sum of terms"

    def __init__(self, text: str, lenient: bool = False) -> None:
        super().__init__(text, lenient=lenient)
        self.notes: list[str] = []
        self.nestings: list[tuple[Node, str]] = []
        self._most = limits_in_force().terms
        self._steps = 0

    def terms(self) -> list[Term]:
        """The constant, if there is one, then single factors, products of two, and so on."""
        with self.whole_text():
            expanded = self._sum(_CONSTANT)
        terms = [self._scaled(factors) for factors in expanded.values()]
        if len({frozenset(factor.label for factor in t.factors) for t in terms}) < len(terms):
            raise self._arithmetic()
        return sorted(terms, key=lambda term: len(term.factors))

    def hint(self, written: str) -> str:
        if written in ("==", "!=", "<", "<=", ">", ">=", "//", "%"):
            return "Put arithmetic and comparisons inside I(), as in I(x > 5)."
        return super().hint(written)

    def _sum(self, start: Sum) -> Sum:
        total = dict(start)
        with self.nested():
            while True:
                adds = True
                while sign := self.accept("+", "-"):
                    adds ^= sign == "-"
                terms = self._product()
                if list(terms) == [frozenset(["0"])]:
                    adds, terms = not adds, _CONSTANT
                if adds:
                    total.update({key: terms[key] for key in terms if key not in total})
                else:
                    self._subtract(total, terms, bool(start))
                self._count(total, len(terms))
                if self.next.symbol not in ("+", "-"):
                    return total

    def _subtract(self, total: Sum, terms: Sum, is_outermost: bool) -> None:
        for key, factors in terms.items():
            if total.pop(key, None) is None and (key or not is_outermost):
                name = Term(factors)
                remedy = f" For its negative, write I(-{name})." if len(factors) == 1 else ""
                self.notes.append(
                    f"In a formula, a minus takes a term out, so '- {name}' does nothing and "
                    f"{name} is not in the model through it.{remedy}"
                )

    def _product(self) -> Sum:
        left = self._interaction()
        while symbol := self.accept("*", "/", "%in%"):
            right = self._interaction()
            if symbol == "*":
                left = self._joined(left, right, self._crossed(left, right))
                continue
            parents, children = (left, right) if symbol == "/" else (right, left)
            common = self._sum_of([[factor for term in parents.values() for factor in term]])
            if symbol == "/" and len(parents) == len(children) == 1:
                (above,), (below,) = parents.values(), children.values()
                self.nestings += [(each, f"{Term(above)} / {Term(below)}") for each in above[:1]]
            left = self._joined(parents, self._crossed(common, children))
        return left

    def _interaction(self) -> Sum:
        left = self._power()
        while self.accept(":"):
            left = self._crossed(left, self._power())
        return left

    def _power(self) -> Sum:
        base = self._factor()
        if not self.accept("**", "^"):
            return base
        order = self.advance()
        # In a formula `x^2` would mean `x`, which nobody who writes it intends.
        if len(base) < 2 or type(order.value) is not int or order.value < 1:
            raise FormulaError(_POWER)
        result = base
        for _ in range(min(order.value, len(base) + 1) - 1):
            result = self._crossed(result, base)
        return result

    def _factor(self) -> Sum:
        if self.at_call:
            return self._sum_of([[self.atom()]])
        match token := self.advance():
            case Token("name" | "quoted", name) if token.kind == "quoted" or name != ".":
                return self._sum_of([[column(name)]])
            case Token("number", value):
                return _CONSTANT if value == 1 else self._sum_of([[constant(value)]])
            case Token("symbol", "{"):
                factor = self.expression()
                self.expect("}")
                return self._sum_of([[factor]])
            case Token("symbol", "(" | "[" as bracket):
                terms = self._sum({})
                self.expect(")" if bracket == "(" else "]")
                return terms
        raise self.unexpected(token)

    def _crossed(self, left: Sum, right: Sum) -> Sum:
        if len(left) == len(right) == 1 and (twice := next(iter(left)) & next(iter(right))):
            self.notes.append(
                f"In a formula, {min(twice)} times itself is {min(twice)}. For its square, write "
                f"I({min(twice)}**2)."
            )
        return self._sum_of(a + b for a in left.values() for b in right.values())

    def _joined(self, *sums: Sum) -> Sum:
        return self._sum_of(factors for terms in sums for factors in terms.values())

    def _sum_of(self, products: Iterable[Iterable[Node]]) -> Sum:
        terms: Sum = {}
        for product in products:
            factors = {factor.label: factor for factor in product}
            terms.setdefault(frozenset(factors), tuple(factors.values()))
            self._count(terms, len(factors))
        return terms

    def _count(self, terms: Sum, steps: int) -> None:
        self._steps += steps
        size = max(len(terms) - (frozenset() in terms), self._steps // _STEPS_FOR_A_TERM)
        if size > self._most:
            problem = f"Expanding it takes more than {self._most:,} terms"
            require_within("terms", size, problem, FormulaError)

    def _scaled(self, factors: tuple[Node, ...]) -> Term:
        numbers = [factor.value for factor in factors if factor.kind == "constant"]
        varying = tuple(factor for factor in factors if factor.kind != "constant")
        if numbers and not (varying and all(type(n) in (int, float) for n in numbers)):
            raise self._arithmetic()
        return Term(varying, math.prod(map(float, numbers), start=1.0))

    def _arithmetic(self) -> FormulaError:
        return FormulaError(
            f"{shortened(self.text)} is not a sum of terms: it has a constant other than 0 or 1. "
            "Put arithmetic inside I(), as in I(x / 2)."
        )
