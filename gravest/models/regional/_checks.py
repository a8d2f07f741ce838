"""When the trade and commuting model solves, but its numbers would mislead."""

from contextlib import suppress
from functools import partial
from typing import cast

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from gravest._base._errors import warn
from gravest._base._messages import Keyword, Message, Topic
from gravest.numerics._kernel import Kernel, TiledKernel
from gravest.numerics._types import Floats
from gravest.numerics.poisson._tiled_poisson import linked_groups
from gravest.numerics.tiles._tiled import Cells, Patched, Stored, Tiled

from ._economy import Economy
from ._equations import RegionalEquations
from ._solver import RegionalMapping


def warn_if_unstable(economy: Economy) -> None:
    """At an unstable equilibrium, some small displacement makes the markets push further away."""
    mapping, size = RegionalMapping(economy, 0.0, {}), economy.unknowns

    def slope(direction: Floats) -> Floats:
        images = mapping(np.outer([1e-5, -1e-5], direction), np.arange(2))
        return (images[0] - images[1]) / 2e-5

    with np.errstate(all="ignore"), suppress(ArpackError):
        operator = LinearOperator((size, size), slope, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        fastest = partial(eigs, k=1, which="LR", v0=start, tol=1e-3, return_eigenvectors=False)
        if size > 2 and fastest(operator)[0].real > 1.002:
            warn(
                Message(
                    "The baseline is an unstable equilibrium, at which effects can have the wrong "
                    "sign and any size. Lower agglomeration, intermediate_share, housing_supply or "
                    "epsilon, or raise sigma.",
                    about=Topic.UNSTABLE,
                )
            )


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
