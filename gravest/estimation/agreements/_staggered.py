"""The extended two-way fixed-effects estimator for PPML.

One dummy for agreements that begin at different times compares late adopters with early ones,
whose effects are still changing. Wooldridge (2023) gives each cohort g its own effect in each
period t from g on, so that only untreated rows determine the fixed effects:

    E[flow] = exp(sum(delta[g, t] * D[g, t]) + controls + fixed effects).

Nagengast and Yotov (2025) apply this to gravity. A reported effect is a mean `w' delta`, with w
in proportion to each cell's observations, and its variance is `w' V w`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import (
    ConvergenceError,
    DataError,
    counted,
    listing,
    require_choice,
    require_count,
    warn,
)
from gravest._base._settings import resources
from gravest._base._threads import single_threaded
from gravest.data.flows._flows import Flows
from gravest.data.parse._periods import period_text
from gravest.estimation._estimators import Options, fit_specification, specify
from gravest.estimation.fit._fit import Fit, memory_state_of, state_of
from gravest.estimation.formula._formula import parse_formula
from gravest.estimation.inference._hypotheses import HypothesisTest, joint_test
from gravest.estimation.inference._tidy import tidy_table
from gravest.estimation.sample._design import Data, as_frame, is_kept
from gravest.estimation.sample._panel_columns import PanelColumns
from gravest.estimation.sample._partial import find_dependences
from gravest.numerics._types import Codes, Floats, Mask

from ._cell_formula import (
    COMPARISON,
    formula_with_dummies,
    require_pair_and_time_effects,
    require_plain,
)
from ._cohorts import NEVER, find_cohorts
from ._staggered_effects import StaggeredEffects
from ._timeline import DECIMALS, Timeline, timeline_of, with_column

# With fewer pairs, a cohort's own dummies take up most of its residuals.
_FEW_PAIRS = 5


def staggered_ppml(
    formula: str,
    data: Data,
    treatment: str,
    *,
    comparison: str = "not yet",
    always_treated: str = "drop",
    reversals: str = "trim",
    placebos: int = 4,
    origin: str | None = None,
    destination: str | None = None,
    period: str | None = None,
    sector: str | None = None,
    **options: Unpack[Options],
) -> StaggeredEffects:
    """The effects of agreements that begin at different times, by cohort and by event time.

        gv.staggered_ppml("trade ~ rta | exporter^year + importer^year + pair", panel, "rta")

    This is the extended two-way estimator (Wooldridge, 2023; Nagengast and Yotov, 2025). Other
    keywords are those of `ppml`, but errors are clustered by pair unless `vcov` says otherwise.

    Args:
        formula: As for `ppml`, with pair effects and effects that vary by period.
        treatment: The column that is 1 while a pair has the agreement, and otherwise 0. Its term
            gives way to a dummy for each cohort and period.
        comparison: "not yet" compares with all untreated rows. "never" compares with the pairs
            that are never treated, from the last period before each agreement.
        always_treated: For pairs treated from their first row: "drop", or "compare" to count
            them as never treated.
        reversals: For pairs whose agreement ends: "trim" their rows from then on, "drop" them
            whole, or raise an "error".
        placebos: How many periods before the agreement the pre-trend test covers; 0 for no test.
        origin, destination, period, sector: As in `add_lags`.
    """
    require_choice("comparison", comparison, ["not yet", "never"])
    require_choice("always_treated", always_treated, ["drop", "compare"])
    require_choice("reversals", reversals, ["trim", "drop", "error"])
    require_count("placebos", placebos)
    require_plain(formula)
    data = data if isinstance(data, Flows) else as_frame(data)
    columns = PanelColumns(origin, destination, period, sector)
    timeline = timeline_of(data, columns, "The staggered estimator")
    start, usable, notes = find_cohorts(
        as_frame(data),
        treatment,
        timeline,
        comparison=comparison,
        always_treated=always_treated,
        reversals=reversals,
    )
    require_pair_and_time_effects(formula, as_frame(data), timeline, start, usable)
    pairs = "^".join(f"`{end}`" for end in timeline.ends)
    if (vcov := options.get("vcov")) in (None, "weidner-zylkin"):
        options["vcov"] = {str(vcov or "CRV1"): pairs}
    panel = _Panel(formula, data, treatment, timeline, start, options)

    is_treated = timeline.period >= start
    has_dummy = is_treated
    if comparison == "never":
        has_dummy = (start != NEVER) & (timeline.period != panel.untreated(usable, last=True))
    main = panel.estimate(usable, has_dummy, by_cohort=True)
    after = main.cells[main.cells.event_time >= 0]
    if after.empty and comparison == "never" and parse_formula(formula).varying:
        raise DataError(
            f"No effect of {treatment} is identified: comparison='never' leaves a treated pair "
            "one period to compare, which cannot fix its trend. Use comparison='not yet'."
        )
    if after.empty:
        raise DataError(
            f"No effect of {treatment} is identified: the controls or fixed effects leave no "
            "untreated pair to compare with. Leave out those that only treated pairs share."
        )
    notes += [*main.notes, *_thin_cohorts(after)]

    before = main if comparison == "never" else None
    if comparison == "not yet" and placebos:
        before = panel.placebos(usable & ~is_treated, placebos, notes)
    by_event_time, pretrend = main.means(after, "event_time"), None
    if before is not None and len(early := before.cells[before.cells.event_time < 0]):
        by_event_time = pd.concat([before.means(early, "event_time"), by_event_time])
        pretrend = _test_pretrend(before, early, placebos, notes) if placebos else None
    elif placebos:
        notes.append("There is no pre-trend test: too few periods before the agreements.")

    whole = after.assign(average="average")
    groups = {by: main.weights(whole, by) for by in ("average", "event_time", "cohort", "period")}
    for note in notes:
        warn(note)
    return StaggeredEffects(
        average=main.means(whole, "average").iloc[0],
        by_cohort=main.means(after, "cohort"),
        by_period=main.means(after, "period"),
        by_event_time=by_event_time,
        cells=main.fit.tidy()
        .loc[main.cells.index]
        .assign(Observations=main.cells.observations)
        .set_axis(pd.MultiIndex.from_frame(main.cells[["cohort", "period"]])),
        pretrend=pretrend,
        fit=main.fit,
        weights=pd.concat({by: each.rename(index=period_text) for by, each in groups.items()}),
        treatment=treatment,
        comparison=comparison,
        notes=tuple(notes),
    )


@dataclass(frozen=True)
class _Estimate:
    """`cells` describes the dummies that are identified, by term and in the order of time."""

    fit: Fit
    cells: pd.DataFrame
    notes: list[str]

    def weights(self, cells: pd.DataFrame, by: str) -> pd.DataFrame:
        """A row for each value of `by`, and a column for each of the fit's terms."""
        labels = pd.Index(cells[by].unique(), name=by)
        if by == "period":
            labels = pd.Index(cells.sort_values("place")[by].unique(), name=by)
        elif by == "event_time":
            labels = labels.sort_values()
        terms = self.fit.coef().index
        counts = np.zeros((len(labels), len(terms)))
        counts[labels.get_indexer(cells[by]), terms.get_indexer(cells.index)] = cells.observations
        return pd.DataFrame(counts / counts.sum(axis=1, keepdims=True), labels, terms)

    def covariance(self, weights: pd.DataFrame) -> Floats:
        return weights.to_numpy() @ self.fit.vcov().to_numpy() @ weights.to_numpy().T

    def means(self, cells: pd.DataFrame, by: str) -> pd.DataFrame:
        weights = self.weights(cells, by)
        table = tidy_table(weights @ self.fit.coef(), self.covariance(weights), np.inf, 0.05)
        return table.assign(Observations=cells.groupby(by).observations.sum())


