"""Bamba, "Comparative-Static Heuristics in Spatial Models": how much the direct effect tells."""

import numpy as np
from exhibits import OWN, STAND_IN, Exhibits, public

import gravest as gv

out = Exhibits("bamba", "Bamba (2025)")
if own := out.supplied():
    out.data(OWN, "commuting among Tokyo's municipalities, as supplied")
    flows = gv.read_flows(own / "flows.csv")
else:
    out.data(STAND_IN, "commuting among 401 German counties, for Tokyo's municipalities")
    flows = gv.read_flows(public("germany") / "commuting_wide.csv", rows="destination")

city = gv.UrbanCommuting(flows, epsilon=6.83, agglomeration=-0.12, amenity_spillover=-0.10)
links = city.link_effects()
out.compare("Spectral radius", 0.43, city.system.spectral_radius())
out.compare("Share of pairs whose sign the bounds fix", 0.44, links["certain"].mean())
out.compare("Full on direct effect: slope", 0.978, np.polyfit(links["direct"], links["full"], 1)[0])
out.compare("Full on direct effect: R²", 0.997, links["full"].corr(links["direct"]) ** 2)
out.figure("figure_3", gv.plot.direct_effects(links))
out.figure("degrees", gv.plot.degrees(city.effects_by_degree(commuting_cost=0.99)))
out.finish()
