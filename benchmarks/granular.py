"""A draw of the `city` workload with markets cleared, against a plain NumPy multinomial.

    python -m benchmarks.granular

Both use one thread. gravest's time is that of a whole simulation, set-up and percentiles included.
"""

import sys
import time
import timeit
import tracemalloc

import numpy as np

import gravest as gv
from gravest._base._threads import single_threaded

from . import workloads
from ._measure import machine, report

DRAWS, PLAIN_DRAWS, SIGMA, LAND_SHARE = 300, 20, 4.0, 0.24


def main() -> int:
    data = workloads.city().assign(commuting_cost=lambda rows: np.exp(rows.x))
    flows = gv.read_flows(data, origin="o", destination="d", flow="y")
    city = gv.GranularCity(gv.ppml("flow ~ log(commuting_cost) | origin + destination", flows))
    expected, table = city.flows.to_matrix().to_numpy(), city.fundamentals
    odds, people = (expected / expected.sum()).ravel(), round(expected.sum())
    units, rng = 1 / flows.to_matrix("commuting_cost").to_numpy(), np.random.default_rng(0)
    productivity, land = table["productivity"].fillna(0).to_numpy(), table["land"].to_numpy()

    def plain() -> tuple[np.ndarray, ...]:
        counts = rng.multinomial(people, odds).reshape(expected.shape)
        labor = counts * units
        supply = np.maximum(labor.sum(axis=0), 1e-300)
        income = ((productivity * supply) ** (1 - 1 / SIGMA)).sum() ** (SIGMA / (SIGMA - 1))
        wages = (productivity ** (SIGMA - 1) * income / supply) ** (1 / SIGMA)
        return wages, LAND_SHARE * (labor @ wages) / land, counts.sum(axis=1), counts.sum(axis=0)

    city.simulate(2, seed=0, executor=1)
    rounds = []
    for _ in range(3):
        start = time.perf_counter()
        city.simulate(DRAWS, seed=0, executor=1)
        ours = (time.perf_counter() - start) / DRAWS
        with single_threaded():
            rounds.append((ours, timeit.timeit(plain, number=PLAIN_DRAWS) / PLAIN_DRAWS))
    ours, theirs = np.median(rounds, axis=0)
    peaks = []
    for draws in (20, 400):
        tracemalloc.start()
        city.simulate(draws, seed=0, executor=1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print(f"{machine()}\ngravest {ours:.4f} s a draw, plain {theirs:.4f} s")
    return report(
        [
            (f"{theirs / ours:.1f} times as fast (3)", theirs / ours >= 3),
            (
                f"{peaks[0]:.0f} MB for 20 draws and {peaks[1]:.0f} MB for 400",
                peaks[1] <= 1.02 * peaks[0],
            ),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
