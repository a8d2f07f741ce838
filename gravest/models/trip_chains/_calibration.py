"""The baseline of the trip-chain city (Miyauchi, Nakajima and Redding, E.2)."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from gravest._base._errors import DataError, OptionError, listing, require_between, warn
from gravest.data.parse._ids import align_series, find_positions
from gravest.equilibrium._baseline import Baseline
from gravest.numerics._types import Floats

from ._equations import Chains, consumption_access, earnings, service_revenue
from ._estimation_steps import TRIPLET, TripInputs
from ._parameters import ChainParameters
from ._routes import ROUTES, ByLocation, Observed, Service, Travel, log_sums, route_times, stop_ease
from ._trips import route_shares


def aligned_services(services: Mapping[str, Service], ids: pd.Index) -> dict[str, Service]:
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
        weights = route_shares(service.route_weights, f"The route_weights of {name}")
        aligned[str(name)] = replace(
            service, attractiveness=pd.Series(pull, ids), route_weights=pd.Series(weights, ROUTES)
        )
    return aligned


def observed_shares(
    inputs: TripInputs, travel: Travel, ids: pd.Index
) -> dict[tuple[int, int], Observed]:
    """How the trips' shares differ from the fitted ones. Pairs without trips keep the latter."""
    observed = {}
    for sector, (name, service) in enumerate(travel.services.items()):
        counts = inputs.sector(name).groupby(TRIPLET)["trips"].sum()
        shares = (counts / counts.groupby(TRIPLET[:2]).transform("sum")).to_numpy()
        homes, works, stops = (
            find_positions(inputs.ids[counts.index.get_level_values(end)], ids, "trips")
            for end in TRIPLET
        )
        ease = stop_ease(service, route_times(travel.stops, homes, works, stops))
        pairs, pair = np.unique(homes * len(ids) + works, return_inverse=True)
        sums = log_sums(service, travel.stops, *np.divmod(pairs, len(ids)))[pair]
        ratios = np.log(shares / travel.attractiveness[sector, stops]) - ease + sums
        for home, rows in pd.Series(homes).groupby(homes).indices.items():
            observed[sector, int(home)] = Observed(works[rows], stops[rows], ratios[rows])
    return observed


def calibrate(
    p: ChainParameters,
    baseline: Baseline,
    travel: Travel,
    employment_shares: pd.DataFrame | None,
    residential_share: ByLocation | None,
    rents: ByLocation | str | None,
) -> Chains:
    ids, ends = baseline.ids, baseline.ends
    flows, kernel, pull = baseline.matrix(), travel.kernel(), travel.attractiveness
    sums = kernel.log_sums(pull)
    stops = consumption_access(p, travel, sums)
    ease = p.epsilon * stops - p.commuting_decay * (travel.commuting + travel.commuting.T)
    _, workplaces = replace(baseline, ease=ease[ends]).terms
    odds = np.full(ease.shape, -np.inf)
    odds[ends] = (ease + workplaces)[ends]
    with np.errstate(divide="ignore"):
        access = special.logsumexp(odds, axis=1) / p.epsilon  # D.11
    earned = earnings(flows, access, stops)
    revenue = service_revenue(travel, kernel, earned, pull, sums)
    bill, needed = earned.sum(axis=0), travel.of_services(p.labor_shares) * revenue
    shares = _sector_shares(employment_shares, needed, bill, travel.sectors, ids)
    if (idle := ((needed > 0) & (travel.of_services(shares) * bill == 0)).any(axis=0)).any():
        warn(
            f"People visit services in {listing(ids[idle])} in which nobody in the data works. "
            "These are taken to be made from the traded good, so only their productivity moves "
            "their prices, and they use no local labour or floor space."
        )
    firms = shares * bill * (1 / p.labor_shares - 1)
    homes = (1 - p.goods_share) * earned.sum(axis=1)
    if residential_share is not None:
        share = align_series(residential_share, ids, "residential_share").to_numpy()
        if not ((share >= 0) & (share <= 1)).all():
            raise DataError("residential_share must lie between 0 and 1 everywhere.")
        total = firms.sum(axis=0) + homes
        firms = total * (1 - share) * (firms / np.maximum(firms.sum(axis=0), 1e-300))
        homes = total * share * (homes > 0)
    with np.errstate(divide="ignore"):
        log_wages = (workplaces + np.log(shares)) / p.epsilon
    used = firms.sum(axis=0) + homes > 0
    return Chains(
        parameters=p,
        ids=ids,
        travel=travel,
        flows=flows,
        earnings=earned,
        pull=pull,
        log_sums=sums,
        log_travel_access=access,
        log_wages=log_wages,
        revenue=revenue,
        firm_floor=firms,
        home_floor=homes,
        rents=None if rents is None else baseline.by_location(rents, "rents", used),
    )


def _sector_shares(
    given: pd.DataFrame | None, needed: Floats, bill: Floats, names: list[str], ids: pd.Index
) -> Floats:
    """Of each workplace's jobs: as given, or what its services need, with the rest traded."""
    if given is None:
        needed = needed * (bill > 0)
        traded = bill - needed.sum(axis=0)
        shares = np.vstack([needed, traded])
        if (short := traded < 0).any():
            raise DataError(
                f"The services of {listing(ids[short])} need more workers than commute there. Give "
                "employment_shares, as the paper does, or lower the services' shares of spending."
            )
    else:
        if not isinstance(given, pd.DataFrame) or set(given.columns) != set(names):
            raise DataError(
                f"employment_shares must be a table with the columns {listing(names, 10)}."
            )
        shares, staffed = np.zeros((len(names), len(ids))), bill > 0
        for row, name in zip(shares, names, strict=True):
            row[staffed] = align_series(given[name], ids[staffed], "employment_shares")
        if (invalid := ~(shares >= 0).all(axis=0) | (staffed & ~shares.any(axis=0))).any():
            raise DataError(
                f"employment_shares is missing, negative or all zero in {listing(ids[invalid])}."
            )
    return shares / np.maximum(shares.sum(axis=0), 1e-300)
