"""The public data sets of flows, each with a formula that its columns allow."""

import numpy as np
import pandas as pd

import gravest as gv
from tests import real_samples

GRAVITY = "flow ~ log(distance) | origin + destination"
NO_COSTS = "flow ~ 1 | origin + destination"


def listed(rows, origin, destination, flow, formula=NO_COSTS, **options):
    options = {"columns": [], "absent": "unobserved", "missing": "unobserved"} | options
    return gv.read_flows(
        rows, origin=origin, destination=destination, flow=flow, **options
    ), formula


def in_r_file(path):
    import rdata

    return next(iter(rdata.read_rda(path).values()))


def unlabelled(path):
    matrix = pd.read_csv(path, header=None)
    ids = [f"z{number:03}" for number in range(len(matrix))]
    return gv.Flows.from_matrix(pd.DataFrame(matrix.to_numpy(), ids, ids)), NO_COSTS


def birthplaces(folder):
    rows = gv.read_table(folder / "migration/state_birthplace_summary.csv")
    rows = rows.query("BPL <= 56 and STATEFIP <= 56 and YEAR in (1980, 1990, 2000)")
    return listed(rows, "BPL", "STATEFIP", "Total_Pop", period="YEAR", absent="zero")


def log_of_gravity(folder):
    rows = real_samples.log_of_gravity(folder)
    formula = "flow ~ ldist | origin + destination"
    return listed(rows, "s2_ex", "s1_im", "trade", formula, columns=["ldist"])


def manufactures(folder):
    rows = gv.read_table(folder / "trade_policy/PPMLFEBIAS_EXAMPLE_DATA.dta")
    rows = rows.query("category == 'MANUF'").assign(km=lambda rows: np.exp(rows.ln_distw))
    return listed(rows, "isoexp", "isoimp", "trade", GRAVITY, period="year", distance="km")


def nafta(folder):
    rows = in_r_file(folder / "trade_policy/cp2015_nafta.rda")["trade"]
    return listed(rows, "exporter", "importer", "value", duplicates="sum")


def eu_products(folder):
    rows = in_r_file(folder / "trade_policy/trade.RData")
    ends = ["Origin", "Destination", "Year", "dist_km"]
    rows = rows.groupby(ends, observed=True).Euros.sum().reset_index()
    return listed(rows, *ends[:2], "Euros", GRAVITY, period="Year", distance="dist_km")


def eu_migration(folder):
    rows = gv.read_table(folder / "published/eu_age.csv").query("age == 'Y20-24'")
    return listed(rows, "partner", "geo", "value", period="year")


def visits(folder):
    places = gv.read_locations(folder / "nyc_visits/tracts.csv", unit="m")
    options = {"duplicates": "sum", "absent": "zero", "locations": places, "own_distance": 0.2}
    return listed(folder / "nyc_visits/visits.csv", "home", "venue", "visits", GRAVITY, **options)


def korea(folder):
    """Its own distances are zero."""
    path = folder / "published/korea_gravity.rda"
    return listed(
        path, "orig", "dest", "flow", GRAVITY, period="year", distance="dist_pw", own=False
    )


def acs_states(path):
    return gv.read_acs_migration(path), NO_COSTS


def agtpa(folder):
    rows = real_samples.trade(folder).query("year >= 2002")
    return listed(rows, "exporter", "importer", "trade", GRAVITY, period="year", distance="dist")


FLOWS = {
    "flights": lambda folder: (gv.load_flights(), GRAVITY),
    "germany": lambda folder: (real_samples.germany(folder), GRAVITY),
    "trade": agtpa,
    "log_of_gravity": log_of_gravity,
    "manufactures": manufactures,
    "tariffs": lambda folder: listed(
        folder / "trade_policy/Chapter1Exercise2.dta",
        "exporter",
        "importer",
        "trade",
        period="year",
    ),
    "wiod": lambda folder: listed(
        in_r_file(folder / "trade_policy/TradeData0014_Results.rda"),
        *("exporter", "importer", "trade"),
        period="year",
    ),
    "nafta": nafta,
    "eu_products": eu_products,
    "states": lambda folder: acs_states(
        folder / "migration/State_to_State_Migrations_Table_2019.xls"
    ),
    "birthplaces": birthplaces,
    "eu_migration": eu_migration,
    "french_commuting": lambda folder: listed(
        folder / "published/nav.csv", "i", "j", "fij", absent="zero"
    ),
    "berlin": lambda folder: listed(folder / "published/pendler.csv", 1, 3, "Insgesamt"),
    "idaho": lambda folder: (
        gv.read_irs_migration(folder / "published/1718id.xls", own=False),
        NO_COSTS,
    ),
    "korea": korea,
    "korea_since_1970": lambda folder: (
        gv.read_flows(folder / "published/kosis.xlsx", origin=0, destination=1, missing_value="-"),
        NO_COSTS,
    ),
    "sioux_falls": lambda folder: (
        gv.read_flows(folder / "published/SiouxFalls_trips.tntp"),
        NO_COSTS,
    ),
    "us_divisions": lambda folder: (
        gv.read_flows(folder / "published/plane1981-tab1.csv", rows="origin"),
        NO_COSTS,
    ),
    "states_2005": lambda folder: acs_states(
        folder / "published/state_to_state_migrations_table_2005.xls"
    ),
    "states_2012": lambda folder: acs_states(
        folder / "published/state_to_state_migrations_table_2012.xls"
    ),
    "regional_trade": lambda folder: unlabelled(folder / "commuting_zones/bilateral_cfs_trade.csv"),
    "visits": visits,
    "commuting_zones": lambda folder: unlabelled(folder / "commuting_zones/cz_commuting_flows.csv"),
    "us_counties": lambda folder: (real_samples.us_commuting(folder)[0], GRAVITY),
    "detroit": lambda folder: (real_samples.detroit_panel(folder, (2010, 2011)), GRAVITY),
}
