"""A simulated city of any size, written to files without holding its pairs.

Homes and jobs thin out from the centre. A trip takes longer than the straight line by a random
factor, and the odds of a pair fall with the log of the commuting cost with elasticity `EPSILON`.
"""

from pathlib import Path

import numpy as np
import pandas as pd

EPSILON = 8.0
BERLIN_BLOCKS, BERLIN_COMMUTERS = 15_937, 3_000_000
_ROWS = 250


def write_city(folder: Path, blocks: int, seed: int = 0) -> None:
    """blocks.csv, flows.csv (the positive pairs), and the round trips' minutes.npy.

    There are as many commuters for each block as in Berlin.
    """
    rng = np.random.default_rng(seed)
    ids = pd.Index([f"{number:06}" for number in range(blocks)], name="id")
    points = rng.normal(size=(blocks, 2)) * 8
    home = np.exp(rng.normal(size=blocks) * 0.6)
    work = np.exp(rng.normal(size=blocks) * 1.2 - np.hypot(*points.T) / 9)
    pd.DataFrame(points, ids, ["x", "y"]).to_csv(folder / "blocks.csv")
    (folder / "minutes.ids.txt").write_text("\n".join(ids))
    starts = range(0, blocks, _ROWS)

    def minutes(start: int) -> np.ndarray:
        km = np.hypot(*(points[start : start + _ROWS, None] - points).transpose(2, 0, 1))
        detour = np.exp(0.12 * np.random.default_rng([seed, start]).standard_normal(km.shape))
        return np.minimum(2 * (6 + 2.6 * km**0.9 * detour), 420).astype(np.float32)

    def odds(start: int, times: np.ndarray) -> np.ndarray:
        return home[start : start + _ROWS, None] * work * (1 - times.astype(float) / 540) ** EPSILON

    totals = []
    with (folder / "minutes.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (blocks, blocks)}
        np.lib.format.write_array_header_1_0(file, header)
        for start in starts:
            file.write((times := minutes(start)).tobytes())
            totals.append(odds(start, times).sum())
    people = round(BERLIN_COMMUTERS * blocks / BERLIN_BLOCKS)
    parts, stored = [], np.load(folder / "minutes.npy", mmap_mode="r")
    for start, count in zip(starts, rng.multinomial(people, totals / np.sum(totals)), strict=True):
        reach = odds(start, stored[start : start + _ROWS]).cumsum()
        cells, flow = np.unique(
            np.searchsorted(reach, rng.random(count) * reach[-1]), return_counts=True
        )
        origin, destination = np.divmod(cells, blocks)
        parts.append(
            pd.DataFrame(
                {"origin": ids[start + origin], "destination": ids[destination], "flow": flow}
            )
        )
    pd.concat(parts).to_csv(folder / "flows.csv", index=False)
