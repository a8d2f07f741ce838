"""Structural gravity in changes, with tariffs, sectors and links (Caliendo and Parro, 2015).

One sector, made by labour alone and without tariffs, is Anderson and van Wincoop's (2003) model.
Country i sells its own good of sector j to n. Capitals are levels, primed when new. Small Latin
letters are ratios of new to old, which the code holds as logs. The unknowns are the wages w and,
with links, the costs c and sales Y'. The numbers are ours.

    (1) unit cost     c_ij = w_i^beta_ij × prod_k p_ik^gamma_ijk
    (2) supply        s_ij = (c_ij / a_ij)^(1 − sigma_j)
    (3) prices        p_nj^(1 − sigma_j) = O_nj / E_nj,  where the offers O_nj are
                      sum_i (1 + tau'_inj) X_inj t_inj^(1 − sigma_j) k_inj^(−sigma_j) s_ij
    (4) earnings      V'_i = V_i w_i,  where V_i = sum_j beta_ij Y_ij
    (5) deficits      D'_n is given,  or  V'_n + D'_n = (V_n + D_n) w_n × a common factor
    (6) income        I'_n = V'_n + D'_n + sum_ij tau'_inj X'_inj
    (7) spending      E'_nk = sum_j gamma_njk Y'_nj + alpha_nk I'_n
    (8) demand        d_nj = E'_nj / O_nj
    (9) flows         X'_inj = X_inj t_inj^(1 − sigma_j) k_inj^(−sigma_j) s_ij d_nj
    (10) sales        Y'_ij = sum_n X'_inj
    (11) payments     exports'_i + D'_i = imports'_i,  so that labour markets clear
    (12) numeraire    sum V' = sum V
    (13) price index  p_n = prod_j p_nj^alpha_nj,  and welfare is I'_n / I_n / p_n

    Keyword        Symbol                     Keyword         Symbol
    source         X, net of tariffs          trade_cost      t
    sigma          sigma                      productivity    a
    tariff_rate    tau                        tariff          k = (1 + tau') / (1 + tau)
    inputs         gamma, over costs          deficits        D' / D
    value_added    beta, over costs           deficit_rule    in (5), "additive" is the first
    final_demand   alpha, over their sum                      form and "proportional" the second

Arrays are `[member of a batch, country]` or `[member, country, sector]`.
"""

from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Floats

from ._calibration import World
from ._sums import over_sectors


class Unknowns(NamedTuple):
    """Without links, `cost` is the wage and there are no `sales` to guess."""

    wage: Floats
    cost: Floats
    sales: Floats | None


class Changes(NamedTuple):
    """What follows from the unknowns. `income` and `deficits` are levels; the others, logs."""

    wage: Floats
    cost: Floats
    supply: Floats
    prices: Floats
    demand: Floats
    income: Floats
    deficits: Floats


class Clearing(NamedTuple):
    """In equilibrium `sales` are those that were guessed, and the gap in `payments` is zero."""

    sales: Floats
    payments: Floats


def conditions(world: World, guess: Unknowns, productivity: Floats) -> tuple[Changes, Clearing]:
    origin = supply(world, guess.cost, productivity)
    foreign_offers = world.abroad.by_buyer(origin)
    own_offers = world.domestic + origin
    offered = offers(world, origin, foreign_offers, own_offers)
    taxed = tariff_share(world, offered, foreign_offers, own_offers)
    earned = earnings(world, guess.wage)
    borrowed = deficits(world, guess.wage, earned)
    for_inputs = input_demand(world, guess.sales)
    budget = income(world, earned + borrowed, taxed, for_inputs)
    destination = demand(world, spending(world, for_inputs, budget), offered)
    exports = origin + world.abroad.by_seller(destination)
    imports = foreign_offers + destination
    changes = Changes(
        guess.wage, guess.cost, origin, prices(world, offered), destination, budget, borrowed
    )
    sold = sales(exports, own_offers + destination)
    return changes, Clearing(sold, payments_gap(exports, imports, borrowed))


