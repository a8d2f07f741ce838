"""A saved fit: a zip archive of JSON and Parquet, with no pickle. See docs/saved-fits.md."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gravest._base._errors import DataError, FormulaError, GravestError, listing, warn
from gravest._base._output import PathLike, whole_file
from gravest._version import __version__
from gravest.data.expressions._signatures import UnlistedFunctionError
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import FlowTable
from gravest.data.flows.reading._assemble import Assembled
from gravest.data.places._polygons import with_binary_polygons, with_polygons_restored
from gravest.estimation._error_types import Correction, parse_vcov
from gravest.estimation._pipeline import Results
from gravest.estimation._specification import Specification
from gravest.estimation.fit._memory_state import MemoryState
from gravest.estimation.fit._state import FitState
from gravest.estimation.fit._tiled_state import TiledState
from gravest.estimation.formula._earlier_rules import types_that_mattered, under_earlier_rules
from gravest.estimation.formula._formula import effect_names
from gravest.estimation.inference._covariance import Covariance
from gravest.estimation.sample._design import Status, as_frame

from ._stored_names import (
    CORRECTION,
    COVARIANCE,
    FLOWS,
    RESULTS,
    SPECIFICATION,
    as_fields,
    as_stored,
)
from ._stored_tables import read_table, write_table
from ._tiled_storage import TileWriter, read_nodes, read_tiles, reopen

# Version 2 adds tiled flows. A fit without them is written as version 1.
FORMAT, VERSION = "gravest-fit", 2
# A fit without `formula_rules` was made under the earlier ones.
_FORMULA_RULES = 2
_MANIFEST = "fit.json"


def save_fit(state: FitState, path: PathLike) -> Path:
    flows = table_of(state.data).parts if isinstance(state.data, Flows) else None
    with whole_file(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        manifest: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION if isinstance(state, TiledState) else 1,
            "written_by": __version__,
            **write_estimates(archive, state),
            "flows": flows and as_stored(flows, FLOWS),
        }
        if flows:
            write_table(archive, "locations", with_binary_polygons(flows.locations))
        if flows and flows.sector:
            manifest["flows"]["sector"] = flows.sector
        tiles = TileWriter(archive)
        if isinstance(state, TiledState):
            described, data = tiles.table(state.table)
            manifest["tiles"] = described | {"nodes": tiles.nodes}
        else:
            data = as_frame(state.data)
            data = data if flows else data[state.specification.columns]
        write_table(archive, "data", data)
        manifest["members"] = archive.namelist()
        archive.writestr(_MANIFEST, json.dumps(_to_json(manifest), indent=1, allow_nan=False))
    reopen(tiles.copied, Path(path).expanduser())
    return Path(path)


def write_estimates(archive: zipfile.ZipFile, state: FitState, folder: str = "") -> Any:
    """All of a fit but its data: tables in the archive, and the entries for a manifest."""
    specification, results = state.specification, state.results
    write_table(archive, f"{folder}rows", pd.DataFrame({"status": results.status}))
    for axis, table in enumerate(results.effects.values()):
        write_table(archive, f"{folder}effect_{axis}", table)
    entries: dict[str, Any] = {
        "specification": {
            **as_stored(specification, SPECIFICATION),
            "covariance": specification.covariance.spelling(),
            "correction": as_stored(specification.correction, CORRECTION),
        },
        "terms": list(results.coefficients.index),
        "coefficients": results.coefficients.tolist(),
        "covariance": as_stored(results.covariance, COVARIANCE),
        "statistics": state.statistics,
        **as_stored(results, RESULTS),
    }
    if not specification.offset_is_expression:
        # Without it, releases that do not know the entry can open the file.
        del entries["specification"]["offset_is_expression"]
    if specification.earlier_types is None:
        entries["formula_rules"] = _FORMULA_RULES
    return _to_json(entries)


@contextmanager
def opened(path: PathLike, what: str) -> Iterator[zipfile.ZipFile]:
    """The archive. Whatever goes wrong in reading it is a `DataError`."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            yield archive
    except FileNotFoundError:
        raise DataError(f"There is no file {path}.") from None
    except GravestError:
        raise
    except (
        *(OSError, EOFError, zipfile.BadZipFile, zlib.error, pa.ArrowException, RuntimeError),
        *(LookupError, ValueError, TypeError, AttributeError),
    ) as error:
        raise DataError(f"{path} is damaged, or is not a saved gravest {what} ({error}).") from None


