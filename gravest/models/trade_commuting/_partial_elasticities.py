"""Local elasticities with other places held fixed (Monte, Redding and Rossi-Hansberg, B.8)."""

from collections.abc import Hashable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing, require_between, warn
from gravest.data.flows._flows import Flows
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._sources import baseline_of
from gravest.inversion._goods import LocationValues
from gravest.models.regional._economy import Economy


def partial_elasticities(
    flows: Flows | Mapping[Any, Flows],
    *,
    epsilon: float | Mapping[Any, float] = 1.0,
    wages: Mapping[Any, LocationValues] | None = None,
    period: Hashable = None,
) -> pd.DataFrame:
    """The elasticities of `employment` and `residents` to the local wage (B.86, B.87).

    `employment` is epsilon times the sum of a `commuting` and a `migration` part. With the default
    epsilon, it is the elasticity to the workplace effect of any gravity equation (B.97).

    For several types of worker (B.10), `flows` and `epsilon` are mappings by type. All wages then
    rise by the same share or, given `wages` by type, by the same amount.
    """
    if not isinstance(flows, Mapping):
        if wages is not None:
            raise OptionError("wages weight several types of worker; with one they play no part.")
        return _of_one_type(baseline_of(flows, period), cast(float, epsilon))
    epsilon = epsilon if isinstance(epsilon, Mapping) else dict.fromkeys(flows, epsilon)
    for name, given in (("epsilon", epsilon), ("wages", flows if wages is None else wages)):
        if not isinstance(given, Mapping) or set(given) != set(flows):
            raise OptionError(f"{name} must be a mapping with the types {listing(flows)}.")
    parts = []
    for kind, commutes in flows.items():
        baseline = baseline_of(commutes, period)
        residents, jobs = baseline.totals
        paid = 1.0 if wages is None else baseline.by_location(wages[kind], "wages", jobs > 0)
        table = _of_one_type(baseline, epsilon[kind])
        moved = {
            "new_jobs": table.employment * jobs / paid,
            "new_homes": table.residents * residents / paid,
        }
        parts.append(pd.DataFrame({**moved, "jobs": jobs, "homes": residents, "bill": jobs * paid}))
    sums = pd.concat(parts).groupby(level=0).sum()
    table = pd.DataFrame(
        {"employment": sums.new_jobs / sums.jobs, "residents": sums.new_homes / sums.homes}
    )
    return table.mul(sums.bill / sums.jobs, axis=0)


def _of_one_type(baseline: Baseline, epsilon: float) -> pd.DataFrame:
    require_between("epsilon", epsilon, 0)
    baseline.warn_of_missing_own_pairs()
    flow, pairs = baseline.flow, baseline.pairs
    residents, jobs = (np.where(total > 0, total, np.nan) for total in baseline.totals)
    stay = np.nan_to_num(pairs.own(flow))
    shares = flow * pairs.spread(0, np.nan_to_num(1 / residents))
    commuting = baseline.sum_by(1, flow * (1 - shares)) / jobs
    moving = stay / residents - baseline.totals[1] / baseline.totals[1].sum()
    migration = stay / jobs * np.nan_to_num(moving)
    table = {
        "employment": epsilon * (commuting + migration),
        "residents": epsilon * moving,
        "commuting": commuting,
        "migration": migration,
        "own_share_of_residents": stay / residents,
    }
    return pd.DataFrame(table, baseline.ids)


def _of_groups(economy: Economy) -> dict[str, pd.Series]:
    """B.106 where all wages rise by the same share, with the parts over the mean epsilon."""
    sums = pd.DataFrame(0.0, economy.baseline.ids, ["commuting", "migration", "residents"])
    for group in economy.groups.values():
        (residents, jobs), e = group.baseline.totals, group.parameters.flow_elasticity
        table = _of_one_type(group.baseline, e)[sums.columns].fillna(0)
        sums += table * np.column_stack([e * jobs, e * jobs, residents])
    (residents, jobs), e = economy.baseline.totals, economy.parameters.flow_elasticity
    return {
        "employment": (sums.commuting + sums.migration) / jobs,
        "residents": sums.residents / residents,
        "commuting": sums.commuting / jobs / e,
        "migration": sums.migration / jobs / e,
    }


def of_model(economy: Economy) -> pd.DataFrame:
    p, shares = economy.parameters, economy.market_shares
    if p.labor_share < 1 or p.nontraded_share or p.effective_labor:
        warn(
            "The partial elasticity of the wage is as if workers made all goods, and all were "
            "traded."
        )
    table = _of_one_type(economy.baseline, p.flow_elasticity)
    if economy.groups:
        table = table.assign(**_of_groups(economy))
    rivals, scale = 1 - shares.mean, p.variety + p.productivity_power * p.agglomeration
    resistance = 1 + (p.sigma - 1) * rivals + (1 - scale * rivals) * table.employment
    resistance -= shares.sold_at_home * table.residents.fillna(0)
    return table.assign(wage=p.productivity_power * rivals / resistance)
