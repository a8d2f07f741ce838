"""The trade and commuting model in levels, written from the paper and solved by scipy."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize

import gravest as gv
from tests.models.economies import labelled, random_costs

SIZE = 5
PLAIN = {
    "epsilon": 3.3,
    "sigma": 4.0,
    "goods_share": 0.6,
    "housing_supply": 0.0,
    "housing_responds_to": "nominal_rent",
    "agglomeration": 0.0,
    "trade_model": "krugman",
    "congestion": 0.0,
    "nontraded_share": 0.0,
    "land_share": 0.0,
    "capital_share": 0.0,
    "intermediate_share": 0.0,
    "effective_labor": None,
    "landowners": "local",
    "deficits": np.zeros(SIZE),
}
DEFICITS = np.array([0.004, -0.003, 0.002, -0.001, -0.002])
OPTIONS = {
    "plain": {},
    "deficits": {"deficits": DEFICITS},
    "housing supply": {"housing_supply": np.linspace(0, 2, SIZE)},
    "real rents": {"housing_supply": np.linspace(0, 2, SIZE), "housing_responds_to": "real_rent"},
    "real rents, also for firms": {
        "housing_supply": np.linspace(0, 2, SIZE),
        "housing_responds_to": "real_rent",
        "nontraded_share": 0.15,
        "land_share": 0.1,
    },
    "agglomeration": {"agglomeration": 0.05},
    "armington": {"trade_model": "armington", "agglomeration": 0.1},
    "eaton-kortum": {"trade_model": "eaton_kortum", "agglomeration": 0.5},
    "congestion": {"congestion": 0.4},
    "non-traded goods": {"nontraded_share": 0.2},
    "land, capital, intermediates": {
        "land_share": 0.1,
        "capital_share": 0.15,
        "intermediate_share": 0.2,
    },
    "draws of labour": {"effective_labor": "draws"},
    "commuting in labour": {"effective_labor": "commuting"},
    "portfolio": {"landowners": "portfolio", "deficits": DEFICITS},
    "many at once": {
        "housing_supply": np.linspace(0, 1, SIZE),
        "agglomeration": 0.03,
        "congestion": 0.2,
        "nontraded_share": 0.15,
        "land_share": 0.1,
        "capital_share": 0.1,
        "intermediate_share": 0.1,
        "effective_labor": "commuting",
        "landowners": "portfolio",
        "deficits": DEFICITS,
    },
}


@dataclass(frozen=True)
class Region:
    """`scale` is the paper's B and `cost` its kappa. One person earns one unit of money in all."""

    productivity: np.ndarray
    land: np.ndarray
    scale: np.ndarray
    cost: np.ndarray
    trade_cost: np.ndarray
    parameters: dict
    amenity: np.ndarray = 1.0
    portfolio: np.ndarray = None

    @classmethod
    def random(cls, seed, **options):
        rng = np.random.default_rng(seed)
        away = 1 + 0.5 * (1 - np.eye(SIZE))
        region = cls(
            *rng.lognormal(0, 0.1, (2, SIZE)),
            rng.lognormal(0, 0.2, (SIZE, SIZE)),
            away * random_costs(rng, SIZE),
            away * random_costs(rng, SIZE),
            PLAIN | options,
        )
        p = region.parameters
        if p["housing_responds_to"] == "real_rent":
            # Choose the unit of goods that gives the price index a geometric mean of one.
            def price_level(log):
                return np.log(
                    region.shocked(productivity=np.exp(log)).solve()[0].price_index
                ).mean()

            return region.shocked(productivity=np.exp(optimize.newton(price_level, 0.0, x1=0.1)))
        if p["effective_labor"] == "draws":
            # Choose B and kappa so that everyone supplies one unit of labour in the baseline.
            table, flows, _ = replace(region, parameters=p | {"effective_labor": None}).solve()
            cost = table.wage.to_numpy() / table.living_cost.to_numpy()[:, None]
            return replace(region, scale=flows.to_numpy(), cost=cost)
        if p["landowners"] == "portfolio":
            # The shares with which the deficits hold: the smallest that are not negative.
            table = region.solve()[0]
            paid = (p["deficits"] / table.residents).max() * table.residents - p["deficits"]
            spent = (table.income * table.residents + p["deficits"]) / p["goods_share"]
            return replace(region, portfolio=(paid / ((1 - p["goods_share"]) * spent)).to_numpy())
        return region

    def shocked(self, productivity=1, amenity=1, land=1, commuting_cost=1, trade_cost=1):
        return replace(
            self,
            productivity=self.productivity * np.asarray(productivity),
            amenity=self.amenity * np.asarray(amenity),
            land=self.land * np.asarray(land),
            cost=self.cost * np.asarray(commuting_cost),
            trade_cost=self.trade_cost * np.asarray(trade_cost),
        )

    def conditions(self, wage, rent, price, output, spent):
        """The log gaps in every market, the table by location, commuters, welfare and trade."""
        p = self.parameters
        alpha, local, epsilon, sigma = (
            p[k] for k in ("goods_share", "nontraded_share", "epsilon", "sigma")
        )
        land, capital, inputs = (p[f"{k}_share"] for k in ("land", "capital", "intermediate"))
        labor = 1 - land - capital - inputs
        living = price ** (alpha - local) * wage**local * rent ** (1 - alpha)
        pull = self.scale * ((self.amenity / living)[:, None] * wage / self.cost) ** epsilon
        flows = pull ** (1 / (1 + p["congestion"]))
        flows = flows / flows.sum()
        welfare = (pull * flows ** -p["congestion"]).sum() ** (1 / epsilon)
        units = {
            None: flows,
            "commuting": flows / self.cost,
            "draws": flows * (self.scale / flows) ** (1 / epsilon),
        }[p["effective_labor"]]
        residents, jobs, income = flows.sum(axis=1), flows.sum(axis=0), units @ wage
        deficits = p["deficits"]
        if self.portfolio is not None:
            paid = self.portfolio * (1 - alpha) * spent
            deficits = residents * paid.sum() - paid
        budget = (income + deficits) / (alpha if p["landowners"] == "portfolio" else 1)
        goods = income + deficits + (land + capital) * output
        cost = wage**labor * rent**land * output.sum() ** capital * price**inputs
        efficiency = self.productivity * jobs ** p["agglomeration"]
        supply = {
            "krugman": (cost / efficiency) ** (1 - sigma) / cost,
            "armington": (cost / efficiency) ** (1 - sigma),
            "eaton_kortum": efficiency * cost ** (1 - sigma),
        }[p["trade_model"]]
        free_entry = p["trade_model"] == "krugman"
        firms = np.maximum(output, 0) if free_entry else np.ones(SIZE)
        each_firm = supply[:, None] * self.trade_cost ** (1 - sigma)
        terms = firms[:, None] * each_firm
        sales = each_firm / terms.sum(axis=0) * ((1 - local / alpha) * goods + inputs * output)
        trade, revenue = firms[:, None] * sales, sales.sum(axis=1)
        # Firms break even, or there are none.
        entry = np.minimum(-np.log(revenue), 5 * output) if free_entry else revenue - output
        real = p["housing_responds_to"] == "real_rent"
        building = price ** (1 - local / alpha) * wage ** (local / alpha) if real else 1
        housing = self.land * (rent / building) ** p["housing_supply"]
        ratios = [
            (labor * output + local / alpha * goods) / (wage * units.sum(axis=0)),
            ((1 - alpha) * spent + land * output) / (rent * housing),
            terms.sum(axis=0) ** (1 / (1 - sigma)) / price,
            budget / spent,
            np.exp(entry),
            [income.sum()],
        ]
        columns = {
            "wage": wage,
            "income": income / residents,
            "rent": rent,
            "price_index": price,
            "residents": residents,
            "employment": jobs,
            "living_cost": living,
            "earnings": wage * units.sum(axis=0) / jobs,
        }
        return np.log(np.concatenate(ratios)), columns, flows, welfare, trade

    def solve(self):
        def unknowns(logs):
            values = np.exp(logs).reshape(5, SIZE) * np.array([1, 0.1, 1, 0.2, 0.2])[:, None]
            values[3] = 0.2 + logs.reshape(5, SIZE)[3] / 5
            return values

        def gaps(logs):
            return self.conditions(*unknowns(logs))[0]

        # There is one equation more than unknowns, which Walras' law makes redundant.
        with np.errstate(all="ignore"):
            solved = optimize.least_squares(
                gaps, np.zeros(5 * SIZE), xtol=1e-15, ftol=1e-15, gtol=1e-15
            )
        assert np.abs(solved.fun).max() < 1e-12
        _, columns, flows, welfare, _ = self.conditions(*unknowns(solved.x))
        return pd.DataFrame(columns, labelled(self.land).index), labelled(flows), welfare

    def options(self):
        options = {k: labelled(v) if np.ndim(v) else v for k, v in self.parameters.items()}
        if options["effective_labor"] == "commuting":
            options["commuting_cost"] = labelled(self.cost)
        return options | {"trade_cost": labelled(self.trade_cost), "land": labelled(self.land)}

    def ease(self):
        return labelled(self.scale * self.cost ** -self.parameters["epsilon"])

    def model(self):
        table, flows, _ = self.solve()
        return gv.TradeCommuting(
            gv.Flows.from_matrix(flows), wages=table.earnings, **self.options()
        )


def simulated_commuters(seed, size=150, people=2e6):
    """Counts with epsilon 3.3 and distance coefficient -2, where some workplaces are pleasant."""
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.random((size, 2)) * 100, labelled(np.ones(size)).index, ["x", "y"])
    km = np.hypot(*(places.to_numpy()[:, None] - places.to_numpy()).T) + 2
    ease = km**-2.0 * rng.lognormal(0, 0.5, size) * rng.lognormal(0, 0.3, (size, size))
    model = gv.TradeCommuting.from_fundamentals(
        productivity=labelled(rng.lognormal(0, 0.15, size)),
        ease=labelled(ease),
        trade_cost=labelled(km**0.8),
        epsilon=3.3,
        population=people,
    )
    counts = model.flows.to_matrix().round()
    flows = gv.Flows.from_matrix(counts, locations=places, distance=labelled(km))
    return flows, {
        "wages": model.fundamentals["wage"],
        "trade_cost": labelled(km**0.8),
        "sigma": 4,
    }
