"""The sampling noise in counts, as the number of people that one observation stands for.

A flow's variance is that weight times the flow. It is the user's `survey_weight`, or follows from
a column `moe` of 90% margins of error, or else from the flows' dispersion about a fit.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, collecting, require_between
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import MARGIN_OF_ERROR
from gravest.data.parse._numbers import are_whole
from gravest.estimation._estimators import ppml
from gravest.estimation.fit._fit import Fit, memory_state_of, predictor_of, state_of
from gravest.estimation.fit._tiled_state import TiledState
from gravest.estimation.formula._formula import join_formula, split_formula
from gravest.estimation.sample._design import numeric_column
from gravest.numerics._types import Codes, Floats
from gravest.numerics.smoothing._counts import common_weight
from gravest.numerics.smoothing._dispersion import Dispersion, are_plain_counts, dispersion

# A number, or the name of a column.
SurveyWeight: TypeAlias = float | str | None

_ERRORS_IN_A_MARGIN = 1.645
_MOST_PAIRS = 500_000
# A flow is never taken to be less than this part of an observation, or a draw could empty a place.
_LEAST_OBSERVATIONS = 0.1
# Every draw asks for the same fit's.
_MEASURED: WeakKeyDictionary[object, float] = WeakKeyDictionary()


class Counts(NamedTuple):
    """Flows, and what an observation in each weighs. A weight of zero marks an exact flow."""

    flows: Floats
    weights: Floats

    @property
    def mean_weight(self) -> float:
        return float(np.average(self.weights, weights=self.flows))

    def redrawn(self, rng: np.random.Generator) -> Floats:
        """As many observations, drawn with replacement."""

        def draw(seen: Floats) -> Floats:
            total = max(round(seen.sum()), 1)
            return rng.multinomial(total, seen / seen.sum()) * (seen.sum() / total)

        return self._drawn(draw)

    def poisson(self, rng: np.random.Generator) -> Floats:
        return self._drawn(rng.poisson)

    def smoothly_redrawn(self, rng: np.random.Generator) -> Floats:
        """Gamma draws have the variance of Poisson ones, and leave no location empty."""
        drawn = self._drawn(rng.standard_gamma)
        return drawn * (self.flows.sum() / drawn.sum())

    def _drawn(self, draw: Callable[[Floats], np.ndarray]) -> Floats:
        flows, noisy = self.flows.astype(np.float64), (self.flows > 0) & (self.weights > 0)
        if noisy.any():
            weights = np.clip(self.weights, 1e-12 * flows, flows / _LEAST_OBSERVATIONS)[noisy]
            flows[noisy] = draw(flows[noisy] / weights) * weights
        return flows


def counts_of(fit: Fit, given: SurveyWeight = None, required: bool = False) -> Counts:
    """A fit's flows: one for each row of its data or, on tiles, for each cell that they list.

    If `required`, flows that are not known to be counts are an error.
    """
    state = state_of(fit)
    outcome, *others = state.specification.parsed.outcome.columns
    if others:
        raise DataError("Commuters can be resampled only from one column of whole numbers.")
    if isinstance(state, TiledState):
        table, support = state.table, state.table.values("flow").support
        assert support is not None

        def column(name: str) -> Floats:
            return table.values(name).at(*support[0].ends)

        names = list(table.columns)
    else:
        frame = memory_state_of(fit).frame
        column, names = partial(numeric_column, frame), list(frame.columns)
    flows = np.nan_to_num(column(outcome))
    # The margins are those of the flow, and not of another column.
    has_margins = MARGIN_OF_ERROR in names and (outcome == "flow" or "flow" not in names)

    def estimate() -> float:
        if state not in _MEASURED:
            _MEASURED[state] = _estimated(flows, partial(_dispersion_about, fit))
        return _MEASURED[state]

    return _counts(flows, given, column, has_margins, estimate, required)


def counts_in(flows: Flows, given: SurveyWeight = None) -> Counts:
    """The same without a fit, for flows in memory."""
    table = table_of(flows)

    def about_gravity() -> Dispersion:
        usable = "distance" in table.columns and (table.numbers("distance") > 0).all()
        return _dispersion_of(
            f"flow ~ {'log(distance)' if usable else 1} | origin + destination", flows
        )

    has_margins = MARGIN_OF_ERROR in table.columns
    estimate = partial(_estimated, counts := table.numbers("flow"), about_gravity)
    return _counts(counts, given, table.numbers, has_margins, estimate, required=True)


def _counts(
    flows: Floats,
    given: SurveyWeight,
    column: Callable[[str], Floats],
    has_margins: bool,
    estimate: Callable[[], float],
    required: bool,
) -> Counts:
    positive = flows > 0
    if isinstance(given, str):
        weights = np.where(positive, column(given), 0)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise DataError(f"survey_weight: {given!r} is missing or negative for some flows.")
    elif given is not None:
        require_between("survey_weight", given, 0, closed="low")
        weights = np.full(len(flows), float(given))
    elif has_margins and (known := positive & ((margins := column(MARGIN_OF_ERROR)) >= 0)).any():
        variances = (margins[known] / _ERRORS_IN_A_MARGIN) ** 2
        weights = np.full(len(flows), variances.sum() / flows[known].sum())
        weights[known] = np.round(variances / flows[known], 10)  # Noise would change the draws.
    elif required and ((flows < 0).any() or not are_whole(flows)):
        raise DataError(
            "Commuters can be resampled only from one column of whole numbers, unless "
            "survey_weight says how many people an observation stands for."
        )
    else:
        weights = np.full(len(flows), estimate())
    return Counts(flows, weights)


def _estimated(flows: Floats, measure: Callable[[], Dispersion]) -> float:
    """Zero for flows, such as sums of money, that show no sign of being a sample."""
    positive = flows[flows > 0]
    common, is_whole = common_weight(positive), are_whole(positive)
    if common and are_plain_counts(np.round(positive / common)) and (is_whole or 0 in flows):
        return common
    weight, error, is_proportional = measure()
    if not is_whole and not is_proportional and 0 not in flows:
        return 0.0
    # Whole multiples of one weight are taken at their word, unless they surely scatter more.
    return common if common and weight < common + min(3 * error, common) else weight


def _dispersion_about(fit: Fit) -> Dispersion:
    state = state_of(fit)
    if isinstance(state, TiledState):
        return _on_tiles(state)
    specification = state.specification
    if specification.is_poisson and specification.parsed.outcome.bare:
        return _in_memory(fit)
    _, regressors, effects, *_ = split_formula(specification.formula)
    counts = f"`{specification.parsed.outcome.columns[0]}`"
    return _dispersion_of(join_formula(counts, regressors, effects), state.data)


def _dispersion_of(formula: str, data: Flows | pd.DataFrame) -> Dispersion:
    with collecting():
        return _dispersion_about(ppml(formula, data, vcov="iid"))


def _in_memory(fit: Fit) -> Dispersion:
    state = memory_state_of(fit)
    sample = state.sample()
    means = sample.take(predictor_of(fit).predict(state.frame, quiet=True).to_numpy())
    means = np.nan_to_num(means)
    shares = [means / np.bincount(codes, means)[codes].clip(1e-300) for codes, _ in sample.effects]
    rows = _some(len(means), _MOST_PAIRS)
    return dispersion(sample.outcome[rows], means[rows], _leverage(shares)[rows])


def _on_tiles(state: TiledState) -> Dispersion:
    mean, table = state.mean(), state.table
    pairs, flow = mean.sample.kept, table.values("flow")
    origins, destinations = pairs.table
    starts, stops = np.divmod(
        _some(len(origins) * len(destinations), _MOST_PAIRS), len(destinations)
    )
    ends = origins[starts], destinations[stops]
    means = pairs.read(np.exp(mean.logs), 0.0).at(*ends)
    shares = [
        means / total[end].clip(1e-300) for total, end in zip(pairs.sums(flow), ends, strict=True)
    ]
    return dispersion(pairs.read(flow, 0.0).at(*ends), means, _leverage(shares))


def _leverage(shares: list[Floats]) -> Floats:
    """Roughly, from a pair's share in each of its effects' totals."""
    return 1 - np.prod(1 - np.array(shares), axis=0)


def _some(count: int, most: int) -> Codes:
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))
