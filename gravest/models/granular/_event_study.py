"""Whose prediction of a boom's commuters is best? Dingel and Tintelnot, Sections 5.3 and D.3."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gravest._base._errors import (
    DataError,
    OptionError,
    collecting,
    counted,
    listing,
    require_between,
    require_choice,
    warn,
)
from gravest._base._progress import with_progress
from gravest._base._random import streams
from gravest._base._settings import require_limited
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._ids import find_ids
from gravest.estimation.after._baselines import KINDS, Smoother, kinds_listed, those_that_work
from gravest.estimation.after._forecast import by_destination
from gravest.estimation.after._variants import GRAVITY
from gravest.models.regional._economy import Economy
from gravest.models.regional._matching import match_employment
from gravest.models.regional._model import economy_of
from gravest.numerics.smoothing._counts import unit_of
from gravest.records._record import Saveable

from ._model import GranularCity

_RULES = ["no change", "by residents"]


@dataclass(frozen=True, repr=False, eq=False)
class EventStudy(Saveable):
    """`results` has a row for each baseline and event: the matching `productivity`, and the
    regression of observed on predicted changes. `changes` has those by event and origin.

    `effects` has each baseline's causal effect of the shock, and `results` its error as
    `effect_rmse`. The effect is also the predicted change, except for "recommended", which is
    scored on its forecast. `yardsticks` has the errors of naive rules and of pure noise, by event.
    """

    results: pd.DataFrame
    changes: pd.DataFrame
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)
    yardsticks: pd.DataFrame = field(default_factory=pd.DataFrame)

    def rmse_ratios(self, against: str = "observed") -> pd.DataFrame:
        """Each baseline's error in each event, over that of one of them or of a yardstick."""
        errors = self.results["rmse"].unstack("baseline")[self.results.index.unique("baseline")]
        require_choice("against", against, [*errors, *self.yardsticks])
        return errors.div((errors if against in errors else self.yardsticks)[against], axis=0)

    def summary(self) -> pd.DataFrame:
        """Median slopes and intercepts, mean errors, and in how many events each baseline has a
        lower error than each other one and than the naive rules.
        """
        groups = self.results.groupby("baseline", sort=False)
        table = groups[["slope", "intercept"]].median().join(groups[["rmse", "mae"]].mean())
        rivals = [*table.index, *self.yardsticks.columns.intersection(_RULES)]
        return table.assign(
            **{f"beats {name}": (self.rmse_ratios(name) < 1).sum() for name in rivals}
        )

    def __repr__(self) -> str:
        table = self.summary()
        table = table.drop(columns=[f"beats {name}" for name in table.index if name != "observed"])
        events = counted(len(self.results.index.unique("event")), "event")
        lines = [events, table.to_string(float_format="{:.4g}".format)]
        means = ", ".join(f"{name} {error:.4g}" for name, error in self.yardsticks.mean().items())
        lines.append(f"Mean RMSE of the yardsticks: {means}.")
        if "effect_rmse" in self.results:
            errors = self.results.groupby("baseline")[["rmse", "effect_rmse"]].mean()
            lines += [
                f"{name} is scored on its forecast. Its causal effect alone has {effect:.4g}."
                for name, forecast, effect in errors.itertuples()
                if forecast != effect
            ]
        return "\n".join(lines)


def find_booms(
    flows: Flows,
    before: Hashable = None,
    after: Hashable = None,
    *,
    employment: float = 500,
    increase: float = 500,
    growth: float = 0.15,
) -> pd.DataFrame:
    """The workplaces that reach all three: `employment` before, and its `increase` and `growth`."""
    periods = map(Flows, table_of(flows).two_periods(before, after))
    table = pd.concat(
        [each.by_location()["employment"] for each in periods], axis=1, keys=["before", "after"]
    )
    gain = table["after"] - table["before"]
    return table[
        (table["before"] >= employment) & (gain >= increase) & (gain >= growth * table["before"])
    ]


