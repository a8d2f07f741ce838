"""The samples behind fixest's reference results, read from the files as they are published."""

from functools import cache

import numpy as np
import pandas as pd

import gravest as gv


@cache
def us_counties(folder):
    places = gv.read_locations(folder / "us_counties/Gaz_counties_national.txt", id="GEOID")
    return gv.read_flows(
        folder / "us_counties/jtw2009_2013.csv",
        origin=["h_state_fips", "h_county_fips"],
        destination=["w_state_fips", "w_county_fips"],
        locations=places[places["USPS"] != "PR"],
        unlocated="drop",
        own=False,
        max_distance=120,
    )


@cache
def detroit(folder):
    return gv.read_flows(
        folder / "detroit/mi_od_main_JT00_2014.csv.gz",
        origin="h_geocode",
        destination="w_geocode",
        flow="S000",
        locations=folder / "detroit/tri_county_hex_xwalk.csv.gz",
        unlocated="drop",
        own=False,
    )


@cache
def germany(folder):
    counts = gv.read_matrix(folder / "germany/commuting_wide.csv", rows="destination")
    metres = gv.read_matrix(folder / "germany/distance_matrix.csv")
    return gv.Flows.from_matrix(counts, distance=metres / 1000)


@cache
def trade(folder):
    return gv.read_table(folder / "trade/agtpa.csv.gz")


def trade_intervals(folder):
    return trade(folder).query("year % 4 == 2")


def trade_abroad(folder):
    return trade_intervals(folder).query("exporter != importer")


def log_of_gravity(folder):
    return gv.read_table(folder / "trade/Log of Gravity.dta")


def nyc_visits(folder):
    visits = gv.read_table(folder / "nyc_visits/visits.csv", ids=["home", "work", "venue"])
    tracts = gv.read_locations(folder / "nyc_visits/tracts.csv", unit="m")
    choices = pd.merge(
        visits[["home", "work"]].drop_duplicates(), visits[["venue"]].drop_duplicates(), how="cross"
    )
    frame = choices.merge(visits, how="left").fillna({"visits": 0})
    venues = tracts.loc[frame["venue"]].to_numpy()
    for start in ("home", "work"):
        frame[f"from_{start}"] = np.hypot(*(tracts.loc[frame[start]].to_numpy() - venues).T)
    return frame


def shift_share(folder):
    return gv.read_table(folder / "shift_share/adh_regions.csv")


@cache
def german_model(folder, **options):
    flows = germany(folder)
    wages = gv.read_table(folder / "germany/labor_tidy.csv").set_index("region_id")
    return gv.TradeCommuting(
        flows,
        wages=wages["median_income_workplace"],
        trade_cost=flows.distances() ** 0.42,
        goods_share=0.7,
        sigma=4,
        epsilon=4.6,
        housing_supply=0.38,
        agglomeration=0.05,
        **options,
    )


@cache
def us_commuting(folder):
    """Commutes within 120 km among the counties of 48 states and DC with a wage, and the wages."""
    places = gv.read_gazetteer(folder / "us_counties/Gaz_counties_national.txt")
    areas = gv.read_table(folder / "us_counties/area_data.csv").query("Type == 'County'")
    wages = areas.set_index(areas.area_fips.astype(str).str.zfill(5))["avg_wkly_wage_2015"]
    wages = wages[wages > 0]
    places = places[~places.USPS.isin(["AK", "HI", "PR"]) & places.index.isin(wages.index)]
    path = folder / "us_counties/jtw2009_2013.csv"
    return gv.read_acs_commuting(path, places, max_distance=120, unlocated="drop"), wages


@cache
def detroit_panel(folder, years):
    return gv.read_lodes(
        {year: folder / f"detroit/mi_od_main_JT00_{year}.csv.gz" for year in years},
        folder / "detroit/tri_county_hex_xwalk.csv.gz",
        unlocated="drop",
        own_distance=0.85,
    )


def metros(folder):
    """220 US metros in 2009, with Table A1's elasticities and a log-linear tax."""
    data = gv.read_table(folder / "metros/data3.dta", ids="msa").set_index("msa")
    shares = data[["drop22009", "hs22009", "some22009"]].to_numpy()
    pay = data[["wage_drop2009", "wage_hs2009", "wage_some2009"]].to_numpy()
    wages = {
        "unskilled": pd.Series(np.average(pay, axis=1, weights=shares), data.index),
        "skilled": data["wage_coll2009"],
    }
    people = {
        "unskilled": data["emp2009"] * shares.sum(axis=1),
        "skilled": data["emp2009"] * data["coll22009"],
    }
    return gv.TaxSorting(
        people,
        wages=wages,
        rents=data["rent2009"],
        housing_supply=1 / data["inverse"],
        tax=gv.ProgressiveTax(0.18, rate=0.2, at=30_000),
        income_elasticity={"unskilled": 7.15, "skilled": 12.54},
        rent_elasticity={"unskilled": -5.23, "skilled": -5.23},
        substitution=1.6,
    )


SAMPLES = {
    "us_counties": us_counties,
    "detroit": detroit,
    "germany": germany,
    "trade_two_way": trade_abroad,
    "trade_ols": trade_abroad,
    "trade_three_way_multiway": trade,
    "trade_three_way": trade_intervals,
    "log_of_gravity": log_of_gravity,
    "nyc_visits": nyc_visits,
    "shift_share": shift_share,
}


def sample_of(case, data_folder):
    """The data of a case in `fixest_results`. `data_folder` is called only if the case needs it."""
    if case.startswith("flights"):
        data = gv.load_flights()
    else:
        data = next(load for name, load in SAMPLES.items() if case.startswith(name))(data_folder())
    return data.filter(positive=True) if case.endswith(("_positive", "_gamma")) else data
