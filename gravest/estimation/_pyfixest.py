"""Hand a fit to pyfixest, for the methods that only it has."""

from dataclasses import asdict
from typing import Any

from gravest._errors import OptionError

from ._covariance import Clustered, Robust
from ._design import evaluate_offset, is_kept
from ._expressions import NUMPY_FUNCTIONS
from ._state import FitState


def to_pyfixest(state: FitState) -> Any:
    import pyfixest

    specification, kind = state.specification, state.specification.covariance
    clustered = isinstance(kind, Clustered) and len(kind.ways) <= 2
    obstacles = {
        f"{specification.estimator} estimator": specification.estimator
        not in ("ppml", "ols", "2sls"),
        "bias correction": state.results.bias_correction is not None,
        "more than one endogenous regressor": len(specification.parsed.endogenous.terms) > 1,
        f"errors that are {state.results.covariance.description}": (
            not (clustered or isinstance(kind, Robust))
            or state.results.covariance.description != kind.describe()
        ),
        "offset in a linear model": bool(specification.offset_columns)
        and not specification.is_poisson,
        "bins() function": "bins(" in specification.formula,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise OptionError(f"pyfixest has no {obstacle}, so this fit cannot be handed over.")
    frame = state.frame.loc[is_kept(state.results.status), specification.columns]
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    correction = asdict(specification.correction)
    if correction.pop("stata") and specification.is_poisson:
        correction["k_fixef"], correction["k_adj"] = "none", False
    options: dict[str, Any] = {
        "vcov": {"CRV1": "+".join(kind.names)} if isinstance(kind, Clustered) else kind.spelling(),
        "weights": specification.weights,
        "weights_type": specification.weights_type,
        "ssc": pyfixest.ssc(**correction),
        "fixef_rm": "none",
        "demeaner": pyfixest.MapDemeaner(fixef_tol=1e-10, fixef_maxiter=100_000),
        "context": NUMPY_FUNCTIONS,
    }
    if not specification.is_poisson:
        return pyfixest.feols(specification.formula, frame, **options)
    if specification.offset_columns:
        frame["_offset"], options["offset"] = evaluate_offset(specification, frame), "_offset"
    return pyfixest.fepois(
        specification.formula, frame, iwls_tol=1e-12, iwls_maxiter=200, **options
    )