def event_study(
    flows: Flows,
    before: Hashable = None,
    after: Hashable = None,
    *,
    formula: str = GRAVITY,
    events: pd.DataFrame | Iterable[Hashable] | Hashable = None,
    baselines: Sequence[str] | Mapping[str, Flows] = ("fitted", "observed"),
    rank: int = 5,
    growth: float | None = 0.15,
    seed: int | None = 0,
    **options: Any,
) -> EventStudy:
    """Match each boom with a productivity shock, and predict its commuters by origin.

    Args:
        events: The treated workplaces; by default those of `find_booms`.
        baselines: Kinds of `gv.baseline`, made from the period `before`, or `{name: Flows}`.
            "fitted" is the estimated `GranularCity`; the rest are calibrated shares at its wages.
            "recommended" is scored on its forecast, as in `gv.forecast_flows`. One that fails is
            left out, with a warning.
        rank, growth, seed: As in `gv.baseline`. The default growth is that of the smallest boom.
        options: For `GranularCity`, such as `epsilon`.
    """
    first, second = map(Flows, table_of(flows).two_periods(before, after))
    events = find_booms(flows, before, after) if events is None else events
    ids = table_of(first).ids
    treated = pd.Index(
        find_ids(events.index if isinstance(events, pd.DataFrame) else events, ids, "events"),
        name="event",
    ).unique()
    if treated.empty:
        raise DataError("There is no boom. Pass events=gv.find_booms(...) with lower thresholds.")
    old, new = (each.to_matrix().reindex(index=ids, columns=treated).T for each in (first, second))
    if (unequal := (old.isna() != new.isna()).any(axis=1)).any():
        raise DataError(
            f"Some commuters to {listing(treated[unequal])} are unobserved in one period."
        )
    observed = new - old
    names = kinds_listed(baselines)
    given = baselines if isinstance(baselines, Mapping) else {}
    for name in () if given else names:
        require_choice("The baseline", name, KINDS)
    smoother = Smoother(flows, formula, first.periods[0], rank, growth=growth, seed=seed)
    estimated = GranularCity((smoother if "fitted" in names else smoother.guide).fit, **options)
    calibrated: dict[str, Any] = options | {
        "epsilon": estimated.parameters["epsilon"],
        "commuting_cost": None,
        "costs_in": "utility",
    }
    wages = estimated.fundamentals["wage"].fillna(1.0)

    def respond(name: str) -> _Response:
        city = estimated
        if given or name != "fitted":
            shares = given[name] if given else smoother.flows(name)
            city = GranularCity(shares, **{"wages": wages} | calibrated)
        shocks, effect = _predict(economy_of(city), observed)
        if given or name != "recommended":
            return _Response(shocks, effect, effect)
        gains = observed.sum(axis=1).reindex(ids, fill_value=0.0).to_numpy()
        parts = smoother.recommended.adjustments(gains, smoother.steps_to(second.periods[0]))
        added = by_destination(table_of(first), parts.drift + parts.district, treated)
        return _Response(shocks, effect, effect + added)

    responses = those_that_work(names, respond)
    results = {name: response.scored(observed) for name, response in responses.items()}
    return EventStudy(
        pd.concat(results, names=["baseline"]),
        _stacked(observed, {name: response.change for name, response in responses.items()}),
        _stacked(observed, {name: response.effect for name, response in responses.items()}),
        _yardsticks(first, old, new),
    )


@dataclass(frozen=True)
class _Response:
    """To each event's shock: the causal `effect` by origin, and the `change` that is expected."""

    shocks: np.ndarray
    effect: pd.DataFrame
    change: pd.DataFrame

    def scored(self, actual: pd.DataFrame) -> pd.DataFrame:
        rows = [_score(self.change.loc[event], actual.loc[event]) for event in actual.index]
        table = pd.DataFrame(rows, actual.index).assign(productivity=self.shocks)
        same = self.change is self.effect
        return table.assign(effect_rmse=table["rmse"] if same else _rmse(self.effect - actual))


def _stacked(actual: pd.DataFrame, predicted: dict[str, pd.DataFrame]) -> pd.DataFrame:
    tables = {"actual": actual} | predicted
    stacked = pd.DataFrame({name: table.stack() for name, table in tables.items()})
    return stacked.dropna(subset="actual").rename_axis(["event", "origin"])


def _rmse(errors: pd.DataFrame) -> pd.Series:
    return np.sqrt((errors**2).mean(axis=1))


