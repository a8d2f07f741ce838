"""Caliendo and Parro's data for 1993, as `StructuralTrade` takes it."""

import warnings
from pathlib import Path

import rdata

import gravest as gv


def nafta_inputs(folder: Path) -> tuple[gv.Flows, dict]:
    """The flows, whose column `tariff_cfl` has NAFTA's tariffs, and the model's keywords."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")
        data = rdata.read_rda(folder / "cp2015_nafta.rda")["cp2015_nafta"]
    columns = {"origin": "exporter", "destination": "importer", "flow": "value", "sector": "sector"}
    tables = {
        "inputs": "intermediate_consumption",
        "value_added": "value_added",
        "final_demand": "final_consumption",
    }
    keywords = {
        key: data[name].rename(columns={"region": "location"}) for key, name in tables.items()
    }
    keywords["sigma"] = 1 + data["theta"].set_index("sector")["value"]
    return gv.read_flows(data["trade"], **columns), keywords | {"tariff_rate": "tariff"}
