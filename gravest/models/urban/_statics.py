"""Comparative statics of the commuting model: Bamba's Theorems 3 to 6, turned into levels."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_choice
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._open_city import Scale
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import Shock
from gravest.models.system._equations import System, row_shares
from gravest.models.system._solver import first_order
from gravest.numerics._kernel import Kernel, log_sum
from gravest.numerics._types import Codes, Floats

from ._calibration import UrbanParameters
from ._solver import own_response


class Statics:
    """(24) and (25) as a `System`. In them, `home` is the exponent `beta theta` on residents, and
    `work` the exponent `alpha theta` on jobs, here net of the response of the firms' rent.
    """

    def __init__(self, p: UrbanParameters, baseline: Baseline) -> None:
        if p.goods_share < 1:
            raise OptionError(
                "With housing the model has no constant-elasticity form. Use counterfactual or "
                "rank_links, or goods_share=1 with a negative amenity_spillover in its place."
            )
        self._parameters = p
        self._baseline = baseline
        self._totals = dict(zip(("residents", "employment"), baseline.totals, strict=True))
        self._growth = Scale.of(p).growth
        response = own_response(p)
        self.home = home = 1 - float(response.first_to_first)
        self.work = work = 1 - p.wage_pass_through * float(response.second_to_second)
        shares = [
            row_shares(Kernel(rows, columns, baseline.logs, len(baseline.ids)))
            for rows, columns in (baseline.ends, baseline.ends[::-1])
        ]
        own, partner = np.diag([1 - home, 1 - work]), np.array([[0, work], [home, 0]])
        self.system = System(list(self._totals), baseline.ids, shares, own, partner)

    def effects(
        self, variable: str, shock: Shock, solve: Callable[[], Counterfactual]
    ) -> pd.DataFrame:
        require_choice("variable", variable, list(self._totals))
        shift = self._shift(shock)
        direct = self.system.direct([shift, shift])[variable]
        full = first_order(self.system, [shift, shift])[variable]
        table = self._centred(variable, pd.DataFrame({"direct": direct, "full": full}))
        table += self._first_order_growth(shift)
        result, totals = solve(), self._totals[variable]
        direct = self.system.direct([shift, shift], exact=True)[variable]
        mean = log_sum(direct[totals > 0].to_numpy() + np.log(totals[totals > 0] / totals.sum()))
        table["direct_exact"] = direct - mean + np.log(result.totals["population"])
        table["full_exact"] = np.log(result.changes[variable])
        return table

    def effects_by_degree(self, variable: str, shock: Shock, degrees: int) -> pd.DataFrame:
        require_choice("variable", variable, list(self._totals))
        shift = self._shift(shock)
        terms = self.system.neumann_terms([shift, shift], degrees)
        table = self._centred(variable, terms[variable])
        table[0] += self._first_order_growth(shift)
        return table

    def link_effects(self, symmetric: bool) -> pd.DataFrame:
        residents, jobs = self._baseline.totals
        linked = flows = self._baseline.matrix()
        if symmetric:
            linked = np.triu(flows + flows.T, 1) * np.outer(residents > 0, residents > 0)
        i, j = np.nonzero(linked)
        # The rows of A^-1 for residents: by location, and then by equation and location shocked.
        multipliers = self.system.multipliers()[0]

        def impacts(home: Codes, workplace: Codes) -> tuple[Floats, Floats]:
            """T in (26): on the home's residents, and on the workplace's jobs."""
            flow = self._parameters.epsilon * flows[home, workplace]
            return flow / residents[home], flow / np.where(flow > 0, jobs[workplace], 1)

        def response(rows: Floats, place: Codes | int, home: Codes, workplace: Codes) -> Floats:
            """(28)"""
            on_home, on_work = impacts(home, workplace)
            return rows[place, 0, home] * on_home + rows[place, 1, workplace] * on_work

        there = impacts(i, j)
        back = impacts(j, i) if symmetric else np.zeros((2, len(i)))
        on_homes, on_work = np.stack([there, back], axis=1)
        outward, homeward = on_homes
        full = response(multipliers, i, i, j)
        table = {"direct": (outward - homeward) / (1 - self.home), "full": full}
        if symmetric:
            on_other_end = response(multipliers, j, i, j) + response(multipliers, j, j, i)
            table["full"] = full + response(multipliers, i, j, i) - on_other_end
        else:
            mean = np.tensordot(residents / residents.sum(), multipliers, 1)[None]
            growth = self._growth(flows[i, j] / flows.sum())
            table["level"] = full - response(mean, 0, i, j) + growth
        table |= self._bounds(on_homes, on_work, symmetric)
        ids = self._baseline.ids
        links = pd.MultiIndex.from_arrays([ids[i], ids[j]], names=["origin", "destination"])
        return pd.DataFrame(table, links).assign(certain=np.abs(table["direct"]) > table["bound"])

    def _bounds(self, on_homes: Floats, on_work: Floats, symmetric: bool) -> dict[str, Floats]:
        """Appendix C.2 and C.3, from impacts with a row for each direction of a link. They hold
        because every entry of a power of the share matrices lies between 0 and 1.
        """
        across, returning = (abs(x / (1 - x)) for x in (self.work, self.home))
        loop, norm = across * returning, max(across, returning)
        exposure = loop * on_homes.sum(axis=0) + across * on_work.sum(axis=0)
        largest = np.maximum(on_homes, on_work).max(axis=0) * (1 + symmetric)
        largest /= min(abs(1 - self.home), abs(1 - self.work))
        unbounded = np.full(len(exposure), np.inf)
        return {
            "bound": exposure / abs(1 - self.home) / (1 - loop) if loop < 1 else unbounded,
            "general_bound": largest * norm / (1 - norm) if norm < 1 else unbounded,
        }

    def _shift(self, shock: Shock) -> Floats:
        """The change in each live pair's log flow at unchanged residents and jobs."""
        p, logs = self._parameters, shock.by_location
        homes, workplaces = self._baseline.ends
        rent_saved = (1 - p.labor_share) * logs["floor_space"] / (1 + p.housing_supply)
        wage = (logs["productivity"] + rent_saved) * p.wage_pass_through / p.labor_share
        ease = 0.0 if shock.ease is None else shock.ease
        return (p.epsilon * (logs["amenity"][homes] + wage[workplaces]) + ease)[self._baseline.live]

    def _centred(self, variable: str, normalised: pd.DataFrame) -> pd.DataFrame:
        """Take out each column's mean, so that the city keeps its size."""
        totals = self._totals[variable]
        return normalised - totals / totals.sum() @ normalised.fillna(0).to_numpy()

    def _first_order_growth(self, shift: Floats) -> float:
        # Spillovers cancel to first order, so welfare moves with the flow-weighted shock alone.
        weights = self._baseline.flow[self._baseline.live]
        return self._growth(np.average(shift, weights=weights) / self._parameters.epsilon)
