"""The estimates of Colas and Hutchinson (2021): location choice by PPML, and then labour supply,
labour demand and housing supply by 2SLS.

Each 2SLS takes a panel in levels, differences it between consecutive years, absorbs year effects
and clusters by city. The paper weights each by population in the first year.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, warn
from gravest._base._progress import with_progress
from gravest.data._frames import to_pandas
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import align_series, find_ids, id_text, positions_by_row, positions_of
from gravest.data.places._matrices import read_matrix
from gravest.estimation._estimators import iv, ppml
from gravest.estimation.fit._fit import Fit
from gravest.estimation.inference._draws import Estimate
from gravest.estimation.inference._hypotheses import delta_method
from gravest.estimation.instruments._diagnostics import instrument_tests
from gravest.records._record import Record

from ._households import Households
from ._microdata import GROUPS, changes, complete_table

Coef = Callable[[Fit], pd.Series]
Homes: TypeAlias = Mapping[Any, Hashable] | pd.Series | pd.DataFrame | None
Weights: TypeAlias = str | Mapping[Any, float] | pd.Series | None
_WEIGHT = "first_year_weight"


@dataclass(frozen=True, eq=False)
class LocationChoiceEstimate(Record):
    """`fits` is keyed by group and year, as far as the data has them. `utilities` has a row for
    each of those and each city, with mean zero; a city that nobody chose has minus infinity.
    """

    fits: dict[Any, Fit]
    utilities: pd.DataFrame


def estimate_location_choice(
    people: Any, *, distance: pd.DataFrame, home: Homes = None
) -> LocationChoiceEstimate:
    """Step 1: the conditional logit of A6 and A7, as PPML with birthplace and city effects.

    Args:
        people: A row for each person or cell, with `birthplace` and `city`, and optionally
            `count`, `group` and `year`. The errors take each unit of the count as one person.
        distance: A labelled matrix with birthplaces in rows. Its columns are the choices.
        home: `{city: the birthplace that it lies in}`, or a labelled matrix of ones and zeros.
            By default, a city lies in the birthplace with its own id.
    """
    matrix = read_matrix(distance)
    frame = complete_table(people, ["birthplace", "city"])
    keys = [name for name in ("group", "year") if name in frame]
    frame = complete_table(frame.assign(count=frame.get("count", 1.0)), keys, ["count"])
    if (frame["count"] < 0).any():
        raise DataError("A count is negative.")
    if not np.isfinite(matrix.to_numpy()).all():
        raise DataError("distance must be finite for every birthplace and city.")
    cells = np.zeros(len(frame), dtype=np.intp)
    for name, axis in zip(("birthplace", "city"), matrix.axes, strict=True):
        cells = cells * len(axis) + positions_by_row(frame[name], axis, name)
    terms = {"distance": matrix, "home": _home(home, matrix)}
    formula = "flow ~ home + distance + I(distance**2) | origin + destination"
    fits, tables = {}, []
    # Cities keep the labels that `people` gave them, so that the result merges with a panel.
    given = to_pandas(people)["city"].unique()
    own_labels = dict(zip(find_ids(given, matrix.columns, "city"), given, strict=True))
    groups = frame.groupby(keys, observed=True).indices if keys else {"all": np.arange(len(frame))}
    for key, rows in with_progress(list(groups.items()), "Estimating"):
        counts = np.bincount(cells[rows], frame["count"].to_numpy()[rows], matrix.size)
        flows = Flows.from_matrix(
            pd.DataFrame(counts.reshape(matrix.shape), *matrix.axes), own=True, margins="none"
        )
        fit = ppml(formula, flows.assign(**terms), vcov="iid", ssc="none")
        utility = fit.fixef()["destination"].rename("utility").rename_axis("city")
        utility = utility - utility[np.isfinite(utility)].mean()
        labels = {name: frame[name].iloc[rows[:1]].tolist()[0] for name in keys}
        tables.append(utility.rename(index=own_labels).reset_index().assign(**labels))
        fits[tuple(labels.values()) if len(keys) > 1 else next(iter(labels.values()), key)] = fit
    utilities = pd.concat(tables, ignore_index=True)[[*keys, "city", "utility"]]
    return LocationChoiceEstimate(fits, utilities)


def _home(home: Homes, distance: pd.DataFrame) -> pd.DataFrame:
    if isinstance(home, pd.DataFrame):
        return home.astype(np.float64)
    places = distance.columns
    if home is not None:
        series = pd.Series(home)
        places = pd.Index(
            series.map(id_text).to_numpy()[positions_of(series.index, places, "home")]
        )
    inside = distance.index.to_numpy()[:, None] == places.to_numpy()
    if (outside := ~inside.any(axis=0)).any():
        if home is None or outside.all():
            raise DataError(
                f"The cities {listing(distance.columns[outside])} lie in no birthplace. Give "
                "home={city: birthplace}, with the ids of distance."
            )
        warn(
            f"The homes {listing(places[outside].unique())} are no birthplaces, so nobody is at "
            "home there."
        )
    return pd.DataFrame(inside * 1.0, *distance.axes)


@dataclass(frozen=True, repr=False)
class SortingEstimate(Estimate, Record):
    """`fits` is keyed by the set of instruments and the group."""

    fits: dict[tuple[str, Any], Fit]

    @property
    def income_elasticity(self) -> dict[Any, float]:
        """By group: the slope of utility on log after-tax income."""
        return self._with_all("income")

    @property
    def rent_elasticity(self) -> dict[Any, float]:
        """By group: its slope on log rent."""
        return self._with_all("rent")

    def tidy(self) -> pd.DataFrame:
        """Table A1: each panel's elasticities, housing share, errors and Cragg-Donald F."""
        columns: dict[Any, dict[tuple[str, str], float]] = {}
        for (label, group), fit in self.fits.items():
            rows = pd.concat([fit.tidy(), delta_method(fit, {"housing share": "-rent / income"})])
            column = columns.setdefault(group, {})
            for name, (value, error) in rows.iloc[:, :2].iterrows():
                column |= {(label, name): value, (label, f"{name}, error"): error}
            column[label, "Cragg-Donald F"] = instrument_tests(fit).cragg_donald
        return pd.DataFrame(columns).rename_axis(["instruments", None])

    def _parameters(self, coef: Coef = Fit.coef) -> dict[str, Any]:
        return {f"{term}_elasticity": self._with_all(term, coef) for term in ("income", "rent")}

    def _with_all(self, term: str, coef: Coef = Fit.coef) -> dict[Any, float]:
        return {
            group: float(coef(fit)[term])
            for (label, group), fit in self.fits.items()
            if label == "all"
        }

    def __repr__(self) -> str:
        return self.tidy().round(3).to_string()


