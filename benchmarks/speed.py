"""Time gravest, fereg and pyfixest from data frame to clustered standard errors.

    python -m benchmarks.speed [--rounds 5] [--peers fereg]

Every fit runs in a fresh process, after a warm-up on a tiny problem that pays for imports.
The packages take turns, and the median round counts. The exit status is 1 if they disagree
or a target is missed.
"""

import argparse
import importlib
import statistics
import sys
import warnings
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from . import workloads
from ._measure import Measured, in_fresh_process, machine, measure, report


class Case(NamedTuple):
    workload: str
    estimator: str
    formula: str
    clusters: str
    speedup: float
    memory_share: float | None = None


CASES = {
    "city": Case("city", "ppml", "y ~ x | o + d", "o+d", speedup=10, memory_share=0.5),
    "panel": Case("panel", "ppml", "y ~ rta + x | ot + dt + od", "od", speedup=4),
    "city, OLS": Case("city", "ols", "y ~ x | o + d", "o+d", speedup=1),
}
PEER_FUNCTIONS = {"ppml": "fepois", "ols": "feols"}
WARM_UP = {"city": {"n": 40, "people": 5_000}, "panel": {"n": 12, "years": 4}}


def fit_once(package: str, case: Case) -> Measured:
    warnings.simplefilter("ignore")
    name = case.estimator if package == "gravest" else PEER_FUNCTIONS[case.estimator]
    estimator = getattr(importlib.import_module(package), name)
    simulate = getattr(workloads, case.workload)

    def fit(data):
        fitted = estimator(case.formula, data, vcov={"CRV1": case.clusters})
        return fitted.coef().to_numpy(), fitted.se().to_numpy()

    fit(simulate(**WARM_UP[case.workload]))
    data = simulate()
    return measure(lambda: fit(data))


def compare(name: str, case: Case, packages: list[str], rounds: int) -> list[tuple[str, bool]]:
    runs = {package: [] for package in packages}
    for _ in range(rounds):
        for package in packages:
            runs[package].append(in_fresh_process(fit_once, package, case))
    seconds = {p: statistics.median(run.seconds for run in each) for p, each in runs.items()}
    peak = {p: statistics.median(run.peak_mb for run in each) for p, each in runs.items()}
    for package, each in runs.items():
        times = " ".join(f"{run.seconds:.2f}" for run in each)
        print(
            f"{name:10} {package:9} {seconds[package]:7.2f} s {peak[package]:7.0f} MB   ({times})"
        )
    peers = [package for package in packages if package != "gravest"]
    ours = runs["gravest"][0].result
    coef_gap = max(np.abs(runs[peer][0].result[0] - ours[0]).max() for peer in peers)
    se_gap = max(np.abs(runs[peer][0].result[1] / ours[1] - 1).max() for peer in peers)
    best = min(peers, key=seconds.__getitem__)
    speedup, share = seconds[best] / seconds["gravest"], peak["gravest"] / peak[best]
    checks = [
        (f"{name}: coefficients within {coef_gap:.0e} (1e-6)", coef_gap <= 1e-6),
        (f"{name}: standard errors within {se_gap:.0e} (1e-4)", se_gap <= 1e-4),
        (
            f"{name}: {speedup:.1f} times as fast as {best} ({case.speedup})",
            speedup >= case.speedup,
        ),
    ]
    if case.memory_share:
        text = f"{name}: {share:.2f} of the peak memory of {best} ({case.memory_share})"
        checks.append((text, share <= case.memory_share))
    return checks


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--peers", nargs="+", default=["fereg", "pyfixest"])
    arguments = parser.parse_args()
    packages = ["gravest", *arguments.peers]
    print(machine(), "|", ", ".join(f"{package} {version(package)}" for package in packages))
    checks = []
    for name, case in CASES.items():
        checks += compare(name, case, packages, arguments.rounds)
    return report(checks)


if __name__ == "__main__":
    sys.exit(main())
