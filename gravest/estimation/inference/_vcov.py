"""Read the `vcov` argument, and compute the covariance of a solution."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gravest._base._errors import FormulaError, OptionError, listing, require_choice
from gravest._base._messages import Message
from gravest.data.places._locations import KM_PER_UNIT
from gravest.estimation.formula._formula import Interaction, parse_interactions
from gravest.estimation.sample._sample import Sample
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._types import Floats

from ._covariance import (
    Clustered,
    Conley,
    Covariance,
    CovarianceType,
    Dyadic,
    Iid,
    Robust,
    Sandwich,
    charged_parameters,
)

_SPELLINGS = (
    "'iid', 'hetero' (or 'HC1'), {'CRV1': 'a+b'}, {'dyadic': 'origin+destination'} or "
    "{'conley': {'lat': ..., 'lon': ..., 'cutoff': ...}}"
)


def parse_vcov(vcov: Any, options: Mapping[str, Any] | None, for_flows: bool) -> CovarianceType:
    if vcov is None:
        vcov = {"CRV1": "origin+destination"} if for_flows else "hetero"
    if isinstance(vcov, str):
        vcov = {vcov: options}
    elif options is not None:
        raise OptionError("vcov_kwargs goes with vcov='conley' only.")
    if isinstance(vcov, Mapping) and len(vcov) == 1:
        ((kind, detail),) = vcov.items()
        match str(kind).lower(), detail:
            case "iid", None:
                return Iid()
            case "hetero" | "hc1" | "robust", None:
                return Robust()
            case "crv1", str() | list() | tuple():
                return Clustered(_ways(detail))
            case "dyadic", None:
                return Dyadic("origin", "destination")
            case "dyadic", str() | list() | tuple() if list(map(len, _ways(detail))) == [1, 1]:
                return Dyadic(*(parts[0] for parts in _ways(detail)))
            case "conley", Mapping():
                return _conley(detail)
        vcov = kind if detail is None else vcov
    raise OptionError(f"vcov must be {_SPELLINGS}, not {vcov!r}.")


def _ways(detail: Any) -> tuple[Interaction, ...]:
    try:
        return parse_interactions(detail if isinstance(detail, str) else "+".join(detail))
    except FormulaError as error:
        raise OptionError(Message("Cannot read the clusters {}: {}", repr(detail), error)) from None


def _conley(options: Mapping[str, Any]) -> Conley:
    if not {"lat", "lon", "cutoff"} <= set(options) <= {"lat", "lon", "cutoff", "kernel"}:
        raise OptionError(
            f"Conley errors take lat, lon, cutoff and optionally kernel; got {listing(options)}."
        )
    length = re.fullmatch(r"(\d+(?:\.\d*)?)\s*(km|mi)?", str(options["cutoff"]))
    if length is None or float(length[1]) == 0:
        raise OptionError(f"cutoff is a distance such as 100 or '60mi', not {options['cutoff']!r}.")
    kernel = options.get("kernel", "uniform")
    require_choice("kernel", kernel, ["uniform", "bartlett"])
    cutoff = float(length[1]) * (KM_PER_UNIT["mi"] if length[2] == "mi" else 1)
    return Conley(options["lat"], options["lon"], cutoff, kernel)


def estimate_covariance(solution: Solution) -> Covariance:
    sample = solution.sample
    kind = sample.specification.covariance
    if not solution.names:
        return Covariance(np.empty((0, 0)), np.inf, kind.describe())
    if isinstance(kind, Iid):
        squares = None if sample.specification.estimator == "ppml" else solution.pearson_sum()
        return iid_covariance(sample, len(solution.slopes), solution.inverse_information(), squares)
    sandwich = kind.sandwich(solution.influence(), sample, len(solution.slopes))
    return repaired(sandwich, solution.names, kind)


def iid_covariance(
    sample: Sample, slopes: int, inverse: Floats, squares: float | None
) -> Covariance:
    """`squares` is Pearson's sum, or None if the model fixes the dispersion."""
    factor, dof = iid_factor(sample, slopes)
    if squares is None:
        factor = sample.specification.correction.row_factor(sample, int(sample.nobs - dof))
    matrix = factor * (1 if squares is None else squares) * inverse
    return Covariance(matrix, dof, Iid().describe(), notes=charged_parameters(sample, slopes).notes)


def repaired(sandwich: Sandwich, names: list[str], kind: CovarianceType) -> Covariance:
    matrix, notes = repair(sandwich, names)
    return Covariance(
        matrix, sandwich.dof, kind.describe(), sandwich.clusters, sandwich.notes + notes
    )


def iid_factor(sample: Sample, slopes: int) -> tuple[float, int]:
    """What turns a sum of squared residuals into a variance, and its degrees of freedom."""
    dof = sample.nobs - charged_parameters(sample, slopes).total
    return 1 / (dof if sample.specification.correction.k_adj else sample.nobs - 1), dof


def repair(sandwich: Sandwich, names: list[str]) -> tuple[Floats, tuple[str, ...]]:
    """Make a covariance positive semi-definite, and say so if that changed it."""
    matrix = sandwich.matrix
    if not sandwich.fallbacks:
        return matrix, ()
    safe = np.max([np.diag(fallback) for fallback in sandwich.fallbacks], axis=0)
    unit = np.sqrt(np.where(safe > 0, safe, 1))
    failed = np.flatnonzero((np.diag(matrix) <= 1e-12 * safe) & (safe > 0))
    # In units of the one-way errors, so that rescaling a regressor changes nothing else.
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    if values[0] > -1e-10 and not len(failed):
        return matrix, ()
    matrix = (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(unit, unit)
    note = "The covariance was not positive semi-definite; negative eigenvalues were set to zero."
    if len(failed):
        # Clipping alone would leave these near zero, and their coefficients falsely significant.
        matrix[failed, failed] = np.maximum(matrix[failed, failed], safe[failed])
        note += (
            f" The variance of {listing(names[row] for row in failed)} was not positive, and is "
            "replaced by the largest one-way clustered variance."
        )
    return matrix, (note,)
