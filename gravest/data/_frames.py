"""Accept any library's data frame."""

from typing import Any

import pandas as pd

from gravest._base._errors import DataError

from ._storage_types import from_arrow, plain_frame


def to_pandas(data: Any) -> pd.DataFrame:
    """A pandas frame that neither affects nor follows the caller's, thanks to copy-on-write."""
    if isinstance(data, pd.DataFrame):
        return plain_frame(data)
    import narwhals

    try:
        given = narwhals.from_native(data)
    except TypeError:
        raise DataError(
            f"Expected Flows or a data frame, not {type(data).__name__}. To read a file, use "
            "gv.read_flows or gv.read_table."
        ) from None
    table = given.collect() if isinstance(given, narwhals.LazyFrame) else given
    if table.implementation.is_pandas_like():
        return plain_frame(table.to_pandas())
    for name in [name for name, dtype in table.schema.items() if "Int128" in str(dtype)]:
        is_short = table[name].null_count() == len(table) or table[name].abs().max() < 2**63
        table = table.with_columns(
            table[name].cast(narwhals.Int64 if is_short else narwhals.String)
        )
    # pandas would turn whole numbers with gaps into floats, and order categories as the rows do.
    apart = [
        name
        for name, dtype in table.schema.items()
        if dtype == narwhals.Categorical or (dtype.is_integer() and table[name].null_count())
    ]
    frame, stored = table.drop(apart).to_pandas(), table.select(apart).to_arrow()
    columns = {name: from_arrow(stored[name]) for name in apart}
    if len(apart) == len(table.columns):
        return pd.DataFrame(columns)
    for name, column in columns.items():
        position = min(table.columns.index(name), frame.shape[1])
        frame.insert(position, name, column.set_axis(frame.index))
    return plain_frame(frame)
