"""Time and peak memory of reading simulated files of 1 and 10 million rows.

    python -m benchmarks.reading

The exit status is 1 if the cost of a row grows by more than half between the two sizes.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from pyarrow import csv

import gravest as gv

from ._measure import Measured, in_fresh_process, machine, measure, report

SIZES = (1_000_000, 10_000_000)
TRACTS = 1_000


def write_files(folder: Path, rows: int) -> None:
    """A list of half of all pairs in random order, and a LODES file with as many rows."""
    rng = np.random.default_rng(0)
    size = round((2 * rows) ** 0.5)
    ids = pa.array([f"{number:011}" for number in range(size)])
    origins, destinations = np.divmod(rng.choice(size * size, rows, replace=False), size)
    counts = rng.geometric(0.3, rows)
    plain = csv.WriteOptions(quoting_style="none")
    pairs = {"origin": ids.take(origins), "destination": ids.take(destinations), "flow": counts}
    csv.write_csv(pa.table(pairs), folder / "flows.csv", plain)
    places = pd.DataFrame(rng.uniform(40, 42, size=(size, 2)), columns=["lat", "lon"])
    places.assign(id=ids.to_pylist()).to_csv(folder / "places.csv", index=False)
    blocks = pa.array([f"26163{t:06}{1000 + b}" for t in range(TRACTS) for b in range(50)])
    works, homes = np.divmod(
        np.sort(rng.choice(len(blocks) ** 2, rows, replace=False)), len(blocks)
    )
    jobs = {"w_geocode": blocks.take(works), "h_geocode": blocks.take(homes), "S000": counts}
    csv.write_csv(pa.table(jobs), folder / "lodes.csv", plain)


def read(kind: str, folder: Path) -> Measured:
    gv.load_flights()
    lodes, before = gv.read_lodes, psutil.Process().memory_info().rss / 1e6
    if kind == "LODES":
        result = measure(lambda: len(lodes(folder / "lodes.csv")))
    else:
        result = measure(
            lambda: len(gv.read_flows(folder / "flows.csv", locations=folder / "places.csv"))
        )
    return result._replace(peak_mb=result.peak_mb - before)


def main() -> int:
    print(machine())
    runs: dict[str, list[Measured]] = {"list of pairs": [], "LODES": []}
    for rows in SIZES:
        with tempfile.TemporaryDirectory() as name:
            write_files(Path(name), rows)
            for kind, results in runs.items():
                run = min(
                    (in_fresh_process(read, kind, Path(name)) for _ in range(3)),
                    key=lambda r: r.seconds,
                )
                results.append(run)
                print(
                    f"{kind:14} {rows:>10,} rows {run.seconds:6.2f} s {run.peak_mb:6.0f} MB  "
                    f"{run.result:,} pairs"
                )
    checks = []
    for kind, (small, large) in runs.items():
        for what, growth in (
            ("time", large.seconds / small.seconds),
            ("memory", large.peak_mb / small.peak_mb),
        ):
            checks.append(
                (f"{kind}: 10 times the rows take {growth:.1f} times the {what} (15)", growth <= 15)
            )
    return report(checks)


if __name__ == "__main__":
    sys.exit(main())
