"""What the model takes from its flows or fits: the baseline, and sigma.

Flows are net of tariffs, so their elasticity to 1 + rate is −sigma; to an iceberg cost, which
the exporter's price includes, it is 1 − sigma. Each is read off the fit by raising the regressor
in its own rows, so any spelling of the term and any interaction with the sector gives the same.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    OptionError,
    collecting,
    counted,
    listing,
    require_between,
    warn,
)
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import ENDS
from gravest.data.flows.reading._read_flows import read_flows
from gravest.data.parse._ids import as_ids, id_text
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._pair_model import PairValues
from gravest.equilibrium._sources import (
    FitRows,
    fitted_baseline,
    observed_baseline,
    predicted_logs,
    require_flow_outcome,
    rows_of,
)
from gravest.estimation._estimators import ppml
from gravest.estimation.after._roles import names_period
from gravest.estimation.fit._fit import Fit, memory_state_of, predictor_of, state_of
from gravest.estimation.sample._design import evaluate_offset, numeric_column
from gravest.inversion._goods import elasticity_to_costs
from gravest.numerics._types import Floats, Mask

from ._calibration import Economy, Markets
from ._shocks import require_once, sector_positions
from ._tariffs import TariffColumn, columns_holding, elasticities, named_tariff, regressor_columns

Source = Flows | Fit | Mapping[Hashable, Fit]
Sigma: TypeAlias = float | Fit | pd.Series | Mapping[Hashable, float | Fit]
_ROW = "row of the stack"
_EFFECT = "pair effect"


@dataclass(frozen=True, eq=False)
class SectorFits(Baseline):
    """Each sector's rows follow its own fit. `fit` is the first, and stands for their terms."""

    fits: Mapping[Hashable, Fit] = field(default_factory=dict)

    def index_change(self, new_rows: pd.DataFrame) -> Floats:
        assert self.covariates is not None
        change = np.zeros(len(new_rows))
        if len(self.fits) < len(self.table.sectors):
            # Nothing tells how a sector without a fit responds.
            change[super().index_change(new_rows) != 0] = np.nan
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
    require_flow_outcome(parsed, specification.is_exponential)
    needed = [*regressor_columns(fit), *specification.offset_columns]
    for slope in parsed.varying:
        # A trend is no policy, but any other slope differs by level, and so needs the levels.
        if not set(slope.variable.columns) <= set(parsed.effect_columns):
            needed += [*slope.parts, *slope.variable.columns]
    if absent := [name for name in dict.fromkeys(needed) if name not in rows]:
        raise DataError(
            f"The baseline's flows lack the columns {listing(absent)}, which the fit's terms use. "
            "Add them with flows.assign()."
        )
    return rows.assign(**{name: 0 for name in parsed.effect_columns if name not in rows})


def _from_sector_fits(
    fits: Mapping[Hashable, Fit], choice: str | Flows | None, missing: str | None, period: Hashable
) -> Baseline:
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise OptionError("A mapping as source is {sector: fit}, as gv.fit_by returns.")
    _require_sectors_as_keys(fits)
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


def _require_sectors_as_keys(fits: Mapping[Hashable, Fit]) -> None:
    """Several formulas or years of the same trade would otherwise add up like sectors."""
    for key, fit in fits.items():
        rows = memory_state_of(fit).frame
        is_formula = any("~" in str(part) for part in (key if isinstance(key, tuple) else [key]))
        is_period = any(
            names_period(str(name)) and list(map(id_text, rows[name].unique())) == [id_text(key)]
            for name in rows
        )
        if is_formula or is_period:
            raise OptionError(
                "A mapping as source has a fit for each sector, not for each "
                f"{'formula' if is_formula else 'period'}. Choose one, as in fits[{key!r}]."
            )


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


