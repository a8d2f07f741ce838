"""Scripts outside the package import `whole_folder` from here."""

from ._base._output import whole_folder

__all__ = ["whole_folder"]
