"""The result of every estimator."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, require_choice
from gravest._base._messages import Message, Remedy
from gravest._base._output import PathLike
from gravest.data.flows._flows import Flows
from gravest.data.flows._margins import Totals
from gravest.estimation._error_types import Correction, Ssc, Vcov, VcovKwargs, parse_vcov
from gravest.estimation.fit.saved._storage import save_fit
from gravest.estimation.inference._tidy import tidy_table
from gravest.estimation.sample._design import Data, is_kept
from gravest.estimation.solvers._effects import NORMALIZATION

from ._memory_state import MemoryState
from ._prediction import Predictor
from ._pyfixest import require_equivalent, to_pyfixest
from ._state import FitState
from ._summary import STATISTIC_LABELS, Printed, summarise
from ._totals import predict_from_totals
from ._uncertain import Drawing, Uncertain


def _statistic(name: str, meaning: str) -> Any:
    return property(lambda fit: state_of(fit).statistics[name], doc=meaning)


class Fit(Uncertain):
    """An estimated model, as returned by `ppml`, `ols`, `gamma`, `iv`, `logit` and `load`.

    A fit never changes: methods such as `with_vcov` return a new one.
    """

    def __init__(self, state: FitState) -> None:
        self._state = state

    @property
    def formula(self) -> str:
        """As it was given."""
        return self._state.specification.formula

    @property
    def estimator(self) -> str:
        """One of "ppml", "gamma", "ols", "2sls", "liml", "gmm", "ivppml", "logit" and "probit"."""
        return self._state.specification.estimator

    @property
    def bias_correction(self) -> str | None:
        """The method, if this fit comes from `correct_bias`."""
        return self._state.results.bias_correction

    @property
    def nobs(self) -> int:
        """Rows used, or the sum of their frequency weights."""
        return self._state.results.nobs

    @property
    def converged(self) -> bool:
        """True for every fit: an estimate that fails raises `ConvergenceError` instead."""
        return True

    @property
    def iterations(self) -> int:
        """How many the solver took."""
        return self._state.results.iterations

    @property
    def structure(self) -> str:
        """The form the solver found: "dense", "sparse", "panel", "tiled", "one-way" or
        "general".
        """
        return self._state.results.structure

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped, omitted or repaired: the warnings that the estimate gave."""
        return self._state.results.all_notes

    @property
    def dropped(self) -> pd.Series:
        """Why each row that is not in the estimate left, by the data's own index.

        Reasons: "missing", "zero weight", "log of zero", "separated" and "singleton". Tiled
        flows have no rows, so the index is then the origin and the destination.
        """
        return self._state.dropped()

    @property
    def omitted(self) -> pd.Series:
        """Why each term without a coefficient has none: "absorbed", "collinear" or "separated"."""
        return pd.Series(self._state.results.omitted, dtype="str", name="reason")

    @property
    def unidentified(self) -> list[str]:
        """Terms in a combination that separates zeros. None has a finite coefficient of its own."""
        return list(self._state.results.unidentified)

    def coef(self) -> pd.Series:
        """The estimates, by term."""
        values = self._state.results.coefficients.to_numpy()
        return pd.Series(values, self._terms, name="Estimate", copy=True)

    def se(self) -> pd.Series:
        """The standard errors, by term."""
        errors = np.sqrt(np.maximum(np.diag(self._state.results.covariance.matrix), 0))
        return pd.Series(errors, self._terms, name="Std. Error")

    def tstat(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.tidy()["t value"]

    def pvalue(self) -> pd.Series:
        """Two-sided: from the t distribution for linear models, and the normal otherwise."""
        return self.tidy()["Pr(>|t|)"]

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at the level `1 - alpha`, by term."""
        return self.tidy(alpha).iloc[:, -2:]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each term, with pyfixest's column names."""
        return tidy_table(
            self.coef(), self._state.results.covariance.matrix, self._state.dof, alpha
        )

    def vcov(self, *refused: object) -> pd.DataFrame:
        """The covariance matrix of the coefficients. `with_vcov` changes its type."""
        if refused:
            raise OptionError(f"A fit never changes: write fit = fit.with_vcov({refused[0]!r}).")
        terms = self.coef().index
        return pd.DataFrame(self._state.results.covariance.matrix, terms, terms, copy=True)

    def with_vcov(self, vcov: Vcov, *, vcov_kwargs: VcovKwargs = None, ssc: Ssc = None) -> "Fit":
        """The same estimate on the same rows, with other standard errors."""
        state = self._state
        state.require_unadjusted("The choice of standard errors")
        if self.estimator == "gmm":
            raise OptionError("GMM weights its moments by vcov, so estimate it again instead.")
        kind = parse_vcov(vcov, vcov_kwargs, isinstance(state.data, Flows))
        correction = state.specification.correction if ssc is None else Correction.parse(ssc)
        specification = replace(state.specification, covariance=kind, correction=correction)
        covariance = replace(state, specification=specification).covariance()
        return Fit(state.with_covariance(covariance, specification))

    def fixef(self) -> dict[str, pd.Series]:
        """The value of every level of each fixed effect, in logs for PPML.

        A singleton has the value that fits its row exactly, a level whose flows are all zero
        minus infinity, and a level with no usable row NaN. See also `normalization`. The slopes of
        `f[x]` are under "f[[x]]", and "f" is then the value where x is zero.
        """
        return self._effect_column("value")

    def components(self) -> dict[str, pd.Series]:
        """Each level's connected group, from 0 (the largest); -1 if it has no finite value.

        With three or more fixed effects, the groups are those formed with the first.
        """
        return self._effect_column("component")

    @property
    def normalization(self) -> str:
        """How the constant is shared between the fixed effects."""
        return NORMALIZATION

    def predict(
        self, newdata: Data | None = None, *, type: str = "response", totals: Totals | None = None
    ) -> pd.Series:
        """The mean of the outcome, on `newdata` or else on the rows that were used.

        PPML and gamma predict in levels, or in logs with `type="link"`. A row that the
        estimate does not determine (an unseen location, a pair across disconnected groups)
        gets NaN and a warning that says why.

        `totals={"origin": residents, "destination": jobs}`, with either or both Series, predicts
        flows that add up to them. They replace the fixed effects of those ends, so the places may
        be new. For tiled flows the result is then a `PairMatrix`.
        """
        require_choice("type", type, ["response", "link"])
        if totals is not None:
            pairs = self._state.data if newdata is None else newdata
            return predict_from_totals(self._state, pairs, totals, link=type == "link")
        if newdata is None:
            newdata = memory_state_of(self).frame[is_kept(self._state.results.status)]
        return self._state.predictor.predict(newdata, link=type == "link")

    def resid(self) -> pd.Series:
        """The outcome less its mean, on the rows that were used."""
        state = memory_state_of(self)
        solution = state.solution()
        return pd.Series(solution.sample.outcome - solution.mean, state.index, name="resid")

    r2 = _statistic("r2", "R²; for PPML and gamma, the squared correlation of flow and mean.")
    adj_r2 = _statistic("adj_r2", "R² adjusted for the slopes and all fixed-effect levels.")
    r2_within = _statistic("r2_within", "R² of a linear model after removing the fixed effects.")
    pseudo_r2 = _statistic("pseudo_r2", "McFadden's, against a constant and the offset.")
    deviance = _statistic("deviance", "The deviance; for linear models, the sum of squares.")
    loglik = _statistic("loglik", "The log-likelihood, or pseudo-log-likelihood.")
    aic = _statistic("aic", "Akaike's criterion, counting the fixed effects.")
    bic = _statistic("bic", "Schwarz's criterion, counting the fixed effects.")

    def summary(self) -> str:
        """Print the estimates, fit statistics and notes, and return that text."""
        text = Printed(self)
        print(text)
        return text

    def save(self, path: PathLike) -> Path:
        """Write the fit, with the data it used, to one file that `gv.load` opens."""
        return save_fit(self._state, path)

    def to_pyfixest(self) -> Any:
        """The same model, estimated again by pyfixest on the rows that this fit kept."""
        require_equivalent(self._state)
        return to_pyfixest(memory_state_of(self))

    def __str__(self) -> str:
        return summarise(self._state, self.tidy())

    def __repr__(self) -> str:
        return f"<Fit {self.estimator}: {self.formula}; {counted(self.nobs, 'observation')}>"

    # maketables' plug-in protocol.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self._state.specification.parsed.outcome_name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._state.results.effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | list[str] | None]:
        clusters = list(self._state.results.covariance.clusters)
        return {
            "vcov_type": self._state.specification.covariance.kind,
            "clustervar": clusters or None,
        }

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(STATISTIC_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "pseudo_r2" if self.estimator in ("ppml", "logit", "probit") else "r2"]

    def __maketables_stat__(self, key: str) -> str | float | None:
        if key == "se_type":
            return self._state.results.covariance.description
        name = "loglik" if key == "ll" else key
        return self.nobs if key == "N" else self._state.statistics.get(name)

    @property
    def _terms(self) -> pd.Index:
        return self._state.results.coefficients.index.rename("Coefficient")

    def _as_argument(self, keyword: str, draw: Drawing | None) -> "Fit":
        return self if draw is None else draw.fit(self)

    def _drawn_coefficients(self) -> pd.Series:
        return self.coef()

    def _effect_column(self, column: str) -> dict[str, pd.Series]:
        effects = self._state.results.effects
        return {name: table[column].rename(name) for name, table in effects.items()}


def state_of(fit: Fit) -> FitState:
    if not isinstance(fit, Fit):
        raise OptionError(f"Expected a fit, as gv.ppml returns, not {type(fit).__name__}.")
    return fit._state  # noqa: SLF001 (the one door to what a fit holds)


def memory_state_of(fit: Fit) -> MemoryState:
    """For what needs a row for each pair."""
    if isinstance(state := state_of(fit), MemoryState):
        return state
    problem = (
        f"This needs a row for each of the fit's {len(state.data):,} pairs, and they were "
        "computed tile by tile. Predict on a part of them, such as flows.filter(origins=...)"
    )
    raise DataError(
        Message("{}, or estimate again within a larger budget: {}.", problem, Remedy.MORE_MEMORY)
    )


def predictor_of(fit: Fit) -> Predictor:
    return state_of(fit).predictor
