"""Several types of worker (Monte, Redding and Rossi-Hansberg, B.10), here called groups.

Each group z is of fixed size, and has its own wages, epsilon and ease of commuting. All spend
alike, so they share a home's living cost. The paper stops at their supply of labour; the demand
for it is gravest's, with `substitution` s and `rho = 1 - 1 / s`:

    (B.99)  lambda'_zni ∝ lambda_zni (^w_zi / (^kappa_zni ^P_n**alpha ^Q_n**(1 - alpha)))**epsilon_z
    (G.1)   L_i**rho = sum_z theta_zi L_zi**rho,  where sum_z theta_zi = 1
    (G.2)   ^w_i**(1 - s) = sum_z b_zi (^w_zi / ^a_zi)**(1 - s),  b being shares of the wage bill
    (G.3)   b'_zi = b_zi (^w_zi / (^a_zi ^w_i))**(1 - s)

L and w then take the place of labour and the wage in the equations of one type. a is a group's
efficiency. Groups are in the last axis but one.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing
from gravest.data.flows._flows import Flows
from gravest.equilibrium._baseline import Baseline
from gravest.numerics._types import Codes, Floats

from ._economy import Economy
from ._equations import Guess, People, RegionalEquations, Shifts

Groups = Mapping[Hashable, Economy]


class GroupAtGuess(NamedTuple):
    equations: RegionalEquations
    guess: Guess


class GroupEquations(RegionalEquations):
    """`ease` has the pairs of one group after those of another. A `Guess` has `premiums`: each
    group's log change in the wage, less the workplace's.
    """

    def __init__(self, economy: Economy, ease: Floats | float, trade: Floats | None) -> None:
        groups = list(economy.groups.values())
        eases: list[Floats | float] = [ease] * len(groups)
        if not isinstance(ease, float):
            eases = [*np.split(ease, np.cumsum([len(each.baseline.flow) for each in groups])[:-1])]
        self.parts = [RegionalEquations(*own, None) for own in zip(groups, eases, strict=True)]
        if not isinstance(ease, float):
            flows = [each.economy.baseline.flow * np.exp(each.ease) for each in self.parts]
            old, new = economy.baseline.flow, summed(economy.baseline, economy.groups, flows)
            with np.errstate(divide="ignore"):
                ease = np.log(new / np.where(old > 0, old, 1))
        super().__init__(economy, ease, trade)
        self.substitution = substitution_of(economy)
        self.present = np.array([part.works for part in self.parts])
        shares = _shares(np.array([each.bill for each in groups])) * self.works
        if self.substitution <= 1 and (lost := ((shares > 0) & ~self.present).any(axis=0)).any():
            raise DataError(
                f"The shock takes a whole group from {listing(economy.baseline.ids[lost])}, and "
                "with a substitution of 1 or less nothing is made without it. Use finite costs."
            )
        self.bill_shares = shares * self.present

    def choices(self, guess: Guess, shifts: Shifts) -> People:
        """(B.102), and the same for residents and for money."""
        groups = tuple(part.choices(own, Shifts()) for part, own in self.each_group(guess, shifts))
        residents, jobs, income, bill = (
            np.sum([getattr(people, name) for people in groups], axis=0)
            for name in ("residents", "jobs", "income", "bill")
        )
        return groups[0]._replace(
            residents=residents,
            jobs=jobs,
            income=income,
            bill=bill,
            wages=guess.wages,
            groups=groups,
        )

    def each_group(self, guess: Guess, shifts: Shifts) -> Iterator[GroupAtGuess]:
        """(B.99)'s terms in n and in i."""
        appeal = guess.attraction[:, None] / self.parameters.flow_elasticity + shifts.group_amenity
        premiums = self.premiums(guess, shifts)
        appeal = np.broadcast_to(appeal, premiums.shape)
        for z, part in enumerate(self.parts):
            attraction = part.parameters.flow_elasticity * appeal[:, z]
            own = guess._replace(attraction=attraction, wages=guess.wages + premiums[:, z])
            yield GroupAtGuess(part, own)

    def premiums(self, guess: Guess, shifts: Shifts) -> Floats:
        """The guessed ones, all shifted so that (G.2) holds."""
        guessed = guess.premiums.reshape(len(guess.wages), len(self.parts), -1)
        index = log_power_mean(guessed - shifts.efficiency, self.bill_shares, 1 - self.substitution)
        return (guessed - index[:, None]) * self.present

    def excess_by_group(self, people: People, premiums: Floats, shifts: Shifts) -> Floats:
        """(G.3), as the log of the share that firms want to pay over the share that they do."""
        wanted = self.bill_shares * np.exp((1 - self.substitution) * (premiums - shifts.efficiency))
        paid = _shares(np.stack([each.bill for each in people.groups], axis=1))
        return np.where(self.present, np.log(wanted / paid), 0)


