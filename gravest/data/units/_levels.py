"""A baseline's inputs: percentages for shares, logs or totals for wages, and times for costs."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import warn
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import FlowTable
from gravest.data.places._pair_matrix import is_matrix

from ._samples import Likeness, by_pair, numbers_of

_PRICES = ("wages", "rents")
_ELASTICITY = "an elasticity, such as 0.05, and not a percentage"
# The range outside which no estimate that we know of lies, and what the keyword means.
_USUAL = {
    "agglomeration": (-1, 1, _ELASTICITY),
    "amenity_spillover": (-1, 1, _ELASTICITY),
    "goods_share": (0.4, 1, "what households do not spend on housing: one less its share"),
    "epsilon": (
        0.3,
        50,
        "the elasticity of commuters to wages and costs, and not their decay with time. If a fit "
        "gave it, check the unit of the times behind its costs",
    ),
}
# By how many log points the costs may misjudge the odds of a typical trip.
_MISJUDGED = 3.0


def warn_of_levels(
    arguments: Mapping[str, Any], parameters: Mapping[str, Any], flows: object
) -> None:
    """`arguments` are what a model was given. Its `flows` may be one set, or one by group."""
    table = table_of(flows) if isinstance(flows, Flows) else None
    for name, (low, high, meaning) in _USUAL.items():
        value = parameters.get(name)
        if isinstance(value, numbers.Real) and not low <= float(value) <= high:
            warn(f"{name} is {value:.4g}, which is far from usual. It is {meaning}.")
    for name in _PRICES:
        for values in _series_in(arguments.get(name), table):
            _warn_if_logs(name, values)
            if name == "wages" and table is not None:
                _warn_if_totals(values, table)
    if table is not None and is_matrix(costs := arguments.get("trade_cost")):
        _warn_of_trade_costs(costs, parameters.get("sigma"), table)


def _series_in(given: object, table: FlowTable | None) -> Iterator[pd.Series]:
    """One, or one for each group."""
    if isinstance(given, str) and table is not None and given in table.locations:
        yield table.locations[given]
    elif isinstance(given, pd.Series):
        yield given
    elif isinstance(given, Mapping) and all(isinstance(v, numbers.Real) for v in given.values()):
        yield pd.Series(given, dtype=np.float64)
    elif isinstance(given, Mapping | pd.DataFrame):
        for _, own in given.items():
            yield from _series_in(own, table)


def _warn_if_logs(name: str, given: pd.Series) -> None:
    """Logs of amounts of money lie in a narrow range, in which the amounts themselves do not."""
    values = numbers_of(given)
    values = values[values > 0]
    if (
        len(values) >= 4
        and 4 < values.min() < values.max() < 16
        and values.std() < 0.05 * values.mean()
    ):
        warn(
            f"{name} run from {values.min():.4g} to {values.max():.4g}, as logs would. They must "
            "be levels: if these are logs, take their exponential."
        )


def _warn_if_totals(wages: pd.Series, table: FlowTable) -> None:
    if not wages.index.is_unique or not pd.api.types.is_numeric_dtype(wages):
        return
    paid = wages.set_axis(wages.index.astype("str")).reindex(table.ids).to_numpy(np.float64)
    if (paid > 0).any() and np.nanmax(paid) > 4 * paid[paid > 0].min():
        jobs = table.pairs.sum_by(1, table.values("flow"))
        if Likeness.of(paid, jobs).is_proportional:
            warn(
                "wages are nearly proportional to the size of each place. They are earnings per "
                "worker: if these are totals, divide them by the number of workers."
            )


def _warn_of_trade_costs(costs: object, sigma: object, table: FlowTable) -> None:
    likeness = Likeness.of(by_pair(costs, table), by_pair("distance", table))
    remedy = "gv.trade_costs makes them from the coefficient of trade on log distance."
    if likeness.correlation < -0.8:
        warn(f"trade_cost falls with distance, as the ease of trade would. Give costs: {remedy}")
    elif (
        likeness.is_proportional
        and isinstance(sigma, float | int)
        and likeness.slope * (sigma - 1) > 2.5
    ):
        warn(
            "trade_cost is nearly proportional to distance, so trade would fall with its power "
            f"{likeness.slope * (sigma - 1):.2g}. Give iceberg costs: {remedy}"
        )


def warn_unless_costs_fit(name: str, table: FlowTable, ease: Any) -> None:
    """Compare the mean ease of the trips that are made with that of those which the costs and the
    destinations' sizes predict. In the wrong unit, costs predict that almost nobody travels.
    """
    pairs, flow = table.pairs, table.values("flow")
    if table.sector or not (sent := pairs.sum_by(0, flow)).any():
        return
    level = np.where(ease > -np.inf, ease - ease.max(), 0.0)
    odds = np.exp(ease - ease.max()) * pairs.spread(1, pairs.sum_by(1, flow))
    predicted = pairs.sum_by(0, odds * level) / np.maximum(pairs.sum_by(0, odds), 1e-300)
    gap = (sent @ predicted - pairs.sum_by(0, flow * level).sum()) / sent.sum()
    if gap > _MISJUDGED:
        warn(
            f"At this elasticity, {name} makes the typical flow {gap:.0f} log points less likely "
            "than those that it predicts. It is an iceberg cost, such as 1.2, and not a time, a "
            "distance, a log or an ease."
        )
