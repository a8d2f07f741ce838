"""Hand a fit to pyfixest, for the methods that only it has."""

import keyword
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import partial
from itertools import accumulate
from typing import Any

import pandas as pd

from gravest._base._errors import OptionError
from gravest.estimation._error_types import Clustered, Hc2, Jackknifed, Robust
from gravest.estimation._specification import Specification
from gravest.estimation.formula._formula import Interaction, join_formula
from gravest.estimation.sample._design import (
    Data,
    Design,
    as_frame,
    evaluate_offset,
    evaluate_terms,
    unpredictable_rows,
)
from gravest.numerics._types import Floats

from ._memory_state import MemoryState
from ._state import FitState

_OFFSET = "_offset"


def require_equivalent(state: FitState) -> None:
    specification, kind = state.specification, state.specification.covariance
    clustered = type(kind) in (Clustered, Jackknifed) and len(getattr(kind, "ways", ())) <= 2
    obstacles = {
        f"{specification.estimator} estimator": specification.estimator
        not in ("ppml", "ols", "2sls", "logit", "probit"),
        "varying slopes": bool(specification.parsed.varying),
        "bias correction": state.results.bias_correction is not None,
        "more than one endogenous regressor": len(specification.parsed.endogenous.terms) > 1,
        f"errors that are {state.results.covariance.description}": (
            not (clustered or isinstance(kind, Robust))
            or state.results.covariance.description != kind.describe()
        ),
        "offset in a linear model": _has_offset(specification) and specification.is_linear,
        "weights, offset or CRV3 in a binary model": specification.is_binary
        and (bool(specification.weights) or _has_offset(specification) or kind.kind == "CRV3"),
        f"{kind.kind} with ssc='stata'": specification.correction.stata
        and kind.kind in ("HC2", "HC3", "CRV3"),
        "CRV3 with an offset": kind.kind == "CRV3" and _has_offset(specification),
        "HC2 or HC3 with fixed effects": isinstance(kind, Hc2) and bool(state.results.effects),
        "bins() function": "bins(" in specification.formula,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise OptionError(f"pyfixest has no {obstacle}, so this fit cannot be handed over.")


def _has_offset(specification: Specification) -> bool:
    return bool(specification.offset or specification.exposure)


def to_pyfixest(state: MemoryState) -> Any:
    import pyfixest

    specification, kind = state.specification, state.specification.covariance
    sample = state.sample()
    handover = _Handover(sample.design, list(state.slopes.index))
    formula, frame = handover.formula(), handover.frame()[sample.kept]
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    correction = asdict(specification.correction)
    if correction.pop("stata") and not specification.is_linear:
        correction["k_fixef"], correction["k_adj"] = "none", False
    options: dict[str, object] = {
        "vcov": {kind.kind: handover.clusters(kind.ways, frame)}
        if isinstance(kind, Clustered)
        else kind.spelling(),
        "weights": specification.weights and handover.column(specification.weights),
        "weights_type": specification.weights_type,
        "ssc": pyfixest.ssc(**correction),
        "fixef_rm": "none",
        "demeaner": pyfixest.MapDemeaner(fixef_tol=1e-10, fixef_maxiter=100_000),
    }
    if _has_offset(specification):
        options["offset"] = _OFFSET
    if specification.is_poisson:
        result = pyfixest.fepois(formula, frame, iwls_tol=1e-12, iwls_maxiter=200, **options)
    elif specification.is_binary:
        del options["weights"], options["weights_type"]
        options |= {"family": specification.estimator, "iwls_tol": 1e-12, "iwls_maxiter": 200}
        result = pyfixest.feglm(formula, frame, **options)
    else:
        result = pyfixest.feols(formula, frame, **options)
    result._icovars = [name for name in result._coefnames if "::" in name] or None  # noqa: SLF001 (pyfixest's iplot reads it)
    result.predict = partial(_predict, result.predict, handover)
    return result


class _Handover:
    """pyfixest evaluates a formula's text as Python, so it gets columns and their names only."""

    def __init__(self, design: Design, kept: list[str]) -> None:
        self._design, self._kept, self._formula = design, kept, design.specification.parsed

    def column(self, name: str) -> str:
        """For a fixed effect, a cluster or a weight, which pyfixest does not let us quote."""
        is_plain = name.isidentifier() and not keyword.iskeyword(name)
        return name if is_plain else f"column_{self._design.specification.columns.index(name)}_"

    def interactions(self, ways: Iterable[Interaction]) -> str:
        # Without spaces, pyfixest may take the wrong effect as nested in a cluster.
        return " + ".join("^".join(map(self.column, parts)) for parts in ways)

    def clusters(self, ways: Iterable[Interaction], frame: pd.DataFrame) -> str:
        """Adds a column for each interaction to the `frame`, as pyfixest cannot cluster on one."""
        names: list[str] = []
        for parts in ways:
            columns = [self.column(part) for part in parts]
            names.append(columns[0] if len(parts) == 1 else f"cluster_{len(names)}_")
            if len(parts) > 1:
                frame[names[-1]] = frame.groupby(columns, observed=True).ngroup()
        return "+".join(names)

    def formula(self) -> str:
        design = self._design
        endogenous = design.terms[len(design.terms) - design.n_endogenous :]
        exogenous = [_quoted(term) for term in self._kept if term not in endogenous]
        constant = [] if self._formula.exogenous.has_constant else ["0"]
        return join_formula(
            _quoted(str(self._formula.outcome.terms[0])),
            " + ".join([*constant, *exogenous]) or "1",
            self.interactions(self._formula.effects),
            " + ".join(map(_quoted, endogenous)),
            " + ".join(map(_quoted, design.instruments.names)),
        )

    def frame(self) -> pd.DataFrame:
        design = self._design
        terms = {
            str(self._formula.outcome.terms[0]): design.outcome,
            **dict(zip(design.terms, design.regressors.to_array(), strict=True)),
            **dict(zip(design.instruments.names, design.instruments.values, strict=True)),
        }
        return self._with(design.frame[design.specification.columns], terms)

    def new_frame(self, data: Data) -> pd.DataFrame:
        frame, terms = as_frame(data), dict[str, Floats]()
        missing = unpredictable_rows(frame, self._formula)
        for part, encoding in zip(self._formula.regressors, self._design.encodings, strict=True):
            columns = evaluate_terms(part, frame, missing, encoding)
            terms.update(zip(columns.names, columns.values, strict=True))
        return self._with(frame, terms)

    def _with(self, frame: pd.DataFrame, terms: dict[str, Floats]) -> pd.DataFrame:
        specification = self._design.specification
        columns = {
            self.column(name): frame[name] for name in specification.columns if name in frame
        }
        columns |= {_inert(name): values for name, values in terms.items()}
        if _has_offset(specification):
            columns[_OFFSET] = evaluate_offset(specification, frame)
        return pd.DataFrame(columns, frame.index)


def _inert(name: str) -> str:
    """Without what could end a name in backticks, or make pyfixest split the formula there."""
    depths = list(accumulate((letter == "(") - (letter == ")") for letter in name))
    brackets = "()" if min(depths) < 0 or depths[-1] else ""
    return re.sub(rf"[`\\|~\n{brackets}]|(?<=sw)\(|(?<=sw0)\(", lambda m: f"%{ord(m[0]):02X}", name)


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{_inert(name)}`"


def _predict(
    predict: Callable[..., Floats],
    handover: _Handover,
    newdata: Data | None = None,
    *rest: object,
    **options: object,
) -> Floats:
    return predict(None if newdata is None else handover.new_frame(newdata), *rest, **options)
