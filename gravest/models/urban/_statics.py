"""Comparative statics of the commuting model: Bamba's Theorems 3 to 6, turned into levels."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_choice
from gravest.data.flows._flows import table_of
from gravest.equilibrium._open_city import Scale
from gravest.equilibrium._shocks import Shock
from gravest.models.system._model import ElasticitySystem
from gravest.numerics._kernel import Kernel, log_sum
from gravest.numerics._types import Codes, Floats

from ._equations import own_response

if TYPE_CHECKING:
    from ._model import UrbanCommuting

_VARIABLES = ["residents", "employment"]


def _exponents(model: "UrbanCommuting") -> tuple[float, float]:
    """The elasticities of the origin term to residents, and of the destination term to jobs."""
    p = model._parameters
    if p.goods_share < 1:
        raise OptionError(
            "With housing the model has no constant-elasticity form. Use counterfactual or "
            "rank_links, or goods_share=1 with a negative amenity_spillover in its place."
        )
    response = own_response(p, (1.0, 0.0))
    return 1 - response[0][0], 1 - p.wage_pass_through * response[1][1]


def system(model: "UrbanCommuting") -> ElasticitySystem:
    homes, work = _exponents(model)
    baseline = model._baseline
    kernels = [
        Kernel(rows, columns, baseline.logs, len(baseline.ids))
        for rows, columns in (baseline.ends, baseline.ends[::-1])
    ]
    built = ElasticitySystem.__new__(ElasticitySystem)
    built._set_up(
        _VARIABLES,
        baseline.ids,
        kernels,
        np.diag([1 - homes, 1 - work]),
        np.array([[0, work], [homes, 0]]),
    )
    return built


def _shift(model: "UrbanCommuting", shock: Shock) -> Floats:
    """The change in each live pair's log flow at unchanged residents and jobs."""
    p, baseline, logs = model._parameters, model._baseline, shock.by_location
    working = logs["productivity"] + (1 - p.labor_share) * logs["floor_space"] / (
        1 + p.housing_supply
    )
    shift = (
        logs["amenity"][baseline.ends[0]]
        + (working * p.wage_pass_through / p.labor_share)[baseline.ends[1]]
    )
    return (p.epsilon * shift + (0 if shock.ease is None else shock.ease))[baseline.logs > -np.inf]


def _growth(model: "UrbanCommuting", closed_welfare: Any) -> Any:
    """The log change in the city's size that goes with a gain in the closed city."""
    p = model._parameters
    return Scale.of(p).growth(closed_welfare)


def _in_levels(model: "UrbanCommuting", variable: str, normalised: pd.DataFrame) -> pd.DataFrame:
    """Take out each column's mean, so that the city keeps its size."""
    totals = model._baseline.totals[_VARIABLES.index(variable)]
    return normalised - totals / totals.sum() @ normalised.fillna(0).to_numpy()


def _first_order_growth(model: "UrbanCommuting", shift: Floats) -> float:
    # Spillovers cancel to first order, so welfare moves with the flow-weighted shock alone.
    flow = table_of(model.flows).numbers("flow")
    return _growth(model, np.average(shift, weights=flow[flow > 0]) / model._parameters.epsilon)


def effects(model: "UrbanCommuting", variable: str, shocks: Mapping[str, Any]) -> pd.DataFrame:
    require_choice("variable", variable, _VARIABLES)
    equations, shock = system(model), model._read_shock(shocks)
    shift, split = _shift(model, shock), equations._split(None)
    impact = equations._impact([shift, shift])
    columns = {"direct": impact, "full": equations._first_order(impact)}
    table = pd.DataFrame(
        {name: equations._table(split, logs)[variable] for name, logs in columns.items()}
    )
    table = _in_levels(model, variable, table) + _first_order_growth(model, shift)
    result = model._solve([shock])[0]
    direct = equations._table(split, equations._impact([shift, shift], exact=True))[variable]
    totals = model._baseline.totals[_VARIABLES.index(variable)]
    mean = log_sum(direct[totals > 0].to_numpy() + np.log(totals[totals > 0] / totals.sum()))
    table["direct_exact"] = direct - mean + np.log(result.totals["population"])
    table["full_exact"] = np.log(result.changes[variable])
    return table


def effects_by_degree(
    model: "UrbanCommuting", variable: str, degrees: int, shocks: Mapping[str, Any]
) -> pd.DataFrame:
    require_choice("variable", variable, _VARIABLES)
    equations, shift = system(model), _shift(model, model._read_shock(shocks))
    table = _in_levels(
        model,
        variable,
        equations._neumann(equations._impact([shift, shift]), degrees, None)[variable],
    )
    table[0] += _first_order_growth(model, shift)
    return table


def link_effects(model: "UrbanCommuting", symmetric: bool) -> pd.DataFrame:
    homes, work = _exponents(model)
    epsilon, (residents, jobs) = model._parameters.epsilon, model._baseline.totals
    matrix = model._baseline.matrix()
    linked = (
        np.triu(matrix + matrix.T, 1) * np.outer(residents > 0, residents > 0)
        if symmetric
        else matrix
    )
    i, j = np.nonzero(linked)
    multipliers = system(model)._multipliers()[0]

    def impacts(home: Codes, workplace: Codes) -> tuple[Floats, Floats]:
        flow = epsilon * matrix[home, workplace]
        return flow / residents[home], flow / np.where(flow > 0, jobs[workplace], 1)

    def response(rows: Floats, place: Any, home: Codes, workplace: Codes) -> Floats:
        on_home, on_work = impacts(home, workplace)
        return rows[place, 0, home] * on_home + rows[place, 1, workplace] * on_work

    there, back = impacts(i, j), impacts(j, i) if symmetric else (0 * i, 0 * i)
    table = {"direct": (there[0] - back[0]) / (1 - homes), "full": response(multipliers, i, i, j)}
    if symmetric:
        table["full"] += (
            response(multipliers, i, j, i)
            - response(multipliers, j, i, j)
            - response(multipliers, j, j, i)
        )
    else:
        mean = np.tensordot(residents / residents.sum(), multipliers, 1)[None]
        table["level"] = (
            table["full"] - response(mean, 0, i, j) + _growth(model, matrix[i, j] / matrix.sum())
        )
    # Appendix C.2 and C.3: every entry of a power of the share matrices lies between 0 and 1.
    across, returning = abs(work / (1 - work)), abs(homes / (1 - homes))
    loop, norm = across * returning, max(across, returning)
    exposure = loop * (there[0] + back[0]) + across * (there[1] + back[1])
    table["bound"] = (
        exposure / abs(1 - homes) / (1 - loop) if loop < 1 else np.inf * np.ones(len(i))
    )
    largest = np.max([*there, *back], axis=0) * (1 + symmetric) / min(abs(1 - homes), abs(1 - work))
    table["general_bound"] = largest * norm / (1 - norm) if norm < 1 else np.inf * np.ones(len(i))
    certain = np.abs(table["direct"]) > table["bound"]
    ids = model._baseline.ids
    return pd.DataFrame(
        table, pd.MultiIndex.from_arrays([ids[i], ids[j]], names=["origin", "destination"])
    ).assign(certain=certain)
