"""Miyauchi, Nakajima and Redding, "Consumption Access and the Spatial Concentration of Economic
Activity". Table numbers are those of its online appendix.
"""

import numpy as np
import pandas as pd
from exhibits import OWN, SIMULATED, Exhibits

import gravest as gv


def simulate(size=45, people=400_000):
    """Trips to shops with Table D.1.1's decays. The route parameters are ours."""
    city, rng = gv.simulate_city(size), np.random.default_rng(0)
    hours = city.to_matrix("minutes") / 20
    t, wage, ids = hours.to_numpy(), city.locations["wage"].to_numpy(), hours.index
    home, work, stop = np.indices((size,) * 3)
    extra = {
        "HH": t[home, stop] + t[stop, home],
        "WW": t[work, stop] + t[stop, work],
        "HW": t[home, stop] + t[stop, work] - t[home, work],
        "WH": t[work, stop] + t[stop, home] - t[work, home],
    }
    routes = np.array([0.5, 0.15, 0.1, 0.25])[:, None, None, None] * np.exp(
        -2 * np.array([*extra.values()])
    )
    stops = wage**6 * routes.sum(axis=0) ** (1.12 / 2)
    jobs = wage**6 * np.exp(-0.62 * (t + t.T)) * stops.sum(axis=2) ** 0.31
    residents = city.by_location()["residents"].to_numpy()
    commuters = people * (residents / residents.sum() / jobs.sum(axis=1))[:, None] * jobs
    mean = routes / routes.sum(axis=0) * (commuters / stops.sum(axis=2))[:, :, None] * stops
    index = pd.MultiIndex.from_product(
        [list(extra), ids, ids, ids], names=["route", "home", "work", "destination"]
    )
    trips = (
        pd.Series(rng.poisson(mean).ravel(), index, name="trips").reset_index().query("trips > 0")
    )
    flows = gv.Flows.from_matrix(pd.DataFrame(rng.poisson(commuters), ids, ids))
    return trips.assign(sector="retail"), flows, hours, {"retail": 0.31}


out = Exhibits("miyauchi_nakajima_redding", "Miyauchi, Nakajima and Redding")
if own := out.supplied():
    out.data(OWN, "smartphone trips in Tokyo, as supplied")
    trips = gv.read_table(own / "trips.csv", ids=["home", "work", "destination"])
    commuting, hours = gv.read_flows(own / "commuting.csv"), gv.read_matrix(own / "hours.csv")
    shares = gv.read_table(own / "shares.csv").set_index("sector")["share"]
else:
    out.data(SIMULATED, "45 places and one service, with the paper's two decays as the truth")
    trips, commuting, hours, shares = simulate()

estimate = gv.estimate_trip_chains(trips, commuting, times=hours, shares=shares)
chains, from_home = estimate.coef(), estimate.from_home().coef()
out.compare("Table D.1.1: decay of retail trips", 1.12, chains["retail", "decay"])
out.compare("Table D.5.1: the same without chains", 0.699, from_home["retail", "decay"])
out.compare("Table D.1.1: decay of commuting", 0.62, chains["commuting", "decay"])
out.compare("Table D.5.2: the same without chains", 0.649, from_home["commuting", "decay"])
out.table(
    "steps",
    gv.table(
        {
            "Routes": estimate.routes["retail"],
            "Stops": estimate.consumption["retail"],
            "Commuting": estimate.commuting,
        }
    ),
)

cheaper = {
    "Consumption trips": {"consumption_time": 0.5},
    "Commuting": {"commuting_time": 0.5},
    "Both": {"consumption_time": 0.5, "commuting_time": 0.5},
}
results = gv.TripChainCity(estimate, agglomeration=0.08).counterfactuals(cheaper)
slopes = gv.concentration_slopes(results)
for variable, paper in (
    ("residents", (0.943, 0.807, 0.778)),
    ("employment", (0.976, 0.939, 0.919)),
):
    for name, value in zip(cheaper, paper, strict=True):
        out.compare(
            f"Table F.2.1 A: {variable}, {name.lower()} at half cost",
            value,
            slopes.loc[name, variable],
        )
out.figure("concentration", gv.plot.concentration(results))
out.finish()
