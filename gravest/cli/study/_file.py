"""Read a study file, and check all of it that needs no data."""

import inspect
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import gravest as gv
from gravest._base._errors import collecting, require_between, require_choice, require_count
from gravest._base._messages import AtFault, Message, parts_of
from gravest._base._progress import with_progress
from gravest._base._settings import limits_in_force, require_within
from gravest.cli._estimate import estimate, estimator_for, vcov_from
from gravest.cli._reading import FILE_OPTIONS, read
from gravest.equilibrium._pair_model import PairModel, elasticity_keyword
from gravest.equilibrium._shocks import cost_shock_of, shocks_of
from gravest.equilibrium._sources import require_flow_outcome
from gravest.equilibrium._uncertainty import require_few_solutions
from gravest.estimation._estimators import specify
from gravest.estimation.formula._formula import parse_formula
from gravest.estimation.multiple._expansion import is_multiple
from gravest.models.tax_sorting._microdata import GROUPS
from gravest.models.tax_sorting._policy import BALANCES, REFORMS
from gravest.models.trade._model import EFFECTS, TARIFFS_BY
from gravest.reporting.report._report import file_stem

from ._keys import StudyError, at, checked, types_of
from ._values import Values, public_models

OF_LOCATIONS = ("id", "lat", "lon", "x", "y", "unit", "area", "area_unit")
_OF_FILES = ("file", "join", "crosswalk")
_COLUMNS = str | int | list[str | int]
_TOP = {
    "title": str,
    "notes": str,
    "seed": int,
    "out": str,
    "labels": dict[str, str],
    "flows": Any,
    "locations": Any,
    "model": Any,
    "bands": Any,
    "estimates": dict,
    "scenarios": dict,
}
_BANDS = {"draws": int, "bootstrap": str | bool, "level": float, "sweep": dict[str, list[Any]]}
_CHOICES = {
    "effect": EFFECTS,
    "tariffs_by": TARIFFS_BY,
    "tax": REFORMS,
    "state_tax": (),
    "revenue_neutral": BALANCES,
}
_NOT_IN_A_STUDY = ("source", "observed", "employment_shares")


@dataclass(frozen=True)
class Study:
    """`reading` has the keywords of the command line's reader; other tables are as written."""

    path: Path
    text: str
    title: str
    notes: str
    seed: int
    out: Path
    labels: dict[str, str]
    reading: dict[str, Any]
    estimates: dict[str, dict[str, Any]]
    model: dict[str, Any]
    scenarios: dict[str, dict[str, Any]]
    bands: dict[str, Any]
    values: Values

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: value for name, value in self.model.items() if name not in ("kind", "from")}

    @property
    def estimate(self) -> str | None:
        """The one that the model comes from, if any."""
        name = self.model.get("from")
        return name if name != "flows" and name in self.estimates else None

    @property
    def is_recommended(self) -> bool:
        """Whether the model starts from the recommended baseline."""
        is_source = self.model.get("from") == "recommended" and self.estimate is None
        return is_source or self.model.get("baseline") == "recommended"


def key_of(*parts: str) -> str:
    return ".".join(
        part if re.fullmatch(r"[\w-]+", part, re.ASCII) else f'"{part}"' for part in parts
    )


