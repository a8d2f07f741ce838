"""The one-sector structural gravity model of trade."""

from collections.abc import Mapping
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
from gravest.equilibrium._pair_model import PairModel
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import (
    CostRatios,
    LocationRatios,
    Shock,
)
from gravest.equilibrium._sources import baseline_of
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation.fit._fit import Fit
from gravest.inversion._gravity import normalised, resistances
from gravest.numerics._kernel import log_sum_by
from gravest.numerics._types import Floats
from gravest.numerics.poisson._balance import balance

from ._equations import TradeEquations, TradeParameters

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
        reference: Any = None,
        trade_cost: Any = None,
        wages: Any = None,
        period: Any = None,
    ) -> None:
        sigma = 1 + self._cost_slope(source) if sigma is None else sigma
        require_between("sigma", sigma, 1)
        require_choice("deficit_rule", deficit_rule, ["additive", "proportional"])
        baseline = baseline_of(source, period).with_costs(trade_cost, sigma - 1, "trade_cost")
        domestic = baseline.sum_by(0, np.equal(*baseline.ends) * baseline.flow)
        if (lacking := (domestic == 0) & (np.minimum(*baseline.totals) > 0)).any():
            warn(
                f"The baseline has no domestic sales in {listing(baseline.ids[lacking])}, so "
                "their gains from trade will be far from right."
            )
        reference = None if reference is None else find_ids(reference, baseline.ids, "reference")[0]
        if reference is not None and not baseline.totals[1][baseline.ids.get_loc(reference)] > 0:
            raise DataError(f"The reference {reference!r} buys nothing, so it has no price index.")
        self._baseline, self._parameters = baseline, TradeParameters(sigma, deficit_rule, reference)
        self._wages = (
            None if wages is None else baseline.by_location(wages, "wages", baseline.totals[0] > 0)
        )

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
        outward, inward = resistances(baseline.terms, output, expenditure, sigma)
        level, supply = self._price_level(inward), baseline.terms[0] / (sigma - 1)
        table = {
            "output": output,
            "expenditure": expenditure,
            "deficit": expenditure - output,
            "outward_resistance": np.exp(outward + level),
            "inward_resistance": np.exp(inward - level),
            "competitiveness": normalised(supply),
        }
        if self._wages is not None:
            table["productivity"] = normalised(supply + np.log(self._wages))
        return pd.DataFrame(table, baseline.ids)

    def counterfactual(
        self,
        *,
        trade_cost: CostRatios = None,
        covariates: Mapping[str, Any] | None = None,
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
        baseline, ease = self._baseline, 0.0 if shock.ease is None else shock.ease
        origin = destination = still = np.zeros(len(baseline.ids))
        if effect == "conditional":
            origin, destination, _ = balance(baseline.ends, baseline.logs + ease, baseline.totals)
            level = self._price_level(destination)
            origin, destination = origin + level, destination - level
        with np.errstate(all="ignore"):
            changes, welfare, model, totals = self._describe(
                shock, origin, destination, still, still
            )
        gaps = [
            np.abs(new - old)[old > 0] / old[old > 0]
            for new, old in zip(model._baseline.totals, baseline.totals, strict=True)
        ]
        residual = float(np.concatenate(gaps).max()) if effect == "conditional" else 0.0
        return Counterfactual(changes, welfare, model, residual, 0, totals)

    def _price_level(self, logs: Floats) -> float:
        reference, spent = self._parameters.reference, self._baseline.totals[1]
        if reference is not None:
            return float(logs[self._baseline.ids.get_loc(reference)])
        return float(np.average(logs[spent > 0], weights=spent[spent > 0]))

    @property
    def _unknowns(self) -> int:
        return len(self._baseline.ids)

    @property
    def _cost_elasticity(self) -> float:
        return self._parameters.sigma - 1

    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> TradeEquations:
        return TradeEquations(self._parameters, self._baseline, ease, shocks["productivity"])

    def _result(
        self, equations: TradeEquations, point: Floats, member: int, shock: Shock
    ) -> Outcome:
        state = equations.state(point[None], np.array([member]))
        spending = np.log(state.expenditure[0] / equations.expenditure)
        return self._describe(shock, state.origin[0], state.destination[0], point, spending)

    def _describe(
        self, shock: Shock, origin: Floats, destination: Floats, wages: Floats, spending: Floats
    ) -> Outcome:
        """The result, from log changes in the two terms of a flow, in wages and in spending."""
        baseline, elasticity = self._baseline, self._cost_elasticity
        ease, (origins, destinations) = 0.0 if shock.ease is None else shock.ease, baseline.ends
        logs = baseline.logs + ease + origin[origins] + destination[destinations]
        wages, spending = (
            np.where(total > 0, x, np.nan)
            for total, x in zip(baseline.totals, (wages, spending), strict=True)
        )
        prices, abroad = (destination - spending) / elasticity, origins != destinations

        def trade_ratio(groups: np.ndarray) -> Floats:
            new, old = (
                log_sum_by(each[abroad], groups[abroad], len(wages))
                for each in (logs, baseline.logs)
            )
            return new - old

        changes = {
            "wage": wages,
            "price_index": prices,
            "real_gdp": wages - prices,
            "expenditure": spending,
            "exports": trade_ratio(origins),
            "imports": trade_ratio(destinations),
            "outward_resistance": (origin - wages) / elasticity,
        }
        model = self._with(
            baseline=baseline.moved(logs, ease, shock.covariates),
            wages=None if self._wages is None else self._wages * np.exp(wages),
        )
        welfare = pd.Series(np.exp(spending - prices), baseline.ids, name="welfare")
        totals = {"trade": float(np.exp(trade_ratio(0 * origins)[0]))}
        return Outcome(np.exp(pd.DataFrame(changes, baseline.ids)), welfare, model, totals)

    def _likely_cause(self) -> str:
        if self._parameters.deficit_rule == "additive":
            return (
                "A fixed surplus may exceed what a country can still earn abroad; try "
                "deficit_rule='proportional'."
            )
        return "A country with a surplus may have no buyer left, or one with a deficit no seller."
