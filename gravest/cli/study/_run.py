"""Run a study: read its data, check the rest of the file against that, and only then compute."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import gravest as gv
from gravest._base._errors import collecting, warn
from gravest._base._messages import AtFault, Message, Topic, parts_of
from gravest._base._output import resolved, sha256
from gravest._version import __version__
from gravest.cli._estimate import LABELS, fit_formula, tells_of_dropped_rows
from gravest.cli._reading import read
from gravest.equilibrium._model import Model
from gravest.reporting.report._report import Findings, check_report_folder, write_report
from gravest.reporting.tables._scenario_tables import scenario_table

from ._file import Study, key_of
from ._inputs import ModelInputs, model_inputs, with_columns
from ._keys import StudyError, at
from ._start import recommended_flows, start_in_words

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "matplotlib")


def run_study(study: Study, out: Path, only_check: bool = False) -> str:
    """Gives the text for the terminal."""
    inputs = {study.path.name: study.path} | study.values.files
    if inside := [name for name, path in inputs.items() if resolved(path).parent == resolved(out)]:
        raise StudyError(
            f"out: {out} holds the input {inside[0]}. Give the results their own folder."
        )
    with at("out"):
        check_report_folder(out, bool(study.estimates), study.scenarios)
    hashes = {name: sha256(path) for name, path in inputs.items()}
    with collecting() as messages:
        flows = _read(study)
        flows = with_columns(study, flows)
        given = model_inputs(study, flows)
    # Said now, so that a long run can still be stopped.
    for message in (early := dict.fromkeys(messages)):
        warn(message)
    if only_check:
        return f"{study.path.name} is in order, as far as can be told without running it."
    with collecting() as messages:
        fits = {}
        for name, options in study.estimates.items():
            with at(key_of("estimates", name)):
                fits[name] = fit_formula(flows, **options)
        model, notes = _model(study, flows, fits, given)
        results = _scenarios(study, model, fits, given) if model else {}
    messages = list(dict.fromkeys([*early, *messages]))
    versions = {"gravest": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    findings = Findings(
        title=study.title,
        notes=study.notes,
        labels=(labels := LABELS | study.labels),
        flows=flows,
        fits=fits,
        model=model,
        baseline=start_in_words(study),
        baseline_notes=notes,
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
        if message not in early and not tells_of_dropped_rows(message):
            warn(message)
    tables = [gv.table(fits, labels=labels, title=study.title, notes=study.notes)] if fits else []
    tables += [scenario_table(results, labels)] if results else []
    return "\n\n".join([*map(str, tables), f"Wrote {len(names)} files. Open {out / 'report.html'}"])


def _read(study: Study) -> gv.Flows:
    try:
        return read(**study.reading)
    except gv.GravestError as error:
        parts = parts_of(error)
        table = "locations" if Topic.LOCATIONS in parts else "flows"
        keys = (
            f"{table}.{key}"
            for key, value in study.reading.items()
            for column in _columns_in(value)
            if AtFault(repr(column.partition(":")[0].strip())) in parts
        )
        raise StudyError(Message("{}: {}", next(keys, table), error)) from None


def _columns_in(value: object) -> list[str]:
    texts = value if isinstance(value, list) else [value]
    return [column for text in texts if isinstance(text, str) for column in text.split("+")]


def _model(
    study: Study, flows: gv.Flows, fits: dict[str, gv.Fit], given: ModelInputs
) -> tuple[Model | None, list[str]]:
    """And the notes on how its baseline was smoothed."""
    if not study.model:
        return None, []
    name = study.estimate
    source: Any = flows if name is None else fits[name]
    arguments = dict(given.arguments)
    notes = []
    with at("model"):
        if study.values.kind == "TaxSorting":
            source = {group: flows.filter(periods=group) for group in study.values.types}
            for group, own in source.items():
                if name is not None:
                    source[group] = fit_formula(own, **study.estimates[name])
                elif study.is_recommended:
                    source[group] = recommended_flows(study, own, None)
                    notes.append(f"{group.capitalize()}: {source[group].notes[-1]}")
        elif study.is_recommended:
            smooth = recommended_flows(study, flows, study.model.get("period"))
            notes.append(smooth.notes[-1])
            if name is None:
                source = smooth
                arguments.pop("baseline", None)
            else:
                arguments["baseline"] = smooth
        return getattr(gv, study.values.kind)(source, **arguments), notes


def _scenarios(
    study: Study, model: Model, fits: dict[str, gv.Fit], given: ModelInputs
) -> dict[str, gv.Counterfactual]:
    options: dict[str, Any] = {"sweep": given.sweep}
    if draws := study.bands.get("draws"):
        if by := study.bands.get("bootstrap"):
            with at("bands.bootstrap"):
                draws = gv.bootstrap(
                    fits[study.model["from"]],
                    None if by is True else by,
                    reps=draws,
                    seed=study.seed,
                )
        options |= {"draws": draws, "seed": study.seed, "level": study.bands.get("level", 0.95)}
    with at("scenarios"):
        return model.counterfactuals(given.scenarios, **options)
