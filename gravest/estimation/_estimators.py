"""The public estimators."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import pandas as pd

from gravest._base._errors import (
    OptionError,
    checking_keywords,
    require_choice,
    require_keywords,
    warn,
)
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
from gravest.estimation.multiple._each import fit_each, groups_of
from gravest.estimation.multiple._expansion import expand, is_multiple
from gravest.estimation.multiple._sharing import SharedWork, widest_first
from gravest.estimation.sample._design import Data, Status, build_design
from gravest.estimation.sample._sample import Sample
from gravest.estimation.sample._separation import drop_separated

from ._pipeline import estimate
from ._specification import Specification
from ._switching import with_pyfixest_spellings

By = str | Sequence[str] | None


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


@with_pyfixest_spellings
@checking_keywords(Options)
def ppml(
    formula: str,
    data: Data,
    vcov: Vcov = None,
    *,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    split: By = None,
    fsplit: By = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Poisson pseudo-maximum likelihood (Santos Silva and Tenreyro, 2006).

    Solves `sum(w * (y - mu) * x) = 0` for every regressor and fixed-effect level `x`, where
    `mu = exposure * exp(offset + x'b + effects)`. Separated zeros are found and dropped.

        fit = gv.ppml("flow ~ log(distance) | origin + destination", flows)

    Args:
        formula: `outcome ~ regressors | fixed effects`, in pyfixest's syntax. A further
            `| endogenous ~ instruments` replaces those `x` by the instruments. Several
            outcomes (`y1 + y2 ~ x`) or steps (`sw`, `sw0`, `csw`, `csw0`, `mvsw`) give
            `MultipleFits`.
        data: `Flows`, or a pandas or polars data frame.
        vcov: "iid", "hetero", "HC2", "HC3", `{"CRV1": "a+b"}`, `{"CRV3": "a"}`, "dyadic",
            "conley" or "weidner-zylkin". The default clusters `Flows` by origin and destination,
            and is "hetero" for data frames.
        vcov_kwargs: For "conley": `lat`, `lon`, `cutoff` and `kernel`.
        weights: The column of weights.
        weights_type: "aweights", or "fweights" if a row stands for that many observations.
        offset: A column, or an expression such as "log(population)", added to the index with
            coefficient 1.
        exposure: A column whose log is added to the index with coefficient 1.
        ssc: Small-sample corrections: "fixest" (the default), "stata", "none", or a
            dictionary from `pyfixest.ssc`.
        keep_singletons: Keep rows that are alone in a level of a fixed effect.
        split: A column, or several: one fit for each of its values, as `MultipleFits`.
        fsplit: The same, after a fit on the full sample.
        executor, checkpoint: As in `gv.resources`. A cluster and a checkpoint serve tiled flows.
    """
    return _fit("ppml", formula, data, options_among(locals()), split, fsplit)


