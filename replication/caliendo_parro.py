"""Caliendo and Parro (2015), "Estimates of the Trade and Welfare Effects of NAFTA", Table 2.

The figures to match are those of the R package cp2015, which reruns that table on these data.
"""

from exhibits import OWN, Exhibits, public
from nafta_data import nafta_inputs

import gravest as gv

out = Exhibits("caliendo_parro", "Caliendo and Parro: NAFTA's tariffs")
out.data(OWN, "31 regions and 40 sectors in 1993")
flows, inputs = nafta_inputs(public("trade_policy"))
balanced = gv.StructuralTrade(flows, **inputs).counterfactual(deficits=0).model
nafta = balanced.counterfactual(tariff_rate="tariff_cfl")

published = {
    "terms_of_trade": {"Canada": -0.108, "Mexico": -0.412, "USA": 0.0435},
    "volume_of_trade": {"Canada": 0.0443, "Mexico": 1.72, "USA": 0.0412},
    "total": {"Canada": -0.0638, "Mexico": 1.31, "USA": 0.0848},
    "real_wage": {"Canada": 0.323, "Mexico": 1.72, "USA": 0.112},
}
ours = nafta.decomposition.assign(real_wage=100 * (nafta.changes["real_wage"] - 1))
for quantity, by_country in published.items():
    for country, value in by_country.items():
        name = f"Table 2: {quantity.replace('_', ' ')}, {country}, %"
        out.compare(name, value, ours.loc[country, quantity])
members = ["Mexico", "Canada", "USA"]
out.table("table_2", gv.decomposition_table(nafta, members, title="NAFTA's tariff reductions"))
out.figure("members", gv.plot.welfare_decomposition(nafta, members))
out.figure("all_regions", gv.plot.welfare_decomposition(nafta))
out.finish()
