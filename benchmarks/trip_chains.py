"""Time and peak memory of a trip-chain counterfactual on simulated cities with five services.

python -m benchmarks.trip_chains
"""

import sys

import numpy as np
import pandas as pd

import gravest as gv

from ._measure import Measured, in_fresh_process, machine, measure, report

SIZES, SHARES = (185, 260, 370), (0.12, 0.15, 0.01, 0.03, 0.05)


def new_line(size: int) -> Measured:
    """Calibrate a city, and halve the times among a tenth of its locations."""
    rng = np.random.default_rng(0)
    ids, points = [f"{number:03}" for number in range(size)], rng.random((size, 2))
    hours = pd.DataFrame(np.hypot(*(points[:, None] - points).T) + 0.05, ids, ids)
    homes, jobs = rng.lognormal(0, 0.7, (2, size))
    flows = gv.Flows.from_matrix(np.outer(homes, jobs) * np.exp(-1.2 * hours))
    weights = {"HH": 0.4, "WW": 0.2, "HW": 0.1, "WH": 0.3}
    services = {
        f"sector {k}": gv.Service(
            share,
            pd.Series(jobs * rng.lognormal(0, 0.2, size), ids),
            1.1 + k / 50,
            0.3 + k / 10,
            weights,
        )
        for k, share in enumerate(SHARES)
    }
    faster, stations = hours.copy(), ids[: size // 10]
    faster.loc[stations, stations] /= 2

    def job() -> int:
        city = gv.TripChainCity(
            flows, times=hours, services=services, commuting_decay=0.6, agglomeration=0.08
        )
        return city.counterfactual(times=faster).iterations

    return measure(job)


def main() -> int:
    print(machine())
    runs = {size: in_fresh_process(new_line, size) for size in SIZES}
    for size, run in runs.items():
        print(
            f"{size} locations, {5 * size**3 / 1e6:4.0f}M cells: {run.seconds:5.1f} s, "
            f"{run.peak_mb:5.0f} MB, {run.result} iterations"
        )
    small, large = runs[SIZES[0]], runs[SIZES[-1]]
    cells, growth = (SIZES[-1] / SIZES[0]) ** 3, large.seconds / small.seconds
    return report(
        [
            (f"{large.peak_mb:.0f} MB (2,000)", large.peak_mb <= 2000),
            (f"{cells:.0f} times the cells take {growth:.1f} times as long", growth <= cells),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
