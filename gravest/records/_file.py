"""A saved model or result: a zip archive of JSON and arrays. See docs/saved-models.md."""

import json
import zipfile
from pathlib import Path
from typing import Any

from gravest._base._output import PathLike, whole_file
from gravest._version import __version__
from gravest.estimation.fit._fit import Fit
from gravest.estimation.fit.saved._storage import opened, read_fit, read_manifest
from gravest.estimation.fit.saved._tiled_storage import reopen

from ._reader import Reader
from ._recipes import Unbuilt
from ._writer import Writer

FORMAT, VERSION = "gravest-record", 1
_MANIFEST = "record.json"


def save(value: object, path: PathLike) -> Path:
    with whole_file(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
        writer = Writer(archive)
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": __version__,
            "content": writer.write(value, "this"),
            "objects": writer.objects,
            "nodes": writer.tiles.nodes,
            "members": archive.namelist(),
        }
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False, default=int))
    reopen(writer.tiles.copied, Path(path).expanduser())
    return Path(path)


def load(path: PathLike) -> Any:
    """Open the fit, model or result that `save` wrote. No code in the file can run.

    A model is built again from its inputs, and solves again the shocks that led to it. A result
    has its tables at once, and builds its `model` when that is first used.
    """
    with opened(path, "fit, model or result") as archive:
        if _MANIFEST not in archive.namelist():
            return Fit(read_fit(archive))
        manifest = read_manifest(archive, _MANIFEST, FORMAT, VERSION)
        content = Reader(archive, manifest).read(manifest["content"])
        return content.model if isinstance(content, Unbuilt) else content
