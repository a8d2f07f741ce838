"""Tiled flows in a saved fit: a list of nodes in JSON, and their arrays. See docs/saved-fits.md."""

import io
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError
from gravest.data.flows._assemble import Assembled
from gravest.data.flows._tiled_table import Column, EndColumn, TiledTable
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


def write_tiles(
    archive: zipfile.ZipFile, flows: TiledTable, copied: dict[str, OnDisk]
) -> tuple[dict[str, object], pd.DataFrame]:
    """The description for the manifest, and a table of the columns by location.

    `copied` gets the matrices on disk, by their members' names.
    """
    nodes: list[dict[str, object]] = []
    kinds = {kind: name for name, kind in node_kinds().items()}
    numbers: dict[int, int] = {}
    arrays: dict[int, tuple[str, np.ndarray]] = {}

    def array(values: np.ndarray) -> str:
        if id(values) not in arrays:
            arrays[id(values)] = (name := f"array_{len(arrays)}.npy"), values
            info = zipfile.ZipInfo(name)
            info.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(info, "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
        return arrays[id(values)][0]

    def raw(matrix: OnDisk) -> str:
        with archive.open(name := f"matrix_{len(nodes)}.bin", "w", force_zip64=True) as member:
            for start in range(0, matrix.shape[0], step := matrix.rows_in_window):
                member.write(matrix.mapped()[start : start + step].tobytes())
        copied[name] = matrix
        return name

    def part(value: Tiled | np.ndarray | float | None) -> int | str | None:
        if value is None:
            return None
        return number(value) if isinstance(value, Tiled) else array(np.asarray(value))

    def describe(node: Any) -> dict[str, object]:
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
                return {"function": name, "parts": [part(each) for each in node.parts]}
            case OnDisk():
                return {"member": raw(node), "dtype": node.dtype}
        return {"points": array(node.points)}

    def number(node: Tiled) -> int:
        if id(node) not in numbers:
            nodes.append({"kind": kinds[type(node)], "shape": node.shape, **describe(node)})
            numbers[id(node)] = len(nodes) - 1
        return numbers[id(node)]

    pairs = flows.pairs
    ends = {name: own for name, own in flows.stored.items() if isinstance(own, EndColumn)}
    description: dict[str, object] = {
        "origins": array(pairs.origins),
        "destinations": array(pairs.destinations),
        "holes": pairs.holes and array(pairs.holes.keys),
        "where": None if pairs.where is None else number(pairs.where),
        "columns": {
            name: {"axis": column.axis}
            if isinstance(column, EndColumn)
            else {"node": number(column)}
            for name, column in flows.stored.items()
        },
        "nodes": nodes,
    }
    return description, pd.DataFrame({name: column.values for name, column in ends.items()})


def read_tiles(archive: zipfile.ZipFile, stored: dict[str, Any], parts: Assembled) -> TiledTable:
    """The frame of `parts` is the table of the columns by location."""
    from gravest.numerics.tiles._lengths import Lengths

    nodes: list[Tiled] = []

    def array(name: str) -> np.ndarray:
        return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)

    def part(reference: int | str | None) -> Any:
        if isinstance(reference, int):
            return nodes[reference]
        return reference and array(reference).tolist()

    for node in stored["nodes"]:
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
