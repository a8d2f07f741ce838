"""Trade and commuting on real data: against the paper's algorithm, and a batch against one by one.

GRAVEST_DATA=data_raw python -m benchmarks.trade_commuting
"""

import os
import sys
import timeit
import warnings
from pathlib import Path

import numpy as np

import gravest as gv
from tests import real_samples

from ._measure import Measured, in_fresh_process, machine, measure, report

WEIGHT, TOLERANCE, MUNICH, SINGLES = 0.25, 1e-10, "09162", 40


def papers_algorithm(model: gv.TradeCommuting, productivity: np.ndarray) -> tuple[np.ndarray, int]:
    """B.24 to B.33 as printed, with housing supply and agglomeration: the change in jobs."""
    p, table = model.parameters, model.fundamentals
    alpha, sigma, epsilon = p["goods_share"], p["sigma"], p["epsilon"]
    wage, income, residents, jobs = (
        table[["wage", "income", "residents", "employment"]].to_numpy().T
    )
    commuting, trade = model.flows.to_matrix().to_numpy(), model.trade.to_numpy().T
    shares, buying = commuting / jobs.sum(), trade / trade.sum(axis=1, keepdims=True)
    wage_hat, shares_hat = np.ones(len(wage)), np.ones(shares.shape)
    amenity_hat, commuting_cost_hat, trade_cost_hat = np.ones((3, *shares.shape))
    for iteration in range(1, 100_000):
        pull = amenity_hat * shares * (wage_hat / commuting_cost_hat) ** epsilon
        income_hat = (pull * wage_hat * wage).sum(axis=1) / pull.sum(axis=1) / income
        jobs_hat = jobs.sum() * (shares * shares_hat).sum(axis=0) / jobs
        residents_hat = jobs.sum() * (shares * shares_hat).sum(axis=1) / residents
        rent_hat = (income_hat * residents_hat) ** (1 / (1 + p["housing_supply"]))
        cost_hat = wage_hat / (productivity * jobs_hat ** p["agglomeration"])
        offer = jobs_hat * (trade_cost_hat * cost_hat) ** (1 - sigma)
        buying_hat = offer / (buying * offer).sum(axis=1, keepdims=True)
        price_hat = (jobs_hat / np.diag(buying_hat)) ** (1 / (1 - sigma)) * cost_hat
        spending = income_hat * residents_hat * income * residents
        new_wage = (buying * buying_hat * spending[:, None]).sum(axis=0) / (wage * jobs * jobs_hat)
        new_wage *= wage @ jobs / ((new_wage * jobs_hat * wage) @ jobs)
        living = (price_hat**alpha * rent_hat ** (1 - alpha))[:, None]
        new_shares = amenity_hat * living**-epsilon * (wage_hat / commuting_cost_hat) ** epsilon
        new_shares /= (shares * new_shares).sum()
        if (
            max(np.abs(new_wage - wage_hat).max(), np.abs(new_shares - shares_hat).max())
            < TOLERANCE
        ):
            return jobs_hat, iteration
        wage_hat = (1 - WEIGHT) * wage_hat + WEIGHT * new_wage
        shares_hat = (1 - WEIGHT) * shares_hat + WEIGHT * new_shares
    raise RuntimeError("The paper's algorithm did not converge.")


def germany(folder: Path) -> list[tuple[str, bool]]:
    model = real_samples.german_model(folder)
    shock = np.where(model.fundamentals.index == MUNICH, 1.05, 1)
    jobs = [
        lambda: model.counterfactual(productivity={MUNICH: 1.05}),
        lambda: papers_algorithm(model, shock),
    ]
    result, (expected, iterations) = (job() for job in jobs)
    # The two take turns, so that a busy moment slows both. A turn of gravest's is 20 solutions.
    turns = [
        (timeit.timeit(jobs[0], number=20) / 20, timeit.timeit(jobs[1], number=1)) for _ in range(7)
    ]
    ours, theirs = np.median(turns, axis=0)
    gap = np.abs(result.changes["employment"] / expected - 1).max()
    print(
        f"Germany: {ours:.4f} s in {result.iterations} iterations; paper {theirs:.2f} s in "
        f"{iterations}"
    )
    return [
        (f"Germany: {theirs / ours:.0f} times as fast (50)", theirs / ours >= 50),
        (f"Germany: employment within {gap:.0e} (1e-7)", gap <= 1e-7),
    ]


def counties(folder: Path, way: str) -> Measured:
    warnings.simplefilter("ignore", gv.GravestWarning)
    flows, wages = real_samples.us_commuting(folder)
    costs = gv.trade_costs(flows, -1.29, sigma=4)
    built = measure(lambda: gv.TradeCommuting(flows, wages=wages, trade_cost=costs, epsilon=3.3))
    model, ids = built.result, flows.locations.index

    def one_by_one() -> dict[str, float]:
        places = np.random.default_rng(0).choice(ids, SINGLES, replace=False)
        jobs = {
            p: model.counterfactual(productivity={p: 1.05}).changes.employment[p] for p in places
        }
        return {place: np.log(ratio) / np.log(1.05) for place, ratio in jobs.items()}

    def together() -> dict[str, float]:
        return model.local_elasticities(first_order=way == "first order")["employment"].to_dict()

    run = measure(one_by_one if way == "one by one" else together)
    return run._replace(peak_mb=max(run.peak_mb, built.peak_mb))


def main() -> int:
    folder = Path(os.environ.get("GRAVEST_DATA", "data_raw"))
    print(machine())
    checks = germany(folder)
    runs = {
        way: in_fresh_process(counties, folder, way)
        for way in ("one by one", "batch", "first order")
    }
    each = {way: run.seconds / len(run.result) for way, run in runs.items()}
    for way, run in runs.items():
        print(
            f"US, {way:11} {len(run.result):5} counties {run.seconds:6.1f} s, {each[way]:.4f} "
            f"each, {run.peak_mb:.0f} MB"
        )
    batch, speedup = runs["batch"], each["one by one"] / each["batch"]
    gap = max(
        abs(batch.result[place] - value) for place, value in runs["one by one"].result.items()
    )
    checks.append((f"US: the batch is {speedup:.1f} times as fast a county (5)", speedup >= 5))
    checks.append((f"US: {batch.peak_mb:.0f} MB (4,000)", batch.peak_mb <= 4000))
    checks.append((f"US: elasticities within {gap:.0e} (1e-8)", gap <= 1e-8))
    return report(checks)


if __name__ == "__main__":
    sys.exit(main())
