"""Open Matrix files: several matrices over one set of zones, with origins in rows."""

import io
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing, warn
from gravest._base._memory import require_memory
from gravest._base._messages import Keyword, Message
from gravest._base._settings import memory_budget

from .._bytes import read_bytes
from .._grids import header_key
from .._sizes import require_columns, require_expansion
from ._npy import decoded
from ._stored import (
    Request,
    Stored,
    choose_part,
    labelled_matrix,
    optional_library,
    require_modest_matrix,
)

if TYPE_CHECKING:
    from h5py import Dataset, File

HDF5 = b"\x89HDF\r\n\x1a\n"


def read_omx(path: Path, request: Request) -> Stored:
    """One matrix; or a list of pairs, with a column for each matrix."""
    openmatrix = optional_library("openmatrix", "omx", path.name)
    with path.open("rb") as file:
        source = path if file.read(len(HDF5)) == HDF5 else io.BytesIO(read_bytes(path))
    try:
        with openmatrix.open_file(source, "r") as file:
            return _read(file, path, request)
    except DataError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise DataError(f"{path.name} is not a readable OMX file: {error}.") from None


def _read(file: "File", path: Path, request: Request) -> Stored:
    name = path.name
    matrices = {
        title: each
        for title, each in _arrays(file, "data").items()
        if each.ndim == 2 and each.dtype.kind in "biuf"
    }
    require_columns(len(matrices), name)
    lookup = None
    if isinstance(request.sheet, str) and ":" in request.sheet and request.sheet not in matrices:
        title, _, lookup = request.sheet.rpartition(":")
        request = replace(request, sheet=title or None)
    wanted = set(map(header_key, request.wanted))
    named = [title for title in matrices if header_key(title) in wanted]
    is_one = request.as_matrix or request.sheet is not None or len(matrices) < 2
    lacks_flow = "flow" in wanted and "flow" not in map(header_key, named)
    main = None
    if is_one or lacks_flow:
        main = choose_part(dict.fromkeys(matrices, ()), request, name, "matrices")
    shape = matrices[main or next(iter(matrices))].shape
    require_modest_matrix(shape[0], shape[1], name)
    rows, columns, notes = _zones(file, shape, lookup, path)
    titles = [title for title, each in matrices.items() if each.shape == shape]
    cells = shape[0] * shape[1]
    if request.as_matrix or 8 * cells * len(titles) > memory_budget():
        titles = [title for title in titles if title == main or title in named] or titles[:1]
    # An array of one value takes no room in the file, so each cell counts as a byte.
    require_expansion(cells * len(titles), path.stat().st_size, name)
    require_memory(16 * cells * len(titles), f"Reading {name}", "Use gv.read_matrix.")
    if request.as_matrix:
        matrix = labelled_matrix(_values(matrices[str(main)]), rows, columns)
        return Stored(matrix, notes, is_matrix=True)
    if left := [title for title in matrices if title not in titles]:
        notes.append(f"{name}: left out {listing(left)}. Add any of them with gv.read_matrix.")
    pairs = pd.MultiIndex.from_product([rows, columns])
    frame = pd.DataFrame(
        {
            end: pd.Categorical.from_codes(pairs.codes[side], pairs.levels[side])
            for side, end in enumerate(("origin", "destination"))
        }
        | {
            "flow" if lacks_flow and title == main else title: _values(matrices[title]).ravel()
            for title in titles
        },
        copy=False,
    )
    return Stored(frame, notes)


def _arrays(file: "File", folder: str) -> dict[str, "Dataset"]:
    """The arrays that the file itself holds. HDF5 can also point into other files."""
    import h5py

    root = h5py.Group(h5py.h5g.open(file.id, b"/"))
    if not isinstance(root.get(folder, getlink=True), h5py.HardLink):
        return {}
    group = root[folder]
    if not isinstance(group, h5py.Group):
        return {}
    held = {t: group[t] for t in group if isinstance(group.get(t, getlink=True), h5py.HardLink)}
    return {
        title: each
        for title, each in held.items()
        if isinstance(each, h5py.Dataset) and not (each.external or each.is_virtual)
    }


def _values(matrix: "Dataset") -> np.ndarray:
    """The attribute NA is the format's mark for a missing value."""
    values = matrix[:].astype(np.float64, copy=False)
    mark = np.ravel(matrix.attrs.get("NA", []))
    if len(mark) == 1 and mark.dtype.kind in "iuf":
        values[values == mark[0]] = np.nan
    return values


def _zones(
    file: "File", shape: tuple[int, int], chosen: str | None, path: Path
) -> tuple[list[object], list[object], list[str]]:
    """The labels of the rows and of the columns. Lookups that repeat values are districts."""
    lookups = {t: each for t, each in _arrays(file, "lookup").items() if each.ndim == 1}
    require_expansion(sum(each.nbytes for each in lookups.values()), path.stat().st_size, path.name)
    if chosen is not None:
        title = choose_part(dict.fromkeys(lookups, ()), Request(sheet=chosen), path.name, "lookups")
        lookups = {title: lookups[title]}
    sides: list[list[object]] = []
    notes: list[str] = []
    for axis, size in enumerate(shape):
        fitting = {
            title: decoded(each[:]).tolist()
            for title, each in lookups.items()
            if len(each) == size and np.ravel(each.attrs.get("DIM", axis))[0] == axis
        }
        unique = {title: ids for title, ids in fitting.items() if len(set(ids)) == size}
        if len(set(map(tuple, unique.values()))) > 1:
            problem = f"{path.name} labels its zones in several ways: {listing(unique)}."
            example = Keyword("sheet", f":{next(iter(unique))}")
            remedy = Message("Name one after the matrix, if any, and a colon: {}.", example)
            raise DataError(Message("{} {}", problem, remedy))
        if not unique and chosen is not None:
            raise DataError(f"{path.name}: {chosen!r} does not give each zone a label of its own.")
        if not unique and not notes:
            notes.append(f"{path.name} has no lookup of zones, so they are numbered from 1.")
            warn(notes[-1])
        sides.append(next(iter(unique.values()), list(range(1, size + 1))))
    return sides[0], sides[1], notes
