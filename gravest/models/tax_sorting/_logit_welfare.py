"""The mean equivalent variation in a logit whose utility is logarithmic in income."""

import numpy as np

from gravest.numerics._types import Floats

_NODES = 12


def mean_equivalent_variation(
    people: Floats, income: Floats, elasticity: float, change: Floats
) -> float:
    """The sum of money that, paid wherever one lives, is as good as these changes in utility.

    `people` is by type and choice before the change. Each person's sum depends on tastes that
    nobody observes, but its distribution is known (Dagsvik and Karlström, 2005).
    """
    # Someone who would never move needs exactly one of these, and everyone lies between them.
    stayers = income * np.expm1(change / elasticity)
    edges, (nodes, weights) = np.unique(stayers), np.polynomial.legendre.leggauss(_NODES)
    people = people[people.sum(axis=1) > 0]
    types, mean = people.sum(axis=1) / people.sum(), edges[0]
    for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        sums = (edges[:-1] + node * np.diff(edges))[:, None]
        with np.errstate(divide="ignore"):
            paid = elasticity * np.log(np.maximum(1 + sums / income, 0))
        best = np.maximum(paid, change)
        odds = np.exp(best - best.max(axis=1, keepdims=True))
        wanting_more = ((odds * (sums < stayers)) @ people.T) / (odds @ people.T)
        mean += weight * np.diff(edges) @ wanting_more @ types
    return float(mean)
