"""Where each country's gain from a change in trade comes from, as a table."""

import pandas as pd

from gravest._base._errors import OptionError, require_between
from gravest.data.parse._ids import Labels as Locations
from gravest.data.parse._ids import find_ids
from gravest.equilibrium._result import Counterfactual
from gravest.reporting._labels import Labels

from ._scenario_tables import require_result
from ._table import Figure, Row, Table, format_value

PARTS = {
    "terms_of_trade": "Terms of trade",
    "volume_of_trade": "Volume of trade",
    "efficiency": "Efficiency",
    "deficit": "Deficit",
}
_HEADINGS = PARTS | {"total": "Sum", "real_income": "Real income", "real_wage": "Real wage"}


def decomposition_table(
    result: Counterfactual,
    locations: Locations = None,
    *,
    labels: Labels = None,
    digits: int = 3,
    title: str | None = None,
    notes: str = "",
    latex_label: str | None = None,
) -> Table:
    """A row for each country of a `StructuralTrade` counterfactual: the parts of its gain, their
    sum, and the exact changes in real income and the real wage, in percent and with any bands.

    `locations` chooses the countries. The other keywords are as in `gv.table`.
    """
    require_between("digits", digits, 0, 100, closed="low high")
    numbers, names = decomposed(result, locations), {**_HEADINGS, **(labels or {})}
    estimates, rows = numbers["estimate"], []
    for place in estimates.index:
        cells = [format_value(value, digits) for value in estimates.loc[place]]
        rows.append(Row("", names.get(place, place), cells))
        if result.bands is not None:
            ends = zip(numbers["lower"].loc[place], numbers["upper"].loc[place], strict=True)
            cells = [f"[{format_value(a, digits)}, {format_value(b, digits)}]" for a, b in ends]
            rows.append(Row("", "", list(map(Figure, cells))))
    remark = (
        "In percent. The parts are first-order terms over baseline income, so their sum differs "
        "from the exact change in real income."
    )
    if result.bands is not None:
        described = result.bands.description
        remark += f" In brackets: {described[0].lower()}{described[1:]}."
    frame = pd.concat({end: own.stack() for end, own in numbers.items()}, axis=1)
    return Table(
        [[names[column] for column in estimates]],
        rows,
        frame.rename_axis(["id", "quantity"]).reset_index(),
        f"{remark} {notes}".strip(),
        title,
        latex_label,
    )


def decomposed(result: Counterfactual, locations: Locations) -> dict[str, pd.DataFrame]:
    """The `estimate` in percent, and any `lower` and `upper`, without parts that are zero."""
    if (parts := require_result(result).decomposition) is None:
        raise OptionError("Only a counterfactual of StructuralTrade in full has a decomposition.")
    ids = parts.index if locations is None else find_ids(locations, parts.index, "locations")
    shown = [name for name in parts if name not in PARTS or (parts[name].abs() > 1e-9).any()]
    # Without tariffs, real GDP is the real wage.
    wage = "real_wage" if "real_wage" in result.changes else "real_gdp"

    def joined(own: pd.DataFrame, welfare: pd.Series, real_wage: pd.Series) -> pd.DataFrame:
        exact = {"real_income": 100 * (welfare - 1), "real_wage": 100 * (real_wage - 1)}
        return own[shown].assign(**exact).loc[list(dict.fromkeys(ids))]

    numbers = {"estimate": joined(parts, result.welfare, result.changes[wage])}
    if (bands := result.bands) is not None:
        for end in ("lower", "upper"):
            own = bands.table("decomposition").xs(end, axis=1, level=1)
            numbers[end] = joined(own, bands.welfare[end], bands.changes[wage, end])
    return numbers