def estimate_sorting(
    panel: Any,
    instruments: Sequence[str] = ("tax", "bartik"),
    *,
    weights: Weights = None,
    skills: Mapping[str, str] | None = None,
) -> SortingEstimate:
    """Step 2: mean utilities on log after-tax income and log rent, for each group.

    Args:
        panel: With `city`, `year`, `group`, `utility`, after-tax `income`, `rent`,
            `housing_supply` and the instruments.
        instruments: Each also enters times the housing supply elasticity, and is tried alone.
        weights: Populations: a Series by city, or a column, whose first year counts.
        skills: `{type: "unskilled" or "skilled"}`, if `group` holds demographic types. A skill
            group's types share their elasticities, and each has its own year effects.
    """
    names = _listed(instruments)
    frame = complete_table(
        panel, ["city", "year", "group"], ["utility", "housing_supply", *names], ["income", "rent"]
    )
    weight = _weights(frame, weights, ["group", "city"])
    frame[["income", "rent"]] = np.log(frame[["income", "rent"]])
    pools, keys, effects = frame["group"], ["city"], "year"
    if skills is not None:
        pools = frame["group"].astype("str").map(Households.of(skills).skills)
        keys, effects = ["group", "city"], "year^group"
        if pools.hasnans:
            raise DataError(f"skills lacks {listing(frame['group'][pools.isna()].unique())}.")
    sets = ({name: [name] for name in names} if len(names) > 1 else {}) | {"all": names}
    fits = {}
    for label, chosen in sets.items():
        for group, rows in frame.groupby(pools, sort=False, observed=True):
            table = changes(rows, keys, ["utility", "income", "rent", *chosen])
            own = weight if weight is None or skills else weight.loc[group]
            supply = _by_city(rows, "housing_supply")
            head = f"utility ~ 1 | {effects} | income + rent"
            fits[label, group] = _two_stage(head, table, chosen, supply, own)
    return SortingEstimate(fits)


@dataclass(frozen=True)
class LaborDemandEstimate(Estimate, Record):
    """`substitution` is minus the inverse of the fit's slope, with its delta-method `se`."""

    fit: Fit
    substitution: float
    se: float

    def _parameters(self, coef: Coef = Fit.coef) -> dict[str, Any]:
        return {"substitution": -1 / float(coef(self.fit)["labor"])}