@with_pyfixest_spellings
@checking_keywords(Options)
def ols(
    formula: str,
    data: Data,
    vcov: Vcov = None,
    *,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    split: By = None,
    fsplit: By = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Least squares with fixed effects. Keywords are those of `ppml`.

        fit = gv.ols("log(flow) ~ log(distance) | origin + destination", flows)

    Rows whose outcome is the log of zero are dropped, and listed in `fit.dropped`. A formula
    with instruments gives 2SLS.
    """
    return _fit("ols", formula, data, options_among(locals()), split, fsplit)


@with_pyfixest_spellings
@checking_keywords(Options)
def gamma(
    formula: str,
    data: Data,
    vcov: Vcov = None,
    *,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    split: By = None,
    fsplit: By = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Gamma pseudo-maximum likelihood for positive flows. Keywords are those of `ppml`.

    Solves `sum(w * (y / mu - 1) * x) = 0`. Standard errors use the expected information.
    """
    return _fit("gamma", formula, data, options_among(locals()), split, fsplit)


@with_pyfixest_spellings
@checking_keywords(Options)
def iv(
    formula: str,
    data: Data,
    vcov: Vcov = None,
    *,
    method: str = "2sls",
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    split: By = None,
    fsplit: By = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Linear instrumental variables with fixed effects. Keywords are those of `ppml`.

        fit = gv.iv("y ~ x | region | wage + rent ~ z1 + z2", data)

    `method` is "2sls", "liml", or "gmm" (two steps, weighted according to `vcov`).
    """
    require_choice("method", method, ["2sls", "liml", "gmm"])
    return _fit(method, formula, data, options_among(locals()), split, fsplit)


@with_pyfixest_spellings
@checking_keywords(Options)
def logit(
    formula: str,
    data: Data,
    vcov: Vcov = None,
    *,
    family: str = "logit",
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    split: By = None,
    fsplit: By = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """A binary model with fixed effects, by maximum likelihood. Keywords are those of `ppml`.

        fit = gv.logit("I(flow > 0) ~ log(distance) | origin + destination", flows)

    `family` is "logit" or "probit". Rows that the model predicts perfectly are found and dropped.
    With few rows in each level of a fixed effect, the slopes are biased away from zero.
    """
    if family == "gaussian":
        raise OptionError("The gaussian family is least squares: use gv.ols, without family=.")
    require_choice("family", family, ["logit", "probit"])
    return _fit(family, formula, data, options_among(locals()), split, fsplit)


def separated(formula: str, data: Data, *, weights: str | None = None) -> pd.Series:
    """Mark the zeros that a Poisson model could fit only with infinite coefficients.

    The result has the data's index. Rows with a missing value or zero weight are False.
    """
    specification = specify("ppml", formula, data, {"weights": weights, "vcov": "iid"})
    design = build_design(specification, data)
    status = drop_separated(Sample(design, design.status)).status
    return pd.Series(status == Status.SEPARATED, design.frame.index, name="separated")


def _fit(estimator: str, formula: str, data: Data, options: Options, split: By, fsplit: By) -> Fit:
    if split is not None and fsplit is not None and split != fsplit:
        raise OptionError("Give split or fsplit, not both. For two columns, give a list.")
    by = split if fsplit is None else fsplit
    if not isinstance(by, str | list | tuple | None):
        raise OptionError(f"split and fsplit name a column or several, not {type(by).__name__}.")
    specifications = {each: specify(estimator, each, data, options) for each in _formulas(formula)}
    with resources(options.get("executor"), checkpoint=options.get("checkpoint")):
        if by is None and not is_multiple(formula):
            return fit_specification(specifications[formula], data)

        def fitter(rows: Data) -> Callable[[str], Fit]:
            if not _is_tiled(rows):
                rows = _in_memory(rows)
            shared = None if _is_tiled(rows) or len(specifications) == 1 else SharedWork(rows)
            return lambda each: fit_specification(specifications[each], rows, shared=shared)

        data = data if isinstance(data, Flows) else to_pandas(data)
        groups = groups_of(data, by, with_all=fsplit is not None)
        order = widest_first(list(specifications.values()))
        # A type checker cannot read the formula, so the annotations give the usual case.
        return cast(Fit, fit_each(fitter, list(specifications), data, groups, order))


def _formulas(formula: str) -> list[str]:
    if not is_multiple(formula):
        parse_formula(formula)  # It refuses what is not text.
    return expand(formula)


def specify(estimator: str, formula: str, data: Data, options: Options) -> Specification:
    require_keywords(options, Options)
    if parse_formula(formula).endogenous.terms:
        estimator = {"ppml": "ivppml", "ols": "2sls"}.get(estimator, estimator)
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
        offset_is_expression=_is_expression(options.get("offset"), data),
    )
    specification.require_fitting_formula()
    return specification


def _is_expression(offset: object, data: Data | None) -> bool:
    """The name of a column comes first, whatever it is made of."""
    if not isinstance(offset, str) or not re.search(r"[-+*/%()`~<>=&|]|^[\d.]+$", offset):
        return False
    if data is None:
        return True
    return offset not in (data if isinstance(data, Flows) else to_pandas(data)).columns


def fit_specification(
    specification: Specification, data: Data, quiet: bool = False, shared: SharedWork | None = None
) -> Fit:
    if _is_tiled(data):
        fit = Fit(estimate_tiles(specification, cast(TiledTable, table_of(cast(Flows, data)))))
    else:
        data = _in_memory(data)
        results = shared.estimate(specification) if shared else estimate(specification, data)
        fit = Fit(MemoryState(specification, data, results))
    for note in () if quiet else fit.notes:
        warn(note)
    return fit


def _is_tiled(data: Data) -> bool:
    table = table_of(data) if isinstance(data, Flows) else None
    return isinstance(table, TiledTable) and not table.fits


def _in_memory(data: Data) -> Flows | pd.DataFrame:
    return Flows(table_of(data).in_memory()) if isinstance(data, Flows) else to_pandas(data)