@dataclass(frozen=True)
class _Panel:
    formula: str
    data: Flows | pd.DataFrame
    treatment: str
    timeline: Timeline
    start: Codes
    options: Options

    def untreated(self, rows: Mask, last: bool) -> Codes:
        """By row, its cohort's first or last period before treatment among these `rows`."""
        rows = rows & (self.timeline.period < self.start)
        periods = pd.Series(np.where(rows, self.timeline.period, np.nan)).groupby(self.start)
        return periods.transform("max" if last else "min").fillna(-1).to_numpy(np.intp)

    def placebos(self, rows: Mask, count: int, notes: list[str]) -> _Estimate | None:
        """On untreated rows alone, the last periods before an agreement against earlier ones."""
        period = self.timeline.period
        has_dummy = (self.start != NEVER) & (period >= self.start - count)
        has_dummy &= period > self.untreated(rows, last=False)
        if not (has_dummy & rows).any():
            return None
        try:
            return self.estimate(rows, has_dummy, by_cohort=False)
        except (DataError, ConvergenceError) as error:
            notes.append(f"The placebos cannot be estimated. {error}")
            return None

    def estimate(self, rows: Mask, has_dummy: Mask, by_cohort: bool) -> _Estimate:
        """With a dummy for each cohort and period, or else for each event time."""
        dummy, cells = self._dummies(rows & has_dummy, by_cohort)
        column = f"{self.treatment}_cell"
        levels = pd.Categorical.from_codes(dummy + 1, pd.Index([COMPARISON, *cells.index]))
        data = with_column(self.data, column, levels)
        if not rows.all():
            data = data.filter(where=lambda _: rows) if isinstance(data, Flows) else data[rows]
        formula = formula_with_dummies(self.formula, self.treatment, column)
        specification = specify("ppml", formula, data, self.options)
        with resources(self.options.get("executor"), checkpoint=self.options.get("checkpoint")):
            fit = fit_specification(specification, data, quiet=True)

        kept = is_kept(state_of(fit).results.status) & (dummy[rows] >= 0)
        own = dummy[rows][kept]
        frequencies = None
        if specification.weights_type == "fweights":
            frequencies = as_frame(data)[specification.weights].to_numpy(float)[kept]
        cells["observations"] = np.bincount(own, frequencies, len(cells)).round().astype(int)
        cells.index = f"{column}::" + cells.index
        is_lost = cells.index.isin(_unidentified(fit))
        # One note on the cells takes the place of one for each of their terms.
        notes = [note for note in fit.notes if not note.startswith(f"{column}::")]
        if is_lost.any():
            names = listing(cells.index[is_lost].str.removeprefix(f"{column}::"))
            notes.append(
                f"The means leave out {counted(int(is_lost.sum()), 'cell')} of cohort and period "
                f"whose effect is not identified, for want of positive flows or of pairs to "
                f"compare with: {names}."
            )
        return _Estimate(fit, cells[~is_lost], notes)

    def _dummies(self, marked: Mask, by_cohort: bool) -> tuple[Codes, pd.DataFrame]:
        """Each row's dummy or -1, and what each stands for, by the name of its level."""
        times, labels = self.timeline.times, self.timeline.labels
        cohort, period = self.start[marked], self.timeline.period[marked]
        elapsed = (times[period] - times[cohort]).round(DECIMALS)
        if (elapsed == elapsed.round()).all():
            elapsed = elapsed.astype(np.int64)
        keys = cohort * len(times) + period if by_cohort else elapsed
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        cells = pd.DataFrame({"event_time": elapsed[first]})
        names = [f"event time {period_text(each)}" for each in elapsed[first].tolist()]
        if by_cohort:
            cells = cells.assign(
                cohort=labels[cohort[first]],
                period=labels[period[first]],
                place=period[first],
            )
            both = zip(cells.cohort, cells.period, strict=True)
            names = [f"{period_text(began)} in {period_text(now)}" for began, now in both]
        dummy = np.full(len(marked), -1)
        dummy[marked] = codes
        return dummy, cells.set_axis(names)


