"""Time gravest, fereg and pyfixest on every case that the tests check against fixest.

    GRAVEST_DATA=... python -m benchmarks.real_data [--rounds 5] [--peers fereg]

All get the same data frame, and give coefficients and standard errors. They take turns in one
process after a warm-up, and the median round counts. A peer that cannot run a case is shown so.
"""

import argparse
import importlib
import os
import re
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gravest as gv
from tests import real_samples
from tests.estimation.fixest_results import CASES

from ._measure import machine, report

PEER_FUNCTIONS = {"ppml": "fepois", "ols": "feols", "iv": "feols", "gamma": "feglm"}
# A case whose first run takes longer than this is not run again.
SLOW_SECONDS = 3


def frame_of(case: str, folder: Path | None) -> pd.DataFrame:
    """With integer ids, which every package takes fastest, and without the rows that log drops."""
    data = real_samples.sample_of(case, lambda: folder)
    frame = data.to_frame() if isinstance(data, gv.Flows) else data.copy()
    formula = CASES[case][1]
    if logged := re.match(r"log\((\w+)\)", formula):
        frame = frame[frame[logged[1]] > 0]
    frame = frame[
        [
            name
            for name in frame
            if re.search(rf"\b{name}\b", " ".join([*CASES[case][1:3], "weights"]))
        ]
    ]
    text = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    return frame.assign(
        **{name: pd.factorize(frame[name], sort=True)[0] for name in text}
    ).reset_index(drop=True)


def fit_once(package: str, case: str, frame: pd.DataFrame) -> tuple[float, np.ndarray]:
    estimator, formula, clusters, _, _ = CASES[case]
    options = {"vcov": "hetero" if clusters == "hetero" else {"CRV1": clusters}}
    if "weights" in frame:
        options["weights"] = "weights"
    if package != "gravest":
        options |= {"family": "gamma"} if estimator == "gamma" else {}
        estimator = PEER_FUNCTIONS[estimator]
    function = getattr(importlib.import_module(package), estimator)
    start = time.perf_counter()
    fitted = function(formula, frame, **options)
    coefficients, _ = fitted.coef(), fitted.se()
    return time.perf_counter() - start, np.sort(np.asarray(coefficients))


def compare(case: str, frame: pd.DataFrame, packages: list[str], rounds: int) -> tuple[str, bool]:
    expected, times = np.sort([value for value, _ in CASES[case][4].values()]), {}
    for package in packages:
        try:
            seconds, coefficients = fit_once(package, case, frame)
        except Exception as error:
            if package == "gravest":
                raise
            print(f"  {package} cannot run {case}: {str(error).strip().splitlines()[0][:80]}")
            continue
        assert np.allclose(coefficients, expected, rtol=0, atol=1e-4), (package, case)
        times[package] = [seconds] if seconds > SLOW_SECONDS and package != "gravest" else []
    repeated = [package for package, slow in times.items() if not slow]
    for _ in range(rounds):
        for package in repeated:
            times[package].append(fit_once(package, case, frame)[0])
    seconds = {package: statistics.median(each) for package, each in times.items()}
    print(f"{case:26} {len(frame):8,}", *(f"{p} {1000 * s:7.1f} ms" for p, s in seconds.items()))
    ours = seconds.pop("gravest")
    if not seconds:
        return f"{case}: no peer runs it", True
    best = min(seconds, key=seconds.__getitem__)
    return f"{case}: {seconds[best] / ours:.1f} times as fast as {best} (1)", seconds[best] > ours


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--peers", nargs="+", default=["fereg", "pyfixest"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    folder, packages = Path(os.environ["GRAVEST_DATA"]), ["gravest", *arguments.peers]
    print(machine())
    return report([compare(c, frame_of(c, folder), packages, arguments.rounds) for c in CASES])


if __name__ == "__main__":
    sys.exit(main())
