"""Guess which columns of a table are the origin, the destination and the flow.

Values count for more than names. The two ends draw on one set of ids and tell the rows apart. A
flow is a number that depends on both ends, and is not the same both ways as a distance is.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

import gravest as gv
from gravest.data.parse._headers import YEAR, label_key
from gravest.data.parse._ids import direction_of
from gravest.data.parse._numbers import looks_numeric
from gravest.data.parse._tables import Table
from gravest.numerics._types import Codes, Floats

Guesses = dict[str, str | bool]

_FLOW = re.compile(
    r"flows?|n|num|count|s000|trips|trade|value|total|workers|commuters|visits|jobs|movers|moves|"
    r"migrants|passengers|exports|imports|volume|persons|people|[ftxmn]ij"
)
_PERIOD = re.compile(r"year|yr|period|time|date|t|month|quarter|wave")
_DISTANCE = re.compile(r"dist(ance|cap|w|wces)?(km)?|km|miles")
_LOG = re.compile(r"ln|log")
_ID = re.compile(r"id|code|fips|geocode|iso\d?|key")
_MEASURE = re.compile(r"lat|lon|lng|latitude|longitude|pop|population|gdp|area|minutes|duration")
_FROM = re.compile(r"o|i|ex|bpl|start|src|out|pu|pickup|residence|birth|birthplace")
_TO = re.compile(r"d|j|im|to|end|dst|in|do|dropoff")
_YEARS = re.compile(rf"{YEAR.pattern}(\.0|[-/ ]?[QM]\d\d?|[-/–]\d{{2,4}})?")
_MOST_ROWS = 300_000
_MOST_COLUMNS = 40
_LABEL_COLUMNS = 4
_ROWS_ADDED_FREELY = 1_000_000
_ZEROS_FOR_A_ROW = 20


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    table: Table

    @cached_property
    def words(self) -> list[str]:
        return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name).lower())

    def is_called(self, pattern: re.Pattern[str]) -> bool:
        return any(map(pattern.fullmatch, self.words))

    @cached_property
    def _factorized(self) -> tuple[Codes, pd.Index]:
        return pd.factorize(self.table.frame[self.name], use_na_sentinel=False)

    @property
    def codes(self) -> Codes:
        return self._factorized[0]

    @cached_property
    def texts(self) -> list[str]:
        return ["" if pd.isna(value) else str(value).strip() for value in self._factorized[1]]

    @cached_property
    def labels(self) -> set[str]:
        return set(map(label_key, self.texts)) - {""}

    @cached_property
    def numbers(self) -> Floats:
        """Empty for a column of text or of codes with leading zeros."""
        if any(re.fullmatch(r"0\d+", text) for text in self.texts):
            return np.empty(0)
        try:
            values = self.table.numbers(self.name).values
        except gv.GravestError:
            # The decimal mark is open, which reading will say.
            digits = self.table.frame[self.name].astype("str").str.replace(r"[.,]", "", regex=True)
            values = pd.to_numeric(digits, errors="coerce").to_numpy(np.float64)
        words = sum(len(re.findall(r"[^\W\d]", text)) > 2 for text in self.texts[:100])
        finite = values[np.isfinite(values)]
        return finite if words <= len(self.texts[:100]) / 2 else finite[:0]

    @cached_property
    def is_years(self) -> bool:
        return all(map(_YEARS.fullmatch, self.texts))

    @cached_property
    def side(self) -> int:
        by_word = self.is_called(_FROM) - self.is_called(_TO)
        is_count = bool(len(self.numbers)) and bool(_FLOW.fullmatch(self.name.lower()))
        return 0 if is_count else direction_of(self.name) or by_word

    @cached_property
    def may_be_id(self) -> bool:
        return bool(self.labels) and bool((self.numbers == np.floor(self.numbers)).all())


def _distinct(*columns: Column) -> int:
    codes = np.zeros(len(columns[0].codes), dtype=np.int64)
    for column in columns:
        codes = pd.factorize(codes * len(column.texts) + column.codes)[0]
    return int(codes.max()) + 1


def has_no_header(table: Table) -> bool:
    """Whether its first row, taken for the header, has a flow in it."""
    cells = [table.headings.get(name, ("",))[-1] for name in table.frame.columns]
    return any(looks_numeric(cell) and not _YEARS.fullmatch(cell) for cell in cells)


def says_direction(table: Table, origin: str, destination: str) -> bool:
    first, second = (Column(name.partition("+")[0], table) for name in (origin, destination))
    return not (table.has(first.name) and table.has(second.name)) or first.side != second.side


def matrix_side(table: Table) -> str | None:
    """The side in the rows, if the header repeats a column of labels."""
    names = list(map(str, table.frame.columns))
    headings = [{name, *table.headings.get(name, ())} for name in names]
    leading = [Column(name, table) for name in table.frame.columns[:_LABEL_COLUMNS]]
    for position, column in enumerate(leading):
        after = headings[position + 1 :]
        repeated = sum(not column.labels.isdisjoint(map(label_key, cells)) for cells in after)
        if repeated > max(1, len(after) / 2):
            return "destination" if direction_of(column.name) < 0 else "origin"
    return None


def guess_columns(table: Table, given: Mapping[str, object], known: pd.Index | None) -> Guesses:
    """Options for reading a list. `given` are the user's own, and `known` the locations' ids."""
    if len(table.frame) > _MOST_ROWS:
        # The first rows keep a pair's repeats together, and the others reach every origin.
        rows = np.random.default_rng(0).random(len(table.frame)) < _MOST_ROWS / len(table.frame) / 2
        table = table.taken(rows | (np.arange(len(rows)) < _MOST_ROWS // 2))
    columns = {name: Column(name, table) for name in table.frame.columns if name}
    named = {
        role: [columns[name] for name in _names_in(table, given.get(role)) if name in columns]
        for role in ("origin", "destination", "flow", "period", "sector", "distance")
    }
    taken = {column.name for each in named.values() for column in each}
    free = [column for name, column in columns.items() if name not in taken]
    across = [column for column in free if YEAR.search(column.name) and not column.is_years]
    free = [column for column in free if column not in across or len(across) < 2]
    origin, destination = _ends(free[:_MOST_COLUMNS], named["origin"], named["destination"], known)
    if not (origin and destination):
        return {}
    ends = [*origin, *destination]
    free = [column for column in free if column not in ends]
    period = named["period"] or _period(free, ends)
    distance = named["distance"] or _distance(free)
    free = [column for column in free if column not in (*period, *distance)]
    keys = [*ends, *period, *named["sector"]]
    flow = named["flow"] or _flow(free, origin, destination)
    guesses: Guesses = {}
    is_sure = bool(named["flow"]) or any(column.is_called(_FLOW) for column in flow)
    sector = [] if named["sector"] else _sector([c for c in free if c not in flow], keys)
    if len(across) > 1 and not period and not is_sure:
        flow = []
        stem = re.sub(YEAR, "", across[0].name).strip(" _-.")
        guesses |= {"flow": stem} if len(stem) > 1 else {}
    elif "count_rows" in given or not (is_sure or (flow and (sector or _is_nearly_key(keys)))):
        flow, sector, period = [], [], [column for column in period if column.is_years]
        distance = [each for each in distance if _distinct(*ends, each) == _distinct(*ends)]
        guesses["count_rows"] = True
    roles = {"flow": flow, "period": period, "distance": distance, "sector": sector}
    roles |= {"origin": origin, "destination": destination}
    return guesses | {role: "+".join(c.name for c in each) for role, each in roles.items() if each}


def _names_in(table: Table, option: object) -> list[str | None]:
    texts = option if isinstance(option, list) else [option] if option else []
    parts = [re.sub(r":\d+$", "", part.strip()) for text in texts for part in str(text).split("+")]
    return [table.find(part) for part in parts]


def _is_nearly_key(keys: list[Column]) -> bool:
    return _distinct(*keys) > 0.9 * len(keys[0].codes)


def _ends(
    free: list[Column], origin: list[Column], destination: list[Column], known: pd.Index | None
) -> tuple[list[Column], list[Column]]:
    def in_parts(side: int) -> list[Column]:
        """A state's code and a county's make one id."""
        parts = [c for c in free if c.side == side and c.is_called(re.compile(".*fips.*"))]
        is_split = len(parts) > 1 and _distinct(*parts) > max(len(c.texts) for c in parts)
        return parts if is_split else []

    origin, destination = origin or in_parts(1), destination or in_parts(-1)
    ids = [column for column in free if column.may_be_id and column not in origin + destination]
    places = set() if known is None else set(map(label_key, known))
    if origin and destination:
        return origin, destination
    if origin or destination:
        fixed = (origin or destination)[0]
        other = sorted(ids, key=lambda column: -_merit(fixed, column, places))[:1]
        return origin or other, destination or other
    if len(ids) < 2:
        return [], []
    first, second = max(combinations(ids, 2), key=lambda pair: _merit(pair[0], pair[1], places))
    if first.side < second.side:
        first, second = second, first
    for step in (-1, 1):
        # Places may share a name, which the code beside it tells apart.
        positions = [free.index(end) + step for end in (first, second)]
        if all(0 <= position < len(free) for position in positions):
            start, end = (free[position] for position in positions)
            is_finer = _is_code_of(start, first) and _is_code_of(end, second)
            if is_finer and _distinct(start, end) > _distinct(first, second):
                return [start], [end]
    return [first], [second]


def _is_code_of(code: Column, name: Column) -> bool:
    return _distinct(code, name) == len(code.texts) <= 1.2 * len(name.texts)


def _merit(first: Column, second: Column, places: set[str]) -> float:
    """How much two columns look like the ends of flows."""
    both = first, second
    shared = len(first.labels & second.labels) / max(len(first.labels), len(second.labels))
    pairs, rows = _distinct(first, second), len(first.codes)
    # A code and its name, or a row's number and anything else, vary together.
    cross = pairs > max(len(first.texts), len(second.texts))
    merit = 2 * shared + 2 * cross + np.log(pairs) / np.log(rows + 1)
    merit += 2 * (first.side * second.side < 0) - 2 * (first.side * second.side > 0)
    for column in both:
        is_number = bool(len(column.numbers))
        merit += 0.25 * abs(column.side) + 0.1 * column.is_called(_ID)
        merit += 2 * len(column.labels & places) / len(column.labels)
        merit -= 2 * (column.is_years or column.is_called(_MEASURE))
        if is_number and not column.is_called(_ID):
            merit -= 0.05 + (not column.side) * (0.5 + column.is_called(_FLOW))
    return round(float(merit), 6)


def _period(free: list[Column], ends: list[Column]) -> list[Column]:
    pairs = _distinct(*ends)

    def fits(column: Column) -> bool:
        is_named = column.is_called(_PERIOD)
        if not (column.is_years or is_named):
            return False
        # A travel time has a value for each pair, and a time stamp one for each row.
        is_shared = len(column.texts) ** 2 <= len(column.codes) or column.is_years
        tells_apart = is_shared and _distinct(*ends, column) > pairs
        return tells_apart or (is_named and column.is_years)

    return sorted(filter(fits, free), key=lambda column: not column.is_years)[:1]


def _distance(free: list[Column]) -> list[Column]:
    found = [c for c in free if c.is_called(_DISTANCE) and not c.is_called(_LOG)]
    return [column for column in found if len(column.numbers) and column.numbers.min() >= 0][:1]


def _flow(free: list[Column], origin: list[Column], destination: list[Column]) -> list[Column]:
    sides = [side for side in (origin, destination) if _distinct(*side) > 1]

    def merit(column: Column) -> float:
        values = column.numbers
        of_one_end = len(sides) == 2 and any(
            _distinct(*side, column) == _distinct(*side) < len(column.codes) for side in sides
        )
        is_other = any(map(column.is_called, (_ID, _MEASURE, _DISTANCE, _PERIOD, _LOG)))
        counts_rows = len(values) > 4 and bool((np.diff(values) == 1).all())
        return (
            2 * column.is_called(_FLOW)
            + bool(_FLOW.fullmatch(column.name.lower()))
            + 2 * (column.name == "flow")
            - 4 * of_one_end
            - 2 * (is_other or counts_rows)
            - 2 * bool((values < -1).any())
            - (len(column.texts) <= 2)
            - _is_symmetric(column, origin[-1], destination[-1])
        )

    numeric = [column for column in free[: 5 * _MOST_COLUMNS] if len(column.numbers)]
    best = max(numeric, key=merit, default=None)
    return [] if best is None or (merit(best) < -1 and not best.is_called(_FLOW)) else [best]


def _is_symmetric(column: Column, origin: Column, destination: Column) -> bool:
    size = len(origin.texts)
    reverse = pd.Index(origin.texts).get_indexer_for(destination.texts)[destination.codes]
    rows = np.flatnonzero((reverse >= 0) & (reverse != origin.codes))
    low, high = np.sort([origin.codes[rows], reverse[rows]], axis=0)
    both_ways = pd.Series(column.codes[rows]).groupby(low * size + high)
    return bool((both_ways.size() > 1).any() and (both_ways.nunique() == 1).all())


def _sector(free: list[Column], keys: list[Column]) -> list[Column]:
    """The one column that tells the repeats of a pair apart."""
    rows = len(keys[0].codes)
    if _distinct(*keys) == rows:
        return []
    # Each sector gets a row for every pair, so most of them should not be empty.
    cells = math.prod(len(column.texts) for column in keys)
    most = min(rows // 4, max(_ROWS_ADDED_FREELY, _ZEROS_FOR_A_ROW * rows) // cells)
    few = [c for c in free[:_MOST_COLUMNS] if 1 < len(c.texts) <= most and c.may_be_id]
    return [column for column in few if _distinct(*keys, column) == rows][:1]