def read_manifest(archive: zipfile.ZipFile, name: str, format: str, newest: int) -> dict[str, Any]:
    manifest = json.loads(archive.read(name))
    if manifest["format"] != format:
        raise KeyError("format")
    if manifest["version"] > newest:
        raise DataError(
            f"{archive.filename} has format version {manifest['version']}, from gravest "
            f"{manifest.get('written_by')}; this gravest ({__version__}) reads up to "
            f"version {newest}. Upgrade gravest."
        )
    if absent := set(manifest["members"]) - set(archive.namelist()):
        raise ValueError(f"{min(absent)} is missing")
    return manifest


def read_fit(archive: zipfile.ZipFile) -> FitState:
    manifest = read_manifest(archive, _MANIFEST, FORMAT, VERSION)
    frame = read_table(archive, "data")
    if not (flows := manifest["flows"]):
        return read_estimates(archive, manifest, frame, frame)
    described = as_fields(flows | {"notes": tuple(flows["notes"])}, FLOWS)
    described["sector"] = flows.get("sector")
    parts = Assembled(frame, with_polygons_restored(read_table(archive, "locations")), **described)
    table = FlowTable(parts)
    if tiles := manifest.get("tiles"):
        table = read_tiles(archive, tiles, parts, read_nodes(archive, tiles["nodes"]))
    return read_estimates(archive, manifest, Flows(table), frame)


def read_estimates(
    archive: zipfile.ZipFile,
    manifest: dict[str, Any],
    data: Flows | pd.DataFrame,
    frame: pd.DataFrame,
    folder: str = "",
) -> FitState:
    """`frame` has the data's rows or, for tiled flows, its columns by location."""
    stored: dict[str, Any] = {"offset_is_expression": False} | manifest["specification"]
    parsed = {
        "covariance": parse_vcov(stored["covariance"], None, for_flows=False),
        "correction": Correction(**as_fields(stored["correction"], CORRECTION)),
    }
    types = None if "formula_rules" in manifest else types_that_mattered(frame)
    specification = Specification(**as_fields(stored | parsed, SPECIFICATION), earlier_types=types)
    _warn_of_formula(specification)
    is_tiled = isinstance(data, Flows) and data.tiled
    terms = pd.Index(manifest["terms"], dtype="str")
    status = read_table(archive, f"{folder}rows")["status"].to_numpy(np.int8)
    if len(status) != len(frame) * (not is_tiled) or not np.isin(status, list(Status)).all():
        raise ValueError("its rows do not match its data")
    names = enumerate(effect_names(specification.formula))
    results = Results(
        coefficients=pd.Series(manifest["coefficients"], terms, dtype=np.float64),
        covariance=_read_covariance(manifest["covariance"], len(terms)),
        effects={name: read_table(archive, f"{folder}effect_{axis}") for axis, name in names},
        status=status,
        **as_fields(manifest | {"notes": tuple(manifest["notes"])}, RESULTS),
    )
    state = (TiledState if is_tiled else MemoryState)(specification, data, results)
    state.remember({name: float(value) for name, value in manifest["statistics"].items()})
    return state


def _read_covariance(stored: dict[str, Any], size: int) -> Covariance:
    parsed = {
        "matrix": np.array(stored["matrix"], dtype=np.float64).reshape(size, size),
        "dof": float(stored["dof"]),
        "notes": tuple(stored["notes"]),
    }
    return Covariance(**as_fields(stored | parsed, COVARIANCE))


def _warn_of_formula(specification: Specification) -> None:
    """The stored numbers open even if the formula is now refused, as beyond a limit."""
    types = specification.earlier_types
    try:
        specification.require_fitting_formula()
    except FormulaError as error:
        # No release saved a call of another function, unless an escaped quote hid it.
        if isinstance(error, UnlistedFunctionError) and "\\" not in specification.formula:
            raise
        warn(f"This fit has its estimates, but cannot predict or be summarised. {error}")
        return
    if types is not None and (differing := under_earlier_rules(specification.formula, types)[1]):
        warn(
            f"This fit was saved when {listing(differing)} had another meaning, which the fit "
            "keeps. Estimate it again for today's; the manual's page on saved fits lists the "
            "differences."
        )


def _to_json(value: object) -> object:
    """JSON has no infinity or NaN, so those are written as text."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: _to_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(each) for each in value]
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value
