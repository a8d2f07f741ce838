"""The result of a call that estimates several models."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import pandas as pd

import gravest
from gravest._base._errors import OptionError, counted
from gravest.estimation._error_types import Ssc, Vcov, VcovKwargs
from gravest.estimation.fit._fit import Fit
from gravest.estimation.fit._summary import Printed


class Member(NamedTuple):
    """A fit, with the value of its group of rows if the data was split."""

    fit: Fit
    group: Hashable = None


class MultipleFits(dict[Any, Fit]):
    """A dictionary of fits, from several outcomes, stepwise terms, `split=` or `fit_by`.

    A key is the formula, the group's value, or `(formula, value)` if both vary. `gv.table` and
    the plots take the whole dictionary. It has `keys`, `values`, `items`, `get`, `copy`, `update`,
    `pop`, `popitem`, `setdefault`, `clear` and `fromkeys` like any other.
    """

    def __init__(self, members: Mapping[Any, Member]) -> None:
        super().__init__({key: member.fit for key, member in members.items()})
        self._groups = {key: member.group for key, member in members.items()}

    def to_list(self) -> list[Fit]:
        """The fits in order: by group, fixed effects, outcome and regressors."""
        return list(self.values())

    def fetch_model(self, i: int | str, print_fml: bool = False) -> Fit:
        """The fit at position `i`, counting from 0. `print_fml` prints its formula."""
        if not str(i).removeprefix("-").isdecimal() or not -len(self) <= int(i) < len(self):
            raise OptionError(f"i is a position from 0 to {len(self) - 1}, not {i!r}.")
        fit = self.to_list()[int(i)]
        if print_fml:
            print("Model:", fit.formula)
        return fit

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """`Fit.tidy` of each, by formula (`fml`), group (`sample`) if there are any, and term."""
        tables = [fit.tidy(alpha) for fit in self.values()]
        levels: dict[str, list[Hashable]] = {"fml": [], "sample": [], "Coefficient": []}
        for (key, fit), table in zip(self.items(), tables, strict=True):
            levels["fml"] += [fit.formula] * len(table)
            levels["sample"] += [self._groups.get(key)] * len(table)
            levels["Coefficient"] += list(table.index)
        if not self._is_split:
            del levels["sample"]
        return pd.concat(tables).set_axis(pd.MultiIndex.from_frame(pd.DataFrame(levels)))

    def coef(self) -> pd.Series:
        """The estimates, indexed as in `tidy`."""
        return self.tidy()["Estimate"]

    def se(self) -> pd.Series:
        """The standard errors."""
        return self.tidy()["Std. Error"]

    def tstat(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.tidy()["t value"]

    def pvalue(self) -> pd.Series:
        """Two-sided, as `Fit.pvalue`."""
        return self.tidy()["Pr(>|t|)"]

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at the level `1 - alpha`."""
        return self.tidy(alpha).iloc[:, -2:]

    def with_vcov(
        self, vcov: Vcov, *, vcov_kwargs: VcovKwargs = None, ssc: Ssc = None
    ) -> "MultipleFits":
        """The same estimates, with other standard errors."""
        members = {
            key: Member(
                fit.with_vcov(vcov, vcov_kwargs=vcov_kwargs, ssc=ssc), self._groups.get(key)
            )
            for key, fit in self.items()
        }
        return MultipleFits(members)

    def summary(self) -> str:
        """Print each fit's summary, and return that text."""
        parts = [
            f"Sample: {self._groups.get(key)}\n{fit}" if self._is_split else str(fit)
            for key, fit in self.items()
        ]
        print(text := Printed("\n\n".join(parts)))
        return text

    # pyfixest's users expect these two here. They call the public functions as a user would.

    def etable(self, **options: object) -> Any:
        """`gv.table` of the fits, with its keywords."""
        draw: Callable[..., object] = gravest.table
        return draw(self, **options)

    def coefplot(self, **options: object) -> Any:
        """`gv.plot.coefficients` of the fits, with its keywords."""
        draw: Callable[..., object] = gravest.plot.coefficients
        return draw(self, **options)

    def __repr__(self) -> str:
        lines = [f"  {key!r}: {fit!r}" for key, fit in self.items()]
        return "\n".join([f"<{counted(len(self), 'fit')}>", *lines])

    @property
    def _is_split(self) -> bool:
        return any(group is not None for group in self._groups.values())


def headings_of(fits: MultipleFits, label: Callable[[str], str]) -> list[str] | None:
    """The outcome and the group, where they vary. The rest shows in a table's own rows."""
    groups = fits._groups  # noqa: SLF001 (the one door to the groups)
    outcomes = [fit.__maketables_depvar__ for fit in fits.values()]
    headings = []
    for key, outcome in zip(fits, outcomes, strict=True):
        parts = [label(outcome)] if len(set(outcomes)) > 1 else []
        if (group := groups.get(key, key)) is not None:
            parts.append(str(group))
        headings.append(", ".join(parts))
    return headings if any(headings) else None
