"""Every baseline on the public data: python -m benchmarks.baselines [name ...]

Prints the CPU seconds, the largest relative error in a location's total, whether the pairs are
exactly the observed ones, and the share of the flow that moved to other pairs.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gravest as gv
from gravest.estimation.after._baselines import KINDS
from tests.flow_samples import FLOWS


def check(flows: gv.Flows, kind: str, formula: str) -> dict[str, object]:
    start = time.process_time()
    smooth = gv.baseline(flows, kind, formula)
    seconds = time.process_time() - start
    last = flows.filter(periods=flows.periods[-1]) if flows.periods else flows
    old, new = last.to_frame(), smooth.to_frame()
    ends = ["origin", "destination"]
    totals = [[each.groupby(end).flow.sum() for each in (old, new)] for end in ends]
    return {
        "seconds": seconds,
        "totals": max((abs(b - a) / np.where(a > 0, a, 1)).max() for a, b in totals),
        "same pairs": old[ends].equals(new[ends]),
        "moved": abs(new.flow - old.flow).sum() / old.flow.sum() / 2,
        "note": smooth.notes[-1].partition(": ")[2] if kind == "recommended" else "",
    }


def main() -> None:
    warnings.simplefilter("ignore", gv.GravestWarning)
    folder = Path(os.environ.get("GRAVEST_DATA") or "data_raw")
    for name in sys.argv[1:] or FLOWS:
        flows, formula = FLOWS[name](folder)
        kinds = [kind for kind in KINDS[1:] if kind != "pooled" or len(flows.periods) > 1]
        rows = {kind: check(flows, kind, formula) for kind in kinds}
        table = pd.DataFrame.from_dict(rows, orient="index")
        print(f"\n{name}: {len(flows):,} pairs among {len(flows.locations):,} locations")
        print(table.drop(columns="note").to_string(float_format="{:.3g}".format))
        print(table.loc["recommended", "note"], flush=True)


if __name__ == "__main__":
    main()
