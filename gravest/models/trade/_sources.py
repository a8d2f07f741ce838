"""The baseline of a model of trade: observed or fitted, from one fit or from one for each sector."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, collecting, counted, listing, warn
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._read_flows import read_flows
from gravest.data.flows._table import ENDS
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._pair_model import PairValues
from gravest.equilibrium._sources import (
    FitRows,
    fitted_baseline,
    observed_baseline,
    predicted_logs,
    rows_of,
)
from gravest.estimation._estimators import ppml
from gravest.estimation.fit._fit import Fit, memory_state_of, predictor_of, state_of
from gravest.estimation.sample._design import evaluate_offset, numeric_column
from gravest.inversion._goods import elasticity_to_costs
from gravest.numerics._types import Floats

from ._calibration import Economy

Source = Flows | Fit | Mapping[Hashable, Fit]
_ROW = "row of the stack"
_EFFECT = "pair effect"


@dataclass(frozen=True, eq=False)
class SectorFits(Baseline):
    """Each sector's rows follow its own fit. `fit` is the first, as all have the same regressors."""

    fits: Mapping[Hashable, Fit] = field(default_factory=dict)

    def index_change(self, new_rows: pd.DataFrame) -> Floats:
        assert self.covariates is not None
        change = np.zeros(len(new_rows))
        for sector, fit in self.fits.items():
            own = (self.table.frame["sector"] == sector).to_numpy()
            change[own] = predictor_of(fit).index_change(self.covariates[own], new_rows[own])
        return change


def trade_baseline(
    source: Source, choice: str | Flows | None, missing_pairs: str | None, period: Hashable
) -> Baseline:
    if not isinstance(choice, Flows | None) and not (
        isinstance(choice, str) and choice in ("fitted", "observed")
    ):
        raise OptionError(f"baseline must be 'fitted', 'observed' or Flows, not {choice!r}.")
    is_fitted = choice is None or choice == "fitted"
    is_estimate = isinstance(source, Fit | Mapping)
    if missing_pairs is not None and not (is_estimate and is_fitted):
        raise OptionError("missing_pairs completes fitted flows, so it needs a fit as baseline.")
    if isinstance(source, Mapping):
        return _from_sector_fits(source, choice, missing_pairs, period)
    if not isinstance(source, Fit):
        if choice not in (None, "observed"):
            raise OptionError("With this baseline, the first argument must be a fit.")
        return observed_baseline(source, period)
    if isinstance(choice, Flows):
        baseline = observed_baseline(choice, period)
        return replace(baseline, fit=source, covariates=_rows_for(source, baseline.flows))
    data = rows_of(source, period)
    if not is_fitted:
        return _observed(source, data)
    logs = predicted_logs(source, data.rows)
    if missing_pairs is not None:
        logs = _with_predicted_pairs(source, data, logs, missing_pairs)
    return fitted_baseline(source, data, logs)


def with_trade_costs(economy: Economy, costs: PairValues | None) -> Economy:
    """The ease of each pair from its iceberg cost and its tariff, for the inversion."""
    if costs is None:
        return economy
    sigma = economy.sigma[economy.markets.sector]
    baseline = economy.baseline.with_costs(costs, elasticity_to_costs(costs, sigma), "trade_cost")
    ease = baseline.ease - sigma * np.log1p(economy.rates)
    return replace(economy, baseline=replace(baseline, ease=ease))


def warn_without_domestic_sales(economy: Economy) -> None:
    """One country may well buy all of a sector's goods abroad; all countries will not."""
    markets = economy.markets
    own = ~markets.abroad
    domestic = markets.total(markets.sellers[own], economy.baseline.flow[own])
    both = (economy.sales > 0) & (economy.spending > 0)
    trades = economy.sales.any(axis=1) & economy.spending.any(axis=1)
    if (lacking := trades & ~domestic.any(axis=1)).any():
        names = listing(markets.ids[lacking])
    elif (lacking := both.any(axis=0) & ~domestic.any(axis=0)).any():
        names = listing(np.array(markets.sectors)[lacking])
    else:
        return
    warn(
        f"The baseline has no domestic sales in {names}, so their gains from trade will be far "
        "from right."
    )


def _observed(fit: Fit, data: FitRows) -> Baseline:
    (outcome,) = state_of(fit).specification.parsed.outcome.columns
    flow, table = numeric_column(data.rows, outcome), table_of(data.flows)
    if found := table.first(~(np.isfinite(flow) & (flow >= 0))):
        raise DataError(
            f"The observed flow is missing or negative for {found.pairs}, such as {found.first}. "
            "Fill it in, or start from the fitted flows."
        )
    return Baseline(Flows(table.with_columns({"flow": flow})), None, fit, data.rows)


