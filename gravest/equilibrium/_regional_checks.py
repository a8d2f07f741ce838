"""When the trade and commuting model solves, but its numbers would mislead."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from gravest._errors import warn
from gravest.numerics._types import Floats

from ._regional_economy import Economy
from ._regional_equations import RegionalEquations


def warn_if_unstable(economy: Economy) -> None:
    """At an unstable equilibrium, some small displacement makes the markets push further away."""
    equations, size = (
        RegionalEquations(economy, 0.0, {}),
        economy.parameters.unknowns * len(economy.wages),
    )

    def slope(direction: Floats) -> Floats:
        images = equations(np.outer([1e-5, -1e-5], direction), np.arange(2))
        return (images[0] - images[1]) / 2e-5

    with np.errstate(all="ignore"), suppress(ArpackError):
        operator = LinearOperator((size, size), slope, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        if (
            size > 2
            and eigs(operator, 1, which="LR", v0=start, tol=1e-3, return_eigenvectors=False)[0].real
            > 1.002
        ):
            warn(
                "The baseline is an unstable equilibrium, at which effects can have the wrong sign "
                "and any size. Lower agglomeration, intermediate_share, housing_supply or epsilon, "
                "or raise sigma."
            )


def warn_if_split(equations: RegionalEquations) -> None:
    if equations.kernel[0].all():
        return
    links = sparse.coo_array(
        (np.ones(len(equations.commuters.logs)), equations.commuters.ends),
        shape=equations.kernel.shape,
    )
    used = equations.homes | equations.works
    groups = csgraph.connected_components(
        links + sparse.csr_array(equations.kernel), directed=False
    )[1]
    if len(np.unique(groups[used])) > 1:
        warn(
            "Some places have neither trade nor commuters in common, so their nominal wages, "
            "rents and prices are arbitrary. Only ratios of these within a group are meaningful."
        )
