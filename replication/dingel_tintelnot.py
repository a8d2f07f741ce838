"""Dingel and Tintelnot, "Spatial Economics for Granular Settings": zeros, and employment booms."""

from exhibits import OWN, STAND_IN, Exhibits, public

import gravest as gv

out = Exhibits("dingel_tintelnot", "Dingel and Tintelnot")
out.data(OWN, "US counties within 120 km, ACS 2009-13")
places = gv.read_gazetteer((folder := public("us_counties")) / "Gaz_counties_national.txt")
rules = {"own": False, "max_distance": 120, "unlocated": "drop"}
counties = gv.read_acs_commuting(folder / "jtw2009_2013.csv", places.query("USPS != 'PR'"), **rules)
pairs = counties.filter(positive=True).to_frame()
out.compare("Table 1: pairs with no commuter", 35_547, len(counties) - len(pairs))
out.compare("Table 1: pairs with commuters", 43_641, len(pairs))
out.compare(
    "Table 1: margin of error above the count, %", 36, 100 * (pairs.moe > pairs.flow).mean()
)

if own := out.supplied():
    out.data(OWN, "New York's tracts and transit times, as supplied")
    flows = gv.read_flows(own / "flows.csv", period="year")
    flows = flows.assign(minutes=gv.read_matrix(own / "minutes.csv")).with_commuting_cost("minutes")
    cost, options = "log(commuting_cost)", {}
else:
    out.data(STAND_IN, "Detroit's hexagons and distances, for New York's tracts and transit times")
    folder = public("detroit")
    files = {year: folder / f"mi_od_main_JT00_{year}.csv.gz" for year in (2010, 2012)}
    flows = gv.read_lodes(
        files, folder / "tri_county_hex_xwalk.csv.gz", unlocated="drop", own_distance=0.85
    )
    cost, options = "log(distance)", {"epsilon": 8}
formula = f"flow ~ {cost} | origin + destination"

# The elasticity depends on the measure of cost, and its ratios between estimators less so.
fits = gv.compare_zeros(flows.filter(periods=2010), formula)
slopes = {name: fit.coef()[cost] for name, fit in fits.items()}
first, *others = slopes
for name, paper in zip(others, (-4.357, -2.307, -17.95), strict=True):
    out.compare(f"Table 4: {name}, over {first}", paper / -7.986, slopes[name] / slopes[first])
out.table("table_4", gv.table(fits))
out.figure("fixed_effects", gv.plot.fixed_effects(dict(list(fits.items())[:3])))

study = gv.event_study(
    flows, 2010, 2012, formula=formula, baselines=["fitted", "observed"], **options
)
summary = study.summary()
out.compare("Figure 6: median slope, estimated model", 0.95, summary.loc["fitted", "slope"])
out.compare("Figure 6: median slope, calibrated shares", -0.24, summary.loc["observed", "slope"])
out.compare(
    "Figure 6: share of events with the lower RMSE",
    76 / 78,
    (study.rmse_ratios()["fitted"] < 1).mean(),
)
out.figure("figure_6_slopes", gv.plot.events(study, "slope"))
out.figure("figure_6_errors", gv.plot.events(study, "rmse"))
out.finish()
