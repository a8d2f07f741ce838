"""Models, results and bands as plain text."""

import numbers
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from gravest._base._errors import OptionError, counted
from gravest.data.flows._flows import Flows, table_of
from gravest.data.places._pair_matrix import is_matrix
from gravest.estimation.fit._fit import Fit

from ._functions import Remembering, RowValues
from ._recipes import Keywords, Recipe, steps_of

_MOST_ROWS = 60
_MOST_KEYS = 3


def model_summary(model: Any, recipe: Recipe, size: int) -> str:
    parameters = {name: own for name, own in model.parameters.items() if own is not None}
    source = recipe.arguments.get("source")
    head = [
        f"{type(model).__name__} of {counted(size, 'location')}",
        *([] if source is None else [_line("Source", _in_words(source))]),
        _line("Parameters", _keywords(parameters)),
        *_chain(steps_of(model)),
    ]
    parts = ["\n".join(head)]
    with suppress(OptionError):  # Too few inputs to invert.
        parts.append(f"Fundamentals\n{_text(_spread(model.fundamentals), '{:.5g}')}")
    return "\n\n".join(parts)


def result_summary(result: Any, model: str | None, steps: Sequence[tuple[str, Keywords]]) -> str:
    head = [
        "Counterfactual" + ("" if model is None else f" of {model}"),
        *_chain(steps),
        f"Residual: {result.residual:.0e}, after {counted(result.iterations, 'evaluation')}",
    ]
    overall = _overall(result.welfare, pd.Series(result.totals, dtype=float)).to_frame("change")
    title = "Changes, in percent"
    if (bands := result.bands) is not None:
        overall = overall.join(_overall(bands.welfare, bands.totals))
        title += f" ({bands.description})"
    parts = ["\n".join(head), *_percent(title, overall)]
    return "\n\n".join(parts + _percent("By location, in percent", _spread(result.changes)))


def bands_summary(bands: Any) -> str:
    lower, upper = (bands.changes.xs(end, axis=1, level=1) for end in ("lower", "upper"))
    signs = {"rise": lower > 1, "fall": upper < 1, "neither": (lower <= 1) & (upper >= 1)}
    counts = pd.DataFrame({name: own.sum() for name, own in signs.items()}).rename_axis(None)
    return "\n\n".join(
        [
            bands.description,
            *_percent("Changes, in percent", _overall(bands.welfare, bands.totals)),
            f"Locations where the whole band shows a rise, a fall or neither\n{counts.to_string()}",
        ]
    )


def _overall(welfare: Any, totals: Any) -> Any:
    """A row for welfare, or one for each country or group, and then for each total."""
    if welfare is None:
        return totals
    if getattr(welfare, "ndim", 0) == totals.ndim:
        return pd.concat([welfare.rename(index=lambda label: f"welfare, {label}"), totals])
    row = pd.Series({"welfare": welfare}) if totals.ndim == 1 else welfare.to_frame("welfare").T
    return pd.concat([row, totals])


def _percent(title: str, ratios: pd.DataFrame) -> list[str]:
    return [f"{title}\n{_text(100 * (ratios - 1), '{:+z.3f}')}"] if len(ratios) else []


def _text(table: pd.DataFrame, form: str) -> str:
    return table.rename_axis(index=None, columns=None).to_string(
        float_format=form.format, na_rep="", max_rows=_MOST_ROWS
    )


def _spread(table: pd.DataFrame) -> pd.DataFrame:
    values = table.select_dtypes("number")
    return pd.DataFrame(
        {"lowest": values.min(), "median": values.median(), "highest": values.max()}
    )


def _chain(steps: Sequence[tuple[str, Keywords]]) -> list[str]:
    return [
        _line(
            "Shock" if len(steps) == 1 else f"Step {number}",
            (_keywords(keywords) or "none") if method == "counterfactual" else method,
        )
        for number, (method, keywords) in enumerate(steps, 1)
    ]


def _line(label: str, text: str) -> str:
    return textwrap.fill(f"{label}: {text}", 100, subsequent_indent="  ")


def _keywords(keywords: Keywords) -> str:
    return ", ".join(f"{n}={_in_words(own)}" for n, own in keywords.items())


def _in_words(value: Any) -> str:
    if isinstance(value, Flows):
        return f"flows of {table_of(value).extent()}"
    if isinstance(value, Fit):
        return f"the fit {value.formula}"
    if is_matrix(value):
        return "a table"
    if isinstance(value, Mapping | pd.Series):
        if len(value) > _MOST_KEYS:
            return counted(len(value), "value")
        return "{" + ", ".join(f"{key}: {_in_words(own)}" for key, own in value.items()) + "}"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return f"{value:.5g}"
    if isinstance(value, str | bool | list | tuple):
        return repr(value)
    is_function = isinstance(value, Remembering | RowValues)
    return "a function" if is_function else f"a {type(value).__name__}"
