"""LODES origin-destination files, summed to larger places as they are read."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from gravest._base._errors import DataError, OptionError, counted, listing, require_choice, warn
from gravest._base._keywords import shows_keywords
from gravest.data.flows._flows import Flows
from gravest.data.flows.reading._gather import RuleOptions, Rules
from gravest.data.flows.reading._listing import Listing, list_long
from gravest.data.flows.reading._read_flows import list_sources, make_flows
from gravest.data.parse._bytes import open_bytes
from gravest.data.parse._ids import as_ids, relabel
from gravest.data.parse._sizes import require_columns
from gravest.data.parse._tables import Source, Sources, is_path, load_table
from gravest.data.places._locations import locations_of_flows, read_locations
from gravest.numerics._types import Codes, Floats

# The crosswalk's column for each level, and how many digits of a block's code name it.
_LEVELS = {"block_group": ("bgrp", 12), "tract": ("trct", 11), "county": ("cty", 5)}
_HOME, _WORK = "h_geocode", "w_geocode"
_BLOCK_DIGITS = 15
_BATCH_BYTES = 2**22
_HEADER_BYTES = 2**12
_MERGE_ABOVE = 1_000_000


@shows_keywords(Rules)
def read_lodes(
    source: Sources,
    crosswalk: Source | Sequence[Source] | None = None,
    *,
    level: str | None = None,
    jobs: str = "S000",
    locations: Source | None = None,
    **rules: Unpack[RuleOptions],
) -> Flows:
    """Commuting flows from the US Census Bureau's LODES files, with homes as origins.

        flows = gv.read_lodes("mi_od_main_JT00_2014.csv.gz", "mi_xwalk.csv.gz", level="tract")

    Blocks are summed while the file streams by, so memory follows the result and not the file.

    Args:
        source: A file, a list of them (such as main and aux), or `{year: file or list}`.
        crosswalk: The state's geography file, or a list of several states'. It assigns blocks to
            larger places, which lie at the mean of their blocks' coordinates. Without it, the
            block codes do.
        level: "block", "block_group", "tract" or "county". The default is tracts, or the
            file's own units if the crosswalk shows that those are not census blocks.
        jobs: The column to count, such as "SE03" for high earners.
        locations: Coordinates and areas to use instead, as from `read_gazetteer`.
        rules: As in `read_flows`: `own`, `own_distance`, `max_distance`, `unlocated`, ...
    """
    settled = Rules.of(rules)
    places, parents, level = _geographies(crosswalk, level)
    places = places if locations is None else locations_of_flows(locations)

    def list_one(one: Source) -> Listing:
        if level == "block":
            return _list_whole(one, jobs, settled.missing)
        return _list_summed(one, jobs, settled, parents, _LEVELS[level][1])

    listings, period = list_sources(source, None, list_one)
    states = _states_of_work(listings, settled)
    if not states:
        return make_flows(listings, places, period, settled)
    return make_flows(
        listings, places, period, settled, can_receive=lambda ids: _states_of(ids).isin(states)
    )


def _states_of(ids: pd.Index) -> pd.Index:
    """Census codes have 5, 11, 12 or 15 digits, and may have lost a leading zero."""
    return ids.str[:2].where(~ids.str.len().isin([4, 10, 14]), "0" + ids.str[:1])


def _states_of_work(listings: list[Listing], rules: Rules) -> set[str]:
    """A state's files have all its jobs and no others. Empty if the ids are not census codes."""
    states: set[str] = set()
    with_aux: set[str] = set()
    for each in listings:
        homes, works = (each.pairs[end].cat.categories for end in ("origin", "destination"))
        if not homes.union(works).str.fullmatch(r"\d{5}|\d{11,12}|\d{14,15}").all():
            return set()
        own = set(_states_of(works))
        states |= own
        with_aux |= own if set(_states_of(homes)) - own or len(own) > 1 else set()
    if len(states) > 1 and rules.absent == "zero" and (lacking := states - with_aux):
        listings[-1].notes.append(
            f"No job in state {listing(sorted(lacking))} is held from another state, so those "
            "flows count as zero. They are in the aux files: list those too."
        )
        warn(listings[-1].notes[-1])
    return states


