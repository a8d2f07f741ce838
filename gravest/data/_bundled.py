"""The data that ships with gravest."""

from pathlib import Path

from ._flows import Flows
from ._locations import read_locations
from ._read_flows import read_flows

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
    return read_flows(_FOLDER / "flights.csv", flow="count", locations=airports, own=False)
