"""How often error bands cover the true counterfactual, by Monte Carlo.

    python -m benchmarks.bands [--samples 200] [design ...]

Each sample is estimated, inverted and solved with 19 draws, whose range is a 90% band. The
coverage of locations is the mean over them. The exit status is 1 if any
is more than three simulation errors from 90%.
"""

import argparse
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd

import gravest as gv

from ._measure import report

DRAWS, LEVEL = 19, 0.9
COSTS = "flow ~ log(commuting_cost) | origin + destination"
CITY = {"goods_share": 0.75, "labor_share": 0.8}


@cache
def true_city() -> gv.UrbanCommuting:
    """60 places and 30,000 commuters. Its expected flows are those fitted to one sample."""
    return gv.UrbanCommuting(gv.ppml(COSTS, gv.simulate_city(60, 30_000)), **CITY)


def city(seed: int, vcov: object, by: str | None = None) -> dict[str, float]:
    truth, rng = true_city(), np.random.default_rng([1, seed])
    expected = truth.flows.to_frame()["flow"].to_numpy()
    flows = truth.flows.assign(
        flow=lambda _: 1.0 * rng.multinomial(30_000, expected / expected.sum())
    )
    fit = gv.ppml(COSTS, flows, vcov=vcov)
    draws = DRAWS if by is None else gv.bootstrap(fit, by, reps=DRAWS, seed=seed)
    east = truth.flows.locations.query("district == 'east'").index
    shock = {"productivity": dict.fromkeys(east, 1.05), "commuting_cost": 0.97}
    bands = (
        gv.UrbanCommuting(fit, **CITY)
        .counterfactual(**shock, draws=draws, level=LEVEL, seed=seed)
        .bands
    )
    actual = truth.counterfactual(**shock)
    return {
        "welfare": inside(actual.welfare, bands.welfare),
        "locations": inside(actual.changes["employment"], bands.changes["employment"]),
        "inversion": inside(truth.fundamentals["productivity"], bands.fundamentals["productivity"]),
    }


def trade(seed: int) -> dict[str, float]:
    """Flows among 60 countries with gamma errors; an agreement with coefficient 0.4 is undone.

    Output and expenditure are taken as given, so the truth has the sample's totals.
    """
    fixed, rng, size = np.random.default_rng(0), np.random.default_rng([2, seed]), 60
    points, mass = fixed.normal(size=(size, 2)), np.exp(0.5 * fixed.normal(size=size))
    km, rta = np.hypot(*(points[:, None] - points).T) + 0.3, fixed.random((size, size)) < 0.3
    ease = km**-0.8 * np.exp(0.4 * rta)
    ids = pd.Index([f"c{number}" for number in range(size)])
    frames = [
        pd.DataFrame(each, ids, ids)
        for each in (
            np.outer(mass, mass) * ease * rng.gamma(4, 0.25, km.shape),
            km,
            1.0 * rta,
            ease,
        )
    ]
    flows = gv.Flows.from_matrix(frames[0], distance=frames[1], rta=frames[2], ease=frames[3])
    options = {"sigma": 5, "deficit_rule": "proportional"}
    fit = gv.ppml("flow ~ log(distance) + rta | origin + destination", flows)
    bands = (
        gv.StructuralTrade(fit, **options)
        .counterfactual(covariates={"rta": 0}, draws=DRAWS, level=LEVEL, seed=seed)
        .bands
    )
    truth = gv.StructuralTrade(
        gv.ppml("flow ~ 1 | origin + destination", flows, exposure="ease"), **options
    )
    actual = truth.counterfactual(covariates={"ease": frames[1] ** -0.8})
    return {
        "welfare": inside(actual.welfare, bands.welfare),
        "locations": inside(actual.changes["exports"], bands.changes["exports"]),
        "inversion": inside(
            truth.fundamentals["inward_resistance"], bands.fundamentals["inward_resistance"]
        ),
    }


def inside(truth: object, band: object) -> float:
    return float(np.mean((band["lower"] <= truth) & (truth <= band["upper"])))


DESIGNS = {
    "city-clustered": partial(city, vcov=None),
    "city-bootstrap": partial(city, vcov="iid", by="commuters"),
    "trade-clustered": trade,
}


def sample(name: str, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    with gv.resources(1):
        return DESIGNS[name](seed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    arguments, checks = parser.parse_args(), []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in arguments.designs:
            found = pd.DataFrame(pool.map(partial(sample, name), range(arguments.samples)))
            for column, values in found.items():
                text = f"{name}, {column}: {values.mean():.3f} ± {values.sem():.3f} ({LEVEL})"
                checks.append((text, abs(values.mean() - LEVEL) <= 3 * values.sem()))
    return report(checks)


if __name__ == "__main__":
    sys.exit(main())
