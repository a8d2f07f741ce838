"""Functions of a fit's coefficients, as text or code: their values and derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, FormulaError, OptionError, listing
from gravest.data.expressions._interpreter import evaluate
from gravest.data.expressions._parser import parse_expression, shortened
from gravest.data.expressions._tokens import spelling_of, split
from gravest.data.expressions._tree import COMPARISONS, Node, column, combined
from gravest.data.expressions._values import Numbers, as_numbers
from gravest.estimation.fit._fit import Fit, state_of
from gravest.numerics._linear import covariance_of
from gravest.numerics._types import Floats

Function = str | Callable[[pd.Series], float]
OfValues = Callable[[Floats], float]


class Linearised(NamedTuple):
    """The `jacobian` has a row for each function, and a column for each coefficient."""

    values: Floats
    jacobian: Floats

    def covariance(self, fit: Fit) -> Floats:
        used = np.flatnonzero(self.jacobian.any(axis=0))
        matrix = state_of(fit).results.covariance.matrix
        return covariance_of(self.jacobian[:, used], matrix[np.ix_(used, used)])


def linearise(fit: Fit, functions: Sequence[Function], equations: bool = False) -> Linearised:
    """With `equations`, the text `a = b` stands for `a - b`."""
    state_of(fit)
    terms = _Terms(fit)
    values, jacobian = np.zeros(len(functions)), np.zeros((len(functions), len(terms.estimates)))
    with np.errstate(all="ignore"):
        for row, function in enumerate(functions):
            if isinstance(function, str):
                root = terms.equation(function) if equations else terms.expression(function)
                values[row], jacobian[row] = terms.of_tree(root)
            elif callable(function):
                values[row], jacobian[row] = terms.of_code(function)
            else:
                raise OptionError(
                    "Write a function of the coefficients as text, such as 'a - b', or as a "
                    f"function of fit.coef(), not as {type(function).__name__}."
                )
    if not np.isfinite(values).all() or not np.isfinite(jacobian).all():
        raise DataError("The function is infinite or undefined at or near the estimates.")
    return Linearised(values, jacobian)


class _Terms:
    """What all functions of one fit share, prepared once."""

    def __init__(self, fit: Fit) -> None:
        self._index = fit.coef().index
        self.estimates = fit.coef().to_numpy()
        self._positions = {name: position for position, name in enumerate(self._index)}
        self._omitted = fit.omitted.to_dict()
        self._names = (*self._positions, *self._omitted)
        self._by_spelling = {spelling_of(name): name for name in self._names}
        # Steps well inside both the estimate and its error.
        sizes, errors = np.abs(self.estimates), fit.se().to_numpy()
        steps = 1e-3 * np.where(
            (errors > 0) & ((errors < 100 * sizes) | (sizes == 0)), errors, sizes
        )
        self._steps = np.maximum(np.where(steps > 0, steps, 1e-6), 1e-6 * sizes)
        # Of uneven lengths, so that the moves of two coefficients do not cancel.
        self._probes = self._steps * np.random.default_rng(0).uniform(1, 2, len(steps))

    def equation(self, text: str) -> Node:
        sides = split(text, "=", "==", known=self._names)
        if len(sides) > 2:
            raise FormulaError(f"Write {text!r} as a list of hypotheses with one = each.")
        if len(sides) == 1:
            return self.expression(text)
        return combined("-", self.expression(sides[0]), self.expression(sides[1]))

    def expression(self, text: str) -> Node:
        try:
            root = self._with_terms(parse_expression(text, known=self._names))
        except FormulaError as error:
            raise FormulaError(
                f"Cannot read {shortened(text)} in terms of {listing(self._index, 15)}: {error}"
            ) from None
        for name in root.columns:
            if reason := self._omitted.get(name):
                raise FormulaError(f"{name} has no coefficient: it was omitted as {reason}.")
        names = [n.name for n in root.walk() if n.function == "I" or n.kind == "column"]
        if unknown := [name for name in names if name not in self._positions]:
            terms = listing(self._index, 15)
            raise FormulaError(f"Cannot read {listing(unknown)} in terms of {terms}.")
        if root.kind == "operator" and root.value in COMPARISONS:
            raise FormulaError(f"{shortened(text)} is a comparison. Only equalities can be tested.")
        return root

    def _with_terms(self, root: Node) -> Node:
        """A term stands for its coefficient however it is spelt, as `I(x**2)` is `I(x ** 2)`."""
        done: dict[Node, Node] = {}
        for node in root.walk():
            is_known = node.value in self._positions or node.value in self._omitted
            may_be_term = node.kind == "call" or (node.kind == "column" and not is_known)
            if may_be_term and (name := self._by_spelling.get(spelling_of(node.name))):
                done[node] = column(name)
            else:
                done[node] = replace(node, parts=tuple(done[part] for part in node.parts))
        return done[root]

    def of_tree(self, root: Node) -> tuple[float, Floats]:
        value = self._evaluate(root, self.estimates)
        if (gradient := self._exact_gradient(root)) is None:
            used = [self._positions[name] for name in root.columns]
            gradient = self._gradient(lambda values: self._evaluate(root, values), used)
        return value, gradient

    def of_code(self, function: Callable[[pd.Series], float]) -> tuple[float, Floats]:
        def of_values(values: Floats) -> float:
            return float(function(pd.Series(values, self._index, name="Estimate", copy=True)))

        value = of_values(self.estimates)
        return value, self._gradient(of_values, self._used_by(of_values, value))

    def _evaluate(self, root: Node, values: Floats) -> float:
        result = evaluate(root, lambda name: Numbers(values[self._positions[name]]))
        return float(as_numbers(result).values)

    def _exact_gradient(self, root: Node) -> Floats | None:
        """The weight of each coefficient in a linear expression. None for any other."""
        gradient, pending = np.zeros(len(self.estimates)), [(root, np.float64(1))]
        while pending:
            node, weight = pending.pop()
            match node.kind, node.value, node.parts:
                case "constant", _, _:
                    pass
                case "column", name, _:
                    gradient[self._positions[name]] += weight
                case "operator", "+" | "-" as sign, (*first, last):
                    pending += [(part, weight) for part in first]
                    pending.append((last, -weight if sign == "-" else weight))
                case "operator", "*", (factor, other) if not factor.columns:
                    pending.append((other, weight * self._evaluate(factor, self.estimates)))
                case "operator", "*", (other, factor) if not factor.columns:
                    pending.append((other, weight * self._evaluate(factor, self.estimates)))
                case "operator", "/", (other, divisor) if not divisor.columns:
                    pending.append((other, weight / self._evaluate(divisor, self.estimates)))
                case _ if node.columns:
                    return None
        return gradient

    def _used_by(self, function: OfValues, value: float) -> list[int]:
        """The coefficients that matter, by halving each set whose move changes the value."""
        used, pending = [], [np.arange(len(self.estimates))]
        while pending:
            if len(positions := pending.pop()) <= 2:
                used += positions.tolist()
                continue
            moved = self.estimates.copy()
            moved[positions] += self._probes[positions]
            if function(moved) != value:
                pending += np.array_split(positions, 2)
        return used

    def _gradient(self, function: OfValues, used: list[int]) -> Floats:
        """Five-point derivatives."""
        gradient = np.zeros(len(self.estimates))
        for position in used:
            shift = np.zeros(len(gradient))
            shift[position] = step = self._steps[position]
            near, far = (
                function(self.estimates + k * shift) - function(self.estimates - k * shift)
                for k in (1, 2)
            )
            gradient[position] = (8 * near - far) / (12 * step)
        return gradient