def unit_cost(world: World, wage: Floats, input_prices: Floats) -> Floats:
    """(1)"""
    links = world.economy.links
    assert links is not None
    return links.value_added * wage[..., None] + np.matvec(links.inputs, input_prices)


def supply(world: World, cost: Floats, productivity: Floats) -> Floats:
    """(2)"""
    return (1 - world.sigma) * (cost - productivity)


def offers(world: World, origin: Floats, foreign: Floats, own: Floats) -> Floats:
    """The log of O in (3). `foreign` and `own` are its two parts, net of tariffs."""
    if world.with_tariffs is None:
        return np.logaddexp(foreign, own)
    return world.with_tariffs.by_buyer(origin)


def prices(world: World, offered: Floats) -> Floats:
    """(3)"""
    return np.where(world.buys, (offered - world.log_spending) / (1 - world.sigma), 0)


def earnings(world: World, wage: Floats) -> Floats:
    """(4)"""
    return world.economy.earnings * np.exp(wage)


def deficits(world: World, wage: Floats, earned: Floats) -> Floats:
    """(5)"""
    if world.has_fixed_deficits:
        return world.deficits[None]
    wanted = (world.economy.earnings + world.deficits) * np.exp(wage)
    common = world.bloc_total(earned) / np.maximum(world.bloc_total(wanted), 1e-300)
    return wanted * common - earned


def tariff_share(world: World, offered: Floats, foreign: Floats, own: Floats) -> Floats:
    """The last term of (6) for each sector, over its E'."""
    if world.with_tariffs is None:
        return np.zeros_like(offered)
    return np.where(world.buys, 1 - np.exp(foreign - offered) - np.exp(own - offered), 0)


def income(world: World, funds: Floats, taxed: Floats, for_inputs: Floats | float) -> Floats:
    """(6), solved with (7) for I'. `funds` are V' + D', and `taxed` the tariffs' shares."""
    from_inputs = (taxed * for_inputs).sum(axis=-1)
    return (funds + from_inputs) / (1 - np.vecdot(taxed, world.economy.final_shares))


def input_demand(world: World, sold: Floats | None) -> Floats | float:
    """The first term of (7)."""
    links = world.economy.links
    return 0.0 if links is None or sold is None else np.vecmat(sold, links.inputs)


def spending(world: World, for_inputs: Floats | float, budget: Floats) -> Floats:
    """(7)"""
    return for_inputs + world.economy.final_shares * budget[..., None]


def demand(world: World, spent: Floats, offered: Floats) -> Floats:
    """(8)"""
    return np.where(world.buys, np.log(spent) - offered, 0)


def flows(world: World, changes: Changes) -> Floats:
    """(9) in logs, for one member and the rows that trade."""
    trading = world.economy.trading
    return (
        world.logs
        + changes.supply.ravel()[trading.sellers]
        + changes.demand.ravel()[trading.buyers]
    )


def sales(exports: Floats, at_home: Floats) -> Floats:
    """(10)"""
    return np.exp(exports) + np.exp(at_home)


def payments_gap(exports: Floats, imports: Floats, borrowed: Floats) -> Floats:
    """(11), as the log of what a country receives from abroad over what it pays there."""
    received = np.logaddexp(over_sectors(exports), np.log(np.maximum(borrowed, 0)))
    paid = np.logaddexp(over_sectors(imports), np.log(np.maximum(-borrowed, 0)))
    return received - paid


def in_numeraire(world: World, wage: Floats) -> Floats:
    """(12): the same relative wages, at the level that leaves world earnings as they were."""
    return wage - np.log(world.bloc_total(earnings(world, wage)) / world.bloc_earnings)


def price_index(world: World, changes: Changes) -> Floats:
    """(13)"""
    return np.vecdot(changes.prices, world.economy.final_shares)


def welfare(world: World, changes: Changes) -> Floats:
    """(13)"""
    return np.log(changes.income / world.economy.income) - price_index(world, changes)
