"""Small-sample corrections of the covariance, as fixest and as Stata make them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from gravest._base._errors import OptionError, listing, require_choice
from gravest.numerics._graph import Grouping, is_nested

from ._parameters import Parameters, count_parameters

if TYPE_CHECKING:
    from gravest.estimation.sample._sample import Sample


@dataclass(frozen=True)
class Correction:
    """The first four fields are those of `pyfixest.ssc`."""

    k_adj: bool = True
    k_fixef: str = "nonnested"
    G_adj: bool = True
    G_df: str = "min"
    stata: bool = False

    def __post_init__(self) -> None:
        require_choice("k_fixef", self.k_fixef, ["nonnested", "full", "none"])
        require_choice("G_df", self.G_df, ["min", "conventional"])

    @classmethod
    def parse(cls, ssc: str | Mapping[str, Any] | None) -> "Correction":
        if isinstance(ssc, Mapping):
            known = [each.name for each in fields(cls)][:4]
            if unknown := set(ssc) - set(known):
                raise OptionError(f"ssc has no key {listing(unknown)}; it has {listing(known, 4)}.")
            return cls(**ssc)
        require_choice("ssc", ssc or "fixest", ["fixest", "stata", "none"])
        return cls(k_adj=ssc != "none", G_adj=ssc != "none", stata=ssc == "stata")

    def parameters(
        self, sample: "Sample", slopes: int, clusters: Sequence[Grouping] = ()
    ) -> Parameters:
        """How many parameters the correction charges for."""
        effects = sample.effects
        if not effects or (self.k_fixef == "none" and sample.specification.parsed.effects):
            return Parameters(slopes)
        charged = [
            axis
            for axis, effect in enumerate(effects)
            if self.k_fixef == "full" or not any(is_nested(effect, each) for each in clusters)
        ]
        return count_parameters(sample, slopes, charged, self.stata)

    def row_factor(self, sample: "Sample", parameters: int, robust: bool = False) -> float:
        """The adjustment for the number of parameters."""
        nobs = sample.nobs
        if self.stata and sample.specification.is_exponential:
            return nobs / (nobs - 1) if robust else 1.0
        if not self.k_adj:
            return 1.0
        return (nobs if robust else nobs - 1) / (nobs - parameters)

    def cluster_factor(self, own: int, smallest: int) -> float:
        count = smallest if self.G_df == "min" else own
        return count / (count - 1) if self.G_adj else 1.0
