"""The public estimators."""

from collections.abc import Mapping
from typing import cast

import pandas as pd

from gravest._base._errors import checking_keywords, require_choice, require_keywords, warn
from gravest._base._output import PathLike
from gravest._base._settings import Executor, Running, resources
from gravest.data._frames import to_pandas
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._tiled_table import TiledTable
from gravest.estimation._error_types import Correction, Ssc, Vcov, VcovKwargs, parse_vcov
from gravest.estimation.fit._fit import Fit
from gravest.estimation.fit._memory_state import MemoryState
from gravest.estimation.fit._tiled_state import estimate_tiles
from gravest.estimation.formula._formula import parse_formula
from gravest.estimation.sample._design import Data, Status, build_design
from gravest.estimation.sample._sample import Sample
from gravest.estimation.sample._separation import drop_separated

from ._pipeline import estimate
from ._specification import Specification


class Options(Running, total=False):
    """The keywords of every estimator; `ppml` describes them."""

    vcov: Vcov
    vcov_kwargs: VcovKwargs
    weights: str | None
    weights_type: str
    offset: str | None
    exposure: str | None
    ssc: Ssc
    keep_singletons: bool


def options_among(arguments: Mapping[str, object]) -> Options:
    return cast(Options, {name: arguments[name] for name in Options.__annotations__})


@checking_keywords(Options)
def ppml(
    formula: str,
    data: Data,
    *,
    vcov: Vcov = None,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Poisson pseudo-maximum likelihood (Santos Silva and Tenreyro, 2006).

    Solves `sum(w * (y - mu) * x) = 0` for every regressor and fixed-effect level `x`, where
    `mu = exposure * exp(offset + x'b + effects)`. Separated zeros are found and dropped.

        fit = gv.ppml("flow ~ log(distance) | origin + destination", flows)

    Args:
        formula: `outcome ~ regressors | fixed effects`, in pyfixest's syntax. A further
            `| endogenous ~ instruments` replaces those `x` by the instruments.
        data: `Flows`, or a pandas or polars data frame.
        vcov: "iid", "hetero", `{"CRV1": "a+b"}`, "dyadic", "conley" or "weidner-zylkin". The
            default clusters `Flows` by origin and destination, and is "hetero" for data frames.
        vcov_kwargs: For "conley": `lat`, `lon`, `cutoff` and `kernel`.
        weights: The column of weights.
        weights_type: "aweights", or "fweights" if a row stands for that many observations.
        offset: A column added to the index with coefficient 1.
        exposure: A column whose log is added to the index with coefficient 1.
        ssc: Small-sample corrections: "fixest" (the default), "stata", "none", or a
            dictionary from `pyfixest.ssc`.
        keep_singletons: Keep rows that are alone in a level of a fixed effect.
        executor, checkpoint: As in `gv.resources`. A cluster and a checkpoint serve tiled flows.
    """
    return _fit("ppml", formula, data, options_among(locals()))


@checking_keywords(Options)
def ols(
    formula: str,
    data: Data,
    *,
    vcov: Vcov = None,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Least squares with fixed effects. Keywords are those of `ppml`.

        fit = gv.ols("log(flow) ~ log(distance) | origin + destination", flows)

    Rows whose outcome is the log of zero are dropped, and listed in `fit.dropped`.
    """
    return _fit("ols", formula, data, options_among(locals()))


@checking_keywords(Options)
def gamma(
    formula: str,
    data: Data,
    *,
    vcov: Vcov = None,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Gamma pseudo-maximum likelihood for positive flows. Keywords are those of `ppml`.

    Solves `sum(w * (y / mu - 1) * x) = 0`. Standard errors use the expected information.
    """
    return _fit("gamma", formula, data, options_among(locals()))


@checking_keywords(Options)
def iv(
    formula: str,
    data: Data,
    *,
    method: str = "2sls",
    vcov: Vcov = None,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Linear instrumental variables with fixed effects. Keywords are those of `ppml`.

        fit = gv.iv("y ~ x | region | wage + rent ~ z1 + z2", data)

    `method` is "2sls", "liml", or "gmm" (two steps, weighted according to `vcov`).
    """
    require_choice("method", method, ["2sls", "liml", "gmm"])
    return _fit(method, formula, data, options_among(locals()))


def separated(formula: str, data: Data, *, weights: str | None = None) -> pd.Series:
    """Mark the zeros that a Poisson model could fit only with infinite coefficients.

    The result has the data's index. Rows with a missing value or zero weight are False.
    """
    specification = specify("ppml", formula, data, {"weights": weights, "vcov": "iid"})
    design = build_design(specification, data)
    status = drop_separated(Sample(design, design.status)).status
    return pd.Series(status == Status.SEPARATED, design.frame.index, name="separated")


def _fit(estimator: str, formula: str, data: Data, options: Options) -> Fit:
    specification = specify(estimator, formula, data, options)
    with resources(options.get("executor"), checkpoint=options.get("checkpoint")):
        return fit_specification(specification, data)


def specify(estimator: str, formula: str, data: Data, options: Options) -> Specification:
    require_keywords(options, Options)
    if estimator == "ppml" and parse_formula(formula).endogenous.terms:
        estimator = "ivppml"
    for_flows = isinstance(data, Flows)
    specification = Specification(
        estimator=estimator,
        formula=formula,
        covariance=parse_vcov(options.get("vcov"), options.get("vcov_kwargs"), for_flows),
        correction=Correction.parse(options.get("ssc")),
        weights=options.get("weights"),
        weights_type=options.get("weights_type", "aweights"),
        offset=options.get("offset"),
        exposure=options.get("exposure"),
        keep_singletons=options.get("keep_singletons", False),
    )
    specification.require_fitting_formula()
    return specification


def fit_specification(specification: Specification, data: Data, quiet: bool = False) -> Fit:
    if (
        isinstance(data, Flows)
        and isinstance(table := table_of(data), TiledTable)
        and not table.fits
    ):
        fit = Fit(estimate_tiles(specification, table))
    else:
        data = Flows(table_of(data).in_memory()) if isinstance(data, Flows) else to_pandas(data)
        fit = Fit(MemoryState(specification, data, estimate(specification, data)))
    for note in () if quiet else fit.notes:
        warn(note)
    return fit
