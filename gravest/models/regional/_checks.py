"""When the trade and commuting model solves, but its numbers would mislead."""

from typing import cast

import numpy as np

from gravest._base._errors import warn
from gravest._base._messages import Keyword, Message
from gravest.numerics._kernel import Kernel, TiledKernel
from gravest.numerics.poisson._tiled_poisson import linked_groups
from gravest.numerics.tiles._tiled import Cells, Patched, Stored, Tiled

from ._economy import Economy
from ._equations import RegionalEquations


def numeraire_notes(economy: Economy) -> tuple[str, ...]:
    """What is fixed in money, and so makes real results depend on the unit of money."""
    p, notes = economy.parameters, []
    held = "total income" if p.numeraire == "income" else "the mean wage"
    depends = f"Welfare and quantities depend on the numeraire, {held}, because"
    if p.housing_responds_to != "real_rent" and economy.housing_supply.any():
        notes.append(f"{depends} housing responds to the rent in that unit.")
        if p.housing_responds_to is None:
            warn(
                Message(
                    "{} Pass {} for a supply that needs no numeraire, or {} to keep the paper's.",
                    notes[0],
                    Keyword("housing_responds_to", "real_rent"),
                    Keyword("housing_responds_to", "nominal_rent"),
                )
            )
    if economy.portfolio is None and economy.deficits.any():
        notes.append(f"{depends} deficits are fixed in that unit.")
    return tuple(notes)


def warn_if_split(equations: RegionalEquations) -> None:
    kernel, size = equations.kernel, len(equations.homes)
    trade = kernel if isinstance(kernel, Tiled) else Stored(kernel)
    if trade.at(np.zeros(size, dtype=np.intp), np.arange(size)).all():
        return
    if isinstance(commuters := equations.commuters, Kernel):
        keys = np.sort(commuters.ends[0] * size + commuters.ends[1])
        links = Patched(trade, Cells(keys, trade.shape), 1.0) > 0
    else:
        links = (trade > 0) | (cast(TiledKernel, commuters).logs > -np.inf)
    groups = linked_groups(links, [np.arange(size)] * 2).first
    if len(np.unique(groups[equations.homes | equations.works])) > 1:
        warn(
            "Some places have neither trade nor commuters in common, so their nominal wages, "
            "rents and prices are arbitrary. Only ratios of these within a group are meaningful."
        )
