"""The recommended baseline, and the forecast that goes with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._threads import single_threaded
from gravest.data.flows._table import FlowTable
from gravest.data.places._distance import has_coordinates, neighbor_tree, points_of
from gravest.numerics._types import Floats, Mask
from gravest.numerics.poisson._grid import PairGrid
from gravest.numerics.smoothing._counts import unit_of
from gravest.numerics.smoothing._forecaster import Forecaster, Gravity, learn
from gravest.numerics.smoothing._neighbours import MOST_NEIGHBOURS, Links, Neighbours
from gravest.numerics.smoothing._totals import with_totals


class Adjustments(NamedTuple):
    """What a forecast adds to the effect of a shock, by pair. Each sums to zero by destination.

    `drift` is the change expected with no shock, as luck fades. `district` moves new flows
    towards the origins that serve nearby destinations.
    """

    drift: Floats
    district: Floats


@dataclass(frozen=True, eq=False)
class Recommended:
    """`periods` has flows on the pairs of `table`, which is the last of them."""

    table: FlowTable
    grid: PairGrid
    periods: list[Floats]
    gravity: Gravity
    seed: int | None

    @cached_property
    def flows(self) -> Floats:
        return with_totals(self.grid, self._unit * self._forecaster.expected(), self.periods[-1])

    @property
    def note(self) -> str:
        learnt = self._forecaster
        strength, lasting, sticky = learnt.persistence
        source = "earlier periods" if learnt.from_earlier_periods else "a random part of the flows"
        return (
            f"These are the recommended flows, with settings chosen on {source}: rank "
            f"{learnt.rank}, strength {strength:g}, lasting share {lasting:.2f}, sticky share "
            f"{sticky:.2f}, district weight {learnt.district:.2f}. One observation is taken to be "
            f"a flow of {self._unit:.4g}."
        )

    def adjustments(self, gains: Floats, steps: float) -> Adjustments:
        """When each destination's total changes by its gain, `steps` periods from now."""
        observed = self.periods[-1]
        later = with_totals(self.grid, self._unit * self._forecaster.expected(steps), observed)
        gap = self._neighbours.district_gap(self.flows, self.flows)
        moved = self._forecaster.district * np.maximum(gains, 0)
        return Adjustments(later - observed, gap * moved[self.grid.ends[1]])

    @cached_property
    def _unit(self) -> float:
        return unit_of(self.periods[-1][self.gravity.mean > 0])

    @cached_property
    def _neighbours(self) -> Neighbours:
        active = np.add(*self.grid.totals(self.periods[-1])) > 0
        return Neighbours(self.grid, _nearest(self.table, active))

    @cached_property
    def _forecaster(self) -> Forecaster:
        gravity = self.gravity
        if self.grid.own.any():
            gravity = gravity._replace(regressors=np.vstack([gravity.regressors, self.grid.own]))
        counts = [flows / self._unit for flows in self.periods]
        with single_threaded():
            return learn(self.grid, counts, gravity, self._neighbours, self.seed)


def _nearest(table: FlowTable, active: Mask) -> Links:
    """Among the active places: by coordinates, or else by the distances of the pairs."""
    if has_coordinates(table.locations):
        points = points_of(table.locations)
        located = np.flatnonzero(active & np.isfinite(points).all(axis=1))
        count = min(MOST_NEIGHBOURS + 1, len(located))
        lengths, found = neighbor_tree(points[located]).query(points[located], count)
        places, others = located.repeat(count), located[found.ravel()]
    else:
        places, others = table.codes()
        lengths = table.numbers("distance") if "distance" in table.columns else np.nan
    links = pd.DataFrame({"place": places, "other": others})
    links["length"] = np.broadcast_to(np.ravel(lengths), len(links))
    links = links[active[places] & active[others] & (places != others)].dropna()
    order = links.groupby("place")["length"].rank(method="first").to_numpy(np.intp) - 1
    return Links(links["place"].to_numpy(), links["other"].to_numpy(), order)
