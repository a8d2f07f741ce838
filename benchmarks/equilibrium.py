"""Iterations to an equilibrium: gravest against plain damped iteration with weight 0.25.

    python -m benchmarks.equilibrium

The plain solvers are the textbook updates on dense arrays. Both stop at a relative 1e-12.
"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

import gravest as gv
from gravest.numerics._fixed_point import TOLERANCE

from ._measure import machine, report

SIZE, SEEDS, WEIGHT, TARGET = 200, 10, 0.25, 5
EPSILON, AGGLOMERATION, AMENITY_SPILLOVER, SIGMA = 6.83, -0.12, -0.10, 5.0
Outcome = tuple[gv.Counterfactual, str, np.ndarray, int]


def damped(update: Callable[[np.ndarray], np.ndarray], size: int) -> tuple[np.ndarray, int]:
    ratios = np.ones(size)
    for iteration in range(1, 100_000):
        implied = update(ratios)
        if np.abs(np.log(implied / ratios)).max() <= TOLERANCE:
            return ratios, iteration
        ratios = (1 - WEIGHT) * ratios + WEIGHT * implied
    raise RuntimeError("Damped iteration did not converge.")


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Gravity flows between random points, and random changes in their costs."""
    rng = np.random.default_rng(seed)
    points, sizes = rng.random((SIZE, 2)), rng.lognormal(size=(2, SIZE))
    distance = np.hypot(*(points[:, None] - points).T) + 0.02
    costs = np.where(np.eye(SIZE), 1, rng.lognormal(-0.05, 0.1, (SIZE, SIZE)))
    return np.outer(*sizes) * distance**-1.5, costs


def labelled(matrix: np.ndarray) -> pd.DataFrame:
    ids = [f"{number:03}" for number in range(SIZE)]
    return pd.DataFrame(matrix, ids, ids)


def urban(flows: np.ndarray, costs: np.ndarray) -> Outcome:
    shocked = flows * costs**-EPSILON

    def update(ratios: np.ndarray) -> np.ndarray:
        homes, jobs = np.split(ratios, 2)
        new = shocked * np.outer(homes**AMENITY_SPILLOVER, jobs**AGGLOMERATION) ** EPSILON
        new *= flows.sum() / new.sum()
        return np.concatenate([new.sum(axis) / flows.sum(axis) for axis in (1, 0)])

    city = gv.UrbanCommuting(
        gv.Flows.from_matrix(labelled(flows)),
        epsilon=EPSILON,
        agglomeration=AGGLOMERATION,
        amenity_spillover=AMENITY_SPILLOVER,
    )
    return (
        city.counterfactual(commuting_cost=labelled(costs)),
        "residents",
        *damped(update, 2 * SIZE),
    )


def trade(flows: np.ndarray, costs: np.ndarray) -> Outcome:
    flows = flows + flows.T
    shocked, output = flows * costs ** (1 - SIGMA), flows.sum(axis=1)

    def update(wages: np.ndarray) -> np.ndarray:
        terms = shocked * wages[:, None] ** (1 - SIGMA)
        sales = terms / terms.sum(axis=0) @ (wages * output)
        # Solved for the own wage: on sales over output alone, a weight of 0.25 can diverge.
        implied = wages * (sales / (wages * output)) ** (1 / SIGMA)
        return implied * output.sum() / (implied @ output)

    world = gv.StructuralTrade(gv.Flows.from_matrix(labelled(flows)), sigma=SIGMA)
    return world.counterfactual(trade_cost=labelled(costs)), "wage", *damped(update, SIZE)


def system(flows: np.ndarray, costs: np.ndarray) -> Outcome:
    partner = np.array([[0.2, 0.6], [-0.5, 0.3]])
    shares = [each / each.sum(axis=1, keepdims=True) for each in (flows, flows.T)]
    kernels = [shares[0] * costs**-4, shares[1]]

    def update(ratios: np.ndarray) -> np.ndarray:
        pulls = np.exp(partner @ np.log(ratios.reshape(2, SIZE)))
        return np.concatenate([kernel @ pull for kernel, pull in zip(kernels, pulls, strict=True)])

    named = dict(zip("ab", map(labelled, shares), strict=True))
    equations = gv.ElasticitySystem(named, left=np.eye(2), partner=partner)
    return equations.counterfactual({"a": labelled(costs**-4)}), "a", *damped(update, 2 * SIZE)


def main() -> int:
    rows = []
    for model in (urban, trade, system):
        for seed in range(SEEDS):
            result, column, ratios, iterations = model(*simulate(seed))
            gap = np.abs(result.changes[column] / ratios[:SIZE] - 1).max()
            rows.append((model.__name__, result.iterations, iterations, gap))
    table = pd.DataFrame(rows, columns=["model", "gravest", "damped", "gap"])
    table["ratio"] = table["damped"] / table["gravest"]
    summary = table.groupby("model", sort=False).agg(
        gravest=("gravest", "mean"),
        damped=("damped", "mean"),
        lowest_ratio=("ratio", "min"),
        largest_gap=("gap", "max"),
    )
    print(machine(), summary.to_string(), sep="\n")
    checks = []
    for name, row in summary.iterrows():
        checks.append((f"{name}: {TARGET} times fewer iterations", row.lowest_ratio >= TARGET))
        checks.append((f"{name}: the same equilibrium", row.largest_gap < 1e-9))
    return report(checks)


if __name__ == "__main__":
    sys.exit(main())
