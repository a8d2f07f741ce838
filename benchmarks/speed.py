"""Time gravest and its peers from data frame to clustered standard errors.

    python -m benchmarks.speed [--rounds 3] [--peers fereg pyfixest] [--cases city sectors]

Every fit is the first of a fresh process that has imported the package and loaded the data. The
packages take turns, and the median round counts. Targets apply to shuffled rows; sorted rows are
reported too. The exit status is 1 if the packages disagree or a target is missed.
"""

import argparse
import importlib
import statistics
import sys
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import workloads
from ._measure import Measured, in_fresh_process, machine, measure, report


class Case(NamedTuple):
    workload: str
    formula: str
    clusters: str
    speedup: float
    memory_share: float | None = None
    estimator: str = "ppml"


CASES = {
    "city": Case("city", "y ~ x | o + d", "o+d", 10, 0.5),
    "panel": Case("panel", "y ~ rta + x | ot + dt + od", "od", 5),
    "sectors": Case("sectors", "y ~ rta + tariff | okt + dkt + odk", "od", 4, 1),
    "events": Case("events", "y ~ C(event) | ot + dt + od", "od", 5, 1 / 3),
    "rings": Case("rings", "y ~ C(ring) | o + d", "o+d", 8, 0.5),
    "movers": Case("movers", "y ~ rail | ot + dt + od", "od", 4, 1),
    "trends": Case("panel", "y ~ rta + x | ot + dt + od[t]", "od", 1),
    "city-ols": Case("city", "y ~ x | o + d", "o+d", 1, estimator="ols"),
}
PEER_FUNCTIONS = {"ppml": "fepois", "ols": "feols"}
ORDERS = ("shuffled", "sorted")
INDUSTRIES, GROWTH, MOST_GROWTH = 40, 10, 12


def write_rows(folder: Path, workload: str, **size: int) -> dict[str, Path]:
    """Simulating in the process that fits would leave its memory in the measurement."""
    rows = getattr(workloads, workload)(**size)
    paths = {order: folder / f"{order}.pickle" for order in ORDERS}
    rows.to_pickle(paths["sorted"])
    workloads.shuffled(rows).to_pickle(paths["shuffled"])
    return paths


def fit_once(package: str, case: Case, path: Path) -> Measured:
    warnings.simplefilter("ignore")
    name = case.estimator if package == "gravest" else PEER_FUNCTIONS[case.estimator]
    estimator, data = getattr(importlib.import_module(package), name), pd.read_pickle(path)

    def fit():
        fitted = estimator(case.formula, data, vcov={"CRV1": case.clusters})
        return fitted.coef().to_numpy(), fitted.se().to_numpy()

    return measure(fit)


def median_runs(label: str, jobs: dict[str, tuple], rounds: int) -> dict[str, Measured]:
    runs = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            runs[name].append(in_fresh_process(fit_once, *job))
    medians = {}
    for name, each in runs.items():
        seconds, peak = (statistics.median(run[k] for run in each) for k in (0, 1))
        medians[name] = Measured(seconds, peak, each[0].result)
        times = " ".join(f"{run.seconds:.2f}" for run in each)
        print(f"{label:18} {name:9} {seconds:7.2f} s {peak:7.0f} MB   ({times})", flush=True)
    return medians


def compare(name: str, case: Case, runs: dict[str, Measured]) -> list[tuple[str, bool]]:
    ours, peers = runs["gravest"], {peer: run for peer, run in runs.items() if peer != "gravest"}
    coef_gap = max(np.abs(run.result[0] - ours.result[0]).max() for run in peers.values())
    se_gap = max(np.abs(run.result[1] / ours.result[1] - 1).max() for run in peers.values())
    best = min(peers, key=lambda peer: peers[peer].seconds)
    speedup, share = peers[best].seconds / ours.seconds, ours.peak_mb / peers[best].peak_mb
    checks = [
        (f"coefficients within {coef_gap:.0e} (1e-6)", coef_gap <= 1e-6),
        (f"standard errors within {se_gap:.0e} (1e-4)", se_gap <= 1e-4),
        (f"{speedup:.1f} times as fast as {best} ({case.speedup})", speedup >= case.speedup),
    ]
    if case.memory_share:
        text = f"{share:.2f} of the peak memory of {best} ({case.memory_share:.2f})"
        checks.append((text, share <= case.memory_share))
    return [(f"{name}: {text}", met) for text, met in checks]


def growth(folder: Path, rounds: int) -> list[tuple[str, bool]]:
    runs = []
    for industries in (INDUSTRIES, GROWTH * INDUSTRIES):
        path = in_fresh_process(partial(write_rows, folder, "sectors", industries=industries))
        job = {"gravest": ("gravest", CASES["sectors"], path["shuffled"])}
        runs.append(median_runs(f"{industries} industries", job, rounds)["gravest"])
    ratios = {
        "time": runs[1].seconds / runs[0].seconds,
        "memory": runs[1].peak_mb / runs[0].peak_mb,
    }
    return [
        (
            f"{GROWTH} times the industries: {ratio:.1f} times the {what} ({MOST_GROWTH})",
            ratio <= MOST_GROWTH,
        )
        for what, ratio in ratios.items()
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--peers", nargs="+", default=["fereg"])
    parser.add_argument("--orders", nargs="+", default=ORDERS, choices=ORDERS)
    parser.add_argument("--cases", nargs="+", default=[*CASES, "growth"])
    arguments = parser.parse_args()
    packages = ["gravest", *arguments.peers]
    print(machine(), "|", ", ".join(f"{package} {version(package)}" for package in packages))
    checks = []
    with TemporaryDirectory() as folder:
        for name in (name for name in CASES if name in arguments.cases):
            case = CASES[name]
            paths = in_fresh_process(write_rows, Path(folder), case.workload)
            for order in arguments.orders:
                jobs = {package: (package, case, paths[order]) for package in packages}
                runs = median_runs(f"{name}, {order}", jobs, arguments.rounds)
                checks += compare(name, case, runs) if order == "shuffled" else []
        checks += growth(Path(folder), arguments.rounds) if "growth" in arguments.cases else []
    return report(checks)


if __name__ == "__main__":
    sys.exit(main())
