"""Which columns of a panel hold the origin, the destination, the period and the sector."""

from typing import NamedTuple

from gravest._base._errors import OptionError, unknown_column
from gravest.data.flows._flows import Flows, table_of

from ._design import Data, as_frame

_USUAL_NAMES = {
    "origin": ("origin", "exporter", "exp", "iso_o", "iso3_o", "isoexp"),
    "destination": ("destination", "importer", "imp", "iso_d", "iso3_d", "isoimp"),
    "period": ("period", "year"),
    "sector": ("sector",),
}


class PanelColumns(NamedTuple):
    """None stands for a column that is neither named nor found."""

    origin: str | None = None
    destination: str | None = None
    period: str | None = None
    sector: str | None = None

    def completed(self, data: Data) -> "PanelColumns":
        """Fill in what `Flows` know, or else the one column that has a usual name."""
        names, found = list(as_frame(data).columns), self._asdict()
        for role, given in found.items():
            if given is not None:
                if given not in names:
                    raise unknown_column(given, names, "The data")
            elif isinstance(data, Flows):
                table = table_of(data)
                found[role] = {"period": table.period, "sector": table.sector}.get(role, role)
            else:
                usual = [name for name in names if str(name).lower() in _USUAL_NAMES[role]]
                usual = [role] if role in usual else usual
                found[role] = usual[0] if len(usual) == 1 else None
        return PanelColumns(**found)

    def required(self, role: str, subject: str) -> str:
        if (name := getattr(self, role)) is None:
            raise OptionError(
                f"{subject} needs the {role} of each row: name its column in {role}=."
            )
        return name
