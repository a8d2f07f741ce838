"""What a study of `StructuralTrade` has beyond other models: sectors, tariffs and their tables."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gravest as gv
from gravest.data.expressions._parser import parse_expression
from gravest.data.expressions._readers import frame_reader, numbers_from
from gravest.data.flows._flows import table_of
from gravest.data.parse._ids import find_ids
from gravest.equilibrium._sources import observed_baseline
from gravest.models.trade._calibration import Markets
from gravest.models.trade._shocks import by_row, productivity_logs

from ._keys import checked

TABLES = ("inputs", "value_added", "final_demand")
TARIFFS = ("tariff", "tariff_rate")
_PLAIN: dict[str, Any] = {
    "baseline": str,
    "optimal_tariffs": str | list[str] | dict[str, str | list[str]],
    "sigma": float | dict[str, float],
}


def is_trades(name: str, value: object, flows: gv.Flows | None) -> bool:
    """Whether `trade_value` reads it. Other values are written as in any model."""
    if name in (*TARIFFS, "trade_cost") and isinstance(value, dict):
        return "file" not in value
    is_by_row = name in TARIFFS or (name == "trade_cost" and bool(flows and flows.sectors))
    return name in (*TABLES, *_PLAIN) or (is_by_row and isinstance(value, str))


def trade_value(
    name: str, value: Any, key: str, flows: gv.Flows | None, file: Callable[[str, str], Path]
) -> Any:
    if name in TABLES:
        path = file(checked(value, key, {"file": Path}, ["file"])["file"], f"{key}.file")
        return flows and gv.read_table(path)
    if isinstance(value, str) and name not in _PLAIN:
        return on_rows(value, flows)
    kind = _PLAIN.get(name, dict[str, float])
    return checked({name: value}, key.rpartition(".")[0], {name: kind})[name]


def on_rows(text: str, flows: gv.Flows | None) -> Any:
    """An expression that may differ by sector: a column's name, or a function of the rows."""
    parse_expression(text)
    if flows is None or text in flows.columns:
        return flows and text
    return partial(_evaluated, text, flows.locations)


def _evaluated(text: str, places: pd.DataFrame, rows: pd.DataFrame) -> pd.Series:
    wanted = set(parse_expression(text).columns) - set(rows)
    of_places = {
        f"{end}_{name}": rows[end].map(values)
        for end in ("origin", "destination")
        for name, values in places.items()
        if f"{end}_{name}" in wanted
    }
    values = numbers_from(text, frame_reader(rows.assign(**of_places), "The table of pairs"))
    return pd.Series(values, rows.index, dtype=np.float64)


def has_checked(name: str, value: Any, flows: gv.Flows) -> bool:
    """Check a value against the data, unless it is one that any model could have."""
    if name == "optimal_tariffs":
        for each in [*value, *value.values()] if isinstance(value, dict) else [value]:
            find_ids(each, table_of(flows).ids, "it")
        return True
    is_by_row = callable(value) or isinstance(value, str | dict)
    if name in TARIFFS or (name == "trade_cost" and flows.sectors and is_by_row):
        baseline = observed_baseline(flows, None)
        by_row(value, baseline, Markets(baseline), "it", np.ones(len(flows)))
        return True
    if name == "productivity" and flows.sectors:
        productivity_logs(value, Markets(observed_baseline(flows, None)))
        return True
    return False
