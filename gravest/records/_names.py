"""The names in a saved model or result, and what each stands for today.

The keys are the format and never change. After renaming a class or a field, change the value beside
its key. A model's keywords need no entry: they are public, so they stay.

Classes are named as text and looked up on use, as they belong to the layers that call this one. A
file can name nothing that is not listed here.
"""

import pkgutil
from collections.abc import Mapping
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """A class, and its `members`: the fields of a record, or the methods that make a model."""

    place: str
    members: Mapping[str, str]

    def resolve(self) -> Any:
        return pkgutil.resolve_name(self.place)


def _kind(place: str, unchanged: str = "", **renamed: str) -> Kind:
    place = place if ":" in place else f"gravest:{place}"
    return Kind(place, {name: name for name in unchanged.split()} | renamed)


MODELS = {
    "UrbanCommuting": _kind("UrbanCommuting", "counterfactual from_totals"),
    "StructuralTrade": _kind("StructuralTrade", "counterfactual"),
    "TradeCommuting": _kind("TradeCommuting", "counterfactual from_fundamentals aggregate"),
    "GranularCity": _kind("GranularCity", "counterfactual"),
    "TripChainCity": _kind("TripChainCity", "counterfactual"),
    "TaxSorting": _kind("TaxSorting", "counterfactual"),
    "ElasticitySystem": _kind("ElasticitySystem"),
}
RECORDS = {
    "Counterfactual": _kind(
        "Counterfactual",
        "changes welfare model residual iterations totals bands by_sector decomposition "
        "decomposition_by_sector tariffs notes",
    ),
    "Bands": _kind(
        "Bands", "draws level swept", source="_source", values="_values", combination="_combination"
    ),
    "Simulation": _kind("Simulation", "before after draws"),
    "EventStudy": _kind("EventStudy", "results changes effects yardsticks"),
    "EpsilonEstimate": _kind("EpsilonEstimate", "fit ols gravity productivity draws"),
    "Service": _kind("Service", "share attractiveness decay route_decay route_weights"),
    "TripChainEstimate": _kind(
        "TripChainEstimate",
        "routes consumption commuting services notes",
        inputs="_inputs",
        earlier="_earlier",
    ),
    "TripInputs": _kind(
        "gravest.models.trip_chains._estimation_steps:TripInputs",
        "trips commuting times ids shares weights route_decay epsilon service_elasticity "
        "decays is_drawn",
    ),
    "UrbanEstimate": _kind(
        "UrbanEstimate", "estimates covariance given residuals overidentification"
    ),
    "ModeChoiceEstimate": _kind("ModeChoiceEstimate", "fit decay weights"),
    "SpilloverEstimate": _kind("SpilloverEstimate", "fit tests anderson_rubin"),
    "InstrumentTests": _kind(
        "InstrumentTests", "cragg_donald kleibergen_paap effective_f overidentification"
    ),
    "HypothesisTest": _kind("HypothesisTest", "null statistic df df_denominator"),
    "BracketTax": _kind("BracketTax", "rates"),
    "ProgressiveTax": _kind("ProgressiveTax", "progressivity rate at"),
    "LocationChoiceEstimate": _kind("LocationChoiceEstimate", "fits utilities"),
    "SortingEstimate": _kind("SortingEstimate", "fits"),
    "LaborDemandEstimate": _kind("LaborDemandEstimate", "fit substitution se"),
    "HousingSupplyEstimate": _kind(
        "HousingSupplyEstimate", "fit housing_supply", regulation="_regulation"
    ),
    "RowValues": _kind("gravest.records._functions:RowValues", "values size labels"),
}
FLOWS = {
    "frame": "frame",
    "locations": "locations",
    "period": "period",
    "notes": "notes",
    "zeros_added": "zeros_added",
    "distance_unit": "distance_unit",
    "sector": "sector",
    "sector_source": "sector_source",
}


def stored_name(value: object, table: Mapping[str, Kind]) -> str | None:
    """None for a class that is not listed, such as a user's subclass of one that is."""
    own = type(value)
    for name, kind in table.items():
        if kind.place.endswith(f":{own.__name__}") and kind.resolve() is own:
            return name
    return None
