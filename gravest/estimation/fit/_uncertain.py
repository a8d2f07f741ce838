"""What a model's bands need of the fits and estimates that it was built from."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import pandas as pd


class Drawing(Protocol):
    """One draw of every estimate behind a model. `fit` is a `Fit`, whose module imports this."""

    def given(self, estimate: pd.Series) -> pd.Series | None: ...

    def coef(self, fit: Any) -> pd.Series: ...

    def normal(self, estimate: pd.Series, covariance: pd.DataFrame) -> pd.Series: ...

    def fit(self, fit: Any, coefficients: pd.Series | None = None) -> Any: ...


class ReducedForm(float):
    """An elasticity as it shows in the data. A model in which it is not the parameter itself, as
    under congestion, converts it.
    """


class Uncertain(ABC):
    """An argument of a model that has a sampling error."""

    @abstractmethod
    def _as_argument(self, keyword: str, draw: Drawing | None) -> Any:
        """What the model gets for that keyword: as it was estimated, or in a draw."""

    def _drawn_coefficients(self) -> pd.Series | None:
        """The estimates that a table of draws may replace, if it has a column for each."""
        return None


def as_argument(value: Uncertain, keyword: str, draw: Drawing | None) -> Any:
    return value._as_argument(keyword, draw)  # noqa: SLF001 (private, as subclasses are public)


def drawn_coefficients(value: Uncertain) -> pd.Series | None:
    return value._drawn_coefficients()  # noqa: SLF001 (likewise)
