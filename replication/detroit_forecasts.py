"""Each baseline's forecast of Detroit's booms: python replication/detroit_forecasts.py [year ...]

A year starts a two-year window. The recommended forecast was designed on 2010-12, and 2012-14 was
held out. No forecast uses a later year, except for the size of each boom.
"""

import sys

import pandas as pd
from exhibits import STAND_IN, Exhibits, public

import gravest as gv

KINDS = ["observed", "fitted", "shrinkage", "low_rank", "interactive", "recommended"]

out = Exhibits("detroit_forecasts", "Forecasts of employment booms")
out.data(STAND_IN, "Detroit's hexagons and distances, for New York's tracts and transit times")
folder = public("detroit")

for before in map(int, sys.argv[1:] or (2010, 2012)):
    after = before + 2
    earlier = list(range(2010, before))
    files = {year: folder / f"mi_od_main_JT00_{year}.csv.gz" for year in (*earlier, before, after)}
    flows = gv.read_lodes(
        files, folder / "tri_county_hex_xwalk.csv.gz", unlocated="drop", own_distance=0.85
    )
    kinds = KINDS + ["pooled"] * bool(earlier)
    study = gv.event_study(flows, before, after, epsilon=8, baselines=kinds)
    print(f"\n{before} to {after}: {study}")
    table = study.summary()
    table["effect_rmse"] = study.results["effect_rmse"].groupby("baseline").mean()
    if earlier:
        two_years = flows.filter(periods=[before, after])
        alone = gv.event_study(two_years, epsilon=8, baselines=["recommended"])
        print(f"\nWithout the years before {before}: {alone}")
        table.loc[f"recommended, from {before} alone"] = alone.summary().iloc[0]
    table = pd.concat([table, study.yardsticks.mean().to_frame("rmse")])
    table.to_csv(out.folder / f"errors_{before}.csv", index_label="baseline")
    out.figure(f"errors_{before}", gv.plot.events(study, "rmse"))
print(f"\nWrote {out.folder}")
