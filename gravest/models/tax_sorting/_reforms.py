"""Read tax codes by type of household, and a change to the policy in force."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_choice
from gravest.numerics._types import Floats

from ._equations import Country
from ._households import Households
from ._policy import BALANCES, INDEXED, REFORMS, Adjusted, Index, Policy, Prices
from ._taxes import StateTax, TaxCode, by_city, levy

FederalTax: TypeAlias = TaxCode | Mapping[str, TaxCode]
StateTaxes: TypeAlias = StateTax | Mapping[str, StateTax]


@dataclass(frozen=True, eq=False)
class _ByType:
    """Types without a code of their own keep the `old` one."""

    codes: list[TaxCode | None]
    old: TaxCode

    def __call__(self, income: Floats) -> Floats:
        owed = np.zeros(income.shape)
        if any(code is None for code in self.codes):
            owed += self.old(income)
        for row, code in enumerate(self.codes):
            if code is not None:
                owed[row] = code(income[row])
        return owed


def first_policy(
    tax: FederalTax, state_tax: StateTaxes, households: Households, ids: pd.Index
) -> Policy:
    if isinstance(tax, Mapping | pd.Series):
        households.each(tax, "tax")
    federal = _federal(tax, households, np.zeros_like)
    return Policy(federal, _state(state_tax, households, ids, np.zeros_like))


def reformed(
    old: Country, tax: str | FederalTax | None, state_tax: StateTaxes, neutral: bool | str | None
) -> Policy:
    """Whatever is not replaced stays as it is in `old`."""
    policy = old.policy
    if isinstance(tax, str):
        policy = _named_reform(old, tax)
    elif tax is not None:
        policy = _with_code(old, tax)
    if state_tax is not None:
        if policy.balance == "own_lump_sum":
            raise OptionError("Lump sums replace the state taxes too.")
        policy = replace(policy, state=_state(state_tax, old.households, old.ids, policy.state))
    if neutral is None:
        return policy
    if not isinstance(neutral, bool | np.bool_):
        require_choice("revenue_neutral", neutral, BALANCES)
    if isinstance(tax, str):
        if isinstance(neutral, str) or not neutral:
            raise OptionError(
                f"The reform {tax!r} keeps revenue in its own way. Leave revenue_neutral out."
            )
        return policy
    balance = neutral if isinstance(neutral, str) else "scale" if neutral else None
    if balance == "scale" and not np.vdot(old.people, policy.indexed(old.income, old.prices)) > 0:
        raise OptionError(
            "The federal code raises nothing, so no multiple of it keeps revenue. Use "
            "revenue_neutral='flat' or 'lump_sum'."
        )
    return replace(policy, balance=balance)


def _named_reform(old: Country, reform: str) -> Policy:
    require_choice("tax", reform, REFORMS)
    if reform == "lump_sum":
        return Policy(np.zeros_like, np.zeros_like, balance="own_lump_sum")
    if reform == "flat":
        return Policy(np.zeros_like, old.policy.state, balance="flat")
    households, people, prices = old.households, old.people, old.prices
    bills, sizes = (
        households.sum_by_group(each).sum(axis=1) for each in (people * old.wages, people)
    )
    national = Prices(
        rents=np.average(old.rents, weights=people.sum(axis=0), keepdims=True),
        own_wage=(bills / sizes)[households.group, None],
        mean_wage=bills.sum() / sizes.sum(),
    )
    housing_share = float(old.spending.sum() / np.vdot(people, old.kept))
    index = Index(*INDEXED[reform], prices, national, housing_share)
    return replace(old.policy, index=index, balance="index")


def _with_code(old: Country, tax: FederalTax) -> Policy:
    policy = old.policy
    federal = _federal(tax, old.households, policy.federal)
    is_partial = isinstance(federal, _ByType) and None in federal.codes
    if is_partial and policy.index is not None:
        raise OptionError("A new code ends the index for everyone, so give a code for each group.")
    return replace(policy, federal=federal, index=None, added=Adjusted())


def _federal(tax: FederalTax, households: Households, old: TaxCode) -> TaxCode:
    def checked(code: TaxCode) -> TaxCode:
        return partial(levy, code)

    return _by_type(tax, households, pd.Index([]), "tax", checked, old)


def _state(codes: StateTaxes, households: Households, ids: pd.Index, old: TaxCode) -> TaxCode:
    return _by_type(codes, households, ids, "state_tax", partial(by_city, ids=ids), old)


def _by_type(
    given: object,
    households: Households,
    ids: pd.Index,
    name: str,
    read: Callable[..., TaxCode],
    old: TaxCode,
) -> TaxCode:
    if (parts := households.split(given, ids, name)) is None:
        return read(given)
    return _ByType([None if own is None else read(own) for own in parts], old)