def _geographies(
    crosswalks: Source | Sequence[Source] | None, level: str | None
) -> tuple[pd.DataFrame | None, pd.Series, str]:
    """`_geography` of one state's crosswalk or of several."""
    if not isinstance(crosswalks, list | tuple):
        return _geography(crosswalks, level)
    if not crosswalks:
        return _geography(None, level)
    tables, parents, levels = zip(*(_geography(each, level) for each in crosswalks), strict=True)
    if len(set(levels)) > 1:
        raise DataError("Some of the crosswalks are of census blocks, and some of other units.")
    places = pd.concat(tables)
    places = places[~places.reset_index().duplicated().to_numpy()]
    if places.index.has_duplicates:
        raise DataError(
            f"The crosswalks disagree on {listing(places.index[places.index.duplicated()])}. Give "
            "one for each state, all of the same version of LODES."
        )
    places.attrs = {"notes": [note for each in tables for note in each.attrs["notes"]]}
    blocks = pd.concat(parents)
    return places, blocks[~blocks.index.duplicated()], levels[0]


def _geography(
    crosswalk: Source | None, level: str | None
) -> tuple[pd.DataFrame | None, pd.Series, str]:
    """The places at a level, the place of each block, and the level."""
    if level is not None:
        require_choice("level", level, ["block", *_LEVELS])
    if crosswalk is None:
        return None, pd.Series(dtype="str"), level or "tract"
    table = load_table(crosswalk, ["blklatdd", "blklondd"], {})
    first = next((name for name in table.frame if str(name).lower().startswith("tabblk")), None)
    if first is None:
        raise DataError(f"{table.name} has no column of blocks, such as tabblk2020.")
    if table.is_text:
        columns = [first, *filter(None, (table.find(column) for column, _ in _LEVELS.values()))]
        table.frame = table.frame.assign(**{c: _undecorated(table.frame[c]) for c in columns})
    codes = {column: table.ids(column) for column, _ in _LEVELS.values() if table.find(column)}
    table.frame = table.frame[[first, table.column("blklatdd"), table.column("blklondd")]]
    blocks = read_locations(table, id=first)
    are_blocks = blocks.index.str.fullmatch(r"\d{14,15}").mean() > 0.5
    level = level or ("tract" if are_blocks else "block")
    if level == "block":
        return blocks, pd.Series(dtype="str"), level
    column, digits = _LEVELS[level]
    if column in codes:
        parents = pd.Series(codes[column].astype("str"), table.ids(first).astype("str"))
        parents = parents[~parents.index.duplicated()].str.zfill(digits)
    elif are_blocks:
        parents = pd.Series(blocks.index.str.zfill(_BLOCK_DIGITS).str[:digits], blocks.index)
    else:
        raise OptionError(f"{table.name} has neither census blocks nor a column {column!r}.")
    places = blocks.groupby(parents.rename("id")).mean()
    places.attrs = blocks.attrs
    if lacking := int(blocks.isna().any(axis=1).sum()):
        places.attrs["notes"].append(f"{table.name}: {counted(lacking, 'block')} lack coordinates.")
    return places, parents.set_axis(parents.index.str.zfill(_BLOCK_DIGITS)), level


def _undecorated(codes: pd.Index | pd.Series) -> pd.Index | pd.Series:
    """A spreadsheet may write a code as a number: 260,010,001,001,000 or 26001.0."""
    codes = codes.str.replace(r"^(\d{4,})[.,]0+$", r"\1", regex=True)
    grouped = codes.str.fullmatch("[0-9]{1,3}([., \xa0\u202f][0-9]{3})+")
    return codes.where(~grouped, codes.str.replace(r"\D", "", regex=True))


def _list_whole(source: Source, jobs: str, missing: str) -> Listing:
    return list_long(source, _HOME, _WORK, jobs, {}, [], missing, {})


def _list_summed(
    source: Source, jobs: str, rules: Rules, parents: pd.Series, digits: int
) -> Listing:
    totals = _Totals(parents, digits, rules.duplicates)
    try:
        name, notes = Path(source).name if is_path(source) else "", []
        for batch in _stream(source, jobs):
            totals.add(name, *batch)
    except (pa.ArrowException, _IrregularError):
        # Not as the Census Bureau writes it: the general reader copes, or says what is wrong.
        listed, totals = (
            _list_whole(source, jobs, rules.missing),
            _Totals(parents, digits, rules.duplicates),
        )
        name, notes, pairs = listed.name, listed.notes, listed.pairs
        totals.add(
            name, pairs["origin"].array, pairs["destination"].array, pairs["flow"].to_numpy()
        )
    note = f"{name}: summed {totals.rows:,} pairs of blocks to larger places."
    return Listing(name, totals.frame(), [*notes, note])


