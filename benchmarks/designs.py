"""Simulated designs for the Monte Carlo studies."""

import numpy as np
import pandas as pd


def three_way_panel(seed: int, n: int, periods: int, variance: str) -> pd.DataFrame:
    """A panel in the manner of Weidner and Zylkin (2021), with coefficient 1 on x.

    The variance of a flow is "constant", or equal to its mean ("poisson") or the square of it.
    """
    rng = np.random.default_rng(seed)
    origin, destination = rng.normal(size=(2, n, periods)) / 4
    effects = origin[:, None] + destination[None] + rng.normal(size=(n, n, 1)) / 4
    x = np.empty((n, n, periods))
    previous, shock = effects[..., 0] + rng.normal(size=(n, n)) / 2, rng.normal(size=(n, n))
    shocks = np.empty_like(x)
    for t in range(periods):
        x[..., t] = previous = previous / 2 + effects[..., t] + rng.normal(size=(n, n)) / 2
        shocks[..., t] = shock = 0.3 * shock + np.sqrt(0.91) * rng.normal(size=(n, n))
    mean = np.exp(effects + x)
    spread = np.log1p(mean ** {"constant": -2.0, "poisson": -1.0, "square": 0.0}[variance])
    y = mean * np.exp(np.sqrt(spread) * shocks - spread / 2)
    o, d, t = np.indices(x.shape).reshape(3, -1)
    return pd.DataFrame({"o": o, "d": d, "t": t, "x": x.ravel(), "y": y.ravel()})[o != d]


def staggered_agreements(seed: int, n: int, periods: int, trend: float = 0.0) -> pd.DataFrame:
    """Agreements whose `effect` grows with time, and faster in early cohorts. A third of the pairs
    never have one. The others' flows also grow by `trend` in each period, agreement or not.
    """
    rng = np.random.default_rng(seed)
    o, d, t = np.indices((n, n, periods)).reshape(3, -1)
    origin, destination = rng.normal(size=(2, n, periods)) / 2
    start = np.where(rng.random((n, n)) < 1 / 3, np.inf, rng.integers(2, periods, (n, n)))[o, d]
    effect = np.where(t >= start, (t + 1 - np.minimum(start, t)) * 0.4 / start, 0)
    pair = rng.normal(size=(n, n))[o, d] / 2 + np.isfinite(start) * (0.5 + trend * t)
    noise = rng.normal(size=(n, n, periods + 1)) / 8
    shock = (noise[..., 1:] + noise[..., :-1]).ravel()
    y = np.exp(3 + origin[o, t] + destination[d, t] + pair + effect + shock)
    rows = {"o": o, "d": d, "t": t, "rta": (t >= start) * 1, "start": start, "effect": effect}
    return pd.DataFrame(rows | {"y": y})


def endogenous_flows(seed: int, n: int, periods: int = 1) -> pd.DataFrame:
    """Counts with coefficient 0.5 on an x that moves with the error; z is a valid instrument."""
    rng = np.random.default_rng(seed)
    o, d, t = np.indices((n, n, periods)).reshape(3, -1)
    origin, destination = rng.normal(size=(2, n)) / 2
    z, error = rng.normal(size=(2, len(o)))
    x = 0.8 * z + 0.6 * error
    y = rng.poisson(np.exp(2 + origin[o] + destination[d] + 0.5 * x + 0.4 * error))
    return pd.DataFrame({"o": o, "d": d, "t": t, "x": x, "z": z, "y": y.astype(float)})


def dependent_pairs(seed: int, n: int, both_ends: bool = True) -> pd.DataFrame:
    """Flows with coefficient -1 on x, where pairs that share a place have correlated scores.

    Each place has its own deviation from that slope, at whichever end it is or as an origin only.
    """
    rng = np.random.default_rng(seed)
    o, d = np.nonzero(~np.eye(n, dtype=bool))
    origin, destination, slope = rng.normal(size=(3, n)) * [[0.5], [0.5], [0.15]]
    x = rng.normal(size=len(o)) / 2
    mean = np.exp(2 + origin[o] + destination[d] + (slope[o] + both_ends * slope[d] - 1) * x)
    return pd.DataFrame({"o": o, "d": d, "x": x, "y": rng.poisson(mean).astype(float)})


def spatial_places(seed: int, n: int) -> pd.DataFrame:
    """Places with coefficient 1 on x, where x and the error are smooth over about 100 km."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 20, size=(n, 2))
    near = np.hypot(*(points[:, None] - points).T) < 0.7
    x, error = rng.normal(size=(2, n)) @ near / np.sqrt(near.sum(axis=0))
    return pd.DataFrame({"lat": points[:, 0] - 10, "lon": points[:, 1], "x": x, "y": x + error})


def sampled_commuters(seed: int, n: int, people: int) -> pd.DataFrame:
    """People choose a pair independently, with coefficient -1 on the log distance x."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(n, 2))
    o, d = np.indices((n, n)).reshape(2, -1)
    x = np.log(np.hypot(*(points[o] - points[d]).T) + 0.1)
    odds = np.exp(rng.normal(size=n)[o] / 2 + rng.normal(size=n)[d] - x)
    return pd.DataFrame({"o": o, "d": d, "x": x, "y": rng.multinomial(people, odds / odds.sum())})
