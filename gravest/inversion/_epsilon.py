"""The elasticity of commuting to wages (Monte, Redding and Rossi-Hansberg, B.74 and B.75)."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gravest._errors import DataError, GravestWarning, OptionError, require_choice, require_count
from gravest._progress import with_progress
from gravest._seeds import streams
from gravest.data._flows import Flows, require_distances
from gravest.estimation._estimators import iv, ols
from gravest.estimation._fit import Fit

from ._goods import incomes, invert_productivity


@dataclass(frozen=True, repr=False)
class EpsilonEstimate:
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
        return float(self.fit.coef()["log(wage)"])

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
    wages: Any,
    trade_cost: pd.DataFrame,
    sigma: float,
    deficits: Any = None,
    steps: int = 2,
    own: bool = True,
    reps: int = 0,
    by: str = "workplaces",
    seed: int | None = None,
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
    """
    if steps not in (1, 2):
        raise OptionError(f"steps is 1 or 2, not {steps!r}.")
    require_count("reps", reps)
    require_choice("by", by, ["workplaces", "commuters"])
    paid, size = incomes(flows, wages)[0], len(flows._parts.locations)

    def instrumented(commutes: Flows) -> tuple[pd.DataFrame, pd.Series]:
        productivity = invert_productivity(
            commutes, wages=wages, trade_cost=trade_cost, sigma=sigma, deficits=deficits
        )["productivity"]
        workplace = commutes._codes()[1]
        used = commutes.assign(
            wage=lambda _: paid[workplace],
            productivity=lambda _: productivity.to_numpy()[workplace],
            workplace=lambda _: workplace,
        ).filter(own=own, positive=True)
        require_distances(used)
        return used._frame, productivity

    frame, productivity = instrumented(flows)
    fit, least_squares, gravity = _regressions(frame, steps)
    flow, draws = flows._numbers("flow"), []
    if reps and by == "commuters" and (flow != flow.round()).any():
        raise DataError("Commuters can be redrawn only if the flows are whole numbers.")
    for stream in with_progress(streams(seed, reps), "Bootstrap"):
        rng, weights = np.random.default_rng(stream), None
        if by == "commuters":
            counts = rng.multinomial(int(flow.sum()), flow / flow.sum()).astype(np.float64)
            sample = instrumented(
                Flows(flows._parts._replace(frame=flows._frame.assign(flow=counts)))
            )[0]
        else:
            times = np.bincount(
                rng.choice(np.unique(frame.workplace), frame.workplace.nunique()), minlength=size
            )
            sample, weights = frame.assign(times=times[frame.workplace]), "times"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GravestWarning)
            second, _, first = _regressions(sample, steps, weights)
        draws.append((second.coef()["log(wage)"], first.coef()["log(distance)"]))
    table = pd.DataFrame(draws, columns=["epsilon", "distance"])
    return EpsilonEstimate(fit, least_squares, gravity, productivity, table)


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
    return (
        fit,
        ols(f"{outcome} ~ {distance} + log(wage) | origin", frame, **options),
        gravity or fit,
    )
