"""A world with sectors, tariffs and links, in levels. It shares no code with the model."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import optimize

import gravest as gv

COUNTRIES, SECTORS = list("ABCDEFGHIJKL"), ["cars", "food", "metal", "paper"]


@dataclass(frozen=True)
class SectorWorld:
    """Arrays are [exporter, importer, sector], [country, sector] and [country, sector, input]."""

    productivity: np.ndarray
    labour: np.ndarray
    cost: np.ndarray
    tariff: np.ndarray
    sigma: np.ndarray
    gamma: np.ndarray
    alpha: np.ndarray
    deficit: np.ndarray
    rule: str = "additive"

    @classmethod
    def random(cls, seed, size=4, sectors=3, links=True, rule="additive", deficits=0.02):
        rng = np.random.default_rng(seed)
        abroad = 1 - np.eye(size)[..., None]
        gamma = rng.dirichlet(np.ones(sectors), (size, sectors))
        deficit = rng.normal(0, deficits, size)
        return cls(
            productivity=rng.lognormal(0, 0.2, (size, sectors)),
            labour=rng.lognormal(0, 0.3, size),
            cost=1 + abroad * rng.uniform(0.2, 0.6, (size, size, sectors)),
            tariff=abroad * rng.uniform(0, 0.2, (size, size, sectors)),
            sigma=rng.uniform(3, 8, sectors),
            gamma=links * gamma * rng.uniform(0.3, 0.6, (size, sectors, 1)),
            alpha=rng.dirichlet(5 * np.ones(sectors), size),
            deficit=deficit - deficit.mean(),
            rule=rule,
        )

    def at(self, wage):
        """Everything but the labour market, at these wages."""
        size, sectors = self.alpha.shape
        beta, logs = 1 - self.gamma.sum(axis=2), np.zeros((size, sectors))
        # Newton's method on the log prices.
        for _ in range(30):
            unit = wage[:, None] ** beta * np.exp((self.gamma * logs[:, None, :]).sum(axis=2))
            delivered = (unit / self.productivity)[:, None] * self.cost * (1 + self.tariff)
            price = (delivered ** (1 - self.sigma)).sum(axis=0) ** (1 / (1 - self.sigma))
            if not np.abs(gap := np.log(price) - logs).max() > 1e-14:
                break
            slopes = np.einsum("inj,ijk->njik", (delivered / price) ** (1 - self.sigma), self.gamma)
            slopes = np.eye(logs.size) - slopes.reshape(logs.size, -1)
            logs += np.linalg.solve(slopes, gap.ravel()).reshape(size, -1)
        net = (delivered / price) ** (1 - self.sigma) / (1 + self.tariff)
        earnings = wage * self.labour
        funds = earnings + self.deficit
        if self.rule == "proportional":
            funds = earnings * (1 + self.deficit)
            funds *= earnings.sum() / funds.sum()
        system = np.einsum("ijk,inj->iknj", self.gamma, net)
        system += np.einsum("ik,in,nj->iknj", self.alpha, np.eye(size), (net * self.tariff).sum(0))
        system = np.eye(size * sectors) - system.reshape(size * sectors, -1)
        spending = np.linalg.solve(system, (self.alpha * funds[:, None]).ravel()).reshape(size, -1)
        flows = net * spending
        revenue = (flows * self.tariff).sum(axis=0)
        income, index = funds + revenue.sum(axis=1), np.prod(price**self.alpha, axis=1)
        return SimpleNamespace(
            wage=wage,
            price=price,
            index=index,
            flows=flows,
            sales=flows.sum(axis=1),
            added=beta * flows.sum(axis=1),
            revenue=revenue,
            income=income,
            welfare=income / index,
        )

    @cached_property
    def solved(self):
        def gaps(logs):
            earnings = np.exp(logs) * self.labour
            excess = np.log(self.at(np.exp(logs)).added.sum(axis=1) / earnings)
            return np.append(excess[1:], np.log(earnings.sum() / self.labour.sum()))

        found = optimize.root(gaps, np.zeros(len(self.labour)), tol=1e-13, options={"factor": 0.3})
        assert np.abs(found.fun).max() < 1e-11
        return self.at(np.exp(found.x))

    def with_tariff(self, importer, rates, exporters=None):
        tariff = self.tariff.copy()
        others = [k for k in range(len(tariff)) if k != importer]
        tariff[others if exporters is None else exporters, importer] = rates
        return replace(self, tariff=tariff)

    def series(self, values, *names):
        size, sectors = self.alpha.shape
        axes = [SECTORS[:sectors] if n in ("sector", "input") else COUNTRIES[:size] for n in names]
        return pd.Series(
            np.ravel(values), pd.MultiIndex.from_product(axes, names=names), name="value"
        )

    def by_pair(self, values):
        return self.series(values, "origin", "destination", "sector")

    def rows(self, **columns):
        columns = {"flow": self.solved.flows, "tariff": self.tariff, "iceberg": self.cost} | columns
        return pd.DataFrame({n: self.by_pair(own) for n, own in columns.items()}).reset_index()

    def tables(self):
        found = self.solved
        tables = {
            "inputs": self.series(
                self.gamma * found.sales[..., None], "location", "sector", "input"
            ),
            "value_added": self.series(found.added, "location", "sector"),
            "final_demand": self.series(self.alpha * found.income[:, None], "location", "sector"),
        }
        return {n: own.reset_index().sample(frac=1, random_state=0) for n, own in tables.items()}

    def model(self, **options):
        given = {"sigma": dict(zip(SECTORS, self.sigma, strict=False)), "tariff_rate": "tariff"}
        given |= self.tables() if self.gamma.any() else {}
        flows = gv.read_flows(self.rows().sample(frac=1, random_state=0), sector="sector")
        return gv.StructuralTrade(flows, deficit_rule=self.rule, **given | options)
