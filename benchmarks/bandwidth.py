"""How far the `city` fit is from the floor set by memory bandwidth, and the job from a file.

    python -m benchmarks.bandwidth

Bandwidth is that of all cores reading an array far larger than the caches. No solver can beat one
reading of the four input columns. This one cannot beat the traffic of its own passes.
"""

import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import gravest as gv
from gravest._base._threads import in_threads, single_threaded
from gravest.numerics.absorb._layout import Layout
from gravest.numerics.poisson._poisson import _StoredProblem

from . import workloads
from ._measure import machine

# Arrays that a pass moves: it reads the outcome and the regressor, and writes the regressor and
# the mean. Every other visit of the cells moves at least one.
ARRAYS_IN_A_PASS = 4


def median_seconds(job: Callable[[], object], rounds: int = 7) -> float:
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def bandwidth() -> float:
    parts = np.ones((16, 8_000_000))
    with single_threaded():
        return parts.nbytes / median_seconds(
            lambda: in_threads(lambda p: np.dot(p, p), list(parts))
        )


def from_file_to_table(data: pd.DataFrame) -> None:
    """The city's positive flows, with coordinates for distances."""
    with tempfile.TemporaryDirectory() as temporary:
        flows, places = Path(temporary, "flows.csv"), Path(temporary, "places.csv")
        data.query("y > 0").drop(columns="x").to_csv(flows, index=False)
        points = np.random.default_rng(0).normal(size=(data["o"].max() + 1, 2)) * 9
        pd.DataFrame(points, columns=["x", "y"]).rename_axis("id").to_csv(places)
        columns = {"origin": "o", "destination": "d", "flow": "y", "own_distance": 0.2}
        steps = {"read": lambda: gv.read_flows(flows, locations=places, **columns)}
        read = steps["read"]()
        steps["estimate"] = lambda: gv.ppml("flow ~ log(distance) | origin + destination", read)
        steps["estimate and table"] = lambda: str(gv.table(steps["estimate"]()))
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in columns.items()]
        command = [
            sys.executable,
            "-m",
            "gravest",
            "estimate",
            flows,
            "--locations",
            places,
            *flags,
        ]
        steps["the whole command"] = lambda: subprocess.run(
            command, check=True, capture_output=True
        )
        print(
            "From a file:",
            ", ".join(f"{name} {median_seconds(job, 3):.2f} s" for name, job in steps.items()),
        )


def main() -> int:
    warnings.simplefilter("ignore")
    data = workloads.city()

    def fit() -> None:
        gv.ppml("y ~ x | o + d", data, vcov={"CRV1": "o+d"})

    with (
        mock.patch.object(Layout, "summed", autospec=True, side_effect=Layout.summed) as visits,
        mock.patch.object(
            _StoredProblem, "_pass", autospec=True, side_effect=_StoredProblem._pass
        ) as passes,
    ):
        fit()
    whole = sum(np.prod(call.args[0].shape) > len(data) / 2 for call in visits.call_args_list)
    others = whole - passes.call_count
    speed, seconds, column = bandwidth(), median_seconds(fit), 8 * len(data)
    print(machine(), f"| {speed / 1e9:.1f} GB/s; the fit takes {1000 * seconds:.0f} ms")
    own = f"the inputs, {passes.call_count} passes and {others} other visits"
    for name, arrays in (
        ("the inputs once", 4),
        (own, 4 + ARRAYS_IN_A_PASS * passes.call_count + others),
    ):
        floor = arrays * column / speed
        print(
            f"Moving {name}: {arrays * column / 1e6:,.0f} MB, {1000 * floor:.1f} ms; the fit takes "
            f"{seconds / floor:.1f} times that"
        )
    from_file_to_table(data)
    return 0


if __name__ == "__main__":
    sys.exit(main())
