"""One-sector structural gravity in changes, after Anderson and van Wincoop (2003).

Country i sells its own good to j. Capitals are levels, primed when new. Small letters are ratios
of new to old, which the code holds as logs. The wages w are the unknowns; the numbers are ours.

    (1) output       Y'_i = Y_i w_i
    (2) expenditure  E'_j = Y'_j + D_j,  or  E_j w_j × sum Y' / sum E w
    (3) supply       s_i = (w_i / a_i)^(1 − sigma)
    (4) demand       d_j = E'_j / sum_i X_ij t_ij^(1 − sigma) s_i
    (5) flows        X'_ij = X_ij t_ij^(1 − sigma) s_i d_j
    (6) payments     exports'_i + (E'_i − Y'_i) = imports'_i
    (7) numeraire    sum Y' = sum Y
    (8) price index  p_j = (d_j / e_j)^(1 / (sigma − 1)),  and welfare is e_j / p_j

    Keyword        Symbol      Keyword         Symbol
    source         X           trade_cost      t
    sigma          sigma       productivity    a
    deficit_rule   in (2), "additive" is the first form and "proportional" the second
"""

from typing import NamedTuple

import numpy as np

from gravest.equilibrium._baseline import Baseline
from gravest.numerics._types import Floats

from ._calibration import World


class Changes(NamedTuple):
    """Logs of ratios, by country."""

    wage: Floats
    expenditure: Floats
    supply: Floats
    demand: Floats


def conditions(world: World, wage: Floats, productivity: Floats) -> tuple[Changes, Floats]:
    """What follows from these wages, and the gap in payments, which is zero in equilibrium."""
    earned = output(world, wage)
    spent = expenditure(world, wage, earned)
    origin = supply(world, wage, productivity)
    foreign_offers = world.abroad.log_product(origin, axis=1)
    destination = demand(world, spent, np.logaddexp(foreign_offers, world.domestic + origin))
    exports = origin + world.abroad.log_product(destination)
    imports = foreign_offers + destination
    # A fixed deficit is exact, where a difference of two large numbers would not be.
    deficits = world.deficits if world.has_fixed_deficits else spent - earned
    changes = Changes(wage, np.log(spent / world.expenditure), origin, destination)
    return changes, payments_gap(exports, imports, deficits)


def output(world: World, wage: Floats) -> Floats:
    """(1)"""
    return world.output * np.exp(wage)


def expenditure(world: World, wage: Floats, earned: Floats) -> Floats:
    """(2)"""
    if world.has_fixed_deficits:
        return earned + world.deficits
    wanted = world.expenditure * np.exp(wage)
    return wanted * (world.bloc_total(earned) / np.maximum(world.bloc_total(wanted), 1e-300))


def supply(world: World, wage: Floats, productivity: Floats) -> Floats:
    """(3)"""
    return (1 - world.sigma) * (wage - productivity)


def demand(world: World, spent: Floats, offers: Floats) -> Floats:
    """(4), where `offers` is the log of the sum."""
    return np.where(world.expenditure > 0, np.log(spent) - offers, 0)


def flows(baseline: Baseline, ease: Floats | float, changes: Changes) -> Floats:
    """(5) in logs, where `ease` is `(1 − sigma) log t`."""
    origins, destinations = baseline.ends
    return baseline.logs + ease + changes.supply[origins] + changes.demand[destinations]


def payments_gap(exports: Floats, imports: Floats, deficits: Floats) -> Floats:
    """(6), as the log of what a country receives from abroad over what it pays there."""
    received = np.logaddexp(exports, np.log(np.maximum(deficits, 0)))
    paid = np.logaddexp(imports, np.log(np.maximum(-deficits, 0)))
    return received - paid


def in_numeraire(world: World, wage: Floats) -> Floats:
    """(7): the same relative wages, at the level that leaves output as it was."""
    return wage - np.log(world.bloc_total(output(world, wage)) / world.bloc_output)


def price_index(sigma: float, changes: Changes) -> Floats:
    """(8)"""
    return (changes.demand - changes.expenditure) / (sigma - 1)
