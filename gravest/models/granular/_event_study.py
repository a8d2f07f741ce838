"""Whose prediction of a boom's commuters is best? Dingel and Tintelnot, Sections 5.3 and D.3."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gravest._base._errors import (
    DataError,
    OptionError,
    collecting,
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
from gravest.estimation.after._baselines import Smoother, kinds_listed
from gravest.estimation.after._variants import GRAVITY
from gravest.models.regional._economy import Economy
from gravest.models.regional._matching import match_employment
from gravest.models.regional._model import economy_of

from ._model import GranularCity


@dataclass(frozen=True, repr=False, eq=False)
class EventStudy:
    """`results` has a row for each baseline and event: the matching `productivity`, and the
    regression of observed on predicted changes. `changes` has those by event and origin.
    """

    results: pd.DataFrame
    changes: pd.DataFrame

    def rmse_ratios(self, against: str = "observed") -> pd.DataFrame:
        """Each baseline's error in each event, over that of one of them."""
        errors = self.results["rmse"].unstack("baseline")[self.results.index.unique("baseline")]
        require_choice("against", against, errors.columns)
        return errors.div(errors[against], axis=0)

    def summary(self) -> pd.DataFrame:
        """Median slopes and intercepts, mean errors, and in how many events each baseline has a
        lower error than each other one.
        """
        groups = self.results.groupby("baseline", sort=False)
        table = groups[["slope", "intercept"]].median().join(groups[["rmse", "mae"]].mean())
        return table.assign(
            **{f"beats {name}": (self.rmse_ratios(name) < 1).sum() for name in table.index}
        )

    def __repr__(self) -> str:
        return f"{len(self.results.index.unique('event')):,} events\n{self.summary().to_string()}"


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
    **options: Any,
) -> EventStudy:
    """Match each boom with a productivity shock, and predict its commuters by origin.

    Args:
        events: The treated workplaces; by default those of `find_booms`.
        baselines: Kinds of `gv.baseline`, made from the period `before`, or `{name: Flows}`.
            "fitted" is the estimated `GranularCity`; the rest are calibrated shares at its wages.
        rank, growth: As in `gv.baseline`. The default growth is that of the smallest boom.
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
    smoother = Smoother(flows, formula, first.periods[0], rank, growth=growth)
    estimated = GranularCity(smoother.fit, **options)
    calibrated: dict[str, Any] = options | {
        "epsilon": estimated.parameters["epsilon"],
        "commuting_cost": None,
        "costs_in": "utility",
    }
    wages = estimated.fundamentals["wage"].fillna(1.0)
    changes, results = {"actual": observed}, {}
    for name in with_progress(kinds_listed(baselines), "Baselines"):
        city = estimated
        if isinstance(baselines, Mapping) or name != "fitted":
            shares = baselines[name] if isinstance(baselines, Mapping) else smoother.flows(name)
            city = GranularCity(shares, **{"wages": wages} | calibrated)
        shocks, changes[name] = _predict(economy_of(city), observed)
        rows = [_score(changes[name].loc[event], observed.loc[event]) for event in treated]
        results[name] = pd.DataFrame(rows, treated).assign(productivity=shocks)
    stacked = pd.DataFrame({name: table.stack() for name, table in changes.items()})
    return EventStudy(
        pd.concat(results, names=["baseline"]),
        stacked.dropna(subset="actual").rename_axis(["event", "origin"]),
    )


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
    results, changes = (
        pd.concat(
            {rep: getattr(study, part).droplevel("event") for rep, study in studies.items()},
            names=["event"],
        )
        for part in ("results", "changes")
    )
    return EventStudy(results.swaplevel().loc[kinds_listed(baselines)], changes)
