"""Travel times: how they are read, and what new ones do to commuting."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gravest._base._errors import DataError, OptionError
from gravest.data.places._pair_matrix import PairMatrix, is_matrix, tiled_values
from gravest.data.units._changes import warn_of_new_times
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._shocks import Shock
from gravest.estimation.fit._fit import state_of
from gravest.numerics._pairs import ListedPairs, TiledPairs
from gravest.numerics.tiles._tiled import Cells, Patched, Tiled


def read_times(times: object, baseline: Baseline) -> Tiled:
    """One-way times between all locations, from a matrix or a column; NaN where unknown."""
    ids, values = baseline.ids, _square(times, baseline)
    if found := TiledPairs.every(len(ids)).first(values < 0, values):
        raise DataError(
            f"times cannot be negative, but is {found[3]} from {ids[found[1]]} to {ids[found[2]]}."
        )
    if (endless := np.isinf(values.diagonal())).any():
        raise DataError(f"times must be finite within a location, but is not in {ids[endless][0]}.")
    return values


def _square(times: Any, baseline: Baseline) -> Any:
    if is_matrix(times):
        return tiled_values(times, baseline.ids, baseline.ids, "times").as_floats()
    if not isinstance(times, str):
        raise DataError(
            "times are travel times, not ratios: give a labelled matrix with origins in its rows, "
            "or a column of the flows."
        )
    return _from_pairs(baseline.by_row(times, "times"), baseline)


def _from_pairs(values: Any, baseline: Baseline) -> Any:
    if not isinstance(pairs := baseline.pairs, ListedPairs):
        return pairs.read(values, np.nan)
    order = np.argsort(keys := pairs.ends[0].astype(np.intp) * pairs.size + pairs.ends[1])
    return Patched(np.nan, Cells(keys[order], (pairs.size, pairs.size)), values[order])


def regressor_with(times: Any, baseline: Baseline) -> str | None:
    """The column behind a fit's regressors that holds these times, however they were given."""
    if baseline.fit is None or times is None:
        return None
    parts = state_of(baseline.fit).specification.parsed.regressors
    for name in dict.fromkeys(name for part in parts for name in part.columns):
        try:
            column = baseline.by_row(name, name)
        except DataError:
            continue  # It holds text.
        differs = ~(np.abs(baseline.pairs.read(times, np.nan) - column) <= 1e-6 * np.abs(column))
        if not baseline.pairs.first(differs & (baseline.logs > -np.inf)):
            return name
    return None


def time_saved(old: Any, new: Any, baseline: Baseline) -> Any:
    """For all pairs; minus infinity for one that closes."""
    ids, every, known = baseline.ids, TiledPairs.every(len(baseline.ids)), np.isfinite(old)
    if found := every.first(known & np.isnan(new)):
        raise DataError(f"The new times lack the pair from {ids[found[1]]} to {ids[found[2]]}.")
    if found := every.first(np.isinf(old) & np.isfinite(new)):
        raise DataError(
            f"{ids[found[1]]} cannot reach {ids[found[2]]} in the baseline, so the change in its "
            "time is not defined. Give the model a long but finite time for that pair."
        )
    before, after = (np.where(known & np.isfinite(new), x, 0.0).sum() for x in (old, new))
    warn_of_new_times(new, old, after, before)
    return np.where(known, np.where(known, old, 0.0) - new, 0.0)


class Travel(NamedTuple):
    """How commuting depends on time: by a `decay`, or through a fit's `regressor`. `column`
    is that of the flows from which the times came.
    """

    decay: float | None
    regressor: str | None
    column: str | None

    @property
    def is_known(self) -> bool:
        return self.decay is not None or self.regressor is not None

    def added_to(
        self, shock: Shock, given: Mapping[str, Any], baseline: Baseline, old: Tiled | None
    ) -> Shock:
        """The shock with the time that its scenario saves, and with what that does to commuting."""
        if (new := self._new_times(given, baseline, old)) is None:
            return shock
        saved = time_saved(old, new, baseline)
        columns = {self.column: baseline.pairs.read(new, np.nan)} if self.column else {}
        columns |= shock.covariates or {}
        shock = replace(shock, covariates=columns, shared={"times": saved})
        if given.get("times") is None or not self.is_known:
            return shock
        ease, regressors = self._commuting(new, saved, baseline)
        return replace(
            shock,
            ease=ease if shock.ease is None else ease + shock.ease,
            covariates=columns | regressors,
        )

    def _new_times(self, given: Mapping[str, Any], baseline: Baseline, old: Any) -> Tiled | None:
        """Those of a scenario, which may give them as the fit's regressor."""
        covariates = given.get("covariates")
        as_covariate = isinstance(covariates, Mapping) and self.regressor in covariates
        if given.get("times") is None:
            if not as_covariate:
                return None
            return self._from_covariate(given["covariates"][self.regressor], baseline, old)
        if old is None:
            raise OptionError("New times need the old ones: build the model with times=.")
        if as_covariate:
            raise OptionError(f"times are the new {self.regressor}: leave it out of covariates.")
        if not self.is_known and covariates is None and given.get("commuting_cost") is None:
            raise OptionError(
                "The model does not know what time costs commuters. Build it with time_decay, or "
                "from a fit on these times, or add the shock commuting_cost (1 for no change)."
            )
        return read_times(given["times"], baseline)

    def _from_covariate(self, value: Any, baseline: Baseline, old: Any) -> Any:
        if is_matrix(value):
            return read_times(value, baseline)
        name = str(self.regressor)
        changed = baseline.changed_covariates({name: value})[1][name]
        new = _from_pairs(changed if isinstance(changed, Tiled) else np.asarray(changed), baseline)
        new = np.where(np.isnan(new), old, new)
        return read_times(PairMatrix(new, baseline.ids, baseline.ids), baseline)

    def _commuting(self, new: Any, saved: Any, baseline: Baseline) -> tuple[Any, dict[str, Any]]:
        """The change in each pair's ease, and the fit's column if it changes."""
        pairs, name = baseline.pairs, self.regressor
        ease: Any = None if self.decay is None else self.decay * pairs.read(saved, 0.0)
        if name is None:
            return ease, {}
        if ease is not None:
            return ease, {name: pairs.read(new, np.nan)}
        # A regressor cannot be infinite, so a pair that closes keeps its old time.
        closed = np.isneginf(saved)
        finite: Any = np.where(closed, _from_pairs(baseline.by_row(name, name), baseline), new)
        ids = baseline.ids
        ease, columns = baseline.changed_covariates({name: PairMatrix(finite, ids, ids)})
        return np.where(pairs.read(closed, 0.0), -np.inf, ease), dict(columns)