def _text_of(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(limits_in_force().line_length + 1)
    require_within("line_length", len(content), "it is too long for a study file", StudyError)
    return content.decode("utf-8-sig")


def load_study(path: Path) -> Study:
    try:
        text = _text_of(path)
        top = checked(tomllib.loads(text), "", _TOP, ["flows"])
    except OSError as error:
        raise StudyError(f"it cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise StudyError("it is not UTF-8 text. Save it as that.") from None
    except RecursionError:
        raise StudyError("its lists or tables are nested too deeply to read.") from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write a path with / and not \\." if "\\" in text else ""
        raise StudyError(f"it is not valid TOML: {error}.{hint}") from None
    folder = path.parent
    # Someone else's file should not choose where on this machine to write.
    out = folder / top.get("out", f"{path.stem}-results")
    if "\0" in str(out) or folder.resolve() not in out.resolve().parents:
        raise StudyError("out must be a folder inside the study's own. For another, pass --out.")
    with at("seed"):
        require_count("seed", top.get("seed", 0))
    estimates = {
        name: _estimate(own, key_of("estimates", name))
        for name, own in top.get("estimates", {}).items()
    }
    values = Values(folder)
    study = Study(
        path=path,
        text=text,
        title=top.get("title", path.stem),
        notes=top.get("notes", ""),
        seed=top.get("seed", 0),
        out=out,
        labels=top.get("labels", {}),
        reading=_reading(top["flows"], top.get("locations"), values),
        estimates=estimates,
        model=_model(top["model"], estimates, values) if "model" in top else {},
        scenarios=top.get("scenarios", {}),
        bands=checked(top.get("bands", {}), "bands", _BANDS),
        values=values,
    )
    if not (study.estimates or study.model):
        raise StudyError("estimates is missing: add [estimates.NAME] with a formula, or a [model].")
    _check_scenarios(study)
    _check_bands(study)
    return study


def _reading(flows: object, locations: object, values: Values) -> dict[str, Any]:
    types = types_of(read)
    own = {
        n: t
        for n, t in types.items()
        if n not in (*OF_LOCATIONS, "files") and not n.startswith("locations")
    }
    own |= dict.fromkeys(_OF_FILES, Path | list[Path]) | {"matrix": dict[str, Path]}
    own |= dict.fromkeys(("origin", "destination", "flow"), _COLUMNS) | {"sheet": str | int}
    own |= dict.fromkeys(("missing_value", "margins"), str | float | list[str | float])
    given = checked(flows, "flows", own, ["file"])
    for name in (name for name in _OF_FILES if name in given):
        names = given[name] if isinstance(given[name], list) else [given[name]]
        given[name] = [values.file(each, f"flows.{name}") for each in names]
    given["files"] = given.pop("file")
    matrices = given.get("matrix", {}).items()
    given["matrix"] = [
        f"{n}={values.file(file, key_of('flows', 'matrix', n))}" for n, file in matrices
    ]
    if locations is not None:
        own = {"file": Path} | {name: types[name] for name in (*OF_LOCATIONS, *FILE_OPTIONS)}
        own |= {"id": _COLUMNS, "sheet": str | int}
        places = checked(locations, "locations", own, ["file"])
        given["locations"] = values.file(places.pop("file"), "locations.file")
        given |= {f"locations_{n}" if n in FILE_OPTIONS else n: v for n, v in places.items()}
    return given


def _estimate(table: object, key: str) -> dict[str, Any]:
    names = (
        "estimator",
        "vcov",
        "ssc",
        "weights",
        "offset",
        "exposure",
        "positive",
        "keep_singletons",
    )
    types = types_of(estimate)
    given = checked(
        table, key, {"formula": str} | {name: types[name] for name in names}, ["formula"]
    )
    estimator = estimator_for(given.get("estimator", "auto"), given["formula"])
    with at(f"{key}.formula"):
        if is_multiple(given["formula"]):
            raise gv.FormulaError("An estimate is one model. Give each its own [estimates.NAME].")
        specify("2sls" if estimator == "iv" else estimator, given["formula"], None, {})
    with at(f"{key}.vcov"):
        specify("ppml", "flow ~ 1", None, {"vcov": vcov_from(given.get("vcov", "iid"))})
    return given


def _model(table: object, estimates: dict[str, Any], values: Values) -> dict[str, Any]:
    kinds: Any = Literal[tuple(public_models())]
    named = {"kind": table["kind"]} if isinstance(table, dict) and "kind" in table else {}
    values.kind = checked(
        named if isinstance(table, dict) else table, "model", {"kind": kinds}, ["kind"]
    )["kind"]
    keywords = _keywords(values.kind)
    required = [name for name, each in keywords.items() if each.default is each.empty]
    required += ["times", "commuting_decay"] * (values.kind == "TripChainCity")
    sources: Any = Literal[("flows", *estimates, "recommended")]
    given = checked(
        table, "model", {"kind": kinds, "from": sources} | dict.fromkeys(keywords, Any), required
    )
    given.setdefault("from", next(iter(estimates), "flows"))
    values.learn_kinds(given)
    parameters = {n: values.read(n, v, f"model.{n}") for n, v in given.items() if n in keywords}
    if "baseline" in parameters:
        with at("model.baseline"):
            require_choice("it", parameters.pop("baseline"), ["fitted", "observed", "recommended"])
        if given["from"] == "recommended" and "recommended" not in estimates:
            raise StudyError('model.baseline and from = "recommended" both choose one. Keep one.')
    _check_ranges(values.kind, parameters, "model")
    kind = values.model
    formula = estimates.get(given["from"], {}).get("formula", "")
    if formula:
        estimator = estimator_for(estimates[given["from"]].get("estimator", "auto"), formula)
        with at("model.from"):
            require_flow_outcome(parse_formula(formula), estimator in ("ppml", "gamma"))
    if issubclass(kind, PairModel) and elasticity_keyword(kind) not in given:
        term = f"log({cost_shock_of(kind)})"
        has_tariffs = kind is gv.StructuralTrade and ("tariff_rate" in given or "tariff" in formula)
        if term not in re.sub(r"[\s`]", "", formula) and not (formula and has_tariffs):
            raise StudyError(
                f"model.{elasticity_keyword(kind)} is missing. Only an estimate on {term} gives it."
            )
    return given


def _keywords(kind: str) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(getattr(gv, kind)).parameters
    return {name: each for name, each in parameters.items() if name not in _NOT_IN_A_STUDY}


def _check_ranges(kind: str, parameters: dict[str, Any], where: str) -> None:
    """Let the model judge its numbers and words on a toy city, which takes no time."""
    city = gv.simulate_city(3, 1000)
    costs = 1 + city.distances()
    stand_ins: dict[str, Any] = {
        "epsilon": 5,
        "sigma": 4,
        "wages": city.locations["wage"],
        "times": costs,
        "commuting_decay": 0.01,
        "trade_cost": costs,
    }
    source: Any = city
    if kind == "TaxSorting":
        source = dict.fromkeys(GROUPS, city)
        stand_ins |= {
            "wages": dict.fromkeys(GROUPS, stand_ins["wages"]),
            "rents": 1.0,
            "housing_supply": 1.0,
            "tax": gv.BracketTax({0: 0.1}),
        }
    plain = {
        n: v
        for n, v in parameters.items()
        if isinstance(v, int | float | str) or n.endswith("_elasticity")
    }
    plain = {
        n: v for n, v in plain.items() if n not in ("period", "reference", "wages", "rents", "land")
    }
    try:
        with collecting():
            getattr(gv, kind)(
                source, **{n: v for n, v in stand_ins.items() if n in _keywords(kind)} | plain
            )
    except gv.OptionError as error:
        if parts_of(error)[0] in [AtFault(name) for name in plain]:
            raise StudyError(Message("{}.{}", where, error)) from None
    except (gv.GravestError, TypeError):
        pass  # The toy's own fault, or that of a value that only the data can judge.


def _check_scenarios(study: Study) -> None:
    if study.scenarios and not study.model:
        raise StudyError("model is missing, and scenarios need one.")
    stems: dict[str, str] = {}
    for name, table in study.scenarios.items():
        key = key_of("scenarios", name)
        shocks = shocks_of(study.values.model)
        if not checked(table, key, dict.fromkeys(shocks, Any)):
            raise StudyError(f"{key} has no shock. The keys here are {', '.join(shocks)}.")
        if stems.setdefault(file_stem(name), name) != name:
            raise StudyError(
                f"{key} would share its files with {stems[file_stem(name)]!r}. Rename it."
            )
        for shock, value in table.items():
            found = study.values.read(shock, value, f"{key}.{shock}")
            if isinstance(found, str) and shock in _CHOICES:
                with at(key):
                    require_choice(shock, found, _CHOICES[shock])
        if "covariates" in table and study.estimate is None:
            raise StudyError(f"{key}.covariates needs a model from an estimate: set model.from.")


def _check_bands(study: Study) -> None:
    bands = study.bands
    if bands and not study.scenarios:
        raise StudyError("scenarios is missing, and bands need one.")
    if stray := [name for name in ("bootstrap", "level") if name in bands and "draws" not in bands]:
        raise StudyError(f"bands.{stray[0]} needs bands.draws.")
    with at("bands"):
        require_few_solutions(bands.get("draws"), bands.get("sweep"))
    if "draws" in bands:
        with at("bands.draws"):
            require_between("it", bands["draws"], 1)
        with at("bands.level"):
            require_between("it", bands.get("level", 0.95), 0, 1)
        if study.estimate is None:
            raise StudyError("bands.draws needs a model from an estimate: set model.from.")
        if bands.get("bootstrap") and study.values.kind == "TaxSorting":
            raise StudyError(
                "bands.bootstrap needs one fit, and TaxSorting has one for each group."
            )
    keywords = dict.fromkeys(_keywords(study.values.kind), Any) if bands else {}
    for name, values in checked(bands.get("sweep", {}), "bands.sweep", keywords).items():
        fixed = {n: study.values.read(n, v, f"model.{n}") for n, v in study.parameters.items()}
        for value in with_progress(values, "Checking the sweep"):
            found = study.values.read(name, value, f"bands.sweep.{name}")
            _check_ranges(study.values.kind, fixed | {name: found}, "bands.sweep")
