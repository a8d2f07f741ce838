"""The city's parameters, by the moments of Ahlfeldt, Redding, Sturm and Wolf (2015)."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import optimize, special

from gravest._base._errors import DataError, OptionError, listing, require_between, warn
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import align_series, column_or_series, id_text, positions_of
from gravest.equilibrium._pair_model import PairValues
from gravest.equilibrium._sources import baseline_of
from gravest.estimation.fit._fit import Fit
from gravest.estimation.fit._uncertain import Drawing, Uncertain
from gravest.inversion._goods import LocationValues
from gravest.numerics._kernel import log_sum_by
from gravest.numerics._types import Floats
from gravest.records._record import Saveable

from . import _gmm
from ._calibration import Observed
from ._inputs import CALIBRATED, DECAY_OF, Estimated, cost_of_times
from ._model import UrbanCommuting, observed_of
from ._travel import read_times

Labels: TypeAlias = str | Mapping[Hashable, Hashable] | pd.Series
_POSITIVE = ["epsilon", *DECAY_OF.values()]
# For each spillover: the fundamental that it raises, and the people from whom it comes.
_SOURCES = {"agglomeration": ("productivity", 1), "amenity_spillover": ("amenity", 0)}


@dataclass(frozen=True, eq=False, repr=False)
class UrbanEstimate(Uncertain, Saveable):
    """Parameters of `UrbanCommuting`, which takes it in their place, and draws from it for bands.

    Attributes:
        estimates: By the model's keywords.
        covariance: Theirs. It is zero for a decay that the data do not pin down.
        given: The parameters that were held fixed.
        residuals: For spillovers, the log changes in fundamentals that they leave unexplained.
        overidentification: For each spillover, Hansen's J with its degrees of freedom and p-value.
    """

    estimates: pd.Series
    covariance: pd.DataFrame
    given: dict[str, float] = field(default_factory=dict)
    residuals: pd.DataFrame | None = None
    overidentification: pd.DataFrame | None = None

    @property
    def keywords(self) -> dict[str, "UrbanEstimate | float"]:
        """All that it gives, as in `gv.UrbanCommuting(flows, times=times, **estimate.keywords)`."""
        fixed = {name: self.given[name] for name in DECAY_OF.values() if name in self.given}
        return {**fixed, **dict.fromkeys(self.estimates.index, self)}

    def tidy(self) -> pd.DataFrame:
        """The estimates and their standard errors."""
        errors = np.sqrt(np.diag(self.covariance))
        errors = np.where(errors > 0, errors, np.nan)
        return pd.DataFrame({"Estimate": self.estimates, "Std. Error": errors})

    def __repr__(self) -> str:
        tables = self.tidy(), self.overidentification
        return "\n\n".join(table.to_string() for table in tables if table is not None)

    def _as_argument(self, keyword: str, draw: Drawing | None) -> float:
        values = self.estimates
        if keyword not in values:
            raise OptionError(f"This estimate gives {listing(values.index)}, not {keyword!r}.")
        if draw is not None:
            # What must be positive is drawn in logs.
            drawn, positive = draw.normal(values, self.covariance), values.index.isin(_POSITIVE)
            with np.errstate(over="ignore"):
                values = drawn.mask(positive, values * np.exp(drawn / values - 1))
        if keyword not in DECAY_OF:
            return float(values[keyword])
        value = Estimated(values[keyword])
        value.given = self.given | values.to_dict()
        return value


def estimate_epsilon_from_wages(
    source: Fit | Flows,
    *,
    wages: LocationValues,
    districts: Labels | None = None,
    times: PairValues | None = None,
    time_decay: float | None = None,
    period: Hashable = None,
) -> UrbanEstimate:
    """The epsilon at which the model's log wages vary across workplaces as much as observed ones.

    A workplace's effect in a gravity equation is `epsilon * log(wage)`. Anything else that varies
    in those effects, such as noise or what workers like about a workplace, raises the estimate.

    Args:
        source: A fit with origin and destination effects; or `Flows`, with `times` and
            `time_decay` as in `UrbanCommuting`.
        wages: By workplace: a Series, or a column of the locations.
        districts: Each location's, if `wages` are means by district. The model's are then too.
        period: That of the wages, in a panel.
    """
    baseline = baseline_of(source, period).without_pair_effects()
    if (times is None) != (time_decay is None):
        raise OptionError("times and time_decay go together.")
    if times is not None:
        require_between("time_decay", time_decay, 0)
        costs = cost_of_times(read_times(times, baseline), time_decay, 10.0, baseline)
        baseline = baseline.with_costs(costs, 10.0, "times")
    if baseline.ease is None:
        raise OptionError(
            "The workplaces' effects need a fit with just origin and destination effects, or "
            "times and time_decay."
        )
    jobs, places = baseline.totals[1], baseline.table.locations
    used = jobs > 0
    if districts is None:
        units, paid = np.arange(used.sum()), baseline.by_location(wages, "wages", used)[used]
    else:
        units, names = pd.factorize(_labels(districts, places, places.index[used], "districts"))
        if isinstance(wages, str):
            total = np.bincount(units, (jobs * baseline.by_location(wages, "wages", used))[used])
            paid = total / np.bincount(units, jobs[used])
        else:
            paid = align_series(wages, pd.Index(map(id_text, names)), "wages").to_numpy()
        if not (np.isfinite(paid) & (paid > 0)).all():
            raise DataError("wages must be positive in every district.")
    observed = np.log(paid) - np.log(paid).mean()
    if len(paid) < 3 or np.ptp(observed) < 1e-12:
        raise DataError("wages must vary, over at least three workplaces or districts.")
    effects, weights = baseline.terms[1][used], np.log(jobs[used])

    def moments(log_epsilon: float) -> Floats:
        earned = log_sum_by(weights + effects / np.exp(log_epsilon), units, len(paid))
        implied = earned - log_sum_by(weights, units, len(paid))
        return (implied - implied.mean()) ** 2 - observed**2

    if not moments(-7).mean() > 0 > moments(12).mean():
        raise DataError("The workplaces' effects hardly vary, so no epsilon matches these wages.")
    root = optimize.brentq(lambda x: moments(x).mean(), -7, 12, xtol=1e-14)
    slope = (moments(root + 1e-5).mean() - moments(root - 1e-5).mean()) / 2e-5
    variance = moments(root).var(ddof=1) / len(paid) * (np.exp(root) / slope) ** 2
    index = ["epsilon"]
    return UrbanEstimate(pd.Series(np.exp(root), index), pd.DataFrame(variance, index, index))


def estimate_spillovers(
    before: UrbanCommuting,
    after: UrbanCommuting,
    *,
    instruments: Labels | Sequence[str] | pd.DataFrame,
    cluster: Labels | None = None,
    agglomeration_decay: float | None = None,
    amenity_decay: float | None = None,
) -> UrbanEstimate:
    """Both spillovers and their decays, by two-step GMM on one city in two periods.

    Each period is inverted. The moments say that the changes in productivity and amenities, net
    of spillovers, are unrelated to the instruments.

    Args:
        before, after: The city in each period, with its `times` and, if known, its rents. They
            share epsilon and the two shares. Their own spillovers do not matter.
        instruments: By location, or the names of columns of the locations. Text and categories,
            such as rings around a new border, become indicators; numbers stay as they are.
        cluster: Groups of locations whose errors may be correlated.
        agglomeration_decay, amenity_decay: Holds that decay fixed. Infinity is a spillover within
            locations only, which needs no times.
    """
    if not (isinstance(before, UrbanCommuting) and isinstance(after, UrbanCommuting)):
        raise OptionError("before and after are each a gv.UrbanCommuting, of one period.")
    given = {name: float(before.parameters[name]) for name in CALIBRATED}
    if differ := [name for name, value in given.items() if after.parameters[name] != value]:
        raise OptionError(f"The two cities must have the same {listing(differ)}.")
    cities, tables = (
        (observed_of(before), observed_of(after)),
        (before.fundamentals, after.fundamentals),
    )
    if not all("amenity" in table for table in tables):
        raise OptionError("Inverting amenities needs commuting_cost, time_decay or a fit.")
    places = cities[0].baseline.table.locations
    if (both := places.index.intersection(cities[1].baseline.ids)).empty:
        raise DataError("The two cities have no location in common.")
    fixed = {"agglomeration_decay": agglomeration_decay, "amenity_decay": amenity_decay}
    estimates, influence, residuals, tests = {}, {}, {}, {}
    for name, decay in DECAY_OF.items():
        change, nearby = _changes(name, cities, tables, both)
        basis = _gmm.basis_of(_instruments(instruments, places, change.index))
        clusters = _clusters(cluster, places, change.index)
        unknowns = 1 if fixed[decay] is not None else 2
        _require_identified(name, basis.shape[1], unknowns, clusters.nunique())
        grid = _grid(decay, fixed[decay], cities, _SOURCES[name][1])
        solved = _gmm.two_step(change.to_numpy(), nearby, grid, basis, pd.factorize(clusters)[0])
        scores = pd.DataFrame(solved.influence, clusters.to_numpy()).groupby(level=0).sum()
        scores *= np.sqrt(len(scores) / (len(scores) - 1))
        estimates[name], influence[name] = solved.elasticity, scores[0]
        if (value := fixed[decay]) is not None:
            given[decay] = value
        else:
            estimates[decay] = float(np.exp(solved.log_decay))
            influence[decay] = scores[1] * estimates[decay]
            if not solved.is_free:
                warn(
                    f"The data do not pin down {decay}: the fit is best at the end of its range, "
                    f"{estimates[decay]:.3g}. Hold it fixed, or add instruments."
                )
        residuals[_SOURCES[name][0]] = pd.Series(solved.residuals, change.index)
        dof = basis.shape[1] - unknowns
        p_value = special.chdtrc(dof, solved.statistic) if dof else np.nan
        tests[name] = {"J": solved.statistic, "dof": dof, "p": p_value, "locations": len(change)}
    scores = pd.DataFrame(influence).fillna(0)
    return UrbanEstimate(
        pd.Series(estimates),
        scores.T @ scores,
        given,
        pd.DataFrame(residuals).reindex(both),
        pd.DataFrame.from_dict(tests, orient="index"),
    )


def _changes(
    name: str, cities: Sequence[Observed], tables: Sequence[pd.DataFrame], ids: pd.Index
) -> tuple[pd.Series, Callable[[float], Floats]]:
    """The log change in a fundamental with its spillover, where there are people in both periods;
    and that in the density nearby, as a function of the log decay.
    """
    fundamental, end = _SOURCES[name]

    def density(city: Observed, decay: float | None) -> pd.Series:
        logs = city.geography.log_nearby(decay, city.baseline.totals[end])
        return pd.Series(logs, city.baseline.ids).where(np.isfinite(logs))

    old, new = (
        np.log(table[fundamental])
        + getattr(city.parameters, name) * density(city, getattr(city.parameters, DECAY_OF[name]))
        for city, table in zip(cities, tables, strict=True)
    )
    change = (new[ids] - old[ids]).dropna()

    def nearby(log_decay: float) -> Floats:
        decay = None if log_decay == np.inf else float(np.exp(log_decay))
        old, new = (density(city, decay)[change.index].to_numpy() for city in cities)
        if np.ptp(new - old) < 1e-12 and decay is None:
            raise DataError(f"Nobody moves between the two periods, so {name} is not identified.")
        return new - old

    nearby(np.inf)
    return change, nearby


def _grid(name: str, fixed: float | None, cities: Sequence[Observed], end: int) -> Floats:
    """Logs of decays: from one that spans the city, to one that hardly reaches a neighbour."""
    if fixed == np.inf:
        return np.array([np.inf])
    for city in cities:
        if city.geography.times is None:
            raise OptionError(
                f"A decay needs times in both cities. Or pass {name}=np.inf, for a spillover "
                "within locations only."
            )
        present = city.baseline.totals[end] > 0
        city.geography.require_times_among(present, ("residents", "jobs")[end])
    if fixed is not None:
        require_between(name, fixed, 0)
        return np.log([fixed])
    shortest, longest = cities[0].geography.range_of_times()
    return np.linspace(np.log(0.2 / longest), np.log(20 / shortest), 25)


def _labels(given: Labels, places: pd.DataFrame, ids: pd.Index, name: str) -> pd.Series:
    if not isinstance(given, str | Mapping | pd.Series):
        raise OptionError(f"{name} is a Series by location, or a column of the locations.")
    series = column_or_series(given, places)
    series = series.iloc[positions_of(series.index, ids, name)].set_axis(ids)
    if series.isna().any():
        raise DataError(f"{name} is missing in {listing(ids[series.isna()])}.")
    return series


def _clusters(cluster: Labels | None, places: pd.DataFrame, ids: pd.Index) -> pd.Series:
    if cluster is None:
        return ids.to_series()
    return _labels(cluster, places, ids, "cluster").astype(str)


def _instruments(
    given: Labels | Sequence[str] | pd.DataFrame, places: pd.DataFrame, ids: pd.Index
) -> Floats:
    if isinstance(given, pd.DataFrame):
        columns = [column for _, column in given.items()]
    else:
        columns = list(given) if isinstance(given, list | tuple) else [given]
    parts = [np.empty((len(ids), 0))]
    for column in columns:
        series = _labels(column, places, ids, "instruments")
        numbers = series.to_frame() if series.dtype.kind in "biuf" else pd.get_dummies(series)
        parts.append(numbers.to_numpy(np.float64))
    if not np.isfinite(values := np.hstack(parts)).all():
        raise DataError("instruments must be finite.")
    return values


def _require_identified(name: str, moments: int, unknowns: int, clusters: int) -> None:
    if moments < unknowns:
        raise DataError(
            f"{name} needs at least {unknowns} instruments that vary, and has {moments}. Numbers "
            "count as one instrument: give groups as text or as categories."
        )
    if clusters <= moments + 1:
        raise DataError(
            f"{name} has {moments} instruments for {clusters} locations or clusters. Use fewer "
            "instruments, or smaller clusters."
        )
