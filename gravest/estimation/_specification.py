"""Everything that defines an estimate, apart from the data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from gravest._base._errors import FormulaError, OptionError, require_choice
from gravest._base._messages import Message
from gravest.data.expressions._signatures import TRANSFORMS
from gravest.estimation._error_types import Correction, CovarianceType, Hc2, Jackknifed
from gravest.estimation.formula._earlier_rules import under_earlier_rules
from gravest.estimation.formula._formula import Formula, join_formula, parse_formula, split_formula
from gravest.estimation.formula._terms import Terms

ESTIMATOR_LABELS = {
    "ppml": "PPML",
    "gamma": "Gamma PML",
    "ols": "OLS",
    "2sls": "2SLS",
    "liml": "LIML",
    "gmm": "GMM",
    "ivppml": "IV-PPML",
    "logit": "Logit",
    "probit": "Probit",
}


@dataclass(frozen=True)
class Specification:
    """`earlier_types` is for a fit that was saved under the earlier rules for formulas."""

    estimator: str
    formula: str
    covariance: CovarianceType
    correction: Correction
    weights: str | None = None
    weights_type: str = "aweights"
    offset: str | None = None
    exposure: str | None = None
    keep_singletons: bool = False
    earlier_types: Mapping[str, str] | None = None
    offset_is_expression: bool = False

    def __post_init__(self) -> None:
        require_choice("The estimator", self.estimator, ESTIMATOR_LABELS)
        require_choice("weights_type", self.weights_type, ["aweights", "fweights"])
        for option in ("weights", "offset", "exposure"):
            value = getattr(self, option)
            if value is not None and not isinstance(value, str):
                raise OptionError(f"{option} is the name of a column, not {type(value).__name__}.")
        if self.weights_type == "fweights" and self.weights is None:
            raise OptionError("weights_type='fweights' needs weights=, the column of counts.")
        if self.is_instrumented and isinstance(self.covariance, Hc2 | Jackknifed):
            raise OptionError(
                f"With instruments, vcov cannot be {self.covariance.kind}. Use 'hetero', "
                "{'CRV1': ...} or gv.bootstrap."
            )

    def require_fitting_formula(self) -> None:
        instrumented = bool(self.parsed.endogenous.terms)
        if instrumented and not self.is_instrumented:
            raise FormulaError(
                f"The formula {self.formula!r} has instruments: estimate it by gv.iv or gv.ppml."
            )
        if self.is_instrumented and not instrumented:
            raise FormulaError(
                f"The formula {self.formula!r} has no instruments. Add '| endogenous ~ "
                "instruments', or use gv.ols."
            )

    def without_instruments(self, estimator: str) -> "Specification":
        formula = join_formula(*split_formula(self.formula)[:3])
        return replace(self, estimator=estimator, formula=formula)

    @cached_property
    def parsed(self) -> Formula:
        if self.earlier_types is None:
            return parse_formula(self.formula)
        return under_earlier_rules(self.formula, self.earlier_types)[0]

    @property
    def is_poisson(self) -> bool:
        return self.estimator in ("ppml", "ivppml")

    @property
    def is_exponential(self) -> bool:
        """Whether the mean is the exponential of the index."""
        return self.is_poisson or self.estimator == "gamma"

    @property
    def is_binary(self) -> bool:
        return self.estimator in ("logit", "probit")

    @property
    def is_linear(self) -> bool:
        return not (self.is_exponential or self.is_binary)

    @property
    def is_instrumented(self) -> bool:
        return self.estimator in ("2sls", "liml", "gmm", "ivppml")

    @cached_property
    def offset_terms(self) -> Terms:
        """The offset if it is an expression, and otherwise no term."""
        if not (self.offset and self.offset_is_expression):
            return Terms(())
        try:
            # fixest writes `~ log(v)`, where the tilde does not mean "not".
            terms = Terms.single(self.offset.strip().removeprefix("~").strip())
        except FormulaError as error:
            problem = f"The offset {self.offset!r} is neither a column nor a valid expression"
            raise type(error)(Message("{}: {}", problem, error)) from None
        if any(node.function in TRANSFORMS for node in terms.factors[0].walk()):
            raise FormulaError(
                f"The offset {self.offset!r} must be a number that depends on its own row alone. "
                "Compute it as a column first."
            )
        return terms

    @property
    def offset_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.offset_terms.columns, *self.needed_for_offset]))

    @property
    def needed_for_offset(self) -> list[str]:
        named = None if self.offset_is_expression else self.offset
        return [*self.offset_terms.needed, *filter(None, [named, self.exposure])]

    @property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys([*self.parsed.columns, *self._option_columns, *self.offset_columns])
        )

    @property
    def needed(self) -> list[str]:
        """The columns without which a row is certainly missing."""
        in_terms = [name for terms in self.parsed.parts for name in terms.needed]
        return list(dict.fromkeys([*in_terms, *self.parsed.effect_columns, *self._option_columns]))

    @property
    def _option_columns(self) -> list[str]:
        weights = [self.weights] if self.weights else []
        return [*weights, *self.needed_for_offset, *self.covariance.columns]
