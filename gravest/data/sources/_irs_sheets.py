"""Find the codes and counts in a sheet of the IRS's migration data, in any of its layouts.

A row has the codes of the place that the file is about (the subject), those of the other end,
their names, and then returns, exemptions and income. Old workbooks of states name their subject
only in the heading.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gravest._base._errors import DataError
from gravest.data.parse._grids import header_key

from ._cells import counts_in

WITHHELD = r"d|-1|\*+"
_CODE = r"'?\d{1,3}([.,]0+)?"
# The columns of the CSV files, from 2011 and before. Year 1 is the origin.
_HEADINGS = {
    "origin_state": ("y1statefips", "statecodeorigin"),
    "origin_county": ("y1countyfips", "countycodeorigin"),
    "destination_state": ("y2statefips", "statecodedest"),
    "destination_county": ("y2countyfips", "countycodedest"),
    "returns": ("n1", "returnnum"),
    "exemptions": ("n2", "exmptnum"),
    "agi": ("agi", "aggragi"),
}
_CODES = ("state", "county", "other_state", "other_county")
_MEASURES = ("returns", "exemptions", "agi")
_HEADER_WITHIN = 30
_SAMPLE_ROWS = 200


@dataclass
class Sheet:
    """`rows` has the four codes as numbers (counties are 0 in a table of states), the other end's
    `label`, and the measures as text. `direction` is None if the sheet does not say it.
    """

    rows: pd.DataFrame
    direction: str | None

    @property
    def of_counties(self) -> bool:
        return bool((self.rows["county"] > 0).any())


def parse_sheet(cells: pd.DataFrame, title: str, name: str) -> Sheet | None:
    """None if it is no table of migration."""
    if cells.shape[1] < 4:
        return None
    return _by_headings(cells, name) or _by_position(cells, title, name)


def _by_headings(cells: pd.DataFrame, name: str) -> Sheet | None:
    for position in range(min(len(cells), _HEADER_WITHIN)):
        keys = {header_key(cell): number for number, cell in cells.iloc[position].items()}
        found = {role: keys[k] for role, names in _HEADINGS.items() for k in names if k in keys}
        if {"origin_state", "destination_state", "returns"} <= set(found):
            break
    else:
        return None
    # The file names only the other end; failing that, its subject comes first.
    named = {key[:2] for key in keys if re.fullmatch(r"y[12]state(name)?", key)}
    is_outflow = named == {"y2"} or (
        named != {"y1"} and found["origin_state"] < found["destination_state"]
    )
    subject, other = ("origin", "destination") if is_outflow else ("destination", "origin")
    sources = [f"{end}_{part}" for end in (subject, other) for part in ("state", "county")]
    columns = {
        code: found[source] for code, source in zip(_CODES, sources, strict=True) if source in found
    }
    columns |= {measure: found[measure] for measure in _MEASURES if measure in found}
    labels = [number for key, number in keys.items() if key.endswith("name")]
    rows = _rows(cells.iloc[position + 1 :], columns, labels, name)
    return Sheet(rows, "outflow" if is_outflow else "inflow")


def _by_position(cells: pd.DataFrame, title: str, name: str) -> Sheet | None:
    is_code = cells.apply(lambda column: column.str.fullmatch(_CODE))
    in_table = is_code.iloc[:, :2].any(axis=1) & ((cells != "").sum(axis=1) > 3)
    if not in_table.any():
        return None
    body = cells[in_table].iloc[:_SAMPLE_ROWS]
    numeric = (
        body.apply(lambda c: np.isfinite(counts_in(c)) | c.str.fullmatch(WITHHELD)).mean() > 0.5
    )
    used = [number for number in body if (body[number] != "").mean() > 0.5]
    labels = [number for number in used if not numeric[number]]
    codes = [number for number in used if labels and number < labels[0]]
    measures = [number for number in used if labels and number > labels[0] and numeric[number]]
    names = {1: ["other_state"], 2: ["state", "other_state"], 4: list(_CODES)}.get(len(codes))
    if names is None or not measures:
        return None
    if len(measures) == 4:
        measures = measures[::2]  # Before 1992, each count has its percentage beside it.
    columns = dict(zip(names, codes, strict=True)) | dict(zip(_MEASURES, measures, strict=False))
    top = int(in_table.argmax())
    heading = " ".join(cells.iloc[:top].to_numpy().ravel())
    rows = _rows(cells.iloc[top:], columns, labels, name)
    if len(codes) == 1:
        rows["state"] = _only_state(rows, heading, name)
    first_heading = " ".join(cells.iloc[:top, codes[0]])
    return Sheet(rows, _direction(heading, title, first_heading, name))


def _rows(
    body: pd.DataFrame, columns: dict[str, int], labels: list[int], name: str
) -> pd.DataFrame:
    """The rows of data. Titles, repeated headers and footnotes have no codes."""
    text = pd.DataFrame({role: body[number] for role, number in columns.items()})
    codes = [role for role in _CODES if role in text]
    valid = pd.DataFrame({role: text[role].str.fullmatch(_CODE) for role in codes})
    in_table = valid.any(axis=1) & ((body != "").sum(axis=1) > 1)
    if not in_table.any():
        raise DataError(f"{name} has no rows of data.")
    text, valid = text[in_table], valid[in_table]
    rows = text.reindex(columns=[*_CODES, *_MEASURES], fill_value="").astype("str")
    for role in _CODES:
        digits = rows[role].str.replace(r"^'|[.,]0+$", "", regex=True)
        is_code = digits.str.fullmatch(r"[0-9]{1,3}")
        rows[role] = digits.where(is_code, "0").astype("int64[pyarrow]").astype(np.int64)
    # The first line of some workbooks, a state's total, lacks a code.
    broken = ~valid.all(axis=1) & ~(valid["other_state"] & ~rows["other_state"].between(1, 56))
    if broken.any():
        row = broken.idxmax()
        raise DataError(f"{name}, row {row}: {text.loc[row, codes].tolist()} are not FIPS codes.")
    rows["returns"] = rows["returns"].mask(counts_in(rows["returns"]) == -1, "-1")
    rows["label"] = body.loc[in_table, labels[-1]] if labels else ""
    return rows


def _only_state(rows: pd.DataFrame, heading: str, name: str) -> int:
    """Its row of non-migrants is surer than the heading, which is sometimes another state's."""
    own = rows["other_state"][rows["label"].str.contains(r"(?i)non-?\s?mig")]
    if len(own := own[own.between(1, 56)]) == 1:
        return int(own.iloc[0])
    if found := re.search(r"(?i)\b(?:to|from):\s*(\d{1,2})\b", heading):
        return int(found[1])
    raise DataError(f"{name} does not say which state it is about, as in 'FROM: 16-IDAHO'.")


def _direction(heading: str, title: str, first_heading: str, name: str) -> str | None:
    """From the surest place that names just one."""
    clues = (
        (f"{heading} {title}", r"out-?flow", r"in-?flow"),
        (first_heading, r"\borigin\b|\bfrom\b", r"\bdestination\b|\binto\b|\bto:"),
        (name, r"outflow", r"inflow"),
    )
    for text, *patterns in clues:
        outflow, inflow = (bool(re.search(each, text, re.IGNORECASE)) for each in patterns)
        if outflow != inflow:
            return "outflow" if outflow else "inflow"
    return None
