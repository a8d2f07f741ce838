"""The elasticity of amenities to residents, from a city before and after a new line."""

from dataclasses import dataclass
from typing import Any

from gravest._base._errors import OptionError
from gravest.estimation._estimators import iv
from gravest.estimation.fit._fit import Fit
from gravest.estimation.inference._draws import Estimate
from gravest.estimation.instruments._diagnostics import (
    InstrumentTests,
    anderson_rubin_set,
    instrument_tests,
)

from ._comparisons import treatment_dummy
from ._model import TripChainCity


@dataclass(frozen=True)
class SpilloverEstimate(Estimate):
    """The 2SLS `fit`, its weak-instrument `tests`, and the 95% `anderson_rubin` set."""

    fit: Fit
    tests: InstrumentTests
    anderson_rubin: list[tuple[float, float]]

    def _parameters(self, coef: Any = Fit.coef) -> dict[str, Any]:
        return {"amenity_spillover": float(coef(self.fit)["log(residents)"])}

    def __repr__(self) -> str:
        return f"{self.fit.tidy()}\n{self.tests}\nAnderson-Rubin 95% set: {self.anderson_rubin}"


def estimate_amenity_spillover(
    before: TripChainCity, after: TripChainCity, treated: Any
) -> SpilloverEstimate:
    """Equation G.6: the change in log amenity on that in log residents, with the dummy for the
    `treated` locations as instrument. Both cities need rents.
    """
    if not all(
        isinstance(city, TripChainCity) and "total_amenity" in city.fundamentals
        for city in (before, after)
    ):
        raise OptionError("Give two TripChainCity models with rents, one for each date.")
    ratios = (after.fundamentals / before.fundamentals)[["total_amenity", "residents"]]
    frame = ratios.assign(treated=treatment_dummy(treated, ratios.index))
    fit = iv("log(total_amenity) ~ 1 | log(residents) ~ treated", frame)
    return SpilloverEstimate(fit, instrument_tests(fit), anderson_rubin_set(fit))
