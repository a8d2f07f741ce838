"""The result of every model's counterfactual."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import pandas as pd

from gravest.records._record import ModelResult

from ._bands import Bands

ModelType = TypeVar("ModelType")


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(ModelResult, Generic[ModelType]):
    """Ratios are new over old.

    Attributes:
        changes: Ratios by location. NaN where a location has no such quantity.
        welfare: The ratio of expected utility; a Series if it differs by location.
        model: The new equilibrium, from which further counterfactuals start.
        residual: The largest relative error left in the equilibrium conditions.
        iterations: How often the equations were evaluated.
        totals: Ratios for the whole economy, such as its population.
        bands: Intervals for all of these, if `draws` or `sweep` asked for them.
        by_sector: Ratios by location and sector, in a model of trade with sectors.
        decomposition, decomposition_by_sector: The sources of each country's gain from trade, in
            percent of its income, in a model of trade.
        tariffs: The `rate` that each country chose, under `optimal_tariffs`.
        notes: What the numbers rest on, such as a numeraire.
    """

    changes: pd.DataFrame
    welfare: Any
    model: ModelType
    residual: float
    iterations: int
    totals: dict[str, float] = field(default_factory=dict)
    bands: Bands | None = None
    by_sector: pd.DataFrame | None = None
    decomposition: pd.DataFrame | None = None
    decomposition_by_sector: pd.DataFrame | None = None
    tariffs: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()

    @property
    def flows(self) -> Any:
        """The new flows, in levels."""
        return self.model.flows  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        ratios = {"welfare": self.welfare} if isinstance(self.welfare, float) else {}
        headline = "".join(
            f"{name} × {ratio:.6g}, " for name, ratio in (ratios | self.totals).items()
        )
        spread = self.changes.quantile([0, 0.5, 1]).set_axis(["lowest", "median", "highest"]).T
        lines = [f"Counterfactual: {headline}residual {self.residual:.0e}", spread.to_string()]
        if self.bands is not None:
            span = ": welfare × {:.6g} to {:.6g}".format(*self.bands.welfare) if ratios else ""
            lines.append(self.bands.description + span)
        return "\n".join([*lines, *self.notes])
