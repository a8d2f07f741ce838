"""Turn one part of a formula into named columns of numbers, through formulaic."""

import re
import threading
import warnings
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from gravest._errors import DataError, FormulaError, GravestError
from gravest.numerics._types import Floats

from ._expressions import FUNCTION_SCOPE, bins, categories, check_expression, make_indicator
from ._pointwise import evaluate_pointwise

_MAX_CELLS = 2_000_000_000
# The filters of warnings are the whole process's, so one thread changes them at a time.
_FILTERS = threading.Lock()


class Columns(NamedTuple):
    """Evaluated terms, one row of `values` each, and the encoding to repeat on new data."""

    names: list[str]
    values: Floats
    encoding: Any = None


@dataclass(frozen=True)
class Terms:
    terms: tuple[Term, ...]
    columns: tuple[str, ...]
    bare: frozenset[str]
    categorical: frozenset[str]
    has_constant: bool

    @classmethod
    def parse(cls, text: str, absorbed: bool, own_constant: bool = True) -> "Terms":
        """`absorbed` says that a constant is in the model whatever the text says."""
        try:
            parsed = formulaic.SimpleFormula.from_spec(text)
        except (FormulaicError, SyntaxError, ValueError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise FormulaError(f"{text!r} is not a sum of terms ({reason}).") from None
        _refuse_powers(text)
        terms = [term for term in parsed if str(term) != "1"]
        return cls._checked(terms, absorbed or (own_constant and len(terms) < len(parsed)))

    @classmethod
    def single(cls, text: str) -> "Terms":
        """One arithmetic expression, in which operators have their usual meaning."""
        if re.fullmatch(r"`[^`]+`|[^\W\d][\w.]*", text):
            return cls._checked([Term([Factor(text.strip("`"), eval_method="lookup")])], False)
        return cls._checked([Term([Factor(text, eval_method="python")])], False)

    @classmethod
    def _checked(cls, terms: list[Term], has_constant: bool) -> "Terms":
        columns: list[str] = []
        bare: set[str] = set()
        categorical: set[str] = set()

        def check(factor: Factor) -> Factor:
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                columns.append(factor.expr)
                bare.add(factor.expr)
            elif factor.eval_method is Factor.EvalMethod.PYTHON:
                expression = check_expression(factor.expr)
                columns.extend(expression.columns)
                categorical.update(expression.categorical)
                return Factor(expression.code, eval_method="python")
            return factor

        for term in terms:
            calls = [factor.expr for factor in term.factors if factor.expr.startswith("i(")]
            if len(term.factors) > 1 and any("ref" not in call for call in calls):
                raise FormulaError(
                    f"{term} would lose its first level. Write i(group, x) for a slope in each "
                    "group, or choose the level with ref=."
                )
        checked = tuple(Term([check(factor) for factor in term.factors]) for term in terms)
        names = tuple(dict.fromkeys(columns))
        return cls(checked, names, frozenset(bare), frozenset(categorical), has_constant)

    def evaluate(self, frame: pd.DataFrame, encoding: Any = None) -> Columns:
        """Evaluate on rows with no missing value. The constant is left out."""
        if not self.terms:
            return Columns([], np.empty((0, len(frame))))
        if encoding is None and (plain := self._pointwise(frame)) is not None:
            return plain
        data = {name: self._prepare(frame[name], encoding is None) for name in self.columns}
        constant = [Term([Factor("1", eval_method="literal")])] if self.has_constant else []
        specification = encoding or formulaic.ModelSpec(
            formulaic.SimpleFormula([*constant, *self.terms]), na_action="ignore", output="pandas"
        )
        table = pd.DataFrame({name: column.array for name, column in data.items()}, copy=False)
        matrix = self._materialise(specification, table.reindex(pd.RangeIndex(len(frame))))
        names = list(matrix.model_spec.column_names)[len(constant) :]
        values = np.empty((len(names), len(frame)))
        for row, position in zip(values, range(len(constant), matrix.shape[1]), strict=True):
            row[:] = matrix.iloc[:, position].to_numpy(np.float64)
        return Columns(names, values, matrix.model_spec)

    def _materialise(self, specification: Any, table: pd.DataFrame) -> Any:
        functions = {"C": categories, "bins": bins, "i": make_indicator(self.has_constant)}
        try:
            with _FILTERS, np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return specification.get_model_matrix(table, context=FUNCTION_SCOPE | functions)
        except DataMismatchWarning as warning:
            raise DataError(f"The data has a category that the fit never saw: {warning}") from None
        except (FormulaicError, TypeError, ValueError, KeyError) as error:
            if isinstance(error.__cause__, GravestError):
                raise error.__cause__ from None
            text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
            hint = f" These columns hold text, not numbers: {', '.join(text)}." if text else ""
            raise FormulaError(f"{str(error).splitlines()[0]}{hint}") from None

    def _pointwise(self, frame: pd.DataFrame) -> Columns | None:
        """Plain arithmetic on numbers, without formulaic's milliseconds of overhead."""
        data = {}
        for name in self.columns:
            column = frame[name]
            column = (
                column
                if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
                else self._prepare(column, False)
            )
            if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
                return None
            data[name] = column.to_numpy(bool if column.dtype.kind == "b" else np.float64)
        rows = []
        with np.errstate(all="ignore"):
            for term in self.terms:
                factors = [evaluate_pointwise(factor, data.__getitem__) for factor in term.factors]
                if not all(
                    isinstance(f, np.ndarray)
                    and f.shape == (len(frame),)
                    and f.dtype.kind in "biuf"
                    for f in factors
                ):
                    return None
                rows.append(
                    reduce(np.multiply, [f.astype(np.float64, copy=False) for f in factors])
                )
        names = [":".join(factor.expr for factor in term.factors) for term in self.terms]
        return Columns(names, rows[0][None] if len(rows) == 1 else np.array(rows))

    def is_category(self, column: pd.Series) -> bool:
        is_number = pd.api.types.is_numeric_dtype(column)
        return column.name in self.categorical or (column.name in self.bare and not is_number)

    def _prepare(self, column: pd.Series, fitting: bool) -> pd.Series:
        column = column.infer_objects()
        if fitting and self.is_category(column):
            self._check_category(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories() if self.is_category(column) else column
        if pd.api.types.is_bool_dtype(column):
            return column.astype(bool)
        if pd.api.types.is_integer_dtype(column) and self.is_category(column):
            return column.astype(np.int64)
        if pd.api.types.is_string_dtype(column):
            return column.astype("str")
        # Squares of small integer types overflow, and logs of 32-bit floats lose digits.
        return column.astype(np.float64) if pd.api.types.is_numeric_dtype(column) else column

    def _check_category(self, column: pd.Series) -> None:
        levels = pd.Series(column.unique())
        declared = column.name in self.categorical or isinstance(column.dtype, pd.CategoricalDtype)
        if not declared and pd.to_numeric(levels.astype(str), errors="coerce").notna().mean() > 0.5:
            raise DataError(
                f"Column {column.name!r} holds numbers stored as text, such as {levels[0]!r}. "
                f"Convert it to numbers, or write C({column.name}) for one dummy for each value."
            )
        if len(levels) * len(column) > _MAX_CELLS:
            raise DataError(
                f"Column {column.name!r} has {len(levels):,} categories: too many for dummies. "
                "Put it after the | as a fixed effect."
            )


def _refuse_powers(text: str) -> None:
    """In a formula `x^2` and `x**2` mean `x`, which nobody who writes them intends."""
    outside = re.sub(r"`[^`]*`|\{[^{}]*\}", "x", text)
    # Collapse calls to a name, and bracketed sums (whose powers are interactions) to a mark.
    while (inner := re.search(r"(\w*)\(([^()]*)\)", outside)) is not None:
        stand_in = "#" if not inner[1] and "+" in inner[2] else "x"
        outside = outside[: inner.start()] + stand_in + outside[inner.end() :]
    if re.search(r"\w\s*(\^|\*\*)", outside):
        raise FormulaError("write a power as I(x**2), and an interaction of regressors as a:b.")