def _unidentified(fit: Fit) -> list[str]:
    """The omitted terms, and those whose coefficients changed their meaning with that."""
    terms = [*fit.omitted.index, *fit.unidentified]
    if (fit.omitted == "collinear").any():
        sample = memory_state_of(fit).sample()
        with single_threaded():
            _, dependences = find_dependences(sample)
        terms += [sample.design.terms[other] for each in dependences for other in each.partners]
    return terms


def _thin_cohorts(cells: pd.DataFrame) -> Sequence[str]:
    sizes = cells.groupby("cohort", sort=False).observations.max()
    if not len(thin := sizes.index[sizes < _FEW_PAIRS]):
        return []
    return [
        f"The cohorts of {listing(map(period_text, thin))} have fewer than {_FEW_PAIRS} pairs "
        "each, so the standard errors of their effects are too small."
    ]


def _test_pretrend(
    estimate: _Estimate, early: pd.DataFrame, count: int, notes: list[str]
) -> HypothesisTest | None:
    weights = estimate.weights(early, "event_time").tail(count)
    values = (weights @ estimate.fit.coef()).to_numpy()
    null = f"no effect at event time {', '.join(map(period_text, weights.index))}"
    try:
        return joint_test(null, values, estimate.covariance(weights), np.inf)
    except DataError:
        notes.append("There is no pre-trend test: too few clusters. Try fewer placebos=.")
        return None
