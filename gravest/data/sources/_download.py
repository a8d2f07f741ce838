"""Fetch the public data sets that the replications and tests use."""

import os
import tomllib
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from gravest._base._errors import DataError, require_choice
from gravest._base._output import PathLike, sha256, whole_file

from ._conversions import CONVERSIONS

_CATALOGUE = Path(__file__).parent / "bundled" / "datasets.toml"
_GITHUB = "https://raw.githubusercontent.com"


class _File(NamedTuple):
    path: Path
    url: str
    sha256: str


def catalogue() -> dict[str, Any]:
    return tomllib.loads(_CATALOGUE.read_text(encoding="utf-8"))


def get_data(name: str, folder: PathLike | None = None, *, mirror: str | None = None) -> Path:
    """Download a public data set, check its hashes and convert it. Gives its folder.

    Files that are already there and correct are kept, so one can also be put in place by hand.

    Args:
        name: One of the names that `gravest data list` shows.
        folder: Where data sets go; by default `GRAVEST_DATA`, or else `data_raw`.
        mirror: A server laid out as `mirror/owner/repository/commit/path`, in place of GitHub.
    """
    known = catalogue()
    require_choice("The data set", name, known)
    target = Path(folder or os.environ.get("GRAVEST_DATA") or "data_raw").expanduser() / name
    base = (mirror or _GITHUB).rstrip("/")
    files = [
        _File(target / local, f"{base}/{each['repository']}/{each['commit']}/{quote(path)}", digest)
        for each in known[name]["sources"]
        for local, (path, digest) in each["files"].items()
    ]
    for file in files:
        if file.path.is_symlink() and not file.path.exists():
            raise DataError(f"{file.path} is a link that leads nowhere. Mend it or move it away.")
        if file.path.exists() and not (file.path.is_file() and sha256(file.path) == file.sha256):
            raise DataError(
                f"{file.path} differs from the published file (SHA-256 {file.sha256}). Move it "
                "away, and it will be downloaded again."
            )
    is_converted = name in CONVERSIONS and all((target / o).exists() for o in CONVERSIONS[name][0])
    needed = [file for file in files if not (is_converted and file.path.parent.name == "sources")]
    absent = [file for file in needed if not file.path.exists()]
    for position, file in enumerate(absent):
        _download(file, absent[position:])
    if name in CONVERSIONS:
        outputs, convert = CONVERSIONS[name]
        if not is_converted:
            for output, table in zip(outputs, convert(target / "sources"), strict=True):
                if not (target / output).exists():
                    with whole_file(target / output, replace=False) as draft:
                        table.to_csv(draft, index=False)
    return target


def _download(file: _File, remaining: list[_File]) -> None:
    import pooch
    import requests

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        pooch.retrieve(file.url, f"sha256:{file.sha256}", file.path.name, file.path.parent)
    except requests.RequestException as error:
        status = error.response.status_code if error.response is not None else None
        cause = f"the server answered {status}" if status else "there is no connection"
        steps = "".join(f"\n  {each.url}\n    as {each.path}" for each in remaining)
        raise DataError(
            f"Cannot download {file.path.name}: {cause}. Save these files by hand, then ask "
            f"again to check and convert them:{steps}"
        ) from None
    except ValueError:
        raise DataError(
            f"The download of {file.url} does not have the expected SHA-256, and was discarded."
        ) from None
    except OSError as error:
        raise DataError(f"Cannot write {file.path}: {error.strerror or error}.") from None
    finally:
        logger.setLevel(level)
