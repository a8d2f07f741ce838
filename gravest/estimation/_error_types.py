"""The standard errors that a user asks for, in pyfixest's spellings of `vcov` and `ssc`."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import ClassVar, cast

from gravest._base._errors import FormulaError, OptionError, listing, require_choice
from gravest._base._messages import Message
from gravest.data.places._locations import KM_PER_UNIT
from gravest.estimation.formula._formula import Interaction, parse_interactions

VcovKwargs = Mapping[str, str | float] | None
Vcov = str | Mapping[str, str | Sequence[str] | VcovKwargs] | None
Ssc = str | Mapping[str, str | bool] | None

_SPELLINGS = (
    "'iid', 'hetero' (or 'HC1'), 'HC2', 'HC3', {'CRV1': 'a+b'}, {'CRV3': 'a'}, "
    "{'dyadic': 'origin+destination'}, {'weidner-zylkin': 'origin^destination'} or "
    "{'conley': {'lat': ..., 'lon': ..., 'cutoff': ...}}"
)


class CovarianceType(ABC):
    kind: ClassVar[str]

    @property
    def columns(self) -> list[str]:
        return []

    @abstractmethod
    def describe(self) -> str:
        """What the standard errors are, completing the sentence "Standard errors are ..."."""

    @abstractmethod
    def spelling(self) -> Vcov:
        """The `vcov` argument that gives this type."""


@dataclass(frozen=True)
class Robust(CovarianceType):
    kind: ClassVar[str] = "hetero"

    def describe(self) -> str:
        return "robust to heteroskedasticity"

    def spelling(self) -> str:
        return self.kind


@dataclass(frozen=True)
class Iid(Robust):
    """Its covariance comes from the information matrix, so callers test for this type."""

    kind: ClassVar[str] = "iid"

    def describe(self) -> str:
        return "conventional (iid)"


@dataclass(frozen=True)
class Hc2(Robust):
    """MacKinnon and White (1985): each residual is divided by `(1 - leverage) ** power`."""

    kind: ClassVar[str] = "HC2"
    power: ClassVar[float] = 0.5

    def describe(self) -> str:
        return f"robust to heteroskedasticity ({self.kind})"


@dataclass(frozen=True)
class Hc3(Hc2):
    kind: ClassVar[str] = "HC3"
    power: ClassVar[float] = 1.0


@dataclass(frozen=True)
class Clustered(CovarianceType):
    """Cameron, Gelbach and Miller (2011): add and subtract over intersections of the ways."""

    kind: ClassVar[str] = "CRV1"
    ways: tuple[Interaction, ...]

    @property
    def columns(self) -> list[str]:
        return [column for parts in self.ways for column in parts]

    @property
    def names(self) -> list[str]:
        return ["^".join(parts) for parts in self.ways]

    def describe(self) -> str:
        *others, last = self.names
        return f"clustered by {', '.join(others)}{' and ' if others else ''}{last}"

    def spelling(self) -> dict[str, str]:
        return {self.kind: "+".join("^".join(f"`{c}`" for c in parts) for parts in self.ways)}


@dataclass(frozen=True)
class Jackknifed(Clustered):
    """A cluster counts by the change in the estimate when it is left out."""

    kind: ClassVar[str] = "CRV3"

    def describe(self) -> str:
        return f"{super().describe()} (jackknife, CRV3)"


@dataclass(frozen=True)
class WeidnerZylkin(Clustered):
    """Clustered in one way, and corrected for the noise in PPML's fixed effects."""

    kind: ClassVar[str] = "weidner-zylkin"

    def __post_init__(self) -> None:
        if len(self.ways) != 1:
            raise OptionError(
                "Weidner and Zylkin's errors cluster in one way. For pairs, join the two columns "
                "by ^, as in {'weidner-zylkin': 'exporter^importer'}."
            )

    def describe(self) -> str:
        return f"{super().describe()}, with Weidner and Zylkin's correction"


@dataclass(frozen=True)
class Dyadic(CovarianceType):
    """Any two pairs that share a location, in either role, may be correlated.

    Fafchamps and Gubert (2007), computed as in Aronow, Samii and Assenova (2015).
    """

    kind: ClassVar[str] = "dyadic"
    origin: str
    destination: str

    @property
    def columns(self) -> list[str]:
        return [self.origin, self.destination]

    def describe(self) -> str:
        return f"dyadic-robust in {self.origin} and {self.destination}"

    def spelling(self) -> dict[str, str]:
        return {self.kind: f"`{self.origin}`+`{self.destination}`"}