class _IrregularError(Exception):
    pass


def _stream(source: Source, jobs: str) -> Iterator[tuple[pd.Categorical, pd.Categorical, Floats]]:
    if not is_path(source):
        raise _IrregularError
    text = pa.dictionary(pa.int32(), pa.string())
    types = {_HOME: text, _WORK: text, jobs: pa.int64()}
    path = Path(source).expanduser()
    with open_bytes(path) as stream:
        header = re.split(rb"[\r\n]", stream.read(_HEADER_BYTES), maxsplit=1)[0]
        if len(header) == _HEADER_BYTES:
            raise _IrregularError
        require_columns(header.count(b",") + 1, path.name)
    with open_bytes(path) as stream:
        options = arrow_csv.ConvertOptions(column_types=types, include_columns=list(types))
        reading = arrow_csv.ReadOptions(block_size=_BATCH_BYTES, use_threads=False)
        for batch in arrow_csv.open_csv(stream, reading, convert_options=options):
            counts = batch[jobs].to_numpy(zero_copy_only=False).astype(np.float64)
            homes, works = (batch[end].to_pandas().array for end in (_HOME, _WORK))
            if not (counts >= 0).all() or "" in homes.categories or "" in works.categories:
                raise _IrregularError
            yield homes, works, counts


class _Totals:
    """Running sums by pair of places."""

    def __init__(self, parents: pd.Series, digits: int, duplicates: str) -> None:
        self.rows = 0
        self._parents, self._digits, self._duplicates = parents, digits, duplicates
        self._states = parents.index.str[:2].unique() if len(parents) else []
        self._numbers: dict[str | None, int] = {None: 0}
        self._keys: list[Codes] = []
        self._sums: list[np.ndarray] = []

    def add(self, name: str, homes: pd.Categorical, works: pd.Categorical, counts: Floats) -> None:
        blocks = np.sort(homes.codes.astype(np.int64) * (len(works.categories) + 1) + works.codes)
        if self._duplicates == "error" and (blocks[1:] == blocks[:-1]).any():
            raise DataError(
                f"{name} lists a pair of blocks twice. To add such rows up, pass duplicates='sum'."
            )
        self.rows += len(counts)
        self._keys.append(self._places(homes) << 32 | self._places(works))
        self._sums.append(counts)
        if sum(map(len, self._keys[1:])) > max(_MERGE_ABOVE, len(self._keys[0])):
            self._merge()

    def frame(self) -> pd.DataFrame:
        if not self.rows:
            raise DataError("The LODES file has no rows of data.")
        self._merge()
        labels, keys = list(self._numbers), self._keys[0]
        ends = {"origin": keys >> 32, "destination": keys & (2**32 - 1)}
        ids = {
            end: relabel(codes, labels).remove_unused_categories() for end, codes in ends.items()
        }
        return pd.DataFrame({**ids, "flow": self._sums[0]})

    def _places(self, blocks: pd.Categorical) -> Codes:
        codes = blocks.categories.astype("str")
        if not codes.str.fullmatch(r"\d{15}").all():
            codes = _undecorated(pd.Index(as_ids(codes).astype("str")))
            codes = codes.where(~codes.str.fullmatch(r"\d{14}"), codes.str.zfill(_BLOCK_DIGITS))
        places = codes.where(~codes.str.fullmatch(r"\d{15}"), codes.str[: self._digits])
        if len(self._parents):
            # A block that its state's crosswalk lacks keeps its code, and is reported as unknown.
            parents = pd.Index(self._parents.reindex(codes))
            unknown = places.where(~codes.str[:2].isin(self._states), codes)
            places = parents.where(parents.notna(), unknown)
        positions, labels = pd.factorize(places)
        numbers = [self._numbers.setdefault(label, len(self._numbers)) for label in labels.tolist()]
        return np.append(np.append(numbers, 0).astype(np.int64)[positions], 0)[blocks.codes]

    def _merge(self) -> None:
        codes, keys = pd.factorize(np.concatenate(self._keys))
        self._keys, self._sums = [keys], [np.bincount(codes, np.concatenate(self._sums))]