def equations_of(economy: Economy, ease: Floats | float, trade: Floats | None) -> RegionalEquations:
    return (GroupEquations if economy.groups else RegionalEquations)(economy, ease, trade)


def substitution_of(economy: Economy) -> float:
    assert economy.parameters.substitution is not None
    return economy.parameters.substitution


def labor_weights(groups: Groups, substitution: float) -> Floats:
    """theta in (G.1), from the first-order condition `w_z ∝ theta_z L_z**(-1 / s)`."""
    wages, labor = np.array([each.wages for each in groups.values()]), _labor(groups)
    return _shares(wages * _shares(labor) ** (1 / substitution))


def wage_index(groups: Groups, substitution: float) -> Floats:
    """The wage per unit of (G.1), in units of which the economy has as many as its groups."""
    labor, bill = _labor(groups), np.sum([each.bill for each in groups.values()], axis=0)
    logs, weights = np.log(np.where(labor > 0, labor, 1)), labor_weights(groups, substitution)
    combined = np.exp(log_power_mean(logs, weights, 1 - 1 / substitution))
    combined *= labor.sum() / combined[bill > 0].sum()
    return np.where(bill > 0, bill / combined, 1)


def log_power_mean(logs: Floats, weights: Floats, power: float) -> Floats:
    """`log(sum(weights * exp(logs)**power)) / power`, exact also near a power of zero, where the
    weights sum to one. It is zero for a location without weights.
    """
    shares, total = _shares(weights), weights.sum(axis=-2)
    mean = (shares * logs).sum(axis=-2)
    if power == 0:
        return mean
    spread = np.where(shares > 0, logs - mean[..., None, :], 0)
    rest = np.log1p((shares * np.expm1(power * spread)).sum(axis=-2))
    return mean + (rest + np.log(np.where((total > 0) & (total < 1 - 1e-12), total, 1))) / power


def pooled_pairs(groups: Groups) -> Baseline:
    """A baseline with every pair that some group has."""
    baselines = [each.baseline for each in groups.values()]
    _, rows = np.unique(np.concatenate([_keys(each) for each in baselines]), return_index=True)
    frame = pd.concat([each.table.frame for each in baselines], join="inner").iloc[rows]
    return Baseline(Flows(baselines[0].table.with_rows(frame)))


def with_groups(economy: Economy, groups: Groups) -> Economy:
    """With commuters that are the groups' sum, and labour that earns what they do."""
    pooled = economy.baseline
    flow = summed(pooled, groups, [each.baseline.flow for each in groups.values()])
    earnings = [each.labor * each.wages[each.baseline.ends[1]] for each in groups.values()]
    labor = summed(pooled, groups, earnings) / economy.wages[pooled.ends[1]]
    return replace(economy, baseline=pooled.with_flow(flow, 0.0, None), labor=labor, groups=groups)


def summed(pooled: Baseline, groups: Groups, values: Iterable[Floats]) -> Floats:
    """Add up each group's values by pair."""
    keys = pd.Index(_keys(pooled))
    total = np.zeros(len(keys))
    for group, own in zip(groups.values(), values, strict=True):
        total[keys.get_indexer(pd.Index(_keys(group.baseline)))] += own
    return total


def _keys(baseline: Baseline) -> Codes:
    homes, works = baseline.ends
    return homes.astype(np.intp) * len(baseline.ids) + works


def _labor(groups: Groups) -> Floats:
    return np.array([each.bill / each.wages for each in groups.values()])


def _shares(values: Floats) -> Floats:
    total = values.sum(axis=-2, keepdims=True)
    return values / np.where(total > 0, total, 1)