def _rows_for(fit: Fit, flows: Flows) -> pd.DataFrame:
    """Other flows as the fit's rows. Its effects cancel in any change, so they need no values."""
    rows, specification = table_of(flows).to_frame(), state_of(fit).specification
    parsed = specification.parsed
    needed = [*parsed.exogenous.columns, *parsed.endogenous.columns, *specification.offset_columns]
    if absent := [name for name in needed if name not in rows]:
        raise DataError(f"The baseline's flows lack the fit's regressors {listing(absent)}.")
    return rows.assign(**{name: 0 for name in parsed.effect_columns if name not in rows})


def _from_sector_fits(
    fits: Mapping[Hashable, Fit], choice: str | Flows | None, missing: str | None, period: Hashable
) -> Baseline:
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise OptionError("A mapping as source is {sector: fit}, as gv.fit_by returns.")
    first = next(iter(fits.values()))
    if isinstance(choice, Flows):
        whole = observed_baseline(choice, period)
        fits = dict(zip(whole.table.find_sectors(list(fits)), fits.values(), strict=True))
        rows = whole.table.to_frame()
        for fit in fits.values():
            rows = rows.assign(**_rows_for(fit, whole.flows).drop(columns=rows, errors="ignore"))
        return SectorFits(whole.flows, None, first, rows, fits=fits)
    parts = {key: trade_baseline(fit, choice, missing, period) for key, fit in fits.items()}
    for part in parts.values():
        part.table.require_one_sector("Each fit in a mapping")
    tables = [part.table for part in parts.values()]
    if len({tuple(table.periods) for table in tables}) > 1:
        raise OptionError("A mapping as source has a fit for each sector, not for each period.")
    stacked = pd.concat(
        [part.table.to_frame().assign(sector=key) for key, part in parts.items()], ignore_index=True
    )
    keys = stacked[[*ENDS, "sector"]].assign(flow=1.0, **{_ROW: stacked.index})
    table = table_of(read_flows(keys, sector="sector", absent="unobserved", own=True))
    order = table.frame[_ROW].to_numpy()
    others = stacked.drop(columns=[*ENDS, "sector"]).iloc[order].reset_index(drop=True)
    places = pd.concat([each.locations for each in tables])
    table = table.with_rows(
        pd.concat([table.frame[[*ENDS, "sector"]], others], axis=1),
        *tables[0].notes[-1:],
        locations=places[~places.index.duplicated()].loc[table.ids],
    )
    rows = pd.concat([part.covariates for part in parts.values()], ignore_index=True)
    known = all(part.ease is not None for part in parts.values())
    ease = np.concatenate([part.ease for part in parts.values()])[order] if known else None
    fits = dict(zip(table.find_sectors(list(fits)), fits.values(), strict=True))
    return SectorFits(Flows(table), ease, first, rows.iloc[order].reset_index(drop=True), fits=fits)


def _with_predicted_pairs(fit: Fit, data: FitRows, logs: Floats, terms: str) -> Floats:
    """The second step of Anderson and Yotov (2016), as in the WTO's guide.

    PPML of the exponentiated pair effects between countries on `terms`, with effects for both
    ends, predicts those that the fit lacks: of pairs that never trade, or were never observed.
    """
    table, rows, state = table_of(data.flows), data.rows, memory_state_of(fit)
    effects = predictor_of(fit).effects_on(rows)
    frame = table.to_frame()
    layers = ["sector"] if table.sectors else []
    by_pair = [
        all(
            pd.Series(values).groupby([frame[c] for c in (end, *layers)]).nunique().max() > 1
            for end in ENDS
        )
        for values in effects
    ]
    if sum(by_pair) != 1:
        raise OptionError("missing_pairs needs a fit with one fixed effect for the pairs.")
    pair_effect = effects.pop(by_pair.index(True))
    abroad = (frame["origin"] != frame["destination"]).to_numpy()
    if not (missing := abroad & ~np.isfinite(pair_effect)).any():
        return logs
    frame = rows.assign(**frame[[*ENDS, *layers]], **{_EFFECT: np.exp(pair_effect)})
    ends = " + ".join("^".join([end, *layers]) for end in ENDS)
    with collecting():
        second = ppml(f"`{_EFFECT}` ~ {terms} | {ends}", frame[abroad & ~missing], vcov="iid")
    slopes = state.slopes.reindex(state.witness().design.terms, fill_value=0.0).to_numpy()
    offset = evaluate_offset(state.specification, rows)
    rest = slopes @ predictor_of(fit).regressors_on(rows) + sum(effects)
    completed = logs.copy()
    completed[missing] = (rest if offset is None else rest + offset)[missing] + predicted_logs(
        second, frame[missing]
    )
    warn(
        f"The effects of {counted(int(missing.sum()), 'pair')} are predicted from {terms}, by a "
        f"second step on the other {second.nobs:,}."
    )
    return completed