def _yardsticks(first: Flows, old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """A count's variance is its mean. An effect faces the luck of both periods' counts, and a
    forecast only that of the later ones.
    """
    actual = new - old
    residents = old.notna() * first.by_location()["residents"].reindex(old.columns).fillna(0.0)
    allocated = residents.mul(actual.sum(axis=1) / residents.sum(axis=1), axis=0)
    unit = unit_of(table_of(first).numbers("flow"))
    errors = {
        "no change": _rmse(actual),
        "by residents": _rmse(actual - allocated),
        "noise floor": np.sqrt(unit * (old + new).mean(axis=1)),
        "noise floor of forecasts": np.sqrt(unit * new.mean(axis=1)),
    }
    return pd.DataFrame(errors)


def _predict(economy: Economy, observed: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    baseline = economy.baseline
    places = baseline.positions(observed.index, "events")
    jobs = baseline.totals[1][places]
    with np.errstate(divide="ignore", invalid="ignore"):
        targets = np.log1p(observed.sum(axis=1).to_numpy() / jobs)
    if (lacking := ~np.isfinite(targets)).any():
        raise DataError(
            f"A baseline has too few jobs in {listing(observed.index[lacking])} to match the event."
        )
    shocks, commuters = match_employment(economy, places, targets)
    gained = commuters - baseline.matrix()[:, places].T
    table = pd.DataFrame(gained, observed.index, baseline.ids)
    return np.exp(shocks), table.reindex(columns=observed.columns, fill_value=0.0)


def _score(predicted: pd.Series, actual: pd.Series) -> dict[str, float]:
    x, y = predicted[actual.notna()].to_numpy(), actual.dropna().to_numpy()
    scores = dict.fromkeys(("slope", "slope_se", "intercept", "intercept_se", "r2"), np.nan)
    if np.ptp(x) > 1e-8:
        line = stats.linregress(x, y)
        scores.update(slope=line.slope, slope_se=line.stderr, r2=line.rvalue**2)
        scores.update(intercept=line.intercept, intercept_se=line.intercept_stderr)
    return scores | {"rmse": np.sqrt(np.mean((y - x) ** 2)), "mae": np.abs(y - x).mean()}


def simulated_event_study(
    city: GranularCity,
    location: Hashable,
    productivity: float = 1.18,
    *,
    reps: int = 100,
    seed: int | None = None,
    baselines: Sequence[str] = ("fitted", "observed"),
    rank: int = 5,
) -> EventStudy:
    """Section D.3's Monte Carlo: draw counts before and after a boom in `city`, estimate the model
    again on the first, and run the event study. The events are the replications.
    """
    require_limited("draws", "reps", reps)
    require_between("reps", reps, 0)
    if not isinstance(city, GranularCity) or economy_of(city).baseline.ease is None:
        raise OptionError("The Monte Carlo needs a GranularCity whose commuting costs are known.")
    economy, options = economy_of(city), city.parameters
    baseline, ease = economy.baseline, economy.baseline.ease
    if len(places := find_ids(location, baseline.ids, "location")) != 1:
        raise OptionError("The Monte Carlo treats one location.")
    location = places[0]
    after = city.counterfactual(productivity={location: productivity}).model
    cost = np.exp((ease[baseline.live].max() - ease) / options.pop("epsilon"))
    if not (economy.kernel == 1).all():
        with np.errstate(divide="ignore"):
            costs = np.asarray(economy.kernel) ** (1 / (1 - options["sigma"]))
        options["trade_cost"] = pd.DataFrame(costs, baseline.ids, baseline.ids)
    studies = {}
    for rep, stream in enumerate(with_progress(streams(seed, reps), "Monte Carlo")):
        draws = [
            table_of(each.draw(seed=own)).frame
            for each, own in zip((city, after), stream.spawn(2), strict=True)
        ]
        if not all(frame.flow[frame.destination == location].any() for frame in draws):
            continue
        frames = [
            frame[["origin", "destination", "flow"]]
            .assign(commuting_cost=cost, period=period)
            .iloc[baseline.live]
            for period, frame in enumerate(draws)
        ]
        panel = Flows(baseline.table.with_rows(pd.concat(frames), period="period"))
        with collecting():
            studies[rep] = event_study(
                panel,
                formula="flow ~ log(commuting_cost) | origin + destination",
                events=[location],
                baselines=baselines,
                rank=rank,
                **options,
            )
    if not studies:
        raise DataError(f"{location!r} has too few jobs: no replication has some in both periods.")
    if len(studies) < reps:
        warn(
            f"Left out {reps - len(studies)} of {reps} replications, in which {location!r} had no "
            "jobs."
        )
    results, changes, effects = (
        pd.concat(
            {rep: getattr(study, part).droplevel("event") for rep, study in studies.items()},
            names=["event"],
        )
        for part in ("results", "changes", "effects")
    )
    yardsticks = pd.DataFrame({rep: study.yardsticks.iloc[0] for rep, study in studies.items()}).T
    scored = results.index.get_level_values("baseline").value_counts()
    for name in (names := kinds_listed(baselines)):
        if failures := len(studies) - scored.get(name, 0):
            warn(f"The baseline {name!r} failed in {failures} of {len(studies)} replications.")
    results = results.swaplevel().loc[[name for name in names if name in scored]]
    return EventStudy(results, changes, effects, yardsticks.rename_axis("event"))
