"""Bias and coverage of 95% intervals, by Monte Carlo on simulated data.

    python -m benchmarks.inference [--draws 500]

The exit status is 1 if a method fails to improve on the one it is meant to replace.
"""

import argparse
import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import gravest as gv
from gravest._base._progress import with_progress

from . import designs
from ._measure import report

PANEL = {"origin": "o", "destination": "d", "period": "t"}
BOOTSTRAP_REPS = 50


def pair_errors(seed: int) -> dict[str, gv.Fit]:
    fit = gv.ppml("y ~ x | o + d", designs.dependent_pairs(seed, 50))
    dyadic = fit.with_vcov({"dyadic": "o+d"})
    return {
        "robust": fit,
        "two-way clustered": fit.with_vcov({"CRV1": "o+d"}),
        "dyadic": dyadic,
        "bootstrap of locations": gv.bootstrap(dyadic, reps=BOOTSTRAP_REPS, seed=seed).fit,
    }


def clustered_errors(seed: int) -> dict[str, gv.Fit]:
    data = designs.dependent_pairs(seed, 50, both_ends=False)
    fit = gv.ppml("y ~ x | o + d", data, vcov={"CRV1": "o"})
    return {
        "robust": fit.with_vcov("hetero"),
        "clustered": fit,
        "cluster bootstrap": gv.bootstrap(fit, reps=BOOTSTRAP_REPS, seed=seed).fit,
    }


def commuters(seed: int) -> dict[str, gv.Fit]:
    fit = gv.ppml("y ~ x | o + d", designs.sampled_commuters(seed, 40, 5_000))
    resampled = gv.bootstrap(fit, "commuters", reps=BOOTSTRAP_REPS, seed=seed)
    return {"robust": fit, "commuter bootstrap": resampled.fit}


def spatial_errors(seed: int) -> dict[str, gv.Fit]:
    fit = gv.ols("y ~ x", designs.spatial_places(seed, 1_500))
    return {
        "robust": fit,
        "Conley": fit.with_vcov({"conley": {"lat": "lat", "lon": "lon", "cutoff": 160}}),
    }


def three_way(n: int, periods: int, variance: str) -> Callable[[int], dict[str, gv.Fit]]:
    def study(seed: int) -> dict[str, gv.Fit]:
        data = designs.three_way_panel(seed, n, periods, variance)
        fit = gv.ppml("y ~ x | o^t + d^t + o^d", data, vcov={"CRV1": "o^d"})
        return {
            "uncorrected": fit,
            "analytical": gv.correct_bias(fit, **PANEL),
            "analytical, corrected errors": gv.correct_bias(
                fit.with_vcov({"weidner-zylkin": "o^d"}), **PANEL
            ),
            "jackknife": gv.correct_bias(fit, "jackknife", splits=2, seed=seed, **PANEL),
        }

    return study


def poisson_instruments(n: int, periods: int, effects: str) -> Callable[[int], dict[str, gv.Fit]]:
    def study(seed: int) -> dict[str, gv.Fit]:
        data = designs.endogenous_flows(seed, n, periods)
        return {
            "PPML": gv.ppml(f"y ~ x | {effects}", data),
            "IV-PPML": gv.ppml(f"y ~ 1 | {effects} | x ~ z", data),
        }

    return study


# Each study, the true coefficient, and what the later methods should improve on the first.
STUDIES = {
    "pairs sharing a place": (pair_errors, -1.0, "coverage"),
    "origins as clusters": (clustered_errors, -1.0, "coverage"),
    "sampled commuters": (commuters, -1.0, None),
    "nearby places": (spatial_errors, 1.0, "coverage"),
    "three-way, 20 x 2, constant variance": (three_way(20, 2, "constant"), 1.0, "bias"),
    "three-way, 50 x 5, constant variance": (three_way(50, 5, "constant"), 1.0, "bias"),
    "three-way, 50 x 5, Poisson variance": (three_way(50, 5, "poisson"), 1.0, "bias"),
    "instrument, two-way, 50 places": (poisson_instruments(50, 1, "o + d"), 0.5, "bias"),
    "instrument, pair effects, 2 periods": (poisson_instruments(50, 2, "o^d"), 0.5, "bias"),
}


def summarise(name: str, study: Callable, truth: float, draws: int) -> pd.DataFrame:
    rows = [
        (method, *fit.tidy().loc["x"].iloc[[0, 1, 4, 5]])
        for seed in with_progress(range(draws), name)
        for method, fit in study(seed).items()
    ]
    frame = pd.DataFrame(rows, columns=["method", "estimate", "se", "low", "high"])
    frame["covered"] = (frame.low <= truth) & (truth <= frame.high)
    by_method = frame.groupby("method", sort=False)
    return pd.DataFrame(
        {
            "bias": by_method.estimate.mean() - truth,
            "its error": by_method.estimate.std() / np.sqrt(draws),
            "se / sd": by_method.se.mean() / by_method.estimate.std(),
            "coverage": by_method.covered.mean(),
        }
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=500)
    draws, checks = parser.parse_args().draws, []
    warnings.simplefilter("ignore", gv.GravestWarning)
    for name, (study, truth, aim) in STUDIES.items():
        table = summarise(name, study, truth, draws)
        print(f"\n{name}\n{table.round(4).to_string()}", flush=True)
        if aim is not None:
            misses = (table[aim] - (0.95 if aim == "coverage" else 0)).abs()
            checks.append((f"{name}: better {aim}", bool((misses.iloc[1:] < misses.iloc[0]).all())))
    return report(checks)


if __name__ == "__main__":
    sys.exit(main())
