"""Run a study: read its data, check the rest of the file against that, and only then compute."""

import hashlib
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import gravest as gv
from gravest._errors import collecting, unknown_column, warn
from gravest._version import __version__
from gravest.data._flows import require_distances
from gravest.data._ids import align_series
from gravest.data._microdata import GROUPS
from gravest.equilibrium._shocks import by_location, by_pair
from gravest.estimation._formula import parse_formula, parse_interactions
from gravest.numerics._pairs import TiledPairs
from gravest.reporting._report import Findings, write_report
from gravest.reporting._scenario_tables import scenario_table

from .._estimate import LABELS, fit_formula, vcov_from, with_location_columns
from .._reading import read
from ._file import Study, key_of
from ._keys import StudyError, at

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "matplotlib")
_RATIOS_BY_LOCATION = ("productivity", "amenity", "land", "floor_space", "housing_cost")


def run_study(study: Study, out: Path, only_check: bool = False) -> str:
    """Gives the text for the terminal."""
    inputs = {study.path.name: study.path} | study.values.files
    if inside := [name for name, path in inputs.items() if path.resolve().parent == out.resolve()]:
        raise StudyError(
            f"out: {out} holds the input {inside[0]}. Give the results their own folder."
        )
    hashes = {name: _sha256(path) for name, path in inputs.items()}
    with collecting() as messages:
        flows = _read(study)
        flows = _with_columns(study, flows)
        arguments, scenarios, sweep = _model_inputs(study, flows)
        if only_check:
            return f"{study.path.name} is in order, as far as can be told without running it."
        fits = {}
        for name, options in study.estimates.items():
            with at(key_of("estimates", name)):
                fits[name] = fit_formula(flows, **options)
        model, results = _solve(study, flows, fits, arguments, scenarios, sweep)
    messages = list(dict.fromkeys(messages))
    versions = {"gravest": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    source = study.model.get("from")
    findings = Findings(
        title=study.title,
        notes=study.notes,
        labels=(labels := LABELS | study.labels),
        flows=flows,
        fits=fits,
        model=model,
        baseline="the observed flows" if source == "flows" else f"the flows fitted by “{source}”",
        results=results,
        shocks=study.scenarios,
        warnings=messages,
        provenance={
            "inputs": hashes,
            "versions": versions,
            "seed": study.seed,
            "study": study.text,
        },
    )
    names = write_report(findings, out)
    for message in messages:
        if not message.startswith("Dropped"):
            warn(message)
    tables = [gv.table(fits, labels=labels, title=study.title, notes=study.notes)] if fits else []
    tables += [scenario_table(results, labels)] if results else []
    return "\n\n".join([*map(str, tables), f"Wrote {len(names)} files. Open {out / 'report.html'}"])


def _read(study: Study) -> gv.Flows:
    try:
        return read(**study.reading)
    except gv.GravestError as error:
        message, places = str(error), study.reading.get("locations")
        table = "locations" if places and message.startswith(places.name) else "flows"
        named = [
            f".{key}"
            for key, value in study.reading.items()
            if isinstance(value, str)
            and any(
                f"no column {part.partition(':')[0].strip()!r}" in message
                for part in value.split("+")
            )
        ]
        raise StudyError(f"{table}{''.join(named[:1])}: {message}") from None


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_columns(study: Study, flows: gv.Flows) -> gv.Flows:
    """Check the columns that the estimates name, joining those that are the locations'."""
    for name, options in study.estimates.items():
        used = {"formula": parse_formula(options["formula"]).columns}
        used |= {key: [options[key]] for key in ("weights", "offset", "exposure") if key in options}
        used["vcov"] = _clusters(options.get("vcov", "iid"))
        for key, columns in used.items():
            flows = _requiring(flows, columns, f"{key_of('estimates', name)}.{key}")
    by = study.bands.get("bootstrap")
    if isinstance(by, str) and by not in ("commuters", "locations", "rows"):
        with at("bands.bootstrap"):
            flows = _requiring(flows, _clusters(by), "bands.bootstrap")
    return flows


def _clusters(text: str) -> list[str]:
    return [] if vcov_from(text) == text else [c for way in parse_interactions(text) for c in way]


def _requiring(flows: gv.Flows, columns: list[str], key: str) -> gv.Flows:
    with at(key):
        flows = with_location_columns(flows, columns)
        if "distance" in columns:
            require_distances(flows)
        for column in columns:
            if column not in flows.columns:
                raise unknown_column(column, flows.columns, "The data")
    return flows


def _model_inputs(study: Study, flows: gv.Flows) -> tuple[dict[str, Any], dict[str, Any], Any]:
    if not study.model:
        return {}, {}, None
    values, by_group = study.values, study.values.kind == "TaxSorting"
    with at("flows.period" if by_group else "model.period"):
        if by_group:
            flows._find_periods(GROUPS)
        elif len(flows.periods) > 1 and "period" not in study.model:
            raise gv.OptionError(f"it is missing. Choose the baseline from {flows.periods}.")
        period = GROUPS[0] if by_group else study.model.get("period")
        values.flows = baseline = flows if period is None else flows.filter(periods=period)
    ids = baseline.locations.index
    arguments = {n: values.read(n, v, f"model.{n}") for n, v in study.parameters.items()}
    if not by_group and (wages := arguments.get("wages")) is not None:
        with at("model.wages"):
            employing = baseline.by_location()["employment"] > 0
            align_series(wages, ids[employing], "it")
    scenarios: dict[str, Any] = {}
    for name, table in study.scenarios.items():
        for shock, written in table.items():
            key = f"{key_of('scenarios', name)}.{shock}"
            value = scenarios.setdefault(name, {})[shock] = values.read(shock, written, key, True)
            with at(key):
                if by_group and hasattr(value, "reindex"):
                    value = scenarios[name][shock] = value.reindex(
                        arguments["wages"][GROUPS[0]].index
                    )
                _check_shock(study, baseline, shock, value)
    sweep = {
        name: [values.read(name, value, f"bands.sweep.{name}") for value in listed]
        for name, listed in study.bands.get("sweep", {}).items()
    }
    return arguments, scenarios, sweep or None


def _check_shock(study: Study, flows: gv.Flows, shock: str, value: Any) -> None:
    ids = flows.locations.index
    if shock in _RATIOS_BY_LOCATION:
        by_location(value, ids, "it")
    elif shock in ("commuting_cost", "trade_cost"):
        of_flows = shock == getattr(gv, study.values.kind)._cost_shock
        by_pair(
            value, ids, flows._pairs if of_flows else TiledPairs.every(len(ids)), "it", float("inf")
        )
    elif shock == "covariates":
        options = study.estimates[study.model["from"]]
        formula = parse_formula(options["formula"])
        used = [*formula.exogenous.columns, *formula.endogenous.columns]
        used += [options[key] for key in ("offset", "exposure") if key in options]
        for column in value:
            if column not in used:
                raise unknown_column(column, used, f"The right side of “{study.model['from']}”")


def _solve(
    study: Study,
    flows: gv.Flows,
    fits: dict[str, gv.Fit],
    arguments: dict[str, Any],
    scenarios: dict[str, Any],
    sweep: Any,
) -> tuple[Any, dict[str, Any]]:
    if not study.model:
        return None, {}
    name = study.model["from"]
    source: Any = flows if name == "flows" else fits[name]
    with at("model"):
        if study.values.kind == "TaxSorting":
            source = {group: flows.filter(periods=group) for group in GROUPS}
            if name != "flows":
                source = {
                    group: fit_formula(own, **study.estimates[name])
                    for group, own in source.items()
                }
        model = getattr(gv, study.values.kind)(source, **arguments)
    options: dict[str, Any] = {"sweep": sweep}
    if draws := study.bands.get("draws"):
        if by := study.bands.get("bootstrap"):
            with at("bands.bootstrap"):
                draws = gv.bootstrap(
                    source, None if by is True else by, reps=draws, seed=study.seed
                )
        options |= {"draws": draws, "seed": study.seed, "level": study.bands.get("level", 0.95)}
    with at("scenarios"):
        return model, model.counterfactuals(scenarios, **options)
