"""All pairs of blocks in a simulated Berlin, from files to a counterfactual.

    GRAVEST_DATA=... python -m benchmarks.metropolis

Each job runs in a fresh process. The files take 1.2 GB in the temporary folder, and the
comparison in memory 5 GB. The last part measures what the extrapolation to US tracts rests on.
"""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import gravest as gv
from gravest.data.places._distance import tiled_distances
from gravest.numerics.tiles import _passes

from ._city_files import BERLIN_BLOCKS, EPSILON, write_city
from ._measure import Measured, in_fresh_process, machine, measure, report

SMALLER, TRACTS = 5_000, 84_400
FORMULA = "flow ~ log(commuting_cost) | origin + destination"


@contextmanager
def counting_passes() -> Iterator[mock.Mock]:
    with mock.patch.object(_passes, "_pass", wraps=_passes._pass) as counter:
        yield counter


def read_city(folder: Path) -> gv.Flows:
    blocks = gv.read_locations(folder / "blocks.csv", unit="km")
    flows = gv.read_flows(folder / "flows.csv", locations=blocks, own_distance=0.1)
    flows = flows.assign(minutes=gv.open_matrix(folder / "minutes.npy"))
    return flows.with_commuting_cost("minutes", round_trip=True)


def whole_job(folder: Path, memory: str) -> Measured:
    warnings.simplefilter("ignore")
    found: dict = {"seconds": {}, "passes": {}}

    def step(name, job):
        start = time.perf_counter()
        with counting_passes() as counter:
            result = job()
            found["seconds"][name], found["passes"][name] = (
                time.perf_counter() - start,
                counter.call_count,
            )
            counter.reset_mock()
        return result

    def job() -> dict:
        flows = step("read", lambda: read_city(folder))
        fit = step("estimate", lambda: gv.ppml(FORMULA, flows))
        step("plot", lambda: gv.plot.gravity(fit))
        city = step("invert", lambda: gv.UrbanCommuting(fit, goods_share=0.75, labor_share=0.8))
        centre = dict.fromkeys(flows.locations.query("x**2 + y**2 < 4").index, 1.1)
        result = step(
            "solve", lambda: city.counterfactual(productivity=centre, commuting_cost=0.98)
        )
        numbers = [
            fit.coef(),
            fit.se(),
            *map(np.exp, fit.fixef().values()),
            city.fundamentals,
            result.changes,
        ]
        return found | {
            "pairs": len(flows),
            "structure": fit.structure,
            "tidy": fit.tidy().iloc[0],
            "residual": result.residual,
            "numbers": np.concatenate([*map(np.ravel, numbers), [result.welfare]]),
        }

    with gv.resources(memory=memory):
        return measure(job)


def on_a_cluster(folder: Path) -> tuple[float, float, bool]:
    """Seconds on local threads and on as many worker processes, and whether the digits agree."""
    from distributed import Client, LocalCluster

    warnings.simplefilter("ignore")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with gv.resources(memory="2GB"), LocalCluster(**options) as cluster, Client(cluster) as client:
        flows = read_city(folder)
        client.run(lambda: gv.ppml.__name__)
        here, there = (
            measure(lambda e=e: gv.ppml(FORMULA, flows, executor=e)) for e in (None, client)
        )
    return here.seconds, there.seconds, here.result.tidy().equals(there.result.tidy())


def passes_on_us_counties(folder: Path) -> tuple[int, int]:
    """A country's flows are far more local than a city's, which takes more passes."""
    warnings.simplefilter("ignore")
    places = gv.read_gazetteer(folder / "us_counties/Gaz_counties_national.txt")
    with gv.resources(memory="100MB"), counting_passes() as counter:
        flows = gv.read_acs_commuting(
            folder / "us_counties/jtw2009_2013.csv", places, unlocated="drop"
        )
        gv.ppml("flow ~ log(distance) | origin + destination", flows)
    return len(flows), counter.call_count


def one_pass_over_tracts() -> Measured:
    """Great-circle distances, their power, and a product with a vector."""
    points = np.random.default_rng(0).uniform([25, -125], [49, -67], (TRACTS, 2))
    distances = tiled_distances(pd.DataFrame(points, columns=["lat", "lon"]))
    return measure(lambda: (np.ones(TRACTS) @ np.exp(-3 * np.log(distances + 1.0))).sum())


def show(name: str, run: Measured) -> None:
    found = run.result
    steps = ", ".join(
        f"{step} {s:.1f} s ({found['passes'][step]})" for step, s in found["seconds"].items()
    )
    print(
        f"{name}: {found['pairs']:,} pairs, {found['structure']}, {run.peak_mb:,.0f} MB; {steps}",
        flush=True,
    )


def main() -> int:
    data = Path(os.environ["GRAVEST_DATA"])
    print(machine(), "| passes in brackets")
    with tempfile.TemporaryDirectory() as temporary:
        small, large = (Path(temporary, name) for name in ("small", "large"))
        for folder, blocks in ((small, SMALLER), (large, BERLIN_BLOCKS)):
            folder.mkdir()
            in_fresh_process(write_city, folder, blocks)
        show("Smaller, in memory", stored := in_fresh_process(whole_job, small, "8GB"))
        show("Smaller", tiled := in_fresh_process(whole_job, small, "2GB"))
        show("Berlin", berlin := in_fresh_process(whole_job, large, "2GB"))
        here, there, same = on_a_cluster(large)
    print(f"Berlin's estimate: {here:.1f} s on threads, {there:.1f} s on a local cluster")
    print("US counties: {:,} pairs in {} passes".format(*passes_on_us_counties(data)))
    wide = in_fresh_process(one_pass_over_tracts)
    print(f"One pass over {TRACTS**2:,} pairs: {wide.seconds:.1f} s, {wide.peak_mb:,.0f} MB")
    estimate, error, *_, low, high = berlin.result["tidy"]
    ours, theirs = tiled.result["numbers"], stored.result["numbers"]
    alike = np.array_equal(np.isnan(ours), np.isnan(theirs))
    gap = np.nanmax(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1e-300)) if alike else np.inf
    checks = [
        (
            f"elasticity {estimate:.3f} ({error:.3f}), interval {low:.3f} to {high:.3f} "
            f"(-{EPSILON:g})",
            low < -EPSILON < high,
        ),
        (
            f"counterfactual solved to {berlin.result['residual']:.0e} (1e-12)",
            berlin.result["residual"] <= 1e-12,
        ),
        (f"peak memory {berlin.peak_mb:,.0f} MB (2,000)", berlin.peak_mb <= 2000),
        (
            f"tiled and in memory within a relative {gap:.0e} (1e-8)",
            gap <= 1e-8 and stored.result["structure"] != "tiled",
        ),
        ("the cluster gives the same digits", same),
    ]
    for name, steps in (("estimate", ["estimate"]), ("whole job", list(berlin.result["seconds"]))):
        each = [
            1e9 * sum(run.result["seconds"][s] for s in steps) / run.result["pairs"]
            for run in (tiled, berlin)
        ]
        ratio = max(each) / min(each)
        checks.append(
            (
                f"{name}: {each[0]:.0f} and {each[1]:.0f} ns a pair, a factor of {ratio:.2f} (1.5)",
                ratio <= 1.5,
            )
        )
    return report(checks)


if __name__ == "__main__":
    sys.exit(main())