def estimate_labor_demand(
    panel: Any, instruments: Sequence[str] = ("enclave", "age"), *, weights: Weights = None
) -> LaborDemandEstimate:
    """The skilled over the unskilled wage on their relative labour, in logs (A2).

    `panel` has `city`, `year`, `group`, `wage`, `labor` and each group's instruments, which enter
    as the skilled less the unskilled. `weights` are populations: a Series by city, or a column,
    whose first year counts, summed over the two groups.
    """
    names = _listed(instruments)
    frame = complete_table(panel, ["city", "year", "group"], names, ["wage", "labor"])
    if set(frame["group"]) != set(GROUPS):
        raise DataError(
            f"The groups must be {listing(GROUPS)}, not {listing(frame['group'].unique())}."
        )
    weight = _weights(frame, weights, ["group", "city"])
    weight = None if weight is None else weight.groupby("city").sum()
    frame[["wage", "labor"]] = np.log(frame[["wage", "labor"]])
    table = changes(frame, ["group", "city"], ["wage", "labor", *names])
    relative = table.loc["skilled"] - table.loc["unskilled"]
    fit = _two_stage("wage ~ 1 | year | labor", relative, names, None, weight)
    return LaborDemandEstimate(fit, *map(float, delta_method(fit, "-1 / labor").iloc[0, :2]))


@dataclass(frozen=True, eq=False)
class HousingSupplyEstimate(Estimate, Record):
    """The 2SLS `fit`, and each city's `housing_supply` elasticity: the paper's `1 / k`."""

    fit: Fit
    housing_supply: pd.Series
    _regulation: pd.Series = field(repr=False)

    def _parameters(self, coef: Coef = Fit.coef) -> dict[str, Any]:
        return {"housing_supply": _elasticities(coef(self.fit), self._regulation)}


def estimate_housing_supply(
    panel: Any, instruments: Sequence[str] = ("tax", "bartik"), *, weights: Weights = None
) -> HousingSupplyEstimate:
    """Log rent on log spending on housing, with slope `k / (1 + k)` linear in regulation.

    `panel` has `city`, `year`, `rent`, `spending`, `regulation` and the instruments. `weights` are
    populations: a Series by city, or a column, whose first year counts.
    """
    names = _listed(instruments)
    frame = complete_table(panel, ["city", "year"], ["regulation", *names], ["rent", "spending"])
    weight = _weights(frame, weights, ["city"])
    frame[["rent", "spending"]] = np.log(frame[["rent", "spending"]])
    table = changes(frame, ["city"], ["rent", "spending", *names])
    regulation = _by_city(frame, "regulation")
    table["spending_x_regulation"] = table["spending"].mul(regulation, level="city")
    head = "rent ~ 1 | year | spending + spending_x_regulation"
    fit = _two_stage(head, table, names, regulation, weight)
    return HousingSupplyEstimate(fit, _elasticities(fit.coef(), regulation), regulation)


def _elasticities(coef: pd.Series, regulation: pd.Series) -> pd.Series:
    slopes = coef["spending"] + coef["spending_x_regulation"] * regulation
    if (outside := ~slopes.between(0, 1, inclusive="neither")).any():
        warn(
            f"The slope is outside (0, 1) in {listing(slopes.index[outside])}, whose elasticity is "
            "NaN."
        )
    return (1 / slopes.mask(outside) - 1).rename("housing_supply")


def _listed(instruments: Sequence[str]) -> list[str]:
    names = [instruments] if isinstance(instruments, str) else list(dict.fromkeys(instruments))
    if not names or "all" in names:
        raise OptionError("Name at least one instrument's column, and call none 'all'.")
    return names


def _by_city(frame: pd.DataFrame, name: str) -> pd.Series:
    groups = frame.groupby("city")[name]
    if (varies := groups.nunique() > 1).any():
        raise DataError(
            f"{name} must be one number for each city, but varies in "
            f"{listing(varies.index[varies])}."
        )
    return groups.first()


def _weights(frame: pd.DataFrame, weights: Weights, keys: list[str]) -> pd.Series | None:
    """One for each series of the panel. Later populations would respond to the shocks."""
    if weights is None:
        return None
    if isinstance(weights, str):
        first = frame.sort_values("year", kind="stable").drop_duplicates(keys)
        values = complete_table(first, [], positive=[weights])[weights].to_numpy()
    else:
        first, cities = frame.drop_duplicates(keys), pd.Index(frame["city"].unique())
        values = align_series(weights, cities, "weights")[first["city"]].to_numpy()
        if (invalid := ~(np.isfinite(values) & (values > 0))).any():
            cities = first["city"][invalid].unique()
            raise DataError(f"weights is missing or not positive in {listing(cities)}.")
    return pd.Series(values, first.set_index(keys).index, name=_WEIGHT)


def _two_stage(
    head: str,
    table: pd.DataFrame,
    names: list[str],
    shifter: pd.Series | None,
    weights: pd.Series | None,
) -> Fit:
    """`head` is the formula up to its instruments."""
    products = (
        {}
        if shifter is None
        else {f"{name}_x_{shifter.name}": table[name].mul(shifter, level="city") for name in names}
    )
    excluded = " + ".join(f"`{name}`" for name in (*names, *products))
    data = table.assign(**products).reset_index()
    if weights is not None:
        data = data.join(weights, on=list(weights.index.names))
    column = None if weights is None else _WEIGHT
    return iv(f"{head} ~ {excluded}", data, vcov={"CRV1": "city"}, weights=column)
