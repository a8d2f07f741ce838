"""Keep finished batches on disk, each under a hash of everything that it was computed from."""

import functools
import hashlib
import sys
import types
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._version import __version__

from ._cluster import Resident
from ._errors import OptionError
from ._messages import from_json, to_json
from ._output import whole_file


class Finished(NamedTuple):
    """A batch's arrays, and the warnings that it gave."""

    arrays: Sequence[np.ndarray]
    warnings: list[str]


def load(file: Path) -> Finished | None:
    try:
        with np.load(file, allow_pickle=False) as stored:
            messages, *arrays = (stored[f"arr_{number}"] for number in range(len(stored.files)))
        return Finished(arrays, [from_json(text) for text in messages.tolist()])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None  # Not there yet, or damaged: it is computed again.


def save(file: Path, finished: Finished) -> None:
    with whole_file(file) as draft:
        np.savez(draft, np.array(list(map(to_json, finished.warnings)), str), *finished.arrays)


def fingerprint(*values: Any) -> str:
    """The same for equal inputs in any process, whatever they have cached."""
    return _digest((__version__, values), {}).hex()[:32]


def _digest(value: Any, seen: dict[int, tuple[Any, bytes]]) -> bytes:
    if isinstance(value, str | bytes | int | float | np.generic | Path | slice | range | None):
        return hashlib.sha256(repr(value).encode()).digest()
    if id(value) in seen:
        return seen[id(value)][1]
    if isinstance(value, Resident) and value.digest:
        return value.digest
    seen[id(value)] = value, b"cycle"
    hasher = hashlib.sha256(type(value).__qualname__.encode())
    if isinstance(value, np.ndarray) and value.dtype != object:
        hasher.update(f"{value.dtype}{value.shape}".encode())
        hasher.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    else:
        for part in _parts(value):
            hasher.update(_digest(part, seen))
    seen[id(value)] = value, hasher.digest()
    if isinstance(value, Resident):
        value.digest = hasher.digest()
    return hasher.digest()


def _parts(value: Any) -> Any:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
        return [pd.Series(value.ravel())]
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        names = list(map(str, value.columns)) if isinstance(value, pd.DataFrame) else []
        return [names, pd.util.hash_pandas_object(value).to_numpy()]
    if isinstance(value, np.random.SeedSequence):
        return [value.entropy, value.spawn_key]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType) and not _is_installed(value):
        return _function_parts(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(getattr(value, "__wrapped__", None), types.FunctionType):  # As numba leaves it.
        return [value.__wrapped__]
    if isinstance(value, np.ufunc) and not any(
        getattr(sys.modules.get(library), value.__name__, None) is value
        for library in ("numpy", "scipy.special")
    ):
        raise OptionError(
            f"A checkpoint cannot tell when {value!r} changes. Use NumPy's functions."
        )
    if hasattr(value, "__name__"):
        return [getattr(value, "__module__", ""), getattr(value, "__qualname__", value.__name__)]
    if hasattr(value, "identity"):
        return [value.identity]
    if hasattr(value, "__dict__"):
        return [
            (name, part)
            for name, part in sorted(vars(value).items())
            if not isinstance(getattr(type(value), name, None), functools.cached_property)
        ]
    if " at 0x" in repr(value):
        raise OptionError(f"A run with a checkpoint cannot depend on {value!r}.")
    return [repr(value)]


def _is_installed(function: types.FunctionType) -> bool:
    """Whether its name identifies it. A user's own function may be edited between two runs."""
    package = sys.modules.get((function.__module__ or "").partition(".")[0])
    return hasattr(package, "__version__") and not function.__closure__


def _function_parts(function: types.FunctionType) -> list[Any]:
    def names(code: types.CodeType) -> list[str]:
        inner = [each for each in code.co_consts if isinstance(each, types.CodeType)]
        return [*code.co_names, *(name for each in inner for name in names(each))]

    used = [function.__globals__.get(name) for name in names(function.__code__)]
    closed = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, used, closed]
