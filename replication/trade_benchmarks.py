"""Santos Silva and Tenreyro (2006), "The Log of Gravity", and the WTO's "Advanced Guide to Trade
Policy Analysis" (Yotov, Piermartini, Monteiro and Larch, 2016).
"""

from exhibits import OWN, Exhibits, public

import gravest as gv

out, folder = Exhibits("trade_benchmarks", "The Log of Gravity, and the WTO guide"), public("trade")
out.data(OWN, "136 countries in 1990")
terms = (
    "lypex + lypim + lyex + lyim + ldist + border + comlang + colony + landl_ex + landl_im + "
    "lremot_ex + lremot_im + comfrt_wto + open_wto"
)
data = gv.read_table(folder / "Log of Gravity.dta")
fits = {"OLS": gv.ols(f"log(trade) ~ {terms}", data), "PPML": gv.ppml(f"trade ~ {terms}", data)}
out.compare("Log of Gravity: PPML, log distance", -0.784, fits["PPML"].coef()["ldist"])
out.table("log_of_gravity", gv.table(fits))
out.figure(
    "log_of_gravity",
    gv.plot.gravity(fits["PPML"], labels={"ldist": "Log distance", "trade": "Trade"}),
)

out.data(OWN, "69 countries, every fourth year from 1986 to 2006")
columns = {"origin": "exporter", "destination": "importer", "flow": "trade", "distance": "dist"}
flows = gv.read_flows(folder / "agtpa.csv.gz", period="year", **columns)
flows, clusters = flows.filter(periods=range(1986, 2007, 4)), {"CRV1": "pair_id"}
effects = "origin^year + destination^year"
two_way = gv.ppml(
    f"flow ~ log(distance) + cntg + lang + clny | {effects}", flows.filter(own=False), vcov=clusters
)
three_way = gv.ppml(f"flow ~ rta | {effects} + pair_id", flows, vcov=clusters)
out.compare("Guide: log distance", -0.841, two_way.coef()["log(distance)"])
out.compare("Guide: trade agreements", 0.557, three_way.coef()["rta"])
out.table("guide", gv.table([two_way, three_way]))

nafta = ["CAN", "MEX", "USA"]
world = gv.StructuralTrade(three_way, sigma=7, deficit_rule="proportional", period=1994)
without = world.counterfactual(
    covariates={"rta": lambda r: r.rta.mask(r.origin.isin(nafta) & r.destination.isin(nafta), 0)},
    draws=39,
    seed=0,
)
published = gv.read_table(folder / "2_RTAsEffects_FULL.xls").set_index("country")[
    "change_rGDP_FULL"
]
for country in nafta:
    gain = 100 * (1 / without.changes.loc[country, "real_gdp"] - 1)
    out.compare(f"Guide: NAFTA's gain in real GDP, {country}, %", published[country], gain)
out.figure("without_nafta", gv.plot.changes(without, "real_gdp"))
out.finish()
