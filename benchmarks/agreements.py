"""The staggered estimator's bias, coverage and pre-trend test, by Monte Carlo on simulated data.

    python -m benchmarks.agreements [--draws 300]

The exit status is 1 if it fails to improve on the single dummy.
"""

import argparse
import sys
import warnings

import pandas as pd

import gravest as gv
from gravest._base._progress import with_progress

from . import designs
from ._measure import report

FORMULA = "y ~ rta | o^t + d^t + o^d"


def one_draw(seed: int) -> list[dict[str, str | float]]:
    data = designs.staggered_agreements(seed, 30, 6)
    truth = data.effect[data.rta == 1].mean()
    single = gv.ppml(FORMULA, data, vcov={"CRV1": "o^d"}).tidy().loc["rta"]
    rows = [{"method": "single dummy", "miss": single.iloc[0] - truth, "se": single.iloc[1]}]
    for method, vcov in {"staggered": None, "with corrected errors": "weidner-zylkin"}.items():
        result = gv.staggered_ppml(
            FORMULA, data, "rta", origin="o", destination="d", period="t", vcov=vcov
        )
        estimate, error = result.average.iloc[:2]
        rejected = float(result.pretrend.pvalue < 0.05)
        rows.append({"method": method, "miss": estimate - truth, "se": error, "rejected": rejected})
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=300)
    warnings.simplefilter("ignore", gv.GravestWarning)
    seeds = with_progress(range(parser.parse_args().draws), "Staggered agreements")
    frame = pd.DataFrame([row for seed in seeds for row in one_draw(seed)])
    by_method = frame.assign(covered=frame.miss.abs() < 1.96 * frame.se).groupby(
        "method", sort=False
    )
    table = pd.DataFrame(
        {
            "bias": by_method.miss.mean(),
            "se / sd": by_method.se.mean() / by_method.miss.std(),
            "coverage": by_method.covered.mean(),
            "pre-trend rejected": by_method.rejected.mean(),
        }
    )
    print(table.round(4).to_string())
    misses = table["bias"].abs()
    return report([("less bias than the single dummy", bool(misses.iloc[1] < misses.iloc[0]))])


if __name__ == "__main__":
    sys.exit(main())
