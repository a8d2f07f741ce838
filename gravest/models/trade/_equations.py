"""One-sector structural gravity in changes. The unknowns are the log changes in wages."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gravest._base._errors import DataError, listing
from gravest.equilibrium._baseline import Baseline
from gravest.numerics._kernel import Kernel
from gravest.numerics._types import Codes, Floats


@dataclass(frozen=True)
class TradeParameters:
    sigma: float
    deficit_rule: str
    reference: str | None


class State(NamedTuple):
    """New output and expenditure, and the log changes in a flow's origin and destination terms."""

    output: Floats
    expenditure: Floats
    origin: Floats
    destination: Floats
    log_imports: Floats


class TradeEquations:
    def __init__(
        self,
        parameters: TradeParameters,
        baseline: Baseline,
        ease: Floats | float,
        productivity: Floats,
    ) -> None:
        self.parameters, self.productivity = parameters, productivity
        (origins, destinations), size = baseline.ends, len(baseline.ids)
        self.output, self.expenditure = baseline.totals
        logs, own = baseline.logs + ease, origins == destinations
        self.abroad = Kernel(origins, destinations, np.where(own, -np.inf, logs), size)
        self.domestic = np.full(size, -np.inf)
        self.domestic[origins[own]] = logs[own]
        for side, total, verb in zip(
            self.abroad.filled, baseline.totals, ("sell", "buy"), strict=True
        ):
            if (stranded := (total > 0) & ~side & np.isneginf(self.domestic)).any():
                raise DataError(
                    f"The shock leaves {listing(baseline.ids[stranded])} nowhere to {verb}."
                )
        # Blocs that do not trade with each other have a numeraire and a budget each.
        links = sparse.coo_array(
            (np.ones(len(self.abroad.logs)), self.abroad.ends), shape=(size, size)
        )
        self.bloc = csgraph.connected_components(links, directed=False)[1]
        self.members = sparse.csr_array((np.ones(size), (np.arange(size), self.bloc)))
        self.moving = (self.output > 0) & (self.abroad.filled[0] | self.abroad.filled[1])
        self.deficits = self.expenditure - self.output
        net, scale = self._by_bloc(self.deficits[None])[0], self._by_bloc(self.output[None])[0]
        if parameters.deficit_rule == "additive" and (stuck := np.abs(net) > 1e-9 * scale).any():
            raise DataError(
                f"The shock cuts off {listing(baseline.ids[stuck])}, whose deficits can then not "
                "stay as they are. Use deficit_rule='proportional'."
            )

    def _by_bloc(self, values: Floats) -> Floats:
        return (values @ self.members)[:, self.bloc]

    def state(self, wages: Floats, members: Codes) -> State:
        output = self.output * np.exp(wages)
        if self.parameters.deficit_rule == "additive":
            expenditure = output + self.deficits
        else:
            expenditure = self.expenditure * np.exp(wages)
            expenditure *= self._by_bloc(output) / np.maximum(self._by_bloc(expenditure), 1e-300)
        origin = (self.parameters.sigma - 1) * (self.productivity[members] - wages)
        imports = self.abroad.log_product(origin, axis=1)
        destination = np.log(expenditure) - np.logaddexp(imports, self.domestic + origin)
        destination = np.where(self.expenditure > 0, destination, 0)
        return State(output, expenditure, origin, destination, imports + destination)

    def __call__(self, wages: Floats, members: Codes) -> Floats:
        state = self.state(wages, members)
        exports = state.origin + self.abroad.log_product(state.destination)
        # Market clearing, written as balanced payments abroad. Unlike sales against output, this
        # responds to the wage about equally in open and in nearly closed economies.
        deficits = (
            self.deficits
            if self.parameters.deficit_rule == "additive"
            else state.expenditure - state.output
        )
        received = np.logaddexp(exports, np.log(np.maximum(deficits, 0)))
        paid = np.logaddexp(state.log_imports, np.log(np.maximum(-deficits, 0)))
        wages = wages + np.where(self.moving, received - paid, 0) / (2 * self.parameters.sigma - 1)
        inflation = self._by_bloc(self.output * np.exp(wages)) / self._by_bloc(self.output[None])
        return np.where(self.moving, wages - np.log(inflation), 0)
