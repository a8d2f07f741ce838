"""Write files whole or not at all, and never over someone else's."""

from ._changes import together
from ._files import PathLike, explained, resolved, sha256, whole_file
from ._folders import check_folder, whole_folder
from ._record import Hashes, Writer, read_record

__all__ = [
    "Hashes",
    "PathLike",
    "Writer",
    "check_folder",
    "explained",
    "read_record",
    "resolved",
    "sha256",
    "together",
    "whole_file",
    "whole_folder",
]
