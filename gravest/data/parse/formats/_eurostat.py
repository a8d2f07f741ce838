"""Eurostat's TSV and SDMX-CSV: unpack their keys, and tell groups of countries from places."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gravest._base._errors import DataError

from .._grids import header_key

# The first heading of a TSV file: its dimensions, and after a backslash the one across the columns.
_KEY = r"\w+(?:,\w+)+\\\w+"
_SDMX_ABOUT = ("DATAFLOW", "LAST UPDATE", "STRUCTURE", "STRUCTURE_ID", "STRUCTURE_NAME")
_START = 4096
# Germany with its former East, and China without Hong Kong, are DE_TOT and CN_X_HK.
_COUNTRY = r"(?!EU|EA)[A-Z]{2}(_TOT|_X_\w+)?"
_GROUP = (
    r"TOTAL|WORLD|EFTA|(N?EU|EA|EEA)(\d\d?)?(_.*)?|(EXT|INT)(RA)?_.*|Total|Unknown|"
    r"(European Union|European Economic Area|European Free Trade|Euro area|(Extra|Intra|Non)-E).*"
)
_REGION = r"[A-Z]{2}[0-9A-Z]{0,3}"


def key_heading(content: bytes) -> str | None:
    """The heading to find the header by. Its commas would otherwise be taken for separators."""
    found = re.search(rf'(?m)^[ "]*({_KEY})[ "]*[\t;,|]'.encode(), content[:_START])
    return found[1].decode() if found else None


def unpacked(frame: pd.DataFrame, name: str, wanted: Sequence[str]) -> pd.DataFrame | None:
    """With a column of codes for each dimension. None if the table is not in these formats."""
    headings = list(map(str, frame.columns))
    if headings and re.fullmatch(_KEY, headings[0]):
        dimensions = headings[0].partition("\\")[0].split(",")
        keys = frame.iloc[:, 0]
        if (wrong := keys.str.count(",") != len(dimensions) - 1).any():
            line = wrong.idxmax()
            raise DataError(f"{name}, line {line}: {keys[line]!r} does not fit {headings[0]!r}.")
        codes = keys.str.split(",", expand=True).set_axis(dimensions, axis=1)
        return pd.concat([codes, frame.iloc[:, 1:]], axis=1)
    bare = [heading.partition(":")[0] for heading in headings]
    standard = {header_key(name): name for name in (*_SDMX_ABOUT, "OBS_VALUE")}
    bare = [standard.get(header_key(short), short) for short in bare]
    about = [position for position, short in enumerate(bare) if short in _SDMX_ABOUT]
    # Other agencies use the format too, with other codes for places.
    if "OBS_VALUE" not in bare or "ESTAT" not in str(frame.iloc[:1, about].to_numpy()).upper():
        return None
    frame = frame.copy(deep=False)
    for position, (heading, short) in enumerate(zip(headings, bare, strict=True)):
        # With both codes and labels, cells read "AT:Austria".
        cells = frame.iloc[:, position]
        if short not in _SDMX_ABOUT and cells.iloc[:100].str.match(r"[\w-]+:").all():
            frame.isetitem(position, cells.str.replace(r":.*", "", regex=True))
        if heading in wanted:
            bare[position] = heading
    if "flow" in wanted and "flow" not in bare and "OBS_VALUE" not in wanted:
        bare = ["flow" if short == "OBS_VALUE" else short for short in bare]
    return frame.set_axis(bare, axis=1)


def are_groups(codes: pd.Index) -> np.ndarray:
    """Among countries, which have two letters, any longer code is a group or a remainder."""
    groups = np.asarray(codes.str.fullmatch(_GROUP))
    countries = np.asarray(codes.str.fullmatch(_COUNTRY))
    is_code = np.asarray(codes.str.fullmatch(r"[A-Z][A-Z0-9_-]+"))
    # NUTS regions begin with their country, and most have a digit.
    regions = codes.str.fullmatch(r"[A-Z]{2}[A-Z]?\d[0-9A-Z]?\d?") & ~codes.str.match(
        r"EU|EA|EEA|CC"
    )
    if countries.sum() >= 2 and not regions.any():
        return groups | (is_code & ~countries)
    return groups


def nested_regions(codes: pd.Index) -> list[str]:
    """The NUTS regions, or countries, that contain others of these codes."""
    regions = set(codes[codes.str.fullmatch(_REGION)])
    return sorted({code[:size] for code in regions for size in range(2, len(code))} & regions)
