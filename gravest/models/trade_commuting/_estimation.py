"""The elasticity of commuting to wages (Monte, Redding and Rossi-Hansberg, B.74 and B.75)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, require_choice
from gravest._base._random import replicate
from gravest._base._settings import Running, require_limited, running_as
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import require_distances
from gravest.estimation._estimators import iv, ols
from gravest.estimation.fit._fit import Fit
from gravest.estimation.fit._uncertain import ReducedForm
from gravest.estimation.inference._draws import Estimate
from gravest.estimation.inference._survey import Counts, SurveyWeight, counts_in
from gravest.inversion._goods import LocationValues, Matrix, incomes, invert_productivity
from gravest.records._record import Record


@dataclass(frozen=True, repr=False)
class EpsilonEstimate(Estimate, Record):
    """The estimate and its steps, with errors clustered by workplace.

    Attributes:
        fit: 2SLS on the log wage, instrumented by log productivity.
        ols: The same equation by OLS.
        gravity: The fit that has the coefficient on log distance.
        productivity: The instrument, by location.
        draws: Bootstrap replications of `epsilon` and `distance`.
    """

    fit: Fit
    ols: Fit
    gravity: Fit
    productivity: pd.Series
    draws: pd.DataFrame

    @property
    def epsilon(self) -> float:
        """The 2SLS estimate. Under congestion it measures `epsilon / (1 + congestion)`, which a
        model undoes if it is given the whole estimate and not this number.
        """
        return float(self.fit.coef()["log(wage)"])

    def _parameters(self, coef: Callable[[Fit], pd.Series] = Fit.coef) -> dict[str, Any]:
        return {"epsilon": ReducedForm(coef(self.fit)["log(wage)"])}

    def tidy(self) -> pd.DataFrame:
        """Both coefficients, with clustered errors and any bootstrapped ones."""
        rows = {
            "epsilon": self.fit.tidy().loc["log(wage)"],
            "distance": self.gravity.tidy().loc["log(distance)"],
        }
        table = pd.DataFrame(rows).T[["Estimate", "Std. Error"]]
        return table.assign(**{"Bootstrap error": self.draws.std()}) if len(self.draws) else table

    def __repr__(self) -> str:
        return f"{self.tidy()}\nOLS gives an epsilon of {self.ols.coef()['log(wage)']:.4g}."


def estimate_epsilon(
    flows: Flows,
    *,
    wages: LocationValues,
    trade_cost: Matrix,
    sigma: float,
    deficits: LocationValues | None = None,
    steps: int = 2,
    own: bool = True,
    reps: int = 0,
    by: str = "workplaces",
    seed: int | None = None,
    survey_weight: SurveyWeight = None,
    **running: Unpack[Running],
) -> EpsilonEstimate:
    """Estimate epsilon on the pairs with commuters, with inverted productivity as instrument.

    Args:
        wages, trade_cost, sigma, deficits: As in `invert_productivity`.
        steps: 2 takes the distance coefficient from a fit with home and workplace effects, and
            imposes it. 1 estimates it together with epsilon.
        own: False leaves own pairs out of the regressions, but not out of the inversion.
        reps: Bootstrap replications.
        by: "workplaces" resamples those in both regressions. "commuters" redraws the people
            behind the counts, and repeats the inversion too.
        survey_weight: For "commuters", as in `gv.bootstrap`.
        running: `executor` and `checkpoint`, as in `gv.resources`.
    """
    if steps not in (1, 2):
        raise OptionError(f"steps is 1 or 2, not {steps!r}.")
    require_limited("draws", "reps", reps)
    require_choice("by", by, ["workplaces", "commuters"])
    flows = Flows(table_of(flows).active())
    inputs = {"wages": wages, "trade_cost": trade_cost, "sigma": sigma, "deficits": deficits}
    if survey_weight is not None and by != "commuters":
        raise OptionError("survey_weight goes with by='commuters'.")
    counts = counts_in(flows, survey_weight) if reps and by == "commuters" else None
    with running_as(running):
        frame, productivity = _instrumented(inputs, own, flows)
        fit, least_squares, gravity = _regressions(frame, steps)
        if counts is not None:
            job = partial(_with_commuters_redrawn, inputs, own, flows, counts, steps)
        else:
            job = partial(_with_workplaces_redrawn, frame, steps)
        draws = replicate(job, reps, seed, "Bootstrap", 100 * len(productivity) ** 2)
    table = pd.DataFrame(draws, columns=["epsilon", "distance"])
    return EpsilonEstimate(fit, least_squares, gravity, productivity, table)


def _instrumented(
    inputs: dict[str, Any], own: bool, flows: Flows
) -> tuple[pd.DataFrame, pd.Series]:
    table, productivity = table_of(flows), invert_productivity(flows, **inputs)["productivity"]
    paid, _, _ = incomes(flows, inputs["wages"])
    _, workplace = table.codes()
    columns = {"wage": paid[workplace], "productivity": productivity.to_numpy()[workplace]}
    with_wages = Flows(table.with_columns(columns | {"workplace": workplace}))
    used = table_of(with_wages.filter(own=own, positive=True))
    require_distances(used)
    return used.frame, productivity


def _with_commuters_redrawn(
    inputs: dict[str, Any],
    own: bool,
    flows: Flows,
    counts: Counts,
    steps: int,
    rng: np.random.Generator,
) -> list[float]:
    table = table_of(flows)
    redrawn = table.with_columns({"flow": counts.redrawn(rng)})
    frame, _ = _instrumented(inputs, own, Flows(redrawn))
    return _coefficients(frame, steps, None)


def _with_workplaces_redrawn(
    frame: pd.DataFrame, steps: int, rng: np.random.Generator
) -> list[float]:
    places = np.unique(frame.workplace)
    times = np.bincount(rng.choice(places, len(places)), minlength=places.max() + 1)
    return _coefficients(frame.assign(times=times[frame.workplace]), steps, "times")


def _coefficients(frame: pd.DataFrame, steps: int, weights: str | None) -> list[float]:
    second, _, first = _regressions(frame, steps, weights)
    return [second.coef()["log(wage)"], first.coef()["log(distance)"]]


def _regressions(
    frame: pd.DataFrame, steps: int, weights: str | None = None
) -> tuple[Fit, Fit, Fit]:
    options: dict[str, Any] = {"vcov": {"CRV1": "destination"}, "weights": weights}
    outcome, distance, gravity = "log(flow)", "log(distance)", None
    if steps == 2:
        gravity = ols("log(flow) ~ log(distance) | origin + destination", frame, **options)
        if distance not in gravity.coef():
            raise DataError(
                "The pairs with commuters are too few to identify the distance's effect."
            )
        frame = frame.assign(net_flow=frame.flow * frame.distance ** -gravity.coef()[distance])
        outcome, distance = "log(net_flow)", "1"
    fit = iv(f"{outcome} ~ {distance} | origin | log(wage) ~ log(productivity)", frame, **options)
    least_squares = ols(f"{outcome} ~ {distance} + log(wage) | origin", frame, **options)
    return fit, least_squares, gravity or fit
