"""Tariffs with sectors and links: speed against plain damped iteration, and a large world's memory.

    python -m benchmarks.trade_policy

The first part needs Caliendo and Parro's data (`gravest data get trade_policy`). The plain solvers
have the same equations on dense arrays, with all that a shock fixes computed once, and return wages
alone. gravest's time is for the whole call with its tables. All stop at 1e-10.

The target is against a cautious damping, which needs some 500 steps to 1e-12. The dampings that
turn out best on this very shock are timed too, without the cost of finding them.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

import gravest as gv
from gravest.numerics import _fixed_point
from replication.nafta_data import nafta_inputs

from ._measure import in_fresh_process, machine, measure, report

TOLERANCE = 1e-10
DAMPINGS = (0.05, 0.1, 0.2, 0.3, 0.5, 0.7)
MOST_STEPS = 5_000
REPEATS = 9


class Solved(NamedTuple):
    wages: np.ndarray
    steps: int


class Plain:
    """Arrays are `[sector, exporter, importer]` and `[sector, country]`."""

    def __init__(self, model: gv.StructuralTrade, inputs: dict, new_rates: str) -> None:
        ids, sectors = model.flows.locations.index, model.flows.sectors

        def array(frame: pd.DataFrame, column: str, **axes: object) -> np.ndarray:
            cells = pd.MultiIndex.from_product(list(axes.values()))
            values = frame.set_index(list(axes))[column].reindex(cells, fill_value=0.0)
            return values.to_numpy().reshape([len(axis) for axis in axes.values()])

        rows = model.flows.to_frame()
        self.flow, self.old, self.new = (
            array(rows, column, sector=sectors, origin=ids, destination=ids)
            for column in ("flow", "tariff", new_rates)
        )
        used = array(inputs["inputs"], "value", location=ids, sector=sectors, input=sectors)
        added, final = (
            array(inputs[name], "value", sector=sectors, location=ids)
            for name in ("value_added", "final_demand")
        )
        costs = used.sum(axis=2).T + added
        self.gamma = used / costs.T[..., None]
        self.beta = added / costs
        self.alpha = final / final.sum(axis=0)
        self.theta = inputs["sigma"][sectors].to_numpy()[:, None] - 1

    def solve(self, damping: float, nested: bool) -> Solved | None:
        """`nested` solves prices, then spending, for each guess of wages, from the last solution.
        Otherwise each step updates all three once.
        """
        theta = self.theta
        earnings = (self.beta * self.flow.sum(axis=2)).sum(axis=0)
        gross = self.flow * (1 + self.old)
        spending = gross.sum(axis=1)
        kernel = gross / spending[:, None] * ((1 + self.new) / (1 + self.old)) ** -theta[..., None]
        wages, prices = np.ones(len(earnings)), np.ones_like(spending)
        for step in range(1, MOST_STEPS):
            while True:
                costs = wages**self.beta * np.exp(np.matvec(self.gamma, np.log(prices).T).T)
                terms = kernel * (costs**-theta)[:, :, None]
                offers = terms.sum(axis=1)
                new_prices = offers ** (-1 / theta)
                price_gap = np.abs(new_prices / prices - 1).max()
                prices = new_prices
                if not (nested and price_gap > TOLERANCE):
                    break
            net_shares = terms / offers[:, None] / (1 + self.new)
            untaxed = net_shares.sum(axis=1)
            while True:
                sales = np.matvec(net_shares, spending)
                income = wages * earnings + ((1 - untaxed) * spending).sum(axis=0)
                new_spending = np.vecmat(sales.T, self.gamma).T + self.alpha * income
                surplus = (sales - untaxed * spending).sum(axis=0) / (wages * earnings)
                spending_gap = np.abs(new_spending / spending - 1).max()
                spending = new_spending
                if not (nested and spending_gap > TOLERANCE):
                    break
            gap = np.max([price_gap, spending_gap, np.abs(surplus).max()])
            if gap < TOLERANCE:
                return Solved(wages, step)
            if not gap < 1:
                break
            wages = wages * (1 + damping * surplus)
            wages /= wages @ earnings / earnings.sum()
        return None


def cpu_seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


@patch.object(_fixed_point, "TOLERANCE", TOLERANCE)
def nafta() -> list[tuple[str, bool]]:
    flows, inputs = nafta_inputs(gv.get_data("trade_policy"))
    world = gv.StructuralTrade(flows, **inputs)
    balanced = world.counterfactual(deficits=0).model
    result = balanced.counterfactual(tariff_rate="tariff_cfl")
    plain = Plain(balanced, inputs, "tariff_cfl")
    jobs, steps, errors = {}, {}, []
    for nested, loops in ((True, "Nested loops"), (False, "One loop")):
        with np.errstate(all="ignore"):
            found = {d: s for d in DAMPINGS[2 * nested :] if (s := plain.solve(d, nested))}
        best = min(found, key=lambda damping: found[damping].steps)
        for damping in [best] if nested else [DAMPINGS[0], best]:
            name = f"{loops}, damping {damping}" + " (its best)" * (damping == best)
            jobs[name] = partial(plain.solve, damping, nested)
            steps[name] = found[damping].steps
            errors.append(np.abs(found[damping].wages / result.changes["wage"] - 1).max())
    ratios = {name: [] for name in jobs}
    ours = []
    for _ in range(REPEATS):
        # A new model each time, so that nothing is left from the last solution.
        fresh = world.counterfactual(deficits=0).model
        ours.append(cpu_seconds(partial(fresh.counterfactual, tariff_rate="tariff_cfl")))
        for name, job in jobs.items():
            ratios[name].append(cpu_seconds(job) / ours[-1])
    print(
        f"NAFTA, 31 regions, 40 sectors: {1e3 * np.median(ours):.0f} ms, {result.iterations} steps"
    )
    for name, own in ratios.items():
        print(f"  {name}: {steps[name]} steps, {np.median(own):.1f} times as long")
    cautious = f"One loop, damping {DAMPINGS[0]}"
    return [
        (f"All solvers agree on wages: {max(errors):.0e}", max(errors) < 1e-8),
        (f"10 times as fast as: {cautious}", np.median(ratios[cautious]) >= 10),
    ]


def large_world(countries: int = 190, sectors: int = 50) -> tuple[float, float, int, float]:
    """Simulated, with every pair trading in every sector. The peak includes the data."""
    warnings.simplefilter("ignore", gv.GravestWarning)

    def job() -> gv.Counterfactual:
        rng = np.random.default_rng(0)
        ids = pd.Index([f"c{k:03}" for k in range(countries)])
        names = pd.Index([f"s{k:02}" for k in range(sectors)])
        size, abroad = rng.lognormal(0, 1.5, countries), 1 - np.eye(countries)
        between = np.outer(size, size) / size.sum() * abroad / 3 + np.diag(size)
        values = between * rng.lognormal(0, 0.5, (sectors, countries, countries))
        cells = pd.MultiIndex.from_product(
            [names, ids, ids], names=["sector", "origin", "destination"]
        )
        rates = rng.uniform(0, 0.1, values.shape) * abroad
        rows = pd.DataFrame({"flow": values.ravel(), "tariff": rates.ravel()}, cells).reset_index()
        shares = rng.dirichlet(np.ones(sectors), (countries, sectors)) / 2
        used = shares * values.sum(axis=2).T[..., None]
        cells = pd.MultiIndex.from_product(
            [ids, names, names], names=["location", "sector", "input"]
        )
        markets = pd.MultiIndex.from_product([ids, names], names=["location", "sector"])
        world = gv.StructuralTrade(
            gv.read_flows(rows, sector="sector"),
            sigma=pd.Series(rng.uniform(3, 12, sectors), names),
            tariff_rate="tariff",
            inputs=pd.DataFrame({"value": used.ravel()}, cells),
            final_demand=pd.DataFrame({"value": values.sum(axis=1).T.ravel() / 2}, markets),
        )
        return world.counterfactual(tariff=1.25)

    found = measure(job)
    return found.seconds, found.peak_mb, found.result.iterations, found.result.residual


def main() -> int:
    print(machine())
    warnings.simplefilter("ignore", gv.GravestWarning)
    checks = nafta()
    seconds, peak, steps, residual = in_fresh_process(large_world)
    print(
        f"190 simulated countries, 50 sectors, from rows to result: {seconds:.1f} s, "
        f"{peak:,.0f} MB, {steps} steps, residual {residual:.0e}"
    )
    return report([*checks, ("190 countries with 50 sectors within 2 GB", peak < 2000)])


if __name__ == "__main__":
    sys.exit(main())
