"""Market access, from a fit's fixed effects."""

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing, warn
from gravest.data.flows._flows import Flows
from gravest.data.flows._table import ENDS
from gravest.data.flows.reading._assemble import is_own
from gravest.data.parse._ids import same_ids
from gravest.estimation.fit._fit import Fit, memory_state_of, state_of
from gravest.estimation.fit._tiled_state import TiledState
from gravest.estimation.formula._formula import log_of
from gravest.estimation.sample._design import Status
from gravest.numerics.tiles._tiled import Cells


def market_access(fit: Fit, *, own: bool = True) -> dict[str, pd.Series]:
    """Market access from a fit with two fixed effects (Redding and Venables, 2004).

    An origin's access is `sum over d of exp(x'b + destination effect)`, and a destination's the
    same over origins, on the pairs of the fit's data, zeros included. The keys are the effects'
    names. Each is identified up to a constant within a connected group. `own=False` leaves out
    a location's access to itself.
    """
    state = state_of(fit)
    specification = state.specification
    in_logs = specification.is_exponential or log_of(specification.parsed.outcome_name)
    if specification.parsed.varying:
        raise OptionError(
            "Market access needs fixed effects without varying slopes. Enter those as regressors, "
            "as in i(origin, x)."
        )
    if len(state.results.effects) != 2 or not in_logs:
        raise OptionError(
            "Market access needs a model of flows or log flows with two fixed effects."
        )
    if isinstance(state, TiledState):
        return _tiled_access(state, own)
    sample = memory_state_of(fit).sample()
    design, factors = sample.design, sample.design.effects
    rows = sample.status != Status.MISSING
    if not own:
        rows &= ~_own_pairs(fit)
    index = design.regressors.times(state.slopes.reindex(design.terms, fill_value=0.0).to_numpy())[
        rows
    ]
    index += 0 if design.offset is None else design.offset[rows]
    tables = [
        t.reindex(f.labels) for t, f in zip(state.results.effects.values(), factors, strict=True)
    ]
    values, groups = (
        [t[c].to_numpy()[f.codes[rows]] for t, f in zip(tables, factors, strict=True)]
        for c in ("value", "component")
    )
    # Between places that have flows, a separated pair has none, and other groups are unreachable.
    both = (groups[0] >= 0) & (groups[1] >= 0)
    index[both & ((groups[0] != groups[1]) | (sample.status[rows] == Status.SEPARATED))] = -np.inf
    for name, factor, value in zip(state.results.effects, factors, values, strict=True):
        if (unknown := np.isnan(value)).any():
            levels = listing(factor.labels[np.unique(factor.codes[rows][unknown])])
            warn(f"Market access leaves out the {name} {levels}, with no estimated effect.")
            value[unknown] = -np.inf
    return {
        name: pd.Series(
            np.bincount(factor.codes[rows], np.exp(index + partner), len(factor.labels)),
            factor.labels,
            name=name,
        )
        for name, factor, partner in zip(state.results.effects, factors, values[::-1], strict=True)
    }


def _tiled_access(state: TiledState, own: bool) -> dict[str, pd.Series]:
    mean, ids = state.mean(), state.table.ids
    pairs = mean.sample.within_groups(mean.sample.complete)
    pairs = pairs if own else pairs.without(Cells.diagonal(pairs.size).keys)
    kernel, access = pairs.kernel(pairs.read(mean.index, -np.inf)), {}
    for name, table in state.results.effects.items():
        axis = ENDS.index(name)
        logs = kernel.log_product(mean.effects[1 - axis][None], axis)[0]
        access[name] = pd.Series(np.exp(logs), ids, name=name).reindex(table.index)
    return access


def _own_pairs(fit: Fit) -> np.ndarray:
    state = memory_state_of(fit)
    if isinstance(state.data, Flows):
        return is_own(state.frame)
    if (ends := state.specification.parsed.ends) is None:
        raise OptionError("own=False needs one origin and one destination column in the effects.")
    return same_ids(state.frame[ends[0]], state.frame[ends[1]])
