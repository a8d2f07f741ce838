"""JSON and arrays to values: the way back from `_writer.py`."""

import base64
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import FlowTable
from gravest.data.flows.reading._assemble import Assembled
from gravest.data.places._pair_matrix import PairMatrix
from gravest.data.places._polygons import with_polygons_restored
from gravest.estimation.fit._fit import Fit
from gravest.estimation.fit.saved._storage import read_estimates
from gravest.estimation.fit.saved._stored_names import as_fields
from gravest.estimation.fit.saved._stored_tables import read_table
from gravest.estimation.fit.saved._tiled_storage import read_array, read_nodes, read_tiles

from ._names import FLOWS, MODELS, RECORDS
from ._recipes import Calls, Unbuilt
from ._writer import Json, Node


class Reader:
    def __init__(self, archive: zipfile.ZipFile, manifest: Node) -> None:
        self._archive = archive
        self._nodes = read_nodes(archive, manifest["nodes"])
        self._objects: list[object] = []
        for node in manifest["objects"]:
            self._objects.append(self._object(node))

    def read(self, stored: Json) -> Any:
        match stored:
            case {"object": number}:
                return self._objects[number]
            case {"float": text}:
                return float(text)
            case {"missing": text}:
                return pd.NaT if text == "NaT" else pd.NA
            case {"bytes": text}:
                return base64.b64decode(text)
            case {"tuple": items}:
                return tuple(self.read(items))
            case {"keys": keys, "values": values}:
                return dict(zip(self.read(keys), self.read(values), strict=True))
            case dict():
                raise ValueError(f"it has a value of the unknown form {sorted(stored)}")
            case list():
                return [self.read(each) for each in stored]
        return stored

    def _named(self, stored: Node) -> dict[str, Any]:
        return {name: self.read(each) for name, each in stored.items()}

    def _object(self, node: Node) -> object:
        match node["kind"]:
            case "array":
                return np.asarray(self._column(node["values"])).reshape(node["shape"])
            case "index":
                return self._index(node)
            case "series":
                values, name = self._column(node["values"]), self.read(node["name"])
                return pd.Series(values, self.read(node["index"]), values.dtype, name)
            case "frame":
                return self._frame(node)
            case "matrix":
                axes = self.read([node["index"], node["columns"]])
                matrix = PairMatrix(self._nodes[node["node"]], *axes)
                matrix.attrs = self.read(node["attrs"])
                return matrix
            case "scalar":
                return self._column(node["values"])[0]
            case "flows":
                return self._flows(node)
            case "fit":
                data = self.read(node["data"])
                rows = table_of(data).parts.frame if isinstance(data, Flows) else data
                return Fit(
                    read_estimates(self._archive, node["estimates"], data, rows, node["folder"])
                )
            case "model" if node["class"] in MODELS:
                steps = [(method, self._named(keywords)) for method, keywords in node["steps"]]
                arguments, check = self._named(node["arguments"]), self._named(node["check"])
                return Unbuilt(
                    Calls(node["class"], node["start"], arguments, steps, check).checked()
                )
            case "record" if node["class"] in RECORDS:
                kind, fields = RECORDS[node["class"]], self._named(node["fields"])
                return kind.resolve()(**{kind.members.get(n, n): v for n, v in fields.items()})
        raise DataError(
            f"{self._archive.filename} holds a {node.get('class', node['kind'])!r}, which this "
            "gravest does not know. If a later gravest wrote it, upgrade."
        )

    def _column(self, stored: Node) -> Any:
        match stored:
            case {"range": limits}:
                return pd.RangeIndex(*limits)
            case {"array": member}:
                return read_array(self._archive, member)
            case {"items": items}:
                return np.fromiter(self.read(items), object, len(items))
            case {"codes": member, "text": texts}:
                codes = read_array(self._archive, member)
                return pd.array(texts, dtype="str").take(codes, allow_fill=True)
            case {"codes": member, "categories": categories, "ordered": ordered}:
                codes = read_array(self._archive, member)
                return pd.Categorical.from_codes(codes, self.read(categories), ordered)
        return read_table(self._archive, stored["parquet"])["values"].array

    def _index(self, node: Node) -> pd.Index:
        names = self.read(node["names"])
        levels = [
            pd.Index(values, dtype=values.dtype, tupleize_cols=False)
            for values in map(self._column, node["levels"])
        ]
        if node["nested"]:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return levels[0].set_names(names)

    def _frame(self, node: Node) -> pd.DataFrame:
        index, columns = self.read([node["index"], node["columns"]])
        if "matrix" in node:
            frame = pd.DataFrame(read_array(self._archive, node["matrix"]), index, columns)
        else:
            parts = [pd.Series(own, dtype=own.dtype) for own in map(self._column, node["values"])]
            frame = pd.DataFrame(dict(enumerate(parts)), pd.RangeIndex(len(index)))
            frame = frame.set_axis(index).set_axis(columns, axis=1)
        frame = with_polygons_restored(frame) if node["polygons"] else frame
        frame.attrs = self.read(node["attrs"])
        return frame

    def _flows(self, node: Node) -> Flows:
        parts = Assembled(**as_fields(self._named(node["parts"]), FLOWS))
        if node["tiles"] is None:
            return Flows(FlowTable(parts))
        return Flows(read_tiles(self._archive, node["tiles"], parts, self._nodes))
