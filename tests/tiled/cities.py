"""One small simulated city, read with a row for each pair and tile by tile."""

import numpy as np
import pandas as pd

import gravest as gv

# A budget that no test's pairs fit in, and one that all do.
SMALL, LARGE = "1kB", "1GB"
GRAVITY = "flow ~ log(distance) | origin + destination"


def city(n=70, people=9000, seed=0, decay=1.6, spherical=False, spread=5):
    """Positive counts and locations. Some places have no residents, and some no jobs."""
    rng = np.random.default_rng(seed)
    ids = pd.Index([f"b{number:04}" for number in range(n)], name="id")
    points = rng.normal(size=(n, 2)) * spread
    km = np.hypot(*(points[:, None] - points).T) + 0.4 * np.eye(n)
    homes, jobs = np.exp(rng.normal(size=(2, n)) * [[0.5], [1.0]])
    homes[:2], jobs[2:5] = 0, 0
    odds = homes[:, None] * jobs * km**-decay * rng.gamma(5, 0.2, (n, n))
    counts = rng.multinomial(people, (odds / odds.sum()).ravel()).reshape(n, n)
    origins, destinations = np.nonzero(counts)
    listed = pd.DataFrame({"origin": ids[origins], "destination": ids[destinations]})
    places = pd.DataFrame(points, ids, ["x", "y"])
    if spherical:
        places = pd.DataFrame(points / 111 + [52, 13], ids, ["lat", "lon"])
    places = places.assign(
        district=[f"d{int(x > 0)}{int(y > 0)}{number % 2}" for number, (x, y) in enumerate(points)],
        wage=np.exp(0.1 * rng.normal(size=n)),
    )
    return listed.assign(flow=counts[origins, destinations]), places


def both(listed=None, places=None, **options):
    """The flows in memory, and tiled."""
    if listed is None:
        listed, places = city()
    options.setdefault("own_distance", 0.4)
    with gv.resources(memory=LARGE):
        stored = gv.read_flows(listed, locations=places, **options)
    with gv.resources(memory=SMALL):
        tiled = gv.read_flows(listed, locations=places, **options)
    assert tiled.tiled and not stored.tiled
    return stored, tiled


def minutes(flows, seed=1):
    """Travel times that differ by direction, with their labels in another order."""
    with gv.resources(memory=LARGE):
        km = gv.read_matrix(flows.distances())
    detour = np.exp(0.1 * np.random.default_rng(seed).normal(size=km.shape))
    return (4 + 2.5 * km * detour).iloc[::-1, ::-1]


def rows(flows):
    with gv.resources(memory=LARGE):
        return flows.to_frame()


def assert_close(first, second, tolerance=1e-8):
    options = {"rtol": tolerance, "atol": tolerance / 100, "check_dtype": False}
    if isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second, **options)
    elif isinstance(first, pd.Series):
        pd.testing.assert_series_equal(first, second, **options)
    else:
        np.testing.assert_allclose(first, second, rtol=tolerance, atol=tolerance / 100)
