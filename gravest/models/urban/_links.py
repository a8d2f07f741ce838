"""What links and lines are worth to a city."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between
from gravest._base._output._files import PathLike
from gravest._base._progress import with_progress
from gravest._base._settings import require_limited
from gravest.data.places._network import Network
from gravest.data.places._pair_matrix import PairMatrix
from gravest.equilibrium._open_city import Scale
from gravest.equilibrium._result import Counterfactual
from gravest.numerics._types import Floats

from ._calibration import Observed
from ._linear import Linear, Sums
from ._statics import link_impacts, link_worth
from ._system import has_constant_elasticities

NewLines = Mapping[str, pd.DataFrame | PathLike]


class Links(NamedTuple):
    old: Observed
    # Whether new travel times change commuting by themselves.
    prices_time: bool
    counterfactual: Callable[..., Counterfactual]

    def ranked(self, improvement: float, symmetric: bool, exact: int) -> pd.DataFrame:
        require_between("improvement", improvement, 0, 1)
        require_limited("draws", "exact_top", exact)
        baseline = self.old.baseline
        origins, destinations = np.sort(baseline.ends, axis=0) if symmetric else baseline.ends
        table = pd.DataFrame({"origin": origins, "destination": destinations})
        elasticities, scale = self._welfare_elasticities()
        table = table.assign(flow=baseline.flow, elasticity=elasticities)
        table = table.query("flow > 0 and origin != destination")
        table = table.groupby(["origin", "destination"]).sum()
        ends = [baseline.ids[table.index.get_level_values(end)] for end in table.index.names]
        table.index = pd.MultiIndex.from_arrays(ends, names=table.index.names)
        table = table.sort_values("elasticity", ascending=False, kind="stable")
        powers = {} if scale.is_open else {"welfare": scale.gain(1.0)}
        powers |= {"population": scale.growth(1.0)} if scale.migration else {}
        for outcome, power in powers.items():
            table[outcome] = (1 - improvement) ** (-power * table["elasticity"])
        solved = {}
        for pair in with_progress(list(table.index[:exact]), "Links"):
            directions = [pair, pair[::-1]] if symmetric else [pair]
            result = self.counterfactual(commuting_cost=dict.fromkeys(directions, 1 - improvement))
            solved[pair] = {"welfare": result.welfare, **result.totals}
        for outcome in powers if solved else ():
            table[f"{outcome}_exact"] = pd.Series({k: own[outcome] for k, own in solved.items()})
        return table

    def line_effects(
        self, network: Network, add: NewLines | None, decay: float | None, hours: float | None
    ) -> pd.DataFrame:
        if not (names := list(network.lines if add is None else add)):
            raise OptionError(
                "There is no line to change: read the network with line=, or pass add=."
            )
        rows = {}
        for name in with_progress(names, "Lines"):
            changed = network.without(name) if add is None else network.with_links(add[name], name)
            result = self.counterfactual(**self._line_shocks(network, changed, decay, hours))
            rows[name] = {"welfare": result.welfare, **result.totals}
            for column, old in zip(
                ("residents", "employment"), self.old.baseline.totals, strict=True
            ):
                shares = result.changes[column].fillna(1) / result.totals["population"] - 1
                rows[name][f"{column}_moved"] = shares.abs() @ old / old.sum() / 2
        return pd.DataFrame(rows).T.rename_axis("line")

    def _line_shocks(
        self, network: Network, changed: Network, decay: float | None, hours: float | None
    ) -> dict[str, pd.DataFrame | PairMatrix]:
        """A city with times takes from them what the line saves on the network."""
        ids, times = self.old.baseline.ids, self.old.geography.times
        shocks: dict[str, pd.DataFrame | PairMatrix] = {}
        if not self.prices_time or decay is not None or hours is not None:
            if self.prices_time:
                raise OptionError("This city knows what time costs: leave out decay and hours.")
            shocks["commuting_cost"] = network.shock(changed, ids, decay=decay, hours=hours)
        if times is not None:
            before, after = network.times(ids), changed.times(ids)
            added = (after - before).mask(after == before, 0.0)
            shocks["times"] = PairMatrix(times, ids, ids) + added
        return shocks

    def _welfare_elasticities(self) -> tuple[Floats, Scale]:
        """The closed city's gain from a fall in each pair's log cost, all from one solve."""
        p, baseline = self.old.parameters, self.old.baseline
        if p.goods_share == 1 and has_constant_elasticities(p):
            # Spillovers cancel to first order: the gain is the pair's share of all commuters.
            return baseline.flow / baseline.flow.sum(), self.old.scale()[0]
        linear, (residents, _) = Linear(self.old), baseline.totals
        worth = Sums(
            *(part[:, 0] for part in linear.multipliers(residents[None] / residents.sum()))
        )
        impacts = link_impacts(linear, baseline.matrix(), *baseline.ends)
        return linear.closed_welfare(link_worth(worth, impacts, *baseline.ends)), linear.scale
