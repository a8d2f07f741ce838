"""Forecast where a destination's flows will come from, once its total has changed."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, require_between
from gravest.data.flows._flows import Flows, require_flows, table_of
from gravest.data.flows._table import FlowTable
from gravest.data.parse._ids import find_ids
from gravest.numerics._types import Floats

from ._baselines import Smoother
from ._variants import GRAVITY


def forecast_flows(
    flows: Flows,
    employment: Mapping[Hashable, float] | pd.Series,
    formula: str = GRAVITY,
    *,
    period: Hashable = None,
    steps: float = 1,
    seed: int | None = 0,
) -> pd.DataFrame:
    """The change in each origin's flow to destinations whose totals change.

        gv.forecast_flows(flows, {"z001": 1.2}, steps=2)

    Args:
        employment: For each of those destinations, the ratio of its new total to the old.
        formula, period, seed: As in `gv.baseline(flows, "recommended")`.
        steps: How far ahead, in intervals between the panel's last two periods up to `period`.

    Returns:
        By destination and origin: the `observed` flow; the causal `effect`, which is proportional
        to the recommended baseline; the `drift` expected with no shock; the `district` term, which
        moves new flows towards the origins of nearby destinations; and their sum, the `forecast`.
    """
    require_between("steps", steps, 0)
    if not isinstance(employment, Mapping | pd.Series) or not len(employment):
        raise OptionError("employment gives a ratio for each destination, such as {'z001': 1.2}.")
    smoother = Smoother(require_flows(flows), formula, period, rank=0, seed=seed)
    table = table_of(smoother.observed)
    ratios = pd.Series(employment)
    for place, value in ratios.items():
        require_between(f"The ratio of {place!r}", value, 0)
    ratios.index = pd.Index(find_ids(ratios.index, table.ids, "employment"), name="destination")
    if ratios.index.has_duplicates:
        raise DataError(
            f"employment lists {listing(ratios.index[ratios.index.duplicated()])} twice."
        )
    observed = table.numbers("flow")
    jobs = pd.Series(smoother.grid.totals(observed)[1], table.ids)
    if (empty := jobs[ratios.index] == 0).any():
        raise DataError(
            f"No flow goes to {listing(ratios.index[empty])}, so a ratio changes nothing. For a "
            "new destination, use fit.predict(pairs, totals=...)."
        )
    growth = (ratios - 1.0).reindex(table.ids, fill_value=0.0).to_numpy(np.float64)
    drift, district = smoother.recommended.adjustments(growth * jobs.to_numpy(), steps)
    effect = smoother.recommended.flows * growth[smoother.grid.ends[1]]
    parts = {"observed": observed, "effect": effect, "drift": drift, "district": district}
    parts["forecast"] = effect + drift + district
    return pd.DataFrame(
        {name: by_destination(table, part, ratios.index).stack() for name, part in parts.items()}
    ).dropna()


def by_destination(table: FlowTable, values: Floats, chosen: pd.Index) -> pd.DataFrame:
    """A row for each chosen destination and a column for each origin; NaN for no pair."""
    origins, destinations = table.codes()
    rows = chosen.get_indexer(table.ids)[destinations]
    cells = np.full((len(chosen), len(table.ids)), np.nan)
    cells[rows[rows >= 0], origins[rows >= 0]] = values[rows >= 0]
    return pd.DataFrame(cells, chosen, table.ids.rename("origin"))
