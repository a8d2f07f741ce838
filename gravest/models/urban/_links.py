"""What links and lines are worth to a city."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between
from gravest._base._memory import require_memory
from gravest._base._output._files import PathLike
from gravest._base._progress import with_progress
from gravest._base._settings import require_limited
from gravest.data.places._network import Network
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._open_city import Scale
from gravest.equilibrium._result import Counterfactual
from gravest.numerics._types import Floats

from ._calibration import UrbanParameters, floor_spending
from ._solver import Local, sensitivities

NewLines = Mapping[str, pd.DataFrame | PathLike]


class Links(NamedTuple):
    parameters: UrbanParameters
    baseline: Baseline
    wages: Floats | None
    counterfactual: Callable[..., Counterfactual]

    def ranked(self, improvement: float, symmetric: bool, exact: int) -> pd.DataFrame:
        require_between("improvement", improvement, 0, 1)
        require_limited("draws", "exact_top", exact)
        p, baseline = self.parameters, self.baseline
        origins, destinations = np.sort(baseline.ends, axis=0) if symmetric else baseline.ends
        table = pd.DataFrame({"origin": origins, "destination": destinations})
        table = table.assign(flow=baseline.flow, elasticity=self._welfare_elasticities())
        table = table.query("flow > 0 and origin != destination")
        table = table.groupby(["origin", "destination"]).sum()
        ends = [baseline.ids[table.index.get_level_values(end)] for end in table.index.names]
        table.index = pd.MultiIndex.from_arrays(ends, names=table.index.names)
        table = table.sort_values("elasticity", ascending=False, kind="stable")
        outcome = "population" if p.city == "open" else "welfare"
        power = Scale.of(p).growth(1.0) if p.city == "open" else 1
        table[outcome] = (1 - improvement) ** (-power * table["elasticity"])
        solved = {}
        for pair in with_progress(list(table.index[:exact]), "Links"):
            directions = [pair, pair[::-1]] if symmetric else [pair]
            result = self.counterfactual(commuting_cost=dict.fromkeys(directions, 1 - improvement))
            solved[pair] = result.totals["population"] if p.city == "open" else result.welfare
        return table.assign(**{f"{outcome}_exact": pd.Series(solved)}) if solved else table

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
            ratios = network.shock(changed, self.baseline.ids, decay=decay, hours=hours)
            result = self.counterfactual(commuting_cost=ratios)
            rows[name] = {"welfare": result.welfare, **result.totals}
            for column, old in zip(("residents", "employment"), self.baseline.totals, strict=True):
                shares = result.changes[column].fillna(1) / result.totals["population"] - 1
                rows[name][f"{column}_moved"] = shares.abs() @ old / old.sum() / 2
        return pd.DataFrame(rows).T.rename_axis("line")

    def _welfare_elasticities(self) -> Floats:
        """The closed city's gain from a fall in each pair's log cost, all from one solve."""
        p, baseline = self.parameters, self.baseline
        share = baseline.flow / baseline.flow.sum()
        if p.goods_share == 1:
            # Spillovers cancel to first order: the gain is the pair's share of all commuters.
            return share
        assert self.wages is not None
        size = len(baseline.ids)
        require_memory(200 * size**2, f"Ranking the links of {size:,} locations", "Aggregate them.")
        flows = baseline.matrix()
        by_home, by_work = _row_shares(flows), _row_shares(flows.T)
        by_income = _row_shares(flows * np.nan_to_num(self.wages))
        # Each quantity, as linear in the origin terms and the destination terms.
        own, gross = np.eye(size), 1 + 1 / p.epsilon
        quantities = Local(
            residents=np.hstack([own, by_home]),
            employment=np.hstack([by_work, own]),
            income=np.hstack([own, gross * by_income]),
            wage_bill=np.hstack([by_work, gross * own]),
        )
        growth = flows.sum(axis=1) / flows.sum() @ quantities.residents
        homes, firms = floor_spending(p, baseline, self.wages)
        home_share = homes / np.where(homes > 0, homes + firms, 1) if p.is_shared else None
        # By term, quantity and location.
        slopes = np.array(
            [[np.broadcast_to(x, size) for x in term] for term in sensitivities(p, home_share)]
        )
        jacobian = np.vstack(
            [
                sum(s[:, None] * (q - growth) for s, q in zip(term, quantities, strict=True))
                for term in slopes
            ]
        )
        # What a push to each term is worth once all have adjusted, and so one to each quantity.
        filled = np.concatenate(baseline.totals) > 0
        prices = np.zeros(2 * size)
        prices[filled] = np.linalg.solve(
            (np.eye(2 * size) - jacobian)[np.ix_(filled, filled)].T, growth[filled]
        )
        worth = (prices.reshape(2, 1, size) * slopes).sum(axis=0)
        residents, employment, income, wage_bill = worth
        i, j = baseline.ends
        at_home = residents[i] * by_home[i, j] + income[i] * by_income[i, j]
        return share * (1 - worth.sum()) + at_home + (employment + wage_bill)[j] * by_work[j, i]


def _row_shares(matrix: Floats) -> Floats:
    totals = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(totals > 0, totals, 1)