@dataclass(frozen=True)
class Conley(CovarianceType):
    """Conley (1999): rows within `cutoff` kilometres of each other may be correlated."""

    kind: ClassVar[str] = "conley"
    lat: str
    lon: str
    cutoff: float
    kernel: str = "uniform"

    @property
    def columns(self) -> list[str]:
        return [self.lat, self.lon]

    def describe(self) -> str:
        return f"Conley's, with a {self.kernel} kernel and a {self.cutoff:g} km cutoff"

    def spelling(self) -> dict[str, dict[str, str | float]]:
        options: dict[str, str | float] = {"lat": self.lat, "lon": self.lon}
        return {self.kind: options | {"cutoff": self.cutoff, "kernel": self.kernel}}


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
    def parse(cls, ssc: Ssc) -> "Correction":
        if isinstance(ssc, Mapping):
            known = [each.name for each in fields(cls)][:4]
            if unknown := set(ssc) - set(known):
                raise OptionError(f"ssc has no key {listing(unknown)}; it has {listing(known, 4)}.")
            return cls(**cast(dict, ssc))
        require_choice("ssc", ssc or "fixest", ["fixest", "stata", "none"])
        return cls(k_adj=ssc != "none", G_adj=ssc != "none", stata=ssc == "stata")


def parse_vcov(vcov: Vcov, options: VcovKwargs, for_flows: bool) -> CovarianceType:
    if vcov is None:
        vcov = {"CRV1": "origin+destination"} if for_flows else "hetero"
    if isinstance(vcov, str):
        vcov = {vcov: options}
    elif options is not None:
        raise OptionError("vcov_kwargs goes with vcov='conley' only.")
    if isinstance(vcov, Mapping) and len(vcov) == 1:
        ((kind, detail),) = vcov.items()
        match str(kind).lower(), detail:
            case "iid", None:
                return Iid()
            case "hetero" | "hc1" | "robust", None:
                return Robust()
            case "hc2", None:
                return Hc2()
            case "hc3", None:
                return Hc3()
            case "crv3", str() | list() | tuple():
                return Jackknifed(_ways(detail))
            case "crv1", str() | list() | tuple():
                return Clustered(_ways(detail))
            case "weidner-zylkin", None | str() | list() | tuple():
                return WeidnerZylkin(_ways(detail or "origin^destination"))
            case "dyadic", None:
                return Dyadic("origin", "destination")
            case "dyadic", str() | list() | tuple() if list(map(len, _ways(detail))) == [1, 1]:
                return Dyadic(*(parts[0] for parts in _ways(detail)))
            case "conley", Mapping():
                return _conley(detail)
        vcov = kind if detail is None else vcov
    raise OptionError(f"vcov must be {_SPELLINGS}, not {vcov!r}.")


def _ways(detail: str | Sequence[str]) -> tuple[Interaction, ...]:
    try:
        return parse_interactions(detail if isinstance(detail, str) else "+".join(detail))
    except FormulaError as error:
        raise OptionError(Message("Cannot read the clusters {}: {}", repr(detail), error)) from None


def _conley(options: Mapping[str, str | float]) -> Conley:
    if not {"lat", "lon", "cutoff"} <= set(options) <= {"lat", "lon", "cutoff", "kernel"}:
        raise OptionError(
            f"Conley errors take lat, lon, cutoff and optionally kernel; got {listing(options)}."
        )
    length = re.fullmatch(r"(\d+(?:\.\d*)?)\s*(km|mi)?", str(options["cutoff"]))
    if length is None or float(length[1]) == 0:
        raise OptionError(f"cutoff is a distance such as 100 or '60mi', not {options['cutoff']!r}.")
    kernel = cast(str, options.get("kernel", "uniform"))
    require_choice("kernel", kernel, ["uniform", "bartlett"])
    cutoff = float(length[1]) * (KM_PER_UNIT["mi"] if length[2] == "mi" else 1)
    return Conley(cast(str, options["lat"]), cast(str, options["lon"]), cutoff, kernel)
