"""Accept any library's data frame."""

from typing import Any

import pandas as pd

from gravest._errors import DataError


def to_pandas(data: Any) -> pd.DataFrame:
    """A pandas frame that neither affects nor follows the caller's, thanks to copy-on-write."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    import narwhals

    try:
        frame = narwhals.from_native(data)
    except TypeError:
        raise DataError(
            f"Expected Flows or a data frame, not {type(data).__name__}. To read a file, use "
            "gv.read_flows or gv.read_table."
        ) from None
    return (frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame).to_pandas()
