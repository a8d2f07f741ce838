"""The tax and sorting model in levels, solved by scipy."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special

import gravest as gv
from tests.models.economies import labelled

GROUPS = ["unskilled", "skilled"]
INCOME, RENT, RHO = np.array([[7.0], [12.0]]), np.array([[-3.5], [-4.0]]), 0.4
SHARES, SIZES, BIRTHPLACE = np.array([0.4, 0.6]), np.array([2.0, 1.0]), np.array([2.0, -1.5, 0.3])
CODE, STATE = gv.ProgressiveTax(0.18, 0.2, 0.5), gv.BracketTax({0.2: 0.02, 0.6: 0.05})


@dataclass(frozen=True)
class Nation:
    productivity: np.ndarray
    housing_cost: np.ndarray
    amenity: np.ndarray
    intensity: np.ndarray
    regulation: np.ndarray
    distance: np.ndarray
    code: object = CODE

    @classmethod
    def random(cls, seed, size=6):
        rng = np.random.default_rng(seed)
        points = rng.random((size, 2))
        return cls(
            *rng.lognormal(0, 0.08, (2, size)),
            rng.lognormal(0, 0.03, (2, size)),
            rng.uniform(0.45, 0.55, size),
            rng.uniform(-1, 1, size),
            np.hypot(*(points[:, None] - points).T),
        )

    @property
    def k(self):
        slope = 0.35 + 0.2 * self.regulation
        return slope / (1 - slope)

    def taxes(self, income, *_):
        return self.code(income) + STATE(income) * (np.arange(len(self.k)) % 2)

    def conditions(self, people, rent, profits, taxes):
        size, weights = len(rent), np.array([1 - self.intensity, self.intensity])
        labor = (weights * people**RHO).sum(axis=0) ** (1 / RHO)
        wages = self.productivity * labor ** (1 - RHO) * weights * people ** (RHO - 1)
        income = wages + (SHARES * profits / (size * SIZES))[:, None]
        paid = taxes(income, rent, wages)
        utility = INCOME * np.log((income - paid) * self.amenity) + RENT * np.log(rent)
        ties = np.tensordot(BIRTHPLACE, [np.eye(size), self.distance, self.distance**2], 1)
        flows = SIZES[:, None, None] * special.softmax(utility[:, None] + ties, axis=2)
        spending = (-RENT / INCOME * people * (income - paid)).sum(axis=0)
        ratios = [
            *(flows.sum(axis=1) / people),
            self.housing_cost * (spending / rent) ** self.k / rent,
            [spending @ (self.k / (1 + self.k)) / profits],
        ]
        values = {
            "people": people,
            "rent": rent,
            "profits": profits,
            "wages": wages,
            "income": income,
            "paid": paid,
            "flows": flows,
            "spending": spending,
            "utility": utility,
            "ties": ties,
        }
        return np.log(np.concatenate(ratios)), values

    def solve(self, taxes=None, revenue=None):
        """With a revenue to raise, `taxes` takes a scalar as its last argument."""
        size = len(self.k)

        def evaluate(x):
            def rule(*arguments):
                return (taxes or self.taxes)(*arguments, x[-1])

            levels = np.exp(x[:-2]).reshape(3, size)
            gaps, values = self.conditions(
                levels[:2] * SIZES[:, None], levels[2], 0.2 * size * np.exp(x[-2]), rule
            )
            return np.append(
                gaps,
                x[-1] if revenue is None else np.vdot(values["people"], values["paid"]) - revenue,
            ), values

        solved = optimize.least_squares(
            lambda x: evaluate(x)[0],
            np.zeros(3 * size + 2),
            method="lm",
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
        )
        assert np.abs(solved.fun).max() < 1e-11
        return evaluate(solved.x)[1]

    def shocked(self, **ratios):
        return replace(
            self,
            **{name: getattr(self, name) * np.asarray(ratio) for name, ratio in ratios.items()},
        )

    def model(self, substitution=1 / (1 - RHO), **options):
        values, ids = self.solve(), labelled(self.k).index
        choice = gv.estimate_location_choice(
            counts(values["flows"]), distance=labelled(self.distance)
        )
        return gv.TaxSorting(
            choice.fits,
            wages=pd.DataFrame(values["wages"].T, ids, GROUPS),
            rents=labelled(values["rent"]),
            housing_supply=labelled(1 / self.k),
            tax=self.code,
            state_tax={
                city: STATE if number % 2 else np.zeros_like for number, city in enumerate(ids)
            },
            income_elasticity=dict(zip(GROUPS, INCOME[:, 0], strict=True)),
            rent_elasticity=dict(zip(GROUPS, RENT[:, 0], strict=True)),
            substitution=substitution,
            profit_shares=dict(zip(GROUPS, SHARES, strict=True)),
            **options,
        )


def counts(flows):
    ids = labelled(flows[0]).index
    index = pd.MultiIndex.from_product([GROUPS, ids, ids], names=["group", "birthplace", "city"])
    return pd.Series(flows.ravel(), index, name="count").reset_index()


def simulated_panel(seed, size=80):
    """Four years of equilibria. Industries move productivity, immigrants and ageing move the skill
    mix, and taxes change; unobserved shocks to all fundamentals make prices endogenous.
    """
    rng, first = np.random.default_rng(seed), Nation.random(seed, size)
    ids, years = labelled(first.k).index, [1980, 1990, 2000, 2010]
    codes = {
        year: gv.ProgressiveTax(slope, 0.2, 0.5)
        for year, slope in zip(years, (0.3, 0.05, 0.25, 0.1), strict=True)
    }

    def tables(spread):
        return pd.DataFrame(
            rng.dirichlet(np.full(6, 0.4), size), ids, list("abcdef")
        ), pd.DataFrame(rng.lognormal(0, spread, (6, 4)), list("abcdef"), years)

    bartik, age = gv.bartik_instrument(*tables(0.2)), gv.bartik_instrument(*tables(0.15))
    settled, inflows = tables(1)
    enclave = gv.enclave_instrument(settled, 0.7 * inflows, population=pd.Series(1.0, ids))
    base, rows, people = first.solve()["income"], [], []
    tax = [gv.tax_instrument(labelled(income), codes) for income in base]
    for year in years:
        shifts = [each.xs(year, level="year").to_numpy() for each in (bartik, age, enclave)]
        nation = replace(first, code=codes[year]).shocked(
            productivity=np.exp(shifts[0] + rng.normal(0, 0.01, size)),
            amenity=rng.lognormal(0, 0.01, (2, size)),
            housing_cost=rng.lognormal(0, 0.02, size),
            intensity=rng.lognormal(0, 0.01, size),
        )
        # Enclaves draw the unskilled, and the age structure the skilled.
        values = nation.shocked(amenity=np.exp(0.3 * np.array([shifts[2], shifts[1]]))).solve()
        people.append(counts(rng.poisson(values["flows"] * 1e5)).assign(year=year))
        for e, group in enumerate(GROUPS):
            columns = {
                "wage": values["wages"][e],
                "labor": values["people"][e],
                "income": (values["income"] - values["paid"])[e],
                "rent": values["rent"],
                "spending": values["spending"],
            }
            instruments = {
                "tax": tax[e].xs(year, level="year").to_numpy(),
                "bartik": shifts[0],
                "age": e * shifts[1],
                "enclave": (1 - e) * shifts[2],
            }
            rows.append(
                pd.DataFrame(
                    {
                        "city": ids,
                        "year": year,
                        "group": group,
                        "housing_supply": 1 / first.k,
                        "regulation": first.regulation,
                    }
                    | columns
                    | instruments
                )
            )
    return pd.concat(people), pd.concat(rows), first
