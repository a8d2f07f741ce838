"""Settle the reading options of a first study by trying them, and show what they give."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

import gravest as gv
from gravest._base._errors import collecting
from gravest._base._messages import Keyword, Message, joined, parts_of
from gravest.cli._messages import with_keys
from gravest.cli._publishers import OF_PUBLISHERS, PUBLISHERS, publisher_of
from gravest.cli._reading import FILE_OPTIONS, read, read_places
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._tables import Table, load_table
from gravest.data.places._distance import has_coordinates

from ._guesses import guess_columns, has_no_header, matrix_side, says_direction

_NAMES_COLUMNS = ("origin", "destination", "flow", "rows", "count_rows")
_WIDEST_LIST = 12
_SHOWN_ROWS = 5
_SHOWN_COLUMNS = 8


@dataclass
class Trial:
    """With a `problem`, `flows` are at best a stand-in that has the right periods and columns."""

    given: dict[str, Any]
    guessed: dict[str, Any] = field(default_factory=dict)
    table: Table | None = None
    flows: Flows | None = None
    problem: gv.GravestError | None = None

    @property
    def options(self) -> dict[str, Any]:
        return self.guessed | self.given

    def guess(self, **options: object) -> None:
        self.guessed |= {n: v for n, v in options.items() if n not in self.given and v != n}

    def read(self) -> None:
        try:
            self.flows, self.problem = read(**self.options), None
        except gv.GravestError as error:
            self.flows, self.problem = None, error


def try_reading(given: dict[str, Any]) -> Trial:
    """`given` are the options of `read` that the user passed."""
    trial = Trial(given)
    with collecting():
        _guess_area(trial)
        _guess_reader(trial)
        if "reader" not in trial.options:
            _guess_layout(trial)
        trial.read()
        if "sector" in trial.guessed and _doubts_sectors(trial):
            # The error about repeated pairs then says which groups are totals.
            del trial.guessed["sector"]
            trial.read()
        if Keyword("missing", "unobserved") in parts_of(trial.problem):
            stand_in = Trial(trial.options | {"missing": "unobserved"})
            stand_in.read()
            trial.flows = stand_in.flows
        if trial.flows is not None and "own" not in given and _lacks_own_distances(trial.flows):
            trial.guess(own=False)
            trial.flows = trial.flows.filter(own=False)
    return trial


def _guess_area(trial: Trial) -> None:
    given = trial.given
    if "locations" in given and "area" not in given:
        options: Any = {n: given.get(f"locations_{n}") for n in FILE_OPTIONS}
        if load_table(given["locations"], [], options).has("ALAND"):
            trial.guess(area="ALAND", area_unit="m2")


def _guess_reader(trial: Trial) -> None:
    given = trial.given
    if "reader" in given or any(name in given for name in _NAMES_COLUMNS):
        return
    own = set(given) & set(OF_PUBLISHERS)
    implied = [reader for reader, each in PUBLISHERS.items() if own & set(each.options)]
    if reader := next(iter(implied), None) or publisher_of(given["files"][0]):
        trial.guess(reader=reader)


def _guess_layout(trial: Trial) -> None:
    given = trial.given
    options: Any = {name: given[name] for name in FILE_OPTIONS if name in given}
    if "rows" in given:
        return
    path = given["files"][0]
    if path.suffix == ".npy":
        trial.guess(rows="origin")
        return
    named = [given[end] for end in ("origin", "destination") if "+" not in given.get(end, "+")]
    trial.table = table = load_table(path, named, options)
    if not any(name in given for name in _NAMES_COLUMNS) and (side := matrix_side(table)):
        trial.guess(rows=side)
        return
    if not named and has_no_header(table):
        if table.frame.shape[1] > _WIDEST_LIST:
            trial.guess(rows="origin")
            return
        trial.table = table = load_table(path, ["#0"], options)
    places = read_places(trial.options)
    guesses = guess_columns(table, given, None if places is None else places.index)
    if places is not None and has_coordinates(places):
        guesses.pop("distance", None)
    if "=" in given.get("period", ""):
        guesses.pop("period", None)
    if table.is_eurostat:
        guesses["absent"] = "unobserved"
    if guesses.get("flow") or "flow" in given:
        guesses.pop("count_rows", None)
    trial.guess(**guesses or {"rows": "origin"})


def _doubts_sectors(trial: Trial) -> bool:
    notes = [] if trial.flows is None else table_of(trial.flows).notes
    is_single = trial.flows is not None and len(trial.flows.sectors) < 2
    return is_single or any(Keyword("where") in parts_of(note) for note in notes)


def _lacks_own_distances(flows: Flows) -> bool:
    """They would stop an estimate on the log of distance."""
    if "distance" not in flows.columns or not 0 < len(flows.filter(own=False)) < len(flows):
        return False
    table = table_of(flows)
    if flows.tiled:
        return not (table.values("distance").diagonal() > 0).any()
    origins, destinations = table.codes()
    return not (table.numbers("distance")[origins == destinations] > 0).any()


def shown(trial: Trial) -> list[str]:
    """The guesses, and the first rows and the total by which to judge them."""
    lines = []
    if trial.guessed:
        lines.append(f"Guessed from the data, so check them: {', '.join(trial.guessed)}.")
        lines += [f"  {with_keys(Keyword(name, value))}" for name, value in trial.guessed.items()]
    origin, destination = trial.guessed.get("origin"), trial.guessed.get("destination")
    table = trial.table
    if table and origin and destination and not says_direction(table, origin, destination):
        lines.append("Their names do not say which is the origin. It may be the other one.")
    if trial.problem is None and trial.flows is not None:
        return [*lines, *_as_read(trial.flows)]
    if trial.table is not None:
        lines += ["", f"The first rows of {trial.table.name}:", _first_rows(trial.table.frame)]
    said = Message("The data does not load yet. {}", trial.problem)
    return [*lines, "", with_keys(joined([said, "Change the study to settle this."]))]


def _as_read(flows: Flows) -> list[str]:
    table = table_of(flows)
    rows = table_of(flows.filter(positive=True)).frame if flows.tiled else table.frame
    rows = rows[rows["flow"] > 0]
    first = ["origin", "destination", *table.layer_columns, "flow"]
    first += ["distance"] * ("distance" in rows)
    total = f"{rows['flow'].sum():,.2f}".removesuffix(".00")
    return [
        "",
        "The first rows with a flow:",
        _first_rows(rows[first].head(_SHOWN_ROWS)),
        f"Total flow: {total}" + " over all periods" * (len(flows.periods) > 1),
        "",
        with_keys(table.summary()),
    ]


def _first_rows(frame: pd.DataFrame) -> str:
    rows = frame.iloc[:_SHOWN_ROWS, :_SHOWN_COLUMNS]
    return rows.to_string(index=False, max_colwidth=30, float_format="{:.8g}".format)
