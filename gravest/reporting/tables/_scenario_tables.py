"""Counterfactuals as tables, with their bands in brackets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing, require_choice
from gravest.equilibrium._result import Counterfactual
from gravest.reporting._labels import Labels

from ._table import Figure, Row, Table, format_value

_WELFARE_ROWS = 6


def scenario_table(
    results: Mapping[Any, Counterfactual],
    labels: Labels = None,
    digits: int = 3,
    title: str | None = None,
    notes: str = "",
    latex_label: str | None = None,
) -> Table:
    """A column for each scenario: welfare, the totals that move, and the spread of the changes."""
    numbers = pd.concat(
        {name: _percentages(result) for name, result in results.items()}, names=["scenario"]
    )
    numbers = numbers.reindex(columns=["estimate", "lower", "upper"])
    rows = []
    for block, quantity in numbers.index.droplevel("scenario").unique():
        own = numbers.xs((block, quantity), level=[1, 2]).reindex(list(results))
        if (own.abs().fillna(0) < 1e-9).all(axis=None) and block != "welfare":
            continue
        label = (labels or {}).get(quantity, quantity)
        rows.append(Row(block, label, [format_value(value, digits) for value in own["estimate"]]))
        if own["lower"].notna().any():
            ends = zip(own["lower"], own["upper"], strict=True)
            cells = [
                f"[{format_value(a, digits)}, {format_value(b, digits)}]" * (a == a)
                for a, b in ends
            ]
            rows.append(Row(block, "", list(map(Figure, cells))))
    remarks = ["Changes in percent. Lowest, median and highest are across locations."]
    described = pd.Series({str(n): r.bands.description for n, r in results.items() if r.bands})
    for text in described.unique():
        whose = f" for {', '.join(described.index[described == text])}" * (described.nunique() > 1)
        remarks.append(f"In brackets{whose}: {text[0].lower()}{text[1:]}.")
    numbers = numbers.dropna(axis=1, how="all").droplevel(1).rename_axis(["scenario", "quantity"])
    header = [(labels or {}).get(str(name), str(name)) for name in results]
    return Table(
        [header],
        rows,
        numbers.reset_index(),
        " ".join([*remarks, notes]).strip(),
        title,
        latex_label,
    )


def _percentages(result: Counterfactual) -> pd.DataFrame:
    bands, rows = require_result(result).bands, {}

    def add(key: tuple[str, str], estimate: float, draws: Any) -> None:
        ends = [np.nan, np.nan] if bands is None else bands.of(draws())
        rows[key] = 100 * (np.array([estimate, *ends]) - 1)

    def spread(block: str, name: str, values: pd.Series, draws: Any) -> None:
        for statistic, word in (("min", "lowest"), ("median", "median"), ("max", "highest")):
            add(
                (block, f"{name}, {word}"),
                values.agg(statistic),
                lambda s=statistic: draws().agg(s, axis=1),
            )

    if isinstance(result.welfare, pd.Series) and len(result.welfare) > _WELFARE_ROWS:
        spread("welfare", "Welfare", result.welfare, lambda: bands.draws.filter(like="welfare_"))  # type: ignore[union-attr]
    elif result.welfare is not None:
        for key, own in percent_welfare({"Welfare": result}).iterrows():
            name = ", ".join(map(str, key)) if isinstance(key, tuple) else key
            rows["welfare", name] = own.reindex(["estimate", "lower", "upper"]).to_numpy()
    for name, ratio in result.totals.items():
        label = f"Total {in_words(name.removeprefix('total_'))}"
        add(("totals", label), ratio, lambda n=name: bands.draws[n])  # type: ignore[union-attr]
    for variable in main_variables(result):
        name = in_words(variable.capitalize())
        spread(variable, name, result.changes[variable], lambda v=variable: bands.samples(v))  # type: ignore[union-attr]
    return pd.DataFrame(rows, ["estimate", "lower", "upper"]).T


def main_variables(result: Counterfactual) -> list[str]:
    usual = ("residents", "employment", "real_gdp", "exports")
    found = [name for start in usual for name in result.changes if name.startswith(start)]
    return found or list(result.changes)[:2]


def by_location(values: pd.DataFrame, bands: pd.DataFrame | None) -> pd.DataFrame:
    """For a spreadsheet: each column is followed by the ends of its band."""
    columns = {}
    for name, column in values.items():
        columns[name] = column
        if bands is not None:
            columns |= {f"{name}_{end}": own for end, own in bands[name].items()}
    table = pd.DataFrame(columns)
    return (table.rename_axis("id") if table.index.nlevels == 1 else table).reset_index()


def percent_changes(result: Counterfactual, variable: str | None) -> tuple[str, pd.DataFrame]:
    """The variable's name, and its `estimate` by location with any `lower` and `upper`."""
    columns = require_result(result).changes.columns
    variable = variable or main_variables(result)[0]
    require_choice("variable", variable, columns)
    table = result.changes[[variable]].set_axis(["estimate"], axis=1)
    table = table if result.bands is None else table.join(result.bands.changes[variable])
    return variable, 100 * (table - 1)


def percent_welfare(results: Mapping[Any, Counterfactual]) -> pd.DataFrame:
    parts = {}
    for name, result in results.items():
        if require_result(result).welfare is None:
            raise OptionError(f"The counterfactual {listing([name])} has no welfare.")
        table = pd.DataFrame({"estimate": pd.Series(result.welfare)})
        if result.bands is not None:
            table[["lower", "upper"]] = np.reshape(result.bands.welfare.to_numpy(), (-1, 2))
        parts[name] = 100 * (table - 1)
    if not parts:
        raise OptionError("Expected at least one counterfactual.")
    table = pd.concat(parts)
    by_group = any(isinstance(result.welfare, pd.Series) for result in results.values())
    return table if by_group else table.droplevel(1)


def require_result(result: object) -> Counterfactual:
    if not isinstance(result, Counterfactual):
        raise OptionError(f"Expected a counterfactual, not {type(result).__name__}.")
    return result


def in_words(variable: str) -> str:
    return variable.replace("_", " ").replace("gdp", "GDP")
