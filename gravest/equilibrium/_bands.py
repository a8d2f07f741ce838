"""Intervals around a counterfactual."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between, require_choice, warn
from gravest.numerics._types import Codes, Floats
from gravest.records._record import Record
from gravest.records._summary import bands_summary

_LIMITS = ["lower", "upper"]
FURTHER_TABLES = ("by_sector", "decomposition", "decomposition_by_sector", "tariffs")


@dataclass(frozen=True, eq=False, repr=False)
class Bands(Record):
    """What `draws=` or `sweep=` adds to a counterfactual.

    Over draws, a band runs between two percentiles; over a sweep, from the lowest value to the
    highest; over both, it covers the band of each combination. Each holds for one quantity in one
    location, not for all at once.

    Attributes:
        draws: A row for each solution: what was drawn or swept, `welfare`, and the totals.
        level: The probability between the percentiles; None without draws.
        swept: The names of the swept parameters.
        description: The above in words, for a caption.
    """

    draws: pd.DataFrame
    level: float | None
    swept: tuple[str, ...]
    _source: str
    # For each result: its point estimate, and its values with a first dimension for the rows.
    _values: dict[str, tuple[Any, Floats]]
    _combination: Codes

    @property
    def description(self) -> str:
        """The level and the source of the band, in words, for a caption."""
        return ("Range" if self.level is None else f"{100 * self.level:g}% band") + self._source

    @cached_property
    def changes(self) -> pd.DataFrame:
        """By location, with columns `(variable, "lower" or "upper")`."""
        return self._by_location("changes")

    @cached_property
    def fundamentals(self) -> pd.DataFrame:
        """The same for what the baseline model inverts."""
        if "fundamentals" not in self._values:
            raise OptionError("This model has too few inputs to invert its fundamentals.")
        return self._by_location("fundamentals")

    @property
    def welfare(self) -> Any:
        """`lower` and `upper`: a Series, or a DataFrame if welfare is by country or group."""
        point, ends = self._values["welfare"][0], self._ends("welfare")
        if isinstance(point, pd.Series):
            return pd.DataFrame(ends.T, point.index, _LIMITS)
        return pd.Series(ends, _LIMITS, name="welfare")

    @property
    def totals(self) -> pd.DataFrame:
        """The same for each of the totals, in rows."""
        return pd.DataFrame(self._ends("totals").T, self._values["totals"][0].index, _LIMITS)

    def table(self, name: str) -> pd.DataFrame:
        """As `changes`, for another of the result's tables, such as "by_sector" or "tariffs"."""
        require_choice("name", name, [own for own in FURTHER_TABLES if own in self._values])
        return self._by_location(name)

    def samples(self, variable: str) -> pd.DataFrame:
        """A variable's changes, with a row for each of `draws`: for bands on sums or ratios."""
        point, values = self._values["changes"]
        require_choice("variable", variable, point.columns)
        own = values[:, :, point.columns.get_loc(variable)]
        return pd.DataFrame(own, self.draws.index, point.index, copy=True)

    def of(self, values: Any) -> Any:
        """The band of any statistic, from its value in each row of `draws`: a Series, or a
        DataFrame with a column for each statistic.

            bands.of(bands.samples("residents") @ weights)
        """
        if not isinstance(values, pd.Series | pd.DataFrame) or not values.index.equals(
            self.draws.index
        ):
            raise OptionError("Expected a Series or a DataFrame with a row for each of the draws.")
        ends = self._band(values.to_numpy(np.float64))
        if isinstance(values, pd.Series):
            return pd.Series(ends, _LIMITS, name=values.name)
        return pd.DataFrame(ends.T, values.columns, _LIMITS)

    def at(self, level: float) -> "Bands":
        """The bands of the same draws at another level."""
        require_between("level", level, 0, 1)
        if self.level is None:
            raise OptionError("The range of a sweep has no level.")
        warn_if_too_few(int(np.bincount(self._combination).max()), level)
        return replace(self, level=level)

    def __repr__(self) -> str:
        return f"<Bands: {self.description}>"

    def _summary(self) -> str:
        return bands_summary(self)

    def _by_location(self, name: str) -> pd.DataFrame:
        point = self._values[name][0]
        columns = pd.MultiIndex.from_product(
            [point.columns, _LIMITS], names=["variable", "statistic"]
        )
        return pd.DataFrame(
            np.moveaxis(self._ends(name), 0, -1).reshape(len(point), -1), point.index, columns
        )

    def _ends(self, name: str) -> Floats:
        return self._band(self._values[name][1])

    def _band(self, values: Floats) -> Floats:
        tail = 0 if self.level is None else (1 - self.level) / 2
        each = np.array(
            [
                _percentiles(values[self._combination == n], tail)
                for n in np.unique(self._combination)
            ]
        )
        return np.array([np.fmin.reduce(each[:, 0]), np.fmax.reduce(each[:, 1])])


def warn_if_too_few(draws: int, level: float) -> None:
    if (draws + 1) * (1 - level) < 2 - 1e-9:
        warn(f"{draws} draws are too few for a {100 * level:g}% band: it spans just their range.")


def _percentiles(values: Floats, tail: float) -> Floats:
    """The k-th of n draws stands at k / (n + 1), which covers as stated however few they are.

    `np.nanquantile` would visit the locations one by one.
    """
    ordered, counts = np.sort(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0)
    positions = np.clip(
        np.multiply.outer([tail, 1 - tail], counts + 1) - 1, 0, np.maximum(counts - 1, 0)
    )
    low, high = (
        np.take_along_axis(ordered, f(positions).astype(np.intp), 0) for f in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + (positions % 1) * (high - low))
