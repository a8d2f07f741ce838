"""The one-sector structural gravity model of trade."""

from collections.abc import Hashable, Mapping
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    OptionError,
    listing,
    require_between,
    require_choice,
    warn,
)
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import find_ids
from gravest.equilibrium._model import Outcome
from gravest.equilibrium._pair_model import Covariates, PairModel, PairValues
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import CostRatios, LocationRatios, Shock
from gravest.equilibrium._sources import baseline_of
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation.fit._fit import Fit
from gravest.inversion._goods import LocationValues
from gravest.inversion._gravity import resistance, trade_productivity
from gravest.numerics._kernel import log_sum_by
from gravest.numerics._types import Codes, Floats
from gravest.numerics.poisson._balance import balance

from ._calibration import TradeParameters, World
from ._equations import Changes, conditions, flows, price_index
from ._solver import TradeStep

EFFECTS = ("full", "conditional", "partial")


class StructuralTrade(PairModel):
    """Each country sells its own good: `flow ∝ (wage * cost / productivity)^(1 - sigma)`.

        world = gv.StructuralTrade(fit, sigma=7, period=1994)
        world.counterfactual(covariates={"rta": 0}).welfare

    Args:
        source: A PPML `Fit` for the fitted flows as baseline, or `Flows` for the observed ones.
            Domestic sales belong in the data.
        sigma: The elasticity of substitution. A fit on `log(trade_cost)` gives it.
        deficit_rule: "additive" fixes deficits as shares of world output; "proportional" fixes
            the ratios of expenditure to output, up to the common factor that balances the world.
        reference: The country whose inward resistance is one. By default, their geometric mean
            weighted by expenditure is.
        trade_cost: A labelled matrix or a column of the flows, needed only to invert `Flows`.
        wages: A Series or a column of the locations, needed only to invert productivity.
        period: The baseline, in a panel.
    """

    _elasticity = "sigma"
    _parameters: TradeParameters

    @recorded
    def __init__(
        self,
        source: Flows | Fit,
        *,
        sigma: float | None = None,
        deficit_rule: str = "additive",
        reference: Hashable = None,
        trade_cost: PairValues | None = None,
        wages: LocationValues | None = None,
        period: Hashable = None,
    ) -> None:
        sigma = 1 + self._cost_slope(source) if sigma is None else sigma
        require_between("sigma", sigma, 1)
        require_choice("deficit_rule", deficit_rule, ["additive", "proportional"])
        baseline = baseline_of(source, period).with_costs(trade_cost, sigma - 1, "trade_cost")
        output, expenditure = baseline.totals
        domestic = baseline.sum_by(0, np.equal(*baseline.ends) * baseline.flow)
        if (lacking := (domestic == 0) & (output > 0) & (expenditure > 0)).any():
            warn(
                f"The baseline has no domestic sales in {listing(baseline.ids[lacking])}, so "
                "their gains from trade will be far from right."
            )
        country = None if reference is None else find_ids(reference, baseline.ids, "reference")[0]
        if country is not None and not expenditure[baseline.ids.get_loc(country)] > 0:
            raise DataError(f"The reference {country!r} buys nothing, so it has no price index.")
        self._baseline = baseline
        self._parameters = TradeParameters(sigma, deficit_rule, country)
        self._wages = None if wages is None else baseline.by_location(wages, "wages", output > 0)

    @property
    def fundamentals(self) -> pd.DataFrame:
        """Output, expenditure and deficits; the multilateral resistances; and `competitiveness`,
        which is productivity over the wage, with geometric mean one.

        With pair effects in the fit, the inverted columns depend on their normalisation.
        """
        baseline, sigma = self._baseline, self._parameters.sigma
        if baseline.ease is None:
            raise OptionError(
                "The inversion needs trade_cost, or a fit with origin and destination effects."
            )
        output, expenditure = baseline.totals
        origin, destination = baseline.terms
        outward = resistance(origin, output / output.sum(), sigma)
        inward = resistance(destination, expenditure, sigma)
        level = self._price_level(inward)
        table = {
            "output": output,
            "expenditure": expenditure,
            "deficit": expenditure - output,
            "outward_resistance": np.exp(outward + level),
            "inward_resistance": np.exp(inward - level),
            "competitiveness": trade_productivity(origin, sigma),
        }
        if self._wages is not None:
            table["productivity"] = trade_productivity(origin, sigma, self._wages)
        return pd.DataFrame(table, baseline.ids)

    def counterfactual(
        self,
        *,
        trade_cost: CostRatios = None,
        covariates: Covariates | None = None,
        productivity: LocationRatios = None,
        effect: str = "full",
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new equilibrium. `welfare` is real expenditure, by country.

        Args:
            trade_cost: Ratios of new to old: a labelled matrix, `{(exporter, importer): ratio}`,
                or one number for all pairs of distinct countries. Infinity closes a pair.
            covariates: New values of the fit's regressors, each a number, a labelled matrix, or
                a function of the baseline's rows.
            productivity: Ratios, as a number or by country.
            effect: "partial" holds output, expenditure and resistances; "conditional" lets the
                resistances adjust; "full" also wages, with world output as numeraire.
            options: Those of `counterfactuals`, such as `draws` for error bands.
        """
        return self._one(locals())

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
        if given.get("productivity") is not None:
            raise OptionError("Productivity works through wages, so it needs effect='full'.")
        shock = self._read_shock(given)
        baseline = self._baseline
        ease = 0.0 if shock.ease is None else shock.ease
        changes = Changes(*np.zeros((4, len(baseline.ids))))
        residual = 0.0
        if effect == "conditional":
            supply, demand, _ = balance(baseline.ends, baseline.logs + ease, baseline.totals)
            level = self._price_level(demand)
            changes = changes._replace(supply=supply + level, demand=demand - level)
            old = np.concatenate(baseline.totals)
            new = np.concatenate(baseline.pairs.sums(np.exp(flows(baseline, ease, changes))))
            residual = float((np.abs(new - old)[old > 0] / old[old > 0]).max())
        with np.errstate(all="ignore"):
            table, welfare, model, totals = self._describe(shock, changes)
        return Counterfactual(table, welfare, model, residual, 0, totals)

    def _price_level(self, logs: Floats) -> float:
        _, spent = self._baseline.totals
        if (reference := self._parameters.reference) is not None:
            return float(logs[self._baseline.ids.get_loc(reference)])
        return float(np.average(logs[spent > 0], weights=spent[spent > 0]))

    @property
    def _unknowns(self) -> int:
        return len(self._baseline.ids)

    @property
    def _cost_elasticity(self) -> float:
        return self._parameters.sigma - 1

    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> TradeStep:
        return TradeStep(World(self._parameters, self._baseline, ease), shocks["productivity"])

    def _result(self, step: TradeStep, point: Floats, member: int, shock: Shock) -> Outcome:
        changes, _ = conditions(step.world, point[None], step.productivity[member])
        return self._describe(shock, Changes(*np.vstack(changes)))

    def _describe(self, shock: Shock, changes: Changes) -> Outcome:
        baseline, sigma = self._baseline, self._parameters.sigma
        output, expenditure = baseline.totals
        origins, destinations = baseline.ends
        abroad = origins != destinations
        ease = 0.0 if shock.ease is None else shock.ease
        logs = flows(baseline, ease, changes)
        wage = np.where(output > 0, changes.wage, np.nan)
        prices = np.where(expenditure > 0, price_index(sigma, changes), np.nan)

        def trade_by(groups: Codes) -> Floats:
            new = log_sum_by(logs[abroad], groups[abroad], len(wage))
            return new - log_sum_by(baseline.logs[abroad], groups[abroad], len(wage))

        table = {
            "wage": wage,
            "price_index": prices,
            "real_gdp": wage - prices,
            "expenditure": np.where(expenditure > 0, changes.expenditure, np.nan),
            "exports": trade_by(origins),
            "imports": trade_by(destinations),
            "outward_resistance": (changes.supply - wage) / (sigma - 1),
        }
        model = self._with(
            baseline=baseline.moved(logs, ease, shock.covariates),
            wages=None if self._wages is None else self._wages * np.exp(wage),
        )
        welfare = pd.Series(np.exp(changes.expenditure - prices), baseline.ids, name="welfare")
        totals = {"trade": float(np.exp(trade_by(np.zeros_like(origins))[0]))}
        return Outcome(np.exp(pd.DataFrame(table, baseline.ids)), welfare, model, totals)

    def _likely_cause(self) -> str:
        if self._parameters.deficit_rule == "additive":
            return (
                "A fixed surplus may exceed what a country can still earn abroad; try "
                "deficit_rule='proportional'."
            )
        return "A country with a surplus may have no buyer left, or one with a deficit no seller."
