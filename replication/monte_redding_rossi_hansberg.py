"""Monte, Redding and Rossi-Hansberg (2018), "Commuting, Migration and Local Employment
Elasticities". Table numbers are those of its online appendix.
"""

from exhibits import OWN, STAND_IN, Exhibits, public

import gravest as gv

out = Exhibits("monte_redding_rossi_hansberg", "Monte, Redding and Rossi-Hansberg (2018)")
if own := out.supplied():
    out.data(OWN, "US counties in 2006-10 with their deficits, as supplied")
    flows = gv.read_flows(own / "flows.csv", locations=own / "places.csv", max_distance=120)
    inputs = {"wages": "wage", "deficits": flows.locations["deficit"]}
else:
    out.data(STAND_IN, "ACS 2009-13 and 2015 wages, for 2006-10; no deficits, business trips kept")
    places = gv.read_gazetteer((folder := public("us_counties")) / "Gaz_counties_national.txt")
    areas = gv.read_table(folder / "area_data.csv").query("Type == 'County'")
    wages = areas.set_index(areas.area_fips.astype(str).str.zfill(5))["avg_wkly_wage_2015"]
    places = places.assign(wage=wages, state=places.USPS)
    places = places.query("wage > 0 and state not in ('AK', 'HI', 'PR')")
    flows = gv.read_acs_commuting(
        folder / "jtw2009_2013.csv", places, max_distance=120, unlocated="drop"
    )
    inputs = {"wages": "wage"}
inputs |= {"trade_cost": gv.trade_costs(flows, -1.29, sigma=4), "sigma": 4}

estimate = gv.estimate_epsilon(flows, **inputs)
out.compare(
    "Commuting: coefficient on log distance", -4.43, estimate.tidy().loc["distance", "Estimate"]
)
out.compare("Commuting: epsilon", 3.30, estimate.epsilon)

model = gv.TradeCommuting(flows, epsilon=3.3, goods_share=0.6, **inputs)
elasticities = model.local_elasticities(shock=0.05)
out.compare("Employment elasticity: lowest", 0.5, elasticities["employment"].min())
out.compare("Employment elasticity: highest", 2.5, elasticities["employment"].max())
fits = model.explain_elasticities(elasticities, clusters="state")
for column, r2 in enumerate([0.40, 0.51, 0.89, 0.93, 0.93, 0.95], start=3):
    label = {4: " (standard controls)", 5: " (own commuting share)"}.get(column, "")
    out.compare(f"Table C.1: R² of column {column}{label}", r2, fits[column - 1].r2)
out.compare(
    "Gain from 20% lower trade costs, %",
    11.66,
    100 * (model.counterfactual(trade_cost=0.8).welfare - 1),
)
out.table("table_c1", gv.table(fits))
out.figure("elasticities", gv.plot.elasticities(elasticities))
out.figure(
    "elasticity_map",
    gv.plot.choropleth(elasticities["employment"], flows, label="Employment elasticity"),
)
differences = model.difference_in_differences(shock=0.05, seed=0)
for regressors in ("standard", "model"):
    out.figure(f"deviations_{regressors}", gv.plot.deviations(differences, regressors))
elasticities.to_csv(out.folder / "elasticities.csv")
differences.to_csv(out.folder / "difference_in_differences.csv")
out.finish()
