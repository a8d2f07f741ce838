"""What the equations take as given: parameters, and the baseline at the new trade costs."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gravest._base._errors import DataError, listing
from gravest.equilibrium._baseline import Baseline
from gravest.numerics._kernel import Kernel
from gravest.numerics._types import Floats


@dataclass(frozen=True)
class TradeParameters:
    sigma: float
    deficit_rule: str
    reference: str | None


class World:
    """`abroad` holds `X t^(1 − sigma)` between countries, and `domestic` its log within each."""

    def __init__(self, p: TradeParameters, baseline: Baseline, ease: Floats | float) -> None:
        self.sigma = p.sigma
        self.has_fixed_deficits = p.deficit_rule == "additive"
        self.output, self.expenditure = baseline.totals
        self.deficits = self.expenditure - self.output
        origins, destinations = baseline.ends
        size = len(baseline.ids)
        logs = baseline.logs + ease
        own = origins == destinations
        self.abroad = Kernel(origins, destinations, np.where(own, -np.inf, logs), size)
        self.domestic = np.full(size, -np.inf)
        self.domestic[origins[own]] = logs[own]
        links = sparse.coo_array((np.ones(len(self.abroad.logs)), self.abroad.ends), (size, size))
        _, self._bloc = csgraph.connected_components(links, directed=False)
        self._members = sparse.csr_array((np.ones(size), (np.arange(size), self._bloc)))
        self.bloc_output = self.bloc_total(self.output)
        self._require_feasible(baseline)

    def bloc_total(self, values: Floats) -> Floats:
        """Blocs that do not trade with each other have a numeraire and a budget each."""
        return (values @ self._members)[..., self._bloc]

    def _require_feasible(self, baseline: Baseline) -> None:
        sides = zip(("sell", "buy"), baseline.totals, self.abroad.filled, strict=True)
        for verb, total, has_partner in sides:
            if (stranded := (total > 0) & ~has_partner & np.isneginf(self.domestic)).any():
                raise DataError(
                    f"The shock leaves {listing(baseline.ids[stranded])} nowhere to {verb}."
                )
        stuck = np.abs(self.bloc_total(self.deficits)) > 1e-9 * self.bloc_output
        if self.has_fixed_deficits and stuck.any():
            raise DataError(
                f"The shock cuts off {listing(baseline.ids[stuck])}, whose deficits can then not "
                "stay as they are. Use deficit_rule='proportional'."
            )
