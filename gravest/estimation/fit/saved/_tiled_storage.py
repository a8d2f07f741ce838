"""Tiled flows in a saved fit: a list of nodes in JSON, and their arrays. See docs/saved-fits.md."""

import io
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError
from gravest.data.flows._tiled_table import Column, EndColumn, TiledTable
from gravest.data.flows.reading._assemble import Assembled
from gravest.numerics._pairs import TiledPairs
from gravest.numerics.tiles._on_disk import WINDOW_BYTES, OnDisk
from gravest.numerics.tiles._tiled import (
    ELEMENTWISE,
    Applied,
    ByLocation,
    Cells,
    Constant,
    Patched,
    Stored,
    Taken,
    Tiled,
)

from ._stored_names import node_kinds


class TileWriter:
    """Writes each array and each matrix once, however many tables share it.

    `nodes` describes the matrices for the manifest. `copied` has those on disk, by their members.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.nodes: list[dict[str, object]] = []
        self.copied: dict[str, OnDisk] = {}
        self._numbers: dict[int, tuple[int, Tiled]] = {}
        self._arrays: dict[int, tuple[str, np.ndarray]] = {}

    def array(self, values: np.ndarray) -> str:
        if id(values) not in self._arrays:
            self._arrays[id(values)] = (name := f"array_{len(self._arrays)}.npy"), values
            info = zipfile.ZipInfo(name)
            info.compress_type = zipfile.ZIP_DEFLATED
            with self.archive.open(info, "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
        return self._arrays[id(values)][0]

    def number(self, node: Tiled) -> int:
        if id(node) not in self._numbers:
            kinds = {kind: name for name, kind in node_kinds().items()}
            described = self._describe(node)
            self.nodes.append({"kind": kinds[type(node)], "shape": node.shape, **described})
            self._numbers[id(node)] = len(self.nodes) - 1, node
        return self._numbers[id(node)][0]

    def table(self, flows: TiledTable) -> tuple[dict[str, object], pd.DataFrame]:
        """The description for the manifest, and a table of the columns by location."""
        pairs = flows.pairs
        ends = {name: own for name, own in flows.stored.items() if isinstance(own, EndColumn)}
        description: dict[str, object] = {
            "origins": self.array(pairs.origins),
            "destinations": self.array(pairs.destinations),
            "holes": pairs.holes and self.array(pairs.holes.keys),
            "where": None if pairs.where is None else self.number(pairs.where),
            "columns": {
                name: {"axis": column.axis}
                if isinstance(column, EndColumn)
                else {"node": self.number(column)}
                for name, column in flows.stored.items()
            },
        }
        return description, pd.DataFrame({name: column.values for name, column in ends.items()})

    def _raw(self, matrix: OnDisk) -> str:
        name = f"matrix_{len(self.nodes)}.bin"
        with self.archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
            for start in range(0, matrix.shape[0], step := matrix.rows_in_window):
                member.write(matrix.mapped()[start : start + step].tobytes())
        self.copied[name] = matrix
        return name

    def _part(self, value: Tiled | np.ndarray | float | None) -> int | str | None:
        if value is None:
            return None
        return self.number(value) if isinstance(value, Tiled) else self.array(np.asarray(value))

    def _describe(self, node: Any) -> dict[str, object]:
        array, number = self.array, self.number
        match node:
            case Constant():
                return {"value": array(np.asarray(node.value))}
            case ByLocation():
                return {"values": array(node.values), "axis": node.axis}
            case Stored():
                return {"values": array(node.values)}
            case Patched():
                cells, values = array(node.cells.keys), array(node.patch.values)
                return {"base": number(node.parts[0]), "cells": cells, "values": values}
            case Taken():
                sides = [array(node.origins), array(node.destinations)]
                return {"matrix": number(node.matrix), "sides": sides}
            case Applied():
                if getattr(np, name := node.function.__name__, None) is not node.function:
                    raise DataError(
                        f"Cannot save a column made with {name}: use NumPy's functions."
                    )
                return {"function": name, "parts": [self._part(each) for each in node.parts]}
            case OnDisk():
                return {"member": self._raw(node), "dtype": node.dtype}
        return {"points": array(node.points)}


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)


def read_nodes(archive: zipfile.ZipFile, stored: list[dict[str, Any]]) -> list[Tiled]:
    if not stored:
        return []
    from gravest.numerics.tiles._lengths import Lengths

    nodes: list[Tiled] = []
    array = partial(read_array, archive)

    def part(reference: int | str | None) -> Any:
        if isinstance(reference, int):
            return nodes[reference]
        return reference and array(reference).tolist()

    for node in stored:
        shape: tuple[int, int] = tuple(node["shape"])
        match node["kind"]:
            case "Constant":
                nodes.append(Constant(part(node["value"]), shape))
            case "ByLocation":
                nodes.append(ByLocation(array(node["values"]), node["axis"], shape))
            case "Stored":
                nodes.append(Stored(array(node["values"])))
            case "Patched":
                cells = Cells(array(node["cells"]), shape)
                nodes.append(Patched(nodes[node["base"]], cells, array(node["values"])))
            case "Taken":
                nodes.append(Taken(nodes[node["matrix"]], *map(array, node["sides"])))
            case "Applied":
                nodes.append(
                    Applied(_function(node["function"]), tuple(map(part, node["parts"])), shape)
                )
            case "OnDisk":
                nodes.append(_in_archive(archive, node["member"], node["dtype"], shape))
            case "Lengths":
                nodes.append(Lengths(array(node["points"])))
            case other:
                raise ValueError(f"it has a node of the unknown kind {other!r}")
    return nodes


def read_tiles(
    archive: zipfile.ZipFile, stored: dict[str, Any], parts: Assembled, nodes: list[Tiled]
) -> TiledTable:
    """The frame of `parts` is the table of the columns by location."""
    array = partial(read_array, archive)
    origins = array(stored["origins"])
    pairs = TiledPairs(
        origins,
        array(stored["destinations"]),
        stored["holes"] and Cells(array(stored["holes"]), (len(origins), len(origins))),
        None if stored["where"] is None else nodes[stored["where"]],
    )
    columns: dict[str, Column] = {
        name: nodes[own["node"]]
        if "node" in own
        else EndColumn(parts.frame[name].array, own["axis"])
        for name, own in stored["columns"].items()
    }
    return TiledTable(parts._replace(frame=pd.DataFrame()), pairs, columns)


def reopen(copied: dict[str, OnDisk], path: Path) -> None:
    """Matrices that lay in the file just replaced now lie in the new one."""
    for name, matrix in copied.items():
        if matrix.path.samefile(path):
            with zipfile.ZipFile(path) as archive:
                vars(matrix).update(vars(_in_archive(archive, name, matrix.dtype, matrix.shape)))


def _function(name: str) -> Callable[..., np.ndarray]:
    function = getattr(np, name)
    if not isinstance(function, np.ufunc) and function not in ELEMENTWISE:
        raise ValueError(f"{name!r} is not an elementwise function")
    return function


def _in_archive(archive: zipfile.ZipFile, name: str, dtype: str, shape: tuple[int, int]) -> OnDisk:
    """The member is not compressed, so it is mapped where it lies."""
    info, path = archive.getinfo(name), Path(str(archive.filename))
    kind = np.dtype(dtype)
    if (
        info.compress_type
        or kind.kind not in "biuf"
        or info.file_size != kind.itemsize * shape[0] * shape[1]
    ):
        raise ValueError(f"{name} is compressed or has the wrong size")
    with archive.open(name) as member:
        while member.read(WINDOW_BYTES):  # Reading it to the end checks its CRC.
            pass
    with path.open("rb") as file:
        file.seek(info.header_offset + 26)
        lengths = struct.unpack("<HH", file.read(4))  # Of the name and the extra field.
    return OnDisk(path, info.header_offset + 30 + sum(lengths), dtype, shape)