class Identified:
    """The sigma that a fit gives, in each of its rows. `tariffs` are the model's tariff columns."""

    def __init__(self, fit: Fit, tariffs: list[TariffColumn]) -> None:
        specification = state_of(fit).specification
        require_flow_outcome(specification.parsed, specification.is_exponential)
        self._fit = fit
        self._rows = rows = memory_state_of(fit).frame
        self._sigma = np.full(len(rows), np.nan)
        self._is_taxed = np.ones(len(rows), dtype=bool)
        self._sectors: dict[str, pd.Categorical] = {}
        if "trade_cost" in regressor_columns(fit):
            self._sigma = 1 - elasticities(fit, rows, [TariffColumn("trade_cost", "factor")])
        elif columns := self._tariff_regressors(tariffs):
            once, twice = (elasticities(fit, rows, columns, step) for step in (1.0, 2.0))
            self._sigma = np.where(np.isclose(once, twice, rtol=1e-9), -once, np.nan)
            self._is_taxed = (columns[0].rates_in(rows) != 0) & (once != 0)

    def _tariff_regressors(self, tariffs: list[TariffColumn]) -> list[TariffColumn]:
        for column in tariffs:
            if column.name in self._rows and (
                found := columns_holding(column.rates_in(self._rows), self._fit, self._rows)
            ):
                return found
        return list(filter(None, [named_tariff(self._fit)]))

    def of(self, sector: Hashable) -> float:
        known = np.isfinite(self._sigma)
        if sector is not None and not self._is_one(known):
            known &= self._rows_of(sector)
        if (known & self._is_taxed).any():
            known &= self._is_taxed
        where = "" if sector is None else f" for {sector}"
        if not self._is_one(known):
            raise OptionError(
                f"Give sigma{where}. Only a fit on log(trade_cost) or log(1 + tariff), with one "
                "slope in a sector, identifies it; one on distance identifies its product with the "
                "elasticity of costs to distance. Name the tariff's column with tariff_rate."
            )
        if (sigma := float(np.median(self._sigma[known]))) <= 1:
            raise OptionError(
                f"The fit gives a sigma of {sigma:.3g}{where}, and it must exceed 1. Give a number"
                + ("." if sector is None else f", as in sigma={{{sector!r}: 5}}.")
            )
        return sigma

    def _is_one(self, known: Mask) -> bool:
        return bool(known.any() and np.ptp(self._sigma[known]) < 1e-8)

    def _rows_of(self, sector: Hashable) -> Mask:
        """By the column `sector`, or else by the regressor that holds this label."""
        names = ["sector"] if "sector" in self._rows else regressor_columns(self._fit)
        for name in names:
            if name not in self._sectors:
                self._sectors[name] = as_ids(self._rows[name])
        holding = [
            self._sectors[n] for n in names if id_text(sector) in self._sectors[n].categories
        ]
        if not holding:
            return np.zeros(len(self._rows), dtype=bool)
        return np.asarray(min(holding, key=lambda each: len(each.categories)) == id_text(sector))


def sigma_by_sector(
    given: Sigma | None, source: object, markets: Markets, tariffs: list[TariffColumn]
) -> Floats:
    """`given` comes first; the `source`'s fits stand in for the sectors that it leaves out."""
    sectors = markets.sectors or [None]
    if isinstance(given, Mapping | pd.Series) and not markets.sectors and len(given) == 1:
        ((_, given),) = given.items()
    identified: dict[int, Identified] = {}
    values = []
    for sector, own, fallback in zip(
        sectors, _spread(given, markets, "sigma"), _spread(source, markets, "source"), strict=True
    ):
        own = fallback if own is None and isinstance(fallback, Fit) else own
        if own is None and given is not None:
            raise DataError(f"sigma has no value for {listing([sector])}.")
        if own is None:
            raise OptionError(
                "Give sigma: a number, numbers by sector, or a fit on log(trade_cost) or "
                "log(1 + tariff)."
            )
        if isinstance(own, Fit):
            if id(own) not in identified:
                identified[id(own)] = Identified(own, tariffs)
            own = identified[id(own)].of(sector)
        is_by_sector = isinstance(given, Mapping | pd.Series)
        require_between(f"sigma, in {sector}," if is_by_sector else "sigma", own, 1)
        values.append(own)
    return np.array(values, dtype=np.float64)


def _spread(given: object, markets: Markets, name: str) -> list[object]:
    if not isinstance(given, Mapping | pd.Series):
        return [given] * markets.shape[1]
    labels, values = zip(*given.items(), strict=True) if len(given) else ((), ())
    positions = sector_positions(list(labels), markets, name)
    require_once(positions, pd.Index(labels), name)
    found = dict(zip(positions.tolist(), values, strict=True))
    return [found.get(position) for position in range(markets.shape[1])]
