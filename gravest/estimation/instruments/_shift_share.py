"""Shift-share instruments, and standard errors that allow for shared exposure."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, warn
from gravest.data.parse._ids import align_series, id_text, positions_of
from gravest.estimation.fit._fit import Fit, memory_state_of
from gravest.estimation.fit._memory_state import MemoryState
from gravest.estimation.inference._covariance import Covariance
from gravest.estimation.solvers._least_squares import first_stage_fit
from gravest.numerics._linear import cross_product
from gravest.numerics._rank import find_rank
from gravest.numerics._types import Floats

# National values, or a table with each location's own.
BySector: TypeAlias = pd.Series | pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class ShiftShare:
    """The instrument `sum over k of shares[l, k] * shocks[k]` for each location l.

    `shares` has locations in rows and sectors in columns. `shocks` is a Series by sector, or
    a table like `shares` if each location has its own, as when it is left out of them.
    """

    shares: pd.DataFrame
    shocks: pd.Series | pd.DataFrame

    def __post_init__(self) -> None:
        shares = _checked(self.shares, "shares")
        object.__setattr__(self, "shares", shares)
        object.__setattr__(self, "shocks", _like(self.shocks, shares, "shocks"))

    @property
    def instrument(self) -> pd.Series:
        """The sum of shares times shocks, by location."""
        return (self.shares * self.shocks).sum(axis=1).rename("shift_share")

    @classmethod
    def bartik(
        cls, before: pd.DataFrame, after: pd.DataFrame, *, leave_one_out: bool = True
    ) -> "ShiftShare":
        """Predicted growth: initial industry shares times each industry's national growth rate.

        `before` and `after` are employment by location (rows) and industry (columns).
        """
        before = _checked(before, "before")
        start, end = (_national(t, leave_one_out) for t in (before, _like(after, before, "after")))
        return cls(_shares_of(before, axis=1), _ratio(end - start, start, "before"))

    @classmethod
    def enclave(
        cls,
        settlement: pd.DataFrame,
        inflows: pd.DataFrame | pd.Series,
        *,
        population: pd.Series | None = None,
        leave_one_out: bool = True,
    ) -> "ShiftShare":
        """Predicted immigration (Card, 2001): each origin's inflow settles as its forerunners did.

        `settlement` is earlier immigrants by location (rows) and origin (columns). `inflows` is
        a table like it, or a Series of national totals, from which none can be left out.
        With `population`, the instrument is per head.
        """
        settlement = _checked(settlement, "settlement")
        shares = _shares_of(settlement, axis=0)
        if population is not None:
            ids = pd.Index(map(id_text, shares.index), dtype="str")
            people = align_series(population, ids, "population").to_numpy()
            if not (people > 0).all():
                raise DataError(f"population is not positive in {listing(ids[~(people > 0)])}.")
            shares = shares.div(people, axis=0)
        return cls(shares, _national(_like(inflows, settlement, "inflows"), leave_one_out))

    @classmethod
    def age_structure(
        cls, base: pd.DataFrame, later: pd.DataFrame | pd.Series, *, leave_one_out: bool = True
    ) -> "ShiftShare":
        """Moretti's (2004) instrument: initial age shares times a national quantity by age.

        `base` is people or hours by location (rows) and age group (columns). `later` is the
        quantity (say graduates' hours, or their change) as such a table, or its national Series.
        """
        base = _checked(base, "base")
        return cls(_shares_of(base, axis=1), _national(_like(later, base, "later"), leave_one_out))

    def __repr__(self) -> str:
        return f"<ShiftShare: {len(self.shares):,} locations, {self.shares.shape[1]:,} sectors>"


def exposure_robust(
    fit: Fit,
    shares: ShiftShare | pd.DataFrame,
    *,
    on: str | None = None,
    term: str | None = None,
    clusters: Mapping[Any, Hashable] | pd.Series | None = None,
) -> Fit:
    """The fit with the standard error of Adão, Kolesár and Morales (2019).

    It treats the sectors' shocks as random, so places with similar shares may have correlated
    errors. It exists for the shift-share coefficient alone; the other errors become NaN.

    Args:
        fit: 2SLS with one instrument, which is the shift-share; or OLS on the shift-share.
        shares: Locations in rows and sectors in columns.
        on: The data's column that holds the row labels of `shares`; by default its index.
        term: For OLS with several regressors, which is the shift-share.
        clusters: The group of each sector, if shocks may be correlated within groups.
    """
    table = shares.shares if isinstance(shares, ShiftShare) else _checked(shares, "shares")
    state = memory_state_of(fit)
    solution = state.solution()
    sample, names = solution.sample, solution.slope_names
    if fit.estimator == "2sls" and len(solution.instruments) == 1:
        term, shifter = names[-1], next(iter(solution.instruments.values()))
    elif fit.estimator == "ols" and (term in names or (term is None and len(names) == 1)):
        term = term or names[0]
        shifter = solution.partialled[names.index(term)]
    else:
        raise OptionError(
            "Exposure-robust errors need 2SLS with one instrument, or OLS with term= naming the "
            f"shift-share among {listing(names, 10)}."
        )
    controls = np.delete(solution.partialled, names.index(term), axis=0)
    shifter = shifter - first_stage_fit(controls, shifter[None], sample.weights)[0]
    exposure, sectors = _independent(_by_row(table, state, on), table.columns)
    root = np.sqrt(sample.weighted(np.ones(sample.n_rows)))
    shocks = np.linalg.lstsq(exposure * root[:, None], shifter * root)[0]
    by_sector = pd.Series(shocks * (solution.score_residuals @ exposure))
    if clusters is not None:
        groups = pd.Series(clusters)
        labels = pd.Index(map(id_text, sectors), dtype="str")
        keys = groups.to_numpy()[positions_of(groups.index, labels, "clusters")]
        by_sector = by_sector.groupby(keys, dropna=False).sum()
    relevance = sample.weighted(shifter) @ solution.partialled[names.index(term)]
    position, matrix = solution.names.index(term), np.full((len(solution.names),) * 2, np.nan)
    matrix[position, position] = (by_sector**2).sum() / relevance**2
    units = "sectors" if clusters is None else "groups of sectors"
    description = f"exposure-robust over {len(by_sector):,} {units}"
    return Fit(state.with_covariance(Covariance(matrix, np.inf, description)))


def _by_row(shares: pd.DataFrame, state: MemoryState, on: str | None) -> Floats:
    if on is not None and on not in state.frame:
        raise DataError(f"The fit's data has no column {on!r}.")
    labels = state.index if on is None else state.frame[on][state.results.status == 0]
    codes, unique = pd.factorize(labels)
    ids = pd.Index(map(id_text, unique), dtype="str")
    return shares.to_numpy()[positions_of(shares.index, ids, "shares")[codes]]


def _independent(exposure: Floats, sectors: pd.Index) -> tuple[Floats, pd.Index]:
    used = exposure.any(axis=0)
    exposure, sectors = exposure[:, used], sectors[used]
    if len(sectors) > len(exposure):
        raise DataError(
            f"There are {len(sectors):,} sectors and only {len(exposure):,} observations, so the "
            "shocks cannot be recovered from the instrument. Merge sectors."
        )
    rank = find_rank(exposure.T, cross_product(exposure.T))
    if rank.dependent:
        warn(
            "Sectors whose shares repeat others' are left out: "
            f"{listing(sectors[list(rank.dependent)])}."
        )
    return exposure[:, rank.kept], sectors[rank.kept]


def _checked(table: pd.DataFrame, name: str, signed: bool = False) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not all(
        map(pd.api.types.is_numeric_dtype, table.dtypes)
    ):
        raise DataError(f"{name} must be a table of numbers, with locations in rows.")
    values = table.astype(np.float64)
    if (invalid := ~np.isfinite(values) | ((values < 0) & (not signed))).any(axis=None):
        row, column = invalid.stack().idxmax()
        raise DataError(
            f"{name} is missing or negative for location {row!r} and sector {column!r}. If a "
            "missing cell means none, fill it with zero."
        )
    return values


def _like(values: BySector, table: pd.DataFrame, name: str) -> BySector:
    """Align a table, or a Series by sector, with `table` by label."""
    rows, columns = (pd.Index(map(id_text, axis), dtype="str") for axis in table.axes)
    if isinstance(values, pd.DataFrame):
        positions = (
            positions_of(values.index, rows, name),
            positions_of(values.columns, columns, name),
        )
        aligned = _checked(values, name, signed=True).to_numpy()[np.ix_(*positions)]
        return pd.DataFrame(aligned, table.index, table.columns)
    series = align_series(values, columns, name).set_axis(table.columns)
    if not np.isfinite(series).all():
        raise DataError(f"{name} is missing for {listing(series.index[~np.isfinite(series)])}.")
    return series


def _national(values: BySector, leave_one_out: bool) -> BySector:
    if isinstance(values, pd.DataFrame):
        return values.sum() - values if leave_one_out else values.sum()
    if leave_one_out:
        raise OptionError(
            "A location cannot be left out of national totals: give a table by location, or pass "
            "leave_one_out=False."
        )
    return values


def _shares_of(table: pd.DataFrame, axis: int) -> pd.DataFrame:
    totals = table.sum(axis=axis)
    if not (totals > 0).all():
        raise DataError(
            f"There are no shares for {listing(totals.index[totals <= 0])}: all is zero."
        )
    return table.div(totals, axis=1 - axis)


def _ratio(change: BySector, base: BySector, name: str) -> BySector:
    empty = (base <= 0).any() if isinstance(base, pd.DataFrame) else base <= 0
    if empty.any():
        raise DataError(
            f"The growth of {listing(empty.index[empty])} is undefined: {name} has it in one "
            "location at most. Merge it with another sector."
        )
    return change / base
