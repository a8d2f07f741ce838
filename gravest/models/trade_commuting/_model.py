"""Trade and commuting, after the online appendix of Monte, Redding and Rossi-Hansberg (2018)."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self, Unpack, cast

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between
from gravest._base._output import PathLike
from gravest._base._settings import Running, running_as
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import IdColumns
from gravest.data.places._pair_matrix import labelled
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import CostRatios, LocationRatios, PairRatios, Shock
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation.fit._fit import Fit
from gravest.estimation.fit._uncertain import ReducedForm, Uncertain, as_argument
from gravest.inversion._ease import invert_ease
from gravest.inversion._goods import LocationValues, Matrix
from gravest.models.regional._economy import Economy, RegionalParameters
from gravest.models.regional._model import RegionalModel, economy_of

from . import (
    _by_group,
    _calibration,
    _elasticity_regressions,
    _levels,
    _local_elasticities,
    _partial_elasticities,
)
from ._calibration import Workers
from ._estimation import EpsilonEstimate


class TradeCommuting(RegionalModel):
    """Places trade goods, and people choose where to live and where to work.

        model = gv.TradeCommuting(flows, wages=w, trade_cost=km**0.43, epsilon=3.3)
        model.local_elasticities(shock=0.05)

    Args:
        source: Commuters: `Flows` for the observed shares, or a `Fit` for the fitted ones.
            For several types of worker (B.10), a mapping from each group to its own. `wages` is
            then by group too, and `epsilon` and `commuting_cost` may be.
        wages: Mean earnings by workplace: a Series, or a column of the locations.
        trade_cost: A labelled matrix with sellers in rows; see `gv.trade_costs`.
        epsilon: The elasticity of commuters to the real wage: a number, or the result of
            `gv.estimate_epsilon`. A fit on `log(commuting_cost)` gives it. An estimate and a
            fit measure `epsilon / (1 + congestion)`, and are scaled back.
        substitution: The elasticity between the groups' labour, if there are groups.
        sigma: The elasticity of substitution, or one plus Eaton and Kortum's theta.
        goods_share: What households do not spend on housing.
        deficits: Amounts by location that sum to zero; see `gv.apportion_deficits`.
        land, rents: Either gives the other. Land defaults to the locations' `area`, or to one.
        housing_supply: The supply elasticity of land: a number, or by location.
        housing_responds_to: "real_rent", the rent over the local price of goods, with which
            welfare needs no numeraire. Or the paper's "nominal_rent", which is also the default,
            but then with a warning.
        agglomeration: The elasticity of productivity to jobs, on top of any love of variety.
        trade_model: "krugman", "armington" or "eaton_kortum". In the last, `productivity` and
            `agglomeration` refer to the Fréchet scale, which is efficiency to the power
            `sigma - 1`: efficiency 10% higher is `productivity=1.1 ** (sigma - 1)`.
        congestion: Minus the elasticity of a pair's ease to its commuters.
        nontraded_share: The part of `goods_share` that goes to goods made by local labour.
        land_share, capital_share, intermediate_share: Of the cost of traded goods.
        effective_labor: "commuting" if `commuting_cost` is paid in labour, or "draws" if
            people differ in their labour on a pair and not in their taste for it.
        commuting_cost: A labelled matrix or a column of the flows, needed only for that.
        landowners: "local" keeps deficits fixed. With "portfolio", they are rents paid into a
            national fund that all residents share.
        numeraire: Holds total labour "income", or the unweighted "mean_wage".
        period: The baseline, in a panel.
    """

    _parameters: RegionalParameters

    @recorded
    def __init__(
        self,
        source: Flows | Fit | Mapping[Any, Flows | Fit],
        *,
        wages: LocationValues | Mapping[Any, LocationValues] | pd.DataFrame,
        trade_cost: Matrix,
        epsilon: float | EpsilonEstimate | Mapping[Any, float | EpsilonEstimate] | None = None,
        substitution: float | None = None,
        sigma: float = 4.0,
        goods_share: float = 0.6,
        deficits: LocationValues | None = None,
        land: LocationValues | None = None,
        rents: LocationValues | None = None,
        housing_supply: LocationValues = 0.0,
        housing_responds_to: str | None = None,
        agglomeration: float = 0.0,
        trade_model: str = "krugman",
        congestion: float = 0.0,
        nontraded_share: float = 0.0,
        land_share: float = 0.0,
        capital_share: float = 0.0,
        intermediate_share: float = 0.0,
        effective_labor: str | None = None,
        commuting_cost: Matrix | str | Mapping[Any, Matrix | str] | None = None,
        landowners: str = "local",
        numeraire: str = "income",
        period: Hashable = None,
    ) -> None:
        require_between("congestion", congestion, -1)
        if (effective_labor == "commuting") != (commuting_cost is not None):
            raise OptionError("commuting_cost and effective_labor='commuting' go together.")
        if land is not None and rents is not None:
            raise OptionError("Give land or rents, not both: each follows from the other.")
        if isinstance(source, Mapping) != (substitution is not None):
            raise OptionError(
                "Several groups of workers, as in {group: flows}, and substitution, the "
                "elasticity between their labour, go together."
            )

        def labor_market(workers: Workers) -> Economy:
            parameters = RegionalParameters(
                epsilon=self._epsilon(workers, congestion),
                sigma=sigma,
                goods_share=goods_share,
                housing_supply=housing_supply,
                agglomeration=agglomeration,
                trade_model=trade_model,
                congestion=congestion,
                nontraded_share=nontraded_share,
                land_share=land_share,
                capital_share=capital_share,
                intermediate_share=intermediate_share,
                effective_labor=effective_labor,
                landowners=landowners,
                numeraire=numeraire,
                housing_responds_to=housing_responds_to,
            )
            return _calibration.labor_market(parameters, workers, period)

        given: dict[str, Any] = {
            "wages": wages,
            "epsilon": epsilon,
            "commuting_cost": commuting_cost,
        }
        if isinstance(source, Mapping):
            groups = _calibration.of_each_group(source, given, labor_market)
            workers = _calibration.joined(groups, cast(float, substitution))
        else:
            workers = labor_market(Workers(source, **given))
        self._economy = _calibration.with_markets(workers, trade_cost, deficits, land, rents)
        self._baseline = self._economy.baseline
        self._parameters = self._economy.parameters

    @classmethod
    def _epsilon(cls, workers: Workers, congestion: float) -> float:
        """The data show `epsilon / (1 + congestion)` (B.112), in a fit or in an estimate."""
        given = workers.epsilon
        if given is None:
            return cls._cost_slope(workers.source) * (1 + congestion)
        if isinstance(given, Uncertain):
            given = as_argument(given, "epsilon", None)
        return given * (1 + congestion) if isinstance(given, ReducedForm) else given

    @classmethod
    @recorded
    def from_fundamentals(
        cls,
        *,
        productivity: LocationValues,
        ease: pd.DataFrame | Flows,
        trade_cost: pd.DataFrame,
        epsilon: float,
        land: LocationValues = 1.0,
        population: float = 1.0,
        mean_wage: float = 1.0,
        locations: pd.DataFrame | PathLike | None = None,
        **options: Any,
    ) -> Self:
        """The equilibrium in levels (B.46 to B.52). `ease` has homes in its rows, or is
        a model's `ease`.

        `mean_wage`, the mean over all workers, sets the unit of money, and the unit of goods gives
        the price index a geometric mean of one. `options` are the model's.
        """
        if isinstance(ease, Mapping):
            raise OptionError("from_fundamentals is for one type of worker.")
        ease = ease.to_matrix("ease").fillna(0) if isinstance(ease, Flows) else ease
        options |= {"trade_cost": trade_cost, "epsilon": epsilon, "land": land}
        pairs = Flows.from_matrix(ease, locations=locations, own=True, margins="none")

        def invert(flows: Flows, **inputs: Any) -> Economy:
            return economy_of(cls(flows, **inputs))

        flows, wages = _levels.equilibrium(
            invert, productivity, pairs, population, mean_wage, options
        )
        return cls(flows, wages=wages, **options)

    @property
    def flows(self) -> Any:
        """The baseline's `Flows`, observed or fitted; with groups, a dictionary of each one's."""
        groups = {name: own.baseline.flows for name, own in self._economy.groups.items()}
        return groups or self._baseline.flows

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, by the names of its keywords."""
        epsilon = {name: own.parameters.epsilon for name, own in self._economy.groups.items()}
        return super().parameters | ({"epsilon": epsilon} if epsilon else {})

    @property
    def fundamentals(self) -> pd.DataFrame:
        """The baseline by location, with productivity (net of agglomeration), prices and rents.

        Productivity and the price index have geometric mean one. `income` is per resident.
        With groups, `wage` is per unit of their combined labour, and each has columns of its own.
        """
        economy = self._economy
        return _by_group.fundamentals(economy) if economy.groups else economy.fundamentals()

    @property
    def ease(self) -> Any:
        """`flows` with a column `ease`, from `gv.invert_ease`; `gv.decompose_ease` splits it."""
        living_cost = self.fundamentals["living_cost"]

        def ease_of(workers: Economy) -> Flows:
            return invert_ease(
                workers.baseline.flows,
                wages=pd.Series(workers.wages, self._ids),
                living_cost=living_cost,
                epsilon=workers.parameters.epsilon,
                congestion=workers.parameters.congestion,
            )

        groups = {name: ease_of(own) for name, own in self._economy.groups.items()}
        return groups or ease_of(self._economy)

    @property
    def trade(self) -> Matrix:
        """The value of traded goods, with sellers in rows. Each column over its sum is shares."""
        return labelled(self._economy.trade(), self._baseline.ids)

    @property
    def uniqueness_radius(self) -> float:
        """Section B.3's radius, for the model without options. Below one, the equilibrium is
        unique.
        """
        p = self._parameters
        sigma, e, goods = p.sigma, p.flow_elasticity, p.goods_share * p.flow_elasticity
        left = [
            [1 - sigma, 0, 0, 0],
            [0, sigma, 0, 0],
            [0, -1 - e, 1, 0],
            [goods, 0, 0, 1 + e - goods],
        ]
        right = [
            [0, -sigma, 1, 0],
            [sigma - 1, 0, 0, 1],
            [-goods, 0, 0, goods - e],
            [0, 1 + e, 0, 0],
        ]
        return float(np.abs(np.linalg.eigvals(np.abs(right @ np.linalg.inv(left)))).max())

    def counterfactual(
        self,
        *,
        productivity: LocationRatios = None,
        amenity: LocationRatios = None,
        land: LocationRatios = None,
        commuting_cost: CostRatios = None,
        trade_cost: PairRatios = None,
        covariates: Mapping[str, Any] | None = None,
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new equilibrium. Each shock is a ratio of new to old.

        The first three are a number, or a mapping or Series by location; `amenity` multiplies
        residents' utility. A cost is a labelled matrix, `{(origin, destination): ratio}`, or one
        number for all pairs of distinct locations: `commuting_cost=np.inf` ends all commuting.
        With groups, all but `land` and `trade_cost` may be `{group: shock}`.
        `options`, such as `draws` for error bands, are those of `counterfactuals`.
        """
        return self._one(locals())

    def local_elasticities(
        self,
        shock: float = 0.05,
        *,
        locations: Iterable[Hashable] | Hashable = None,
        first_order: bool = False,
        **running: Unpack[Running],
    ) -> pd.DataFrame:
        """Raise productivity by the share `shock` in one location at a time, in general
        equilibrium. Each elasticity is a log change there over `log(1 + shock)`.

        `first_order` gives their limit for small shocks, from one factorisation. `executor` and
        `checkpoint` are as in `gv.resources`.
        """
        with running_as(running):
            responses = _local_elasticities.responses(self._economy, shock, locations, first_order)
        return responses.own.copy()

    def partial_elasticities(self) -> pd.DataFrame:
        """Those of `gv.partial_elasticities`, and that of the `wage` to productivity (B.85)."""
        return _partial_elasticities.of_model(self._economy)

    def explain_elasticities(
        self,
        elasticities: pd.DataFrame,
        *,
        clusters: pd.Series | str | None = None,
        within: float = 120,
        standardize: bool = True,
    ) -> list[Fit]:
        """The nine regressions of Table C.1, for `gv.table`.

        `clusters` is a Series or a column of the locations, such as states. Neighbours are the
        locations `within` a distance.
        """
        return _elasticity_regressions.explain(
            self._economy, elasticities, clusters, within, standardize
        )

    def difference_in_differences(
        self,
        shock: float = 0.05,
        *,
        within: float = 120,
        first_order: bool = False,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """What a regression on treated and control locations would make of each employment
        elasticity (Section C.3), for five control groups and two sets of regressors.
        """
        responses = _local_elasticities.responses(self._economy, shock, None, first_order)
        return _elasticity_regressions.difference_in_differences(
            self._economy, responses, within, seed
        )

    def aggregate(
        self,
        crosswalk: Mapping[Any, Any] | pd.Series | pd.DataFrame | PathLike,
        *,
        source: IdColumns | None = None,
        target: IdColumns | None = None,
        weight: str | None = None,
    ) -> Self:
        """The model on larger zones, with a crosswalk as in `Flows.aggregate`.

        Commuters, their earnings, deficits, land and trade all add up.
        """
        zoning = {"crosswalk": crosswalk, "source": source, "target": target, "weight": weight}
        new, recipe = (
            _levels.aggregate(self._economy, zoning),
            self._recipe.then("aggregate", zoning),
        )
        return self._with(
            baseline=new.baseline, economy=new, parameters=new.parameters, recipe=recipe
        )

    def _read(self, given: Mapping[str, Any]) -> Shock:
        if not self._economy.groups:
            return super()._read(given)

        def read(workers: Economy, own: Mapping[str, Any]) -> Shock:
            alone = self._with(baseline=workers.baseline, economy=workers)
            return super(TradeCommuting, alone)._read(own)

        return _by_group.read_shock(self._economy, given, read)
