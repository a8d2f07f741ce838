"""A simulated city, to try gravest without data."""

import numpy as np
import pandas as pd

from gravest._base._errors import require_between, require_count
from gravest._base._memory import require_memory
from gravest._base._random import streams
from gravest._base._settings import require_pairs
from gravest.data.flows._flows import Flows, table_of
from gravest.data.places._distance import cost_of_round_trips

SIMULATED = "These flows are simulated: no such city exists."
# What NumPy can count; a multinomial takes no longer for more.
MOST_PEOPLE = 9e18
_RADIUS_KM = 20


def simulate_city(
    locations: int = 200, commuters: int = 100_000, *, epsilon: float = 8.0, seed: int | None = 0
) -> Flows:
    """Commuters in a round city, drawn with odds `amenity * (wage / commuting_cost)^epsilon`.

    The pairs have `distance` in km, one-way `minutes`, and the `commuting_cost` of a nine-hour
    day. The locations have `x`, `y`, `area`, a `district` and the true `wage`.
    """
    require_count("locations", locations)
    require_pairs(int(locations) ** 2, f"{locations:,} locations have")
    require_between("locations", locations, 2)
    require_count("commuters", commuters)
    require_between("commuters", commuters, 2, MOST_PEOPLE)
    require_between("epsilon", epsilon, 0)
    require_memory(300 * int(locations) ** 2, f"Simulating {locations:,} locations", "Use fewer.")
    rng, numbers = np.random.default_rng(streams(seed, 1)[0]), np.arange(locations)
    # A sunflower's seeds cover a disc evenly.
    radius, angle = (
        _RADIUS_KM * np.sqrt((numbers + 0.5) / locations),
        numbers * np.pi * (3 - 5**0.5),
    )
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    wage = np.exp(0.06 * rng.standard_normal(locations) - 0.02 * radius)
    sides = np.array(["east", "north", "west", "south"])[
        np.round(angle / (np.pi / 2)).astype(int) % 4
    ]
    ids = pd.Index([f"z{number:0{len(str(locations))}}" for number in numbers], name="id")
    places = pd.DataFrame({"x": x, "y": y, "area": np.pi * _RADIUS_KM**2 / locations}, ids)
    places = places.assign(district=np.where(radius < _RADIUS_KM / 3, "centre", sides), wage=wage)
    km = np.hypot(x[:, None] - x, y[:, None] - y)
    minutes = 5 + 2.6 * km**0.9 * np.exp(0.12 * rng.standard_normal(km.shape))
    cost = cost_of_round_trips(minutes + minutes.T, 9)
    odds = (
        np.exp(0.4 * rng.standard_normal(locations) - 0.04 * radius)[:, None]
        * (wage / cost) ** epsilon
    )
    counts = rng.multinomial(commuters, (odds / odds.sum()).ravel()).reshape(km.shape)
    frames = {
        name: pd.DataFrame(each, ids, ids)
        for name, each in (("minutes", minutes), ("commuting_cost", cost))
    }
    flows = Flows.from_matrix(pd.DataFrame(counts, ids, ids), locations=places, own=True, **frames)
    table = table_of(flows)
    return Flows(table.with_rows(table.frame, SIMULATED, distance_unit="km"))
