"""The structural gravity model of trade, with tariffs, sectors and input-output links."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, require_choice
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import find_ids
from gravest.equilibrium._model import Outcome
from gravest.equilibrium._pair_model import Covariates, PairModel, PairValues
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import CostRatios, Shock
from gravest.equilibrium._uncertainty import Solving
from gravest.inversion._goods import LocationValues
from gravest.numerics._types import Floats

from . import _results
from ._calibration import Economy, Markets, World
from ._equations import Changes, flows
from ._links import read_tables, reconciled
from ._policy import Players, optimal_rates
from ._shocks import (
    ByCountry,
    ByRow,
    MarketRatios,
    Tariffs,
    TradeShock,
    deficit_changes,
    productivity_logs,
    ratio_logs,
    warn_of_units,
)
from ._solver import TradeStep, count_unknowns, short_of_full
from ._sources import (
    Sigma,
    Source,
    sigma_by_sector,
    trade_baseline,
    warn_without_domestic_sales,
    with_trade_costs,
)
from ._tariffs import RATE, baseline_tariffs, with_rate_column

EFFECTS = ("full", "conditional", "partial")
TARIFFS_BY = ("country", "sector")
_THROUGH_INCOME = ("productivity", "deficits", "deficit_amounts", "optimal_tariffs")


class StructuralTrade(PairModel):
    """Each country sells its own good in each sector, and spends its tariff revenue at home.

        world = gv.StructuralTrade(fit, sigma=7, period=1994)
        world.counterfactual(covariates={"rta": 0}).welfare
        world.counterfactual(tariff={("CHN", "USA"): 1.25}).decomposition

    Args:
        source: `Flows`, with or without sectors, for the observed flows as baseline; or a PPML
            `Fit` or `{sector: fit}`, for the fitted ones. Flows are net of tariffs, and domestic
            sales belong in them.
        sigma: The elasticity of substitution, which is one plus the trade elasticity: a number or
            a fit, or either by sector. A fit on `log(trade_cost)` or `log(1 + tariff)` gives it,
            and by default the source does.
        tariff_rate: Ad valorem rates, 0.05 for 5%: a column, a labelled matrix, a function of the
            rows, or a mapping by pair or sector.
        inputs: What each sector spends on each other's goods, with tariffs: a data frame with
            `location`, `input`, `sector` and `value`.
        value_added, final_demand: Data frames with `location`, `sector` and `value`. By default
            they are what `inputs` leave of sales and of spending.
        baseline: With a fit, "observed" starts from its data and not its fitted flows, and
            `Flows` from those. The fit still gives the coefficients and their draws.
        missing_pairs: Terms such as "log(distance) + border", on which a second step predicts the
            pair effects that the fit lacks.
        deficit_rule: "additive" fixes deficits as shares of world earnings; "proportional" fixes
            their ratios to each country's earnings, up to the factor that balances the world.
        reference: The country whose inward resistance is one. By default, their geometric mean
            weighted by expenditure is.
        trade_cost: A labelled matrix or a column of the flows, needed only to invert `Flows`.
        wages: A Series or a column of the locations, needed only to invert productivity.
        period: The baseline, in a panel.
    """

    _elasticity = "sigma"

    @recorded
    def __init__(
        self,
        source: Source,
        *,
        sigma: Sigma | None = None,
        tariff_rate: ByRow = None,
        inputs: pd.DataFrame | None = None,
        value_added: pd.DataFrame | None = None,
        final_demand: pd.DataFrame | None = None,
        baseline: str | Flows | None = None,
        missing_pairs: str | None = None,
        deficit_rule: str = "additive",
        reference: Hashable = None,
        trade_cost: PairValues | None = None,
        wages: LocationValues | None = None,
        period: Hashable = None,
    ) -> None:
        require_choice("deficit_rule", deficit_rule, ["additive", "proportional"])
        start = trade_baseline(source, baseline, missing_pairs, period)
        markets = Markets(start)
        rates, self._tariff_columns = baseline_tariffs(tariff_rate, start, markets)
        elasticities = sigma_by_sector(sigma, source, markets, self._tariff_columns.columns)
        economy = with_trade_costs(
            Economy(start, markets, elasticities, deficit_rule, rates), trade_cost
        )
        warn_without_domestic_sales(economy)
        if rates.any():
            warn_of_units(rates, 0.0, economy, "tariff_rate")
            economy = with_rate_column(economy)
        self._reconciliation = None
        if not (inputs is None and value_added is None and final_demand is None):
            tables = read_tables(economy, inputs, value_added, final_demand)
            economy, self._reconciliation = reconciled(economy, tables)
        self._economy = economy
        self._baseline = economy.baseline
        self._reference = None
        if reference is not None:
            self._reference = country = find_ids(reference, markets.ids, "reference")[0]
            if not economy.spending[markets.ids.get_loc(country)].any():
                raise DataError(
                    f"The reference {country!r} buys nothing, so it has no price index."
                )
        sells = economy.sales.sum(axis=1) > 0
        self._wages = None if wages is None else start.by_location(wages, "wages", sells)

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, by the names of its keywords."""
        economy = self._economy
        sigma, sectors = economy.sigma.tolist(), economy.markets.sectors
        return {
            "sigma": dict(zip(sectors, sigma, strict=True)) if sectors else sigma[0],
            "deficit_rule": economy.deficit_rule,
            "reference": self._reference,
        }

    @property
    def fundamentals(self) -> pd.DataFrame:
        """Output, expenditure and deficits, and with tariffs or sectors the other accounts.

        With one sector, also the multilateral resistances, and `competitiveness`, which is
        productivity over the cost of inputs, with geometric mean one. With pair effects in the
        fit, these depend on their normalisation.
        """
        economy = self._economy
        totals = {name: own.sum(axis=1) for name, own in _results.accounts(economy).items()}
        table = {name: totals[name] for name in ("output", "expenditure")}
        table["deficit"] = economy.deficits
        if _results.has_policy(economy):
            table |= totals | {"income": economy.income}
        elif economy.baseline.ease is None:
            raise OptionError(
                "The inversion needs trade_cost, or a fit with origin and destination effects."
            )
        if economy.markets.shape[1] == 1:
            table |= _results.inverted(economy, self._reference, self._wages)
        return _results.frame_of(table, self._ids)

    @property
    def by_sector(self) -> pd.DataFrame:
        """The accounts by country and sector, and what `fundamentals` inverts, in each sector."""
        economy = self._economy
        inverted = _results.inverted(economy, self._reference, self._wages)
        return _results.frame_of(_results.accounts(economy) | inverted, economy.markets.index)

    @property
    def reconciliation(self) -> pd.DataFrame:
        """By country and sector: `sales` and `spending` in the flows that were given, `costs` and
        `uses` in the input-output tables, and the reconciled values that the model began with.
        """
        if self._reconciliation is None:
            raise OptionError("This model has no input-output tables to reconcile.")
        return self._reconciliation.copy()

    def counterfactual(
        self,
        *,
        trade_cost: CostRatios = None,
        covariates: Covariates | None = None,
        productivity: MarketRatios = None,
        tariff: Tariffs = None,
        tariff_rate: Tariffs = None,
        deficits: ByCountry = None,
        deficit_amounts: ByCountry = None,
        optimal_tariffs: Players = None,
        tariffs_by: str = "country",
        effect: str = "full",
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new equilibrium. `welfare` is real income, by country.

        A shock by pair is one number for all pairs of distinct countries, a column, a function of
        the rows, a labelled matrix, or a mapping or Series by `(exporter, importer)`, by sector
        or by `(exporter, importer, sector)`.

        Args:
            trade_cost: Ratios of iceberg costs, new to old, by pair. Infinity closes a pair.
            covariates: New values of the fit's regressors, each a number, a labelled matrix, or
                a function of the baseline's rows. The tariff's column sets `tariff_rate`.
            productivity: Ratios of efficiency, so that 1.1 divides the price by 1.1: a number, or
                by country, by sector or by `(country, sector)`. Eaton and Kortum's Fréchet scale
                is efficiency to the power sigma − 1.
            tariff: Ratios of 1 + rate, by pair.
            tariff_rate: New rates, by pair.
            deficits: Ratios, as a number or by country; 0 balances trade. Countries that are not
                listed share the difference by their income.
            deficit_amounts: The same, as new amounts.
            optimal_tariffs: A country, which then sets the tariff that maximises its welfare; or
                several, which set their Nash tariffs. `{country: partners}` limits whom each
                taxes. The result's `tariffs` has the rates.
            tariffs_by: Whether each "country" sets one rate, or one for each "sector".
            effect: "partial" holds output, expenditure and resistances; "conditional" lets the
                resistances adjust; "full" also wages, with world earnings as numeraire.
            options: Those of `counterfactuals`, such as `draws` for error bands.
        """
        return self._one(locals())

    def _read(self, given: Mapping[str, Any]) -> TradeShock:
        economy = self._economy
        require_choice("tariffs_by", by := given.get("tariffs_by", "country"), TARIFFS_BY)
        rates, covariates = self._tariff_columns.new_rates(given, economy)
        costs = super()._read({"trade_cost": given.get("trade_cost"), "covariates": covariates})
        productivity = productivity_logs(given.get("productivity"), economy.markets)
        shared, chosen = {}, None
        if given.get("deficits") is not None or given.get("deficit_amounts") is not None:
            shared["deficits"] = deficit_changes(
                given.get("deficits"), given.get("deficit_amounts"), economy
            )
        if (players := given.get("optimal_tariffs")) is not None:
            others = Shock({"productivity": productivity}, costs.ease, shared=shared)
            rates, chosen = optimal_rates(
                economy, players, by == "sector", others, rates, self._likely_cause()
            )
        elif by != "country":
            raise OptionError("tariffs_by goes with optimal_tariffs.")
        if rates is not None:
            shared["tariff"] = np.log((1 + rates) / (1 + economy.rates))
        return TradeShock(
            {"productivity": productivity}, costs.ease, costs.covariates, shared, rates, chosen
        )

    @property
    def _may_be_unstable(self) -> bool:
        """Without returns to scale, nothing feeds back on a country's own advantage."""
        return False

    def _cost_logs(self, ratios: Any, name: str) -> Floats:
        return ratio_logs(ratios, self._economy, name, closed=np.inf)

    def _solve_scenarios(self, scenarios: Mapping[Any, Any]) -> dict[Any, Counterfactual[Self]]:
        short = {
            name: given
            for name, given in scenarios.items()
            if isinstance(given, Mapping) and given.get("effect", "full") != "full"
        }
        results = {name: self._short_of_full(given) for name, given in short.items()}
        results |= super()._solve_scenarios({n: s for n, s in scenarios.items() if n not in short})
        return {name: results[name] for name in scenarios}

    def _short_of_full(self, given: Mapping[str, Any]) -> Counterfactual[Self]:
        require_choice("effect", effect := given["effect"], EFFECTS)
        for name in _THROUGH_INCOME:
            if given.get(name) is not None:
                raise OptionError(f"{name} works through wages, so it needs effect='full'.")
        shock = self._read_shock(given)
        ease = 0.0 if shock.ease is None else shock.ease
        world = World(self._economy, ease, **shock.shared)
        with np.errstate(all="ignore"):
            changes, residual = short_of_full(world, effect == "conditional", self._reference)
            outcome = self._describe(shock, world, changes)
        tables = {name: own for name, own in outcome.tables.items() if name == "by_sector"}
        return outcome._replace(tables=tables).as_result(residual, 0)

    @property
    def _unknowns(self) -> int:
        return count_unknowns(self._economy)

    @property
    def _bytes_to_build(self) -> float:
        return super()._bytes_to_build * self._economy.markets.shape[1]

    @property
    def _cost_elasticity(self) -> Floats:
        return (self._economy.sigma - 1)[self._economy.markets.sector]

    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> TradeStep:
        world = World(self._economy, ease, shocks.get("tariff", 0.0), shocks.get("deficits", 0.0))
        return TradeStep(world, shocks["productivity"])

    def _result(self, step: TradeStep, point: Floats, member: int, shock: Shock) -> Outcome:
        assert isinstance(shock, TradeShock)
        changes = step.changes(step.world, point[None], step.productivity[member])
        return self._describe(shock, step.world, Changes(*(each[0] for each in changes)))

    def _describe(self, shock: TradeShock, world: World, changes: Changes) -> Outcome:
        old = self._economy
        markets = old.markets
        flow = np.zeros(len(old.rates))
        flow[old.trading.rows] = np.exp(flows(world, changes))
        ease = 0.0 if shock.ease is None else shock.ease
        columns, tariff_columns = dict(shock.covariates or {}), self._tariff_columns
        new = old
        if shock.rates is not None:
            ease = ease - old.sigma[markets.sector] * shock.shared["tariff"]
            columns |= tariff_columns.at(shock.rates)
            tariff_columns = replace(tariff_columns, are_overwritten=True)
            new = replace(old, rates=shock.rates)
            new = new if RATE.name in old.baseline.flows.columns else with_rate_column(new)
        new = replace(new, baseline=new.baseline.with_flow(flow, ease, columns))
        productivity = shock.by_location["productivity"].reshape(markets.shape)
        solution = _results.Solution(world, changes, productivity, new)
        table = _results.by_country(solution)
        tables = _results.decompositions(solution)
        if markets.sectors:
            tables["by_sector"] = _results.by_sector(solution)
        if shock.chosen is not None:
            tables["tariffs"] = shock.chosen
        model = self._with(
            economy=new,
            baseline=new.baseline,
            tariff_columns=tariff_columns,
            wages=None if self._wages is None else self._wages * np.exp(changes.wage),
        )
        welfare = (table["expenditure"] / table["price_index"]).rename("welfare")
        return Outcome(
            table, welfare, model, {"trade": new.exports.sum() / old.exports.sum()}, tables
        )

    def _likely_cause(self) -> str:
        if self._economy.deficit_rule == "additive":
            return (
                "A fixed surplus may exceed what a country can still earn abroad; try "
                "deficit_rule='proportional'."
            )
        return "A country with a surplus may have no buyer left, or one with a deficit no seller."
