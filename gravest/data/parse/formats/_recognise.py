"""Tell a file's format from its first bytes, and hand it to that format's reader."""

import re
from collections.abc import Callable
from pathlib import Path

from .._bytes import GEOJSON, open_bytes
from ._layers import SHAPEFILE, SQLITE, read_attributes, zipped_layers
from ._npy import read_npy
from ._omx import HDF5, read_omx
from ._r import read_r
from ._spss import read_spss
from ._stored import Request, Stored
from ._tntp import read_tntp

Reader = Callable[[Path, Request], Stored]
_START = 4096
# The metadata of trips and links, or the header of nodes.
_TNTP = rb"(?i)(\xef\xbb\xbf)?(\s|~.*\n)*+(<(number of|total od|end of meta)|node\s+x\s+y\s+;)"
_SIGNATURES: dict[bytes, Reader] = {
    rb"\x93NUMPY": read_npy,
    re.escape(HDF5): read_omx,
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n": read_r,
    rb"\$FL[23]": read_spss,
    re.escape(SHAPEFILE): read_attributes,
    re.escape(SQLITE): read_attributes,
    GEOJSON.pattern: read_attributes,
    _TNTP: read_tntp,
}
# For when the first bytes do not show it, as in UTF-16.
_SUFFIXES: dict[str, Reader] = {".geojson": read_attributes, ".tntp": read_tntp}


def reader_of(path: Path) -> Reader | None:
    """None for delimited text, workbooks, Stata and Parquet."""
    if zipped_layers(path):
        return read_attributes
    with open_bytes(path) as stream:
        start = stream.read(_START)
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, start):
            return reader
    return next((_SUFFIXES[s] for s in map(str.lower, path.suffixes) if s in _SUFFIXES), None)


def holds_shapes(path: Path) -> bool:
    return reader_of(path) is read_attributes
