"""The baseline of the trip-chain city (Miyauchi, Nakajima and Redding, E.2)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gravest._base._errors import DataError, OptionError, listing, require_between, warn
from gravest.data.parse._ids import align_series, find_positions
from gravest.equilibrium._baseline import Baseline
from gravest.numerics._types import Floats

from ._equations import ChainParameters, Chains, Travel
from ._estimation import TripChainEstimate
from ._estimation_steps import TRIPLET, Service, log_sums
from ._routes import ROUTES, expected_time, route_times
from ._trips import weights_by_name


def aligned_services(services: Any, ids: pd.Index) -> dict[str, Service]:
    if (
        not isinstance(services, Mapping)
        or not all(isinstance(s, Service) for s in services.values())
        or "traded" in services
    ):
        raise OptionError("services is a mapping from names other than 'traded' to gv.Service.")
    aligned = {}
    for name, service in services.items():
        for field in ("share", "decay", "route_decay"):
            require_between(f"The {field} of {name}", getattr(service, field), 0)
        pull = align_series(service.attractiveness, ids, f"The attractiveness of {name}").to_numpy()
        if not (np.isfinite(pull) & (pull >= 0)).all() or not pull.any():
            raise DataError(
                f"The attractiveness of {name} must not be missing, negative or all zero."
            )
        if (left := 1 - pull.sum() / pd.Series(service.attractiveness).sum()) > 1e-9:
            warn(
                f"Places with {left:.1%} of the attractiveness of {name} have no commuting flows, "
                "and are left out."
            )
        weights = weights_by_name(service.route_weights, ROUTES, f"The route_weights of {name}")
        aligned[str(name)] = replace(service, attractiveness=pull, route_weights=weights)
    return aligned


def observed_shares(
    estimate: TripChainEstimate, travel: Travel, ids: pd.Index
) -> dict[tuple[int, int], Any]:
    """How the trips' shares differ from the fitted ones. Pairs without trips keep the latter."""
    inputs, observed = estimate._inputs, {}
    for sector, (name, service) in enumerate(travel.services.items()):
        counts = inputs.sector(name).groupby(TRIPLET)["trips"].sum()
        shares = (counts / counts.groupby(TRIPLET[:2]).transform("sum")).to_numpy()
        homes, works, stops = (
            find_positions(inputs.ids[counts.index.get_level_values(end)], ids, "trips")
            for end in TRIPLET
        )
        time = expected_time(
            route_times(travel.stops, homes, works, stops),
            service.route_weights,
            service.route_decay,
        )
        pairs, pair = np.unique(homes * len(ids) + works, return_inverse=True)
        sums = log_sums(service, travel.stops, *np.divmod(pairs, len(ids)))[pair]
        ratios = np.log(shares / service.attractiveness[stops]) + service.decay * time + sums
        for home, rows in pd.Series(homes).groupby(homes).indices.items():
            observed[sector, int(home)] = works[rows], stops[rows], ratios[rows]
    return observed


def calibrate(
    p: ChainParameters,
    baseline: Baseline,
    travel: Travel,
    employment_shares: Any,
    residential_share: Any,
    rents: Any,
) -> Chains:
    ids, size, ends = baseline.ids, len(baseline.ids), baseline.ends
    flows, kernel = baseline.matrix(), travel.kernel()
    pull = np.reshape([service.attractiveness for service in travel.services.values()], (-1, size))
    unknown = np.zeros(size)
    chains = Chains(
        p, ids, travel, flows, pull, kernel.log_sums(pull), unknown, unknown, unknown, unknown, None
    )
    ease = p.epsilon * chains.log_access(chains.log_sums) - p.commuting_decay * (
        travel.commuting + travel.commuting.T
    )
    effects = replace(baseline, ease=ease[ends]).terms[1]
    listed = np.full((size, size), -np.inf)
    listed[ends] = ease[ends] + effects[ends[1]]
    with np.errstate(divide="ignore"):
        chains = replace(chains, log_travel_access=special.logsumexp(listed, axis=1) / p.epsilon)
    revenue = chains.shares[:, None] * kernel.spread(chains.earnings, pull, chains.log_sums)
    bill = chains.earnings.sum(axis=0)
    shares = _sector_shares(chains, p.service_labor_share * revenue, bill, employment_shares)
    floor = np.vstack(
        [
            shares * bill * (1 / chains.labor_shares - 1),
            (1 - p.goods_share) * chains.earnings.sum(axis=1),
        ]
    )
    if residential_share is not None:
        homes = align_series(residential_share, ids, "residential_share").to_numpy()
        if not ((homes >= 0) & (homes <= 1)).all():
            raise DataError("residential_share must lie between 0 and 1 everywhere.")
        total, firms = floor.sum(axis=0), np.maximum(floor[:-1].sum(axis=0), 1e-300)
        floor = total * np.vstack([floor[:-1] / firms * (1 - homes), homes * (floor[-1] > 0)])
    with np.errstate(divide="ignore"):
        log_wages = (effects + np.log(shares)) / p.epsilon
    known = None if rents is None else baseline.by_location(rents, "rents", floor.sum(axis=0) > 0)
    return replace(chains, log_wages=log_wages, revenue=revenue, floor=floor, rents=known)


def _sector_shares(chains: Chains, needed: Floats, bill: Floats, given: Any) -> Floats:
    """Of each workplace's jobs: as given, or what its services need, with the rest traded."""
    names, ids = [*chains.travel.services, "traded"], chains.ids
    if given is None:
        shares = np.vstack([needed, bill - needed.sum(axis=0)])
        if (short := shares[-1] < 0).any():
            raise DataError(
                f"The services of {listing(ids[short])} need more workers than commute there. Give "
                "employment_shares, as the paper does, or lower the services' shares of spending."
            )
    else:
        if not isinstance(given, pd.DataFrame) or set(given.columns) != set(names):
            raise DataError(
                f"employment_shares must be a table with the columns {listing(names, 10)}."
            )
        shares = np.array([align_series(given[name], ids, "employment_shares") for name in names])
        if (invalid := ~(shares >= 0).all(axis=0) | ((bill > 0) & ~shares.any(axis=0))).any():
            raise DataError(
                f"employment_shares is missing, negative or all zero in {listing(ids[invalid])}."
            )
        if (idle := ((needed > 0) & (shares[:-1] * bill == 0)).any(axis=0)).any():
            raise DataError(
                f"People visit services in {listing(ids[idle])} in which nobody works there."
            )
    return shares / np.maximum(shares.sum(axis=0), 1e-300)
