"""Values to JSON and arrays. `_reader.py` is the way back, and docs/saved-models.md the format."""

import base64
import dataclasses
import datetime
import decimal
import math
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError
from gravest.data._frames import to_pandas
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._tiled_table import TiledTable
from gravest.data.places._pair_matrix import PairMatrix, tiles_of
from gravest.data.places._polygons import with_binary_polygons
from gravest.estimation.fit._fit import Fit, state_of
from gravest.estimation.fit.saved._storage import write_estimates
from gravest.estimation.fit.saved._stored_names import as_stored
from gravest.estimation.fit.saved._stored_tables import write_table
from gravest.estimation.fit.saved._tiled_storage import TileWriter

from ._functions import Remembering
from ._names import FLOWS, MODELS, RECORDS, stored_name
from ._recipes import Calls, Unbuilt

Json = Any
Node = dict[str, Json]
_DATES = datetime.date | datetime.timedelta | pd.Period | pd.Interval | decimal.Decimal


class Writer:
    """Each object goes into `objects` once, after its parts, and is then referred to by number."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.tiles = TileWriter(archive)
        self.objects: list[Node] = []
        # Holding an object keeps another from taking its id.
        self._numbers: dict[int, tuple[int, object]] = {}

    def write(self, value: object, name: str) -> Json:
        """`name` is the keyword or field that the value belongs to, for an error."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Series([value]).iloc[0]
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Remembering):
            value = value.first or value.identity
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if value is pd.NA or value is pd.NaT:
            return {"missing": str(value)}
        if isinstance(value, bytes):
            return {"bytes": base64.b64encode(value).decode()}
        if isinstance(value, list | range | set | frozenset):
            return self._each(value, name)
        if isinstance(value, tuple) and stored_name(value, RECORDS) is None:
            return {"tuple": self._each(value, name)}
        if isinstance(value, Mapping):
            return {"keys": self._each(value, name), "values": self._each(value.values(), name)}
        if id(value) not in self._numbers:
            self.objects.append(self._describe(value, name))
            self._numbers[id(value)] = len(self.objects) - 1, value
        return {"object": self._numbers[id(value)][0]}

    def _each(self, values: Iterable[object], name: str) -> list[Json]:
        return [self.write(each, name) for each in values]

    def _named(self, values: Mapping[str, object]) -> Node:
        return {name: self.write(each, name) for name, each in values.items()}

    def _describe(self, value: Any, name: str) -> Node:
        if isinstance(value, np.ndarray):
            return {"kind": "array", "shape": value.shape, "values": self._column(value, name)}
        if isinstance(value, pd.Index):
            levels = [value.get_level_values(level) for level in range(value.nlevels)]
            return {
                "kind": "index",
                "levels": [self._column(level, name) for level in levels],
                "names": self._each(value.names, name),
                "nested": isinstance(value, pd.MultiIndex),
            }
        if isinstance(value, pd.Series):
            labels = self._named({"index": value.index, "name": value.name})
            return {"kind": "series", "values": self._column(value, name), **labels}
        if isinstance(value, pd.DataFrame):
            return {"kind": "frame", **self._frame(value, name)}
        if isinstance(value, PairMatrix):
            return {
                "kind": "matrix",
                "node": self.tiles.number(tiles_of(value)),
                **self._axes(value),
            }
        if isinstance(value, _DATES):
            return {"kind": "scalar", "values": self._parquet(pd.Series([value]))}
        if isinstance(value, Flows):
            return {"kind": "flows", **self._flows(value)}
        if isinstance(value, Fit):
            data = self.write(state_of(value).data, name)
            folder = f"fit_{len(self.objects)}/"
            estimates = write_estimates(self.archive, state_of(value), folder)
            return {"kind": "fit", "data": data, "folder": folder, "estimates": estimates}
        if isinstance(value, Unbuilt):
            return {"kind": "model", **self._calls(value.calls)}
        if (stored := stored_name(value, MODELS)) is not None:
            return {"kind": "model", **self._calls(Calls.of(value, stored))}
        if (stored := stored_name(value, RECORDS)) is not None:
            return {"kind": "record", "class": stored, "fields": self._fields(value, stored)}
        if hasattr(value, "__arrow_c_stream__"):  # A frame of Polars or Arrow.
            return {"kind": "frame", **self._frame(to_pandas(value), name)}
        raise _refusal(value, name)

    def _column(self, values: Any, name: str) -> Node:
        dtype = values.dtype
        if isinstance(values, pd.RangeIndex):
            return {"range": [values.start, values.stop, values.step]}
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self.tiles.array(pd.Categorical(values).codes)
            categories = self.write(dtype.categories, name)
            return {"codes": codes, "categories": categories, "ordered": bool(dtype.ordered)}
        if dtype == "str":
            numbers, texts = pd.factorize(values)
            return {"codes": self.tiles.array(numbers.astype(np.int32)), "text": texts.tolist()}
        if dtype == np.object_:
            return {"items": self._each(np.asarray(values).flat, name)}
        if isinstance(dtype, np.dtype):
            return {"array": self.tiles.array(np.asarray(values))}
        return self._parquet(pd.Series(values.array))

    def _parquet(self, values: pd.Series) -> Node:
        member = f"column_{len(self.archive.filelist)}"
        write_table(self.archive, member, values.to_frame("values"))
        return {"parquet": member}

    def _axes(self, table: pd.DataFrame | PairMatrix) -> Node:
        return self._named({"index": table.index, "columns": table.columns, "attrs": table.attrs})

    def _frame(self, given: pd.DataFrame, name: str) -> Node:
        frame = with_binary_polygons(given)
        described = self._axes(frame) | {"polygons": frame is not given}
        if set(frame.dtypes) == {np.dtype(np.float64)}:
            return described | {"matrix": self.tiles.array(frame.to_numpy())}
        columns = [self._column(own, f"the column {n!r} of {name}") for n, own in frame.items()]
        return described | {"values": columns}

    def _flows(self, flows: Flows) -> Node:
        table = table_of(flows)
        parts, tiles = table.parts, None
        if isinstance(table, TiledTable):
            tiles, by_location = self.tiles.table(table)
            parts = parts._replace(frame=by_location)
        return {"parts": self._named(as_stored(parts, FLOWS)), "tiles": tiles}

    def _calls(self, calls: Calls) -> Node:
        return {
            "class": calls.name,
            "start": calls.start,
            "arguments": self._named(calls.arguments),
            "steps": [[method, self._named(keywords)] for method, keywords in calls.steps],
            "check": self._named(calls.check),
        }

    def _fields(self, record: Any, stored: str) -> Node:
        """A field that the table lacks goes under its own name, so that none is ever lost."""
        keys = {field: key for key, field in RECORDS[stored].members.items()}
        return self._named({keys.get(name, name): own for name, own in fields_of(record).items()})


def fields_of(record: Any) -> dict[str, object]:
    if isinstance(record, tuple):
        return dict(record._asdict())  # type: ignore[attr-defined]
    return {each.name: vars(record)[each.name] for each in dataclasses.fields(record) if each.init}


def _refusal(value: object, name: str) -> OptionError:
    tables = "A result saves its tables alone with save(path, model=False)."
    if callable(value):
        return OptionError(
            f"Cannot save {name}: it is a function, and a saved file holds no code. Only a lambda "
            "or def of the flows' rows is saved, as its values. Write a tax code as gv.BracketTax "
            f"or gv.ProgressiveTax. {tables}"
        )
    return OptionError(
        f"Cannot save {name}, which is a {type(value).__name__}. A file holds numbers, text, "
        f"tables and gravest's own classes, but no subclass of these. {tables}"
    )
