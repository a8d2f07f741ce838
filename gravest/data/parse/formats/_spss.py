"""SPSS's `.sav` and `.zsav` files. Values that the file declares missing are missing."""

import io
from pathlib import Path

import pandas as pd

from gravest._base._errors import DataError
from gravest._base._memory import require_memory

from .._bytes import read_bytes
from .._sizes import require_columns, require_expansion
from ._stored import Request, Stored, optional_library


def read_spss(path: Path, request: Request) -> Stored:
    pyreadstat = optional_library("pyreadstat", "spss", path.name)
    content = read_bytes(path)
    try:
        _, about = pyreadstat.read_sav(
            io.BytesIO(content), metadataonly=True, encoding=request.encoding
        )
        require_columns(about.number_columns, path.name)
        cells = about.number_columns * (about.number_rows or 0)
        require_expansion(cells, path.stat().st_size, path.name)
        require_memory(40 * cells, f"Reading {path.name}", "Save fewer of its variables.")
        frame, about = pyreadstat.read_sav(io.BytesIO(content), encoding=request.encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(f"{path.name} is not a readable SPSS file: {error}.") from None
    labels = {
        column: pd.Categorical(frame[column].map(lambda code, n=names: n.get(code, code)))
        for column, names in about.variable_value_labels.items()
        if frame[column].dtype.kind == "f"
    }
    return Stored(frame, labelled=pd.DataFrame(labels) if labels else None)
