"""The warning of an unstable baseline, against the roots of a city written out in plain algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import gravest as gv
from gravest.numerics._largest_root import largest_root

IDS = list("abcdef")
EPSILON, GOODS, LABOR = 6.83, 0.75, 0.8


def district(strength, floor_market="shared", **options):
    """A business district among suburbs. Ahlfeldt et al.'s spillovers have strength one."""
    steps = abs(np.subtract.outer(range(6), range(6)))
    return gv.UrbanCommuting.from_totals(
        pd.Series([100, 100, 5, 100, 100, 100], IDS),
        pd.Series([41, 41, 300, 41, 41, 41], IDS),
        pd.DataFrame(np.exp(0.05 * steps), IDS, IDS),
        epsilon=EPSILON,
        goods_share=GOODS,
        labor_share=LABOR,
        agglomeration=0.07 * strength,
        amenity_spillover=0.155 * strength,
        floor_market=floor_market,
        **options,
    )


def root_by_algebra(city, strength, shared):
    """Of people's choices in the residents and jobs that they expect, with prices clearing."""
    flow, wage = city.flows.to_matrix().to_numpy(), city.fundamentals.wage.to_numpy()

    def spent(w, residents, jobs):
        income = (flow * w**EPSILON) @ (wage * w) / (flow * w**EPSILON).sum(1)
        homes = (1 - GOODS) * income * flow.sum(1) * residents
        firms = (1 - LABOR) / LABOR * wage * w * flow.sum(0) * jobs
        return np.array([homes + firms] * 2 if shared else [homes, firms])

    def chosen(logs):
        (residents, jobs), w = np.exp(logs).reshape(2, 6), np.ones(6)
        for _ in range(40):
            rent = spent(w, residents, jobs) / spent(np.ones(6), 1, 1)
            w = (jobs ** (0.07 * strength) / rent[1] ** (1 - LABOR)) ** (1 / LABOR)
        appeal = residents ** (0.155 * strength) * rent[0] ** (GOODS - 1)
        new = flow * np.outer(appeal, w) ** EPSILON
        new *= flow.sum() / new.sum()
        return np.log(np.r_[new.sum(1) / flow.sum(1), new.sum(0) / flow.sum(0)])

    slopes = [(chosen(1e-5 * e) - chosen(-1e-5 * e)) / 2e-5 for e in np.eye(12)]
    return np.linalg.eigvals(slopes).real.max()


@pytest.mark.parametrize("market", ["shared", "separate"])
def test_the_warning_starts_where_the_city_becomes_unstable(market):
    calm = district(0, market)
    edge = optimize.brentq(lambda s: root_by_algebra(calm, s, market == "shared") - 1, 0, 4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        district(0.995 * edge, market)
    for beyond in (1.005, 3):
        with pytest.warns(gv.GravestWarning, match="unstable") as said:
            district(beyond * edge, market).counterfactual()
        assert sum("unstable" in str(each.message) for each in said) == 1


def test_a_swept_value_that_is_unstable():
    with pytest.warns(gv.GravestWarning, match="behind the bands.*unstable"):
        district(0.5).counterfactual(sweep={"amenity_spillover": [0.05, 0.2]})


def test_one_unstable_place_among_many_is_found_in_few_evaluations():
    roots, calls = np.r_[np.linspace(-0.5, 0.8, 20_000), 1.05], []

    def mapping(point):
        calls.append(1)
        return roots * np.expm1(point)

    found = largest_root(mapping, len(roots))
    assert found.value == pytest.approx(1.05, abs=1e-4) and len(calls) < 30
    calls.clear()
    assert largest_root(mapping, len(roots), found.direction).value > 1.049 and len(calls) <= 4
