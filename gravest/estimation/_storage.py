"""A saved fit: a zip archive of JSON and Parquet, with no pickle. See docs/saved-fits.md."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gravest._errors import DataError, GravestError
from gravest._output import PathLike, whole_file
from gravest._version import __version__
from gravest.data._assemble import Assembled
from gravest.data._flows import Flows

from ._corrections import Correction
from ._covariance import Covariance
from ._design import Status
from ._pipeline import Results
from ._specification import Specification
from ._state import FitState
from ._tiled_state import TiledState
from ._tiled_storage import read_tiles, reopen, write_tiles
from ._vcov import parse_vcov

# Version 2 adds tiled flows. A fit without them is written as version 1.
FORMAT, VERSION = "gravest-fit", 2
_MANIFEST = "fit.json"
_PLAIN_RESULTS = ("omitted", "unidentified", "nobs", "iterations", "structure", "bias_correction")
_PLAIN_FLOWS = ("period", "zeros_added", "distance_unit")


def save_fit(state: FitState, statistics: dict[str, float], path: PathLike) -> Path:
    specification, results = state.specification, state.results
    flows = state.data._parts if isinstance(state.data, Flows) else None
    tables = {
        "rows": pd.DataFrame({"status": results.status}),
        **{f"effect_{axis}": table for axis, table in enumerate(results.effects.values())},
        **({"locations": flows.locations} if flows else {}),
    }
    manifest: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION if isinstance(state, TiledState) else 1,
        "written_by": __version__,
        "specification": {
            **{each.name: getattr(specification, each.name) for each in fields(specification)},
            "covariance": specification.covariance.spelling(),
            "correction": asdict(specification.correction),
        },
        "terms": list(results.coefficients.index),
        "coefficients": results.coefficients.tolist(),
        "covariance": {**asdict(results.covariance), "matrix": results.covariance.matrix.tolist()},
        "statistics": statistics,
        "notes": results.notes,
        **{name: getattr(results, name) for name in _PLAIN_RESULTS},
        "flows": flows and {"notes": flows.notes, **{n: getattr(flows, n) for n in _PLAIN_FLOWS}},
    }
    copied: dict[str, Any] = {}
    with whole_file(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        if isinstance(state, TiledState):
            manifest["tiles"], tables["data"] = write_tiles(archive, state.data, copied)
        else:
            tables["data"] = state.frame if flows else state.frame[specification.columns]
        for name, table in tables.items():
            _write_table(archive, name, table)
        manifest["members"] = archive.namelist()
        archive.writestr(_MANIFEST, json.dumps(_to_json(manifest), indent=1, allow_nan=False))
    reopen(copied, Path(path).expanduser())
    return Path(path)


def load_fit(path: PathLike) -> tuple[FitState, dict[str, float]]:
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != FORMAT:
                raise KeyError("format")
            if manifest["version"] > VERSION:
                raise DataError(
                    f"{path} has format version {manifest['version']}, from gravest "
                    f"{manifest.get('written_by')}; this gravest ({__version__}) reads up to "
                    f"version {VERSION}. Upgrade gravest."
                )
            statistics = {name: float(value) for name, value in manifest["statistics"].items()}
            if absent := set(manifest["members"]) - set(archive.namelist()):
                raise ValueError(f"{min(absent)} is missing")
            return _read_state(archive, manifest), statistics
    except FileNotFoundError:
        raise DataError(f"There is no file {path}.") from None
    except GravestError:
        raise
    except (
        *(OSError, EOFError, zipfile.BadZipFile, zlib.error, pa.ArrowException, RuntimeError),
        *(LookupError, ValueError, TypeError, AttributeError),
    ) as error:
        raise DataError(f"{path} is damaged, or is not a saved gravest fit ({error}).") from None


def _read_state(archive: zipfile.ZipFile, manifest: dict[str, Any]) -> FitState:
    stored = manifest["specification"]
    parsed = {
        "covariance": parse_vcov(stored["covariance"], None, for_flows=False),
        "correction": Correction(**stored["correction"]),
    }
    specification = Specification(**stored | parsed)
    data = frame = _read_table(archive, "data")
    is_tiled = "tiles" in manifest
    if flows := manifest["flows"]:
        locations, plain = _read_table(archive, "locations"), {n: flows[n] for n in _PLAIN_FLOWS}
        parts = Assembled(frame, locations, notes=tuple(flows["notes"]), **plain)
        data = read_tiles(archive, manifest["tiles"], parts) if is_tiled else Flows(parts)
    terms, covariance = pd.Index(manifest["terms"], dtype="str"), manifest["covariance"]
    status = _read_table(archive, "rows")["status"].to_numpy(np.int8)
    if len(status) != len(frame) * (not is_tiled) or not np.isin(status, list(Status)).all():
        raise ValueError("its rows do not match its data")
    names = specification.parsed.effect_names
    results = Results(
        coefficients=pd.Series(manifest["coefficients"], terms, dtype=np.float64),
        covariance=Covariance(
            np.array(covariance["matrix"], dtype=np.float64).reshape(len(terms), len(terms)),
            float(covariance["dof"]),
            covariance["description"],
            covariance["clusters"],
            tuple(covariance["notes"]),
        ),
        effects={name: _read_table(archive, f"effect_{axis}") for axis, name in enumerate(names)},
        status=status,
        notes=tuple(manifest["notes"]),
        **{name: manifest[name] for name in _PLAIN_RESULTS},
    )
    return (TiledState if is_tiled else FitState)(specification, data, results)


def _to_json(value: Any) -> Any:
    """JSON has no infinity or NaN, so those are written as text."""
    if isinstance(value, dict):
        return {key: _to_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _write_table(archive: zipfile.ZipFile, name: str, table: pd.DataFrame) -> None:
    table = table.rename(columns=str)
    table.attrs = {}
    for position, dtype in enumerate(table.dtypes):
        # Parquet forgets the order of categories that are not text, which sets the reference.
        if isinstance(dtype, pd.CategoricalDtype):
            categories = pd.DataFrame({"category": dtype.categories, "ordered": dtype.ordered})
            _write_table(archive, f"{name}.categories_{position}", categories)
            table.isetitem(position, table.iloc[:, position].cat.codes)
    try:
        archive.writestr(f"{name}.parquet", table.to_parquet(compression="zstd"))
    except (pa.ArrowException, ValueError) as error:
        raise DataError(f"Cannot save a column or index that mixes types: {error}") from None


def _read_table(archive: zipfile.ZipFile, name: str) -> pd.DataFrame:
    table = pd.read_parquet(io.BytesIO(archive.read(f"{name}.parquet")))
    for position in range(table.shape[1]):
        if f"{name}.categories_{position}.parquet" in archive.namelist():
            stored = _read_table(archive, f"{name}.categories_{position}")
            dtype = pd.CategoricalDtype(
                stored["category"].rename(None), bool(stored["ordered"].any())
            )
            table.isetitem(
                position, pd.Categorical.from_codes(table.iloc[:, position], dtype=dtype)
            )
    return table
