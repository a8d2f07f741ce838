"""The data that ships with gravest."""

from pathlib import Path

from gravest.data.flows._flows import Flows
from gravest.data.flows.reading._read_flows import read_flows
from gravest.data.places._locations import read_locations

FLIGHTS_CREDIT = (
    "Data: flights by route in 2008 (US Bureau of Transportation Statistics) and airport "
    "coordinates (US Federal Aviation Administration), from the vega-datasets package."
)
_FOLDER = Path(__file__).parent / "bundled"


def load_flights() -> Flows:
    """Flights in 2008 between all pairs of 305 US airports, with distances in kilometres.

    The data is the US Bureau of Transportation Statistics', from the vega-datasets package.
    """
    airports = read_locations(_FOLDER / "airports.csv", id="iata")
    return read_flows(
        _FOLDER / "flights.csv", flow="count", locations=airports, own=False, margins="none"
    )
