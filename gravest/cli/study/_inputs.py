"""Check a study against its data, and give its parameters and shocks as the models take them."""

import json
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gravest as gv
from gravest._base._errors import collecting, counted, unknown_column, warn
from gravest.cli._estimate import estimator_for, vcov_from, with_location_columns
from gravest.data.expressions._parser import parse_expression
from gravest.data.expressions._signatures import ROW_FUNCTIONS
from gravest.data.flows._flows import table_of
from gravest.data.flows._table import require_distances
from gravest.data.places._pair_matrix import tiles_of
from gravest.equilibrium._shocks import ShockKind, by_location, by_pair
from gravest.equilibrium._sources import observed_baseline
from gravest.estimation._estimators import specify
from gravest.estimation.formula._formula import parse_formula, parse_interactions
from gravest.estimation.sample._design import build_design
from gravest.inversion._goods import trade_kernel
from gravest.models.trip_chains._trips import square_times
from gravest.numerics._pairs import TiledPairs

from ._file import Study, key_of
from ._keys import at
from ._trade import has_checked
from ._values import BY_PAIR


def with_columns(study: Study, flows: gv.Flows) -> gv.Flows:
    """Check the columns that the estimates name, joining those that are the locations'."""
    for name, options in study.estimates.items():
        used = {"formula": parse_formula(options["formula"]).columns}
        used |= {key: [options[key]] for key in ("weights", "offset", "exposure") if key in options}
        if "offset" in options:
            with at(f"{key_of('estimates', name)}.offset"):
                offset = specify("ppml", "flow ~ 1", flows, {"offset": options["offset"]})
                used["offset"] = offset.offset_columns
        used["vcov"] = _clusters(options.get("vcov", "iid"))
        for key, columns in used.items():
            flows = _requiring(flows, columns, f"{key_of('estimates', name)}.{key}")
        _try_terms(flows, options, key_of("estimates", name))
    _warn_of_unused_labels(study, flows)
    by = study.bands.get("bootstrap")
    if isinstance(by, str) and by not in ("commuters", "locations", "rows"):
        with at("bands.bootstrap"):
            flows = _requiring(flows, _clusters(by), "bands.bootstrap")
    return flows


def _try_terms(flows: gv.Flows, options: dict[str, Any], key: str) -> None:
    """Evaluating the terms is a small part of a fit, and finds text or the log of a zero."""
    for name in ("weights", "offset", "exposure"):
        with at(f"{key}.{name}"):
            # An offset that is no column is an expression, which the design below evaluates.
            if name in options and options[name] in flows.columns:
                table_of(flows).values(options[name])
    estimator = estimator_for(options.get("estimator", "auto"), options["formula"])
    with at(f"{key}.formula"), collecting():
        rows = flows.filter(positive=True) if options.get("positive") else flows
        if not rows.tiled:
            named: Any = {n: options[n] for n in ("weights", "offset", "exposure") if n in options}
            kind = "2sls" if estimator == "iv" else estimator
            build_design(specify(kind, options["formula"], rows, named), rows)


def _warn_of_unused_labels(study: Study, flows: gv.Flows) -> None:
    formulas = " ".join(options["formula"] for options in study.estimates.values())
    known = {*re.findall(r"\w+", formulas), *flows.columns, *study.scenarios, *study.estimates}
    for name in study.labels:
        words = set(re.findall(r"\w+", name)) - set(ROW_FUNCTIONS)
        # A capital letter starts the rows that tables add.
        if name not in known and not words & known and not name[:1].isupper():
            warn(f"{key_of('labels', name)} names no term, column or scenario.")


def _clusters(text: str) -> list[str]:
    if isinstance(vcov := vcov_from(text), str):
        return []
    return [column for way in parse_interactions(*vcov.values()) for column in way]


def _requiring(flows: gv.Flows, columns: list[str], key: str) -> gv.Flows:
    with at(key):
        flows = with_location_columns(flows, columns)
        if "distance" in columns:
            require_distances(table_of(flows), own=False)
        for column in columns:
            if column not in flows.columns:
                raise unknown_column(column, flows.columns, "The data")
    return flows


class ModelInputs(NamedTuple):
    arguments: dict[str, Any]
    scenarios: dict[str, dict[str, Any]]
    sweep: dict[str, dict[Hashable, Any]] | None


def model_inputs(study: Study, flows: gv.Flows) -> ModelInputs:
    if not study.model:
        return ModelInputs({}, {}, None)
    values = study.values
    by_group = values.kind == "TaxSorting"
    with at("flows.period" if by_group else "model.period"):
        if by_group:
            table_of(flows).find_periods(values.types)
        elif len(flows.periods) > 1 and "period" not in study.model:
            raise gv.OptionError(f"it is missing. Choose the baseline from {flows.periods}.")
        period = values.types[0] if by_group else study.model.get("period")
        values.flows = flows if period is None else flows.filter(periods=period)
    if study.is_recommended:
        with at("model"):
            table_of(flows).require_one_sector("The recommended baseline")
    arguments = {n: _parameter(study, n, v, f"model.{n}") for n, v in study.parameters.items()}
    scenarios: dict[str, Any] = {name: {} for name in study.scenarios}
    for name, table in study.scenarios.items():
        for shock, written in table.items():
            key = f"{key_of('scenarios', name)}.{shock}"
            value = values.read(shock, written, key)
            cities = next(iter(arguments["wages"].values())).index if by_group else None
            if values.shock_kind(shock) is ShockKind.BY_LOCATION and values.is_by_kind(written):
                scenarios[name][shock] = {
                    kind: _shock(study, shock, written[kind], own, f"{key}.{kind}", cities)
                    for kind, own in value.items()
                }
            else:
                scenarios[name][shock] = _shock(study, shock, written, value, key, cities)
    sweep = {
        name: {
            _label(value): _parameter(study, name, value, f"bands.sweep.{name}") for value in listed
        }
        for name, listed in study.bands.get("sweep", {}).items()
    }
    return ModelInputs(arguments, scenarios, sweep or None)


def _shock(
    study: Study, shock: str, written: object, value: Any, key: str, cities: pd.Index | None
) -> Any:
    """Checked against the data. `cities` are those of the locations that a shock can reach."""
    values, baseline = study.values, study.values.flows
    assert baseline is not None
    if cities is not None and isinstance(value, pd.Series):
        value = value.reindex(cities)
    with at(key):
        if not (values.kind == "StructuralTrade" and has_checked(shock, value, baseline)):
            _check_shock(study, baseline, shock, value)
            _check_reach(values.shock_kind(shock), written, value, key)
    return value


def _label(written: object) -> Hashable:
    return json.dumps(written, ensure_ascii=False) if isinstance(written, dict | list) else written


def _parameter(study: Study, name: str, written: Any, key: str) -> Any:
    value, flows = study.values.read(name, written, key), study.values.flows
    if study.values.kind == "TaxSorting" or flows is None:
        return value
    baseline = observed_baseline(flows, None)
    with at(key):
        if study.values.kind == "StructuralTrade" and has_checked(name, value, flows):
            return value
        if name in ("wages", "rents", "land"):
            used = baseline.totals[1] if name == "wages" else np.maximum(*baseline.totals)
            baseline.by_location(value, "it", used > 0)
        elif name == "reference":
            baseline.positions(value, "it")
        elif name == "times":
            square_times(value, baseline.ids)
        elif name == "trade_cost" and study.values.shock_kind(name) is ShockKind.BY_PAIR:
            trade_kernel(value, baseline.ids, 2.0)
        elif study.values.shock_kind(name) is ShockKind.COST:
            baseline.with_costs(value, 1.0, "it")
    return value


def _check_reach(kind: ShockKind | None, written: object, value: Any, key: str) -> None:
    """An expression can miss every location, or reach the own pairs that a number leaves alone."""
    if not isinstance(written, str) or kind is ShockKind.OTHER:
        return
    changed = value != 1
    if not (tiles_of(changed) if kind in BY_PAIR else changed).any():
        raise gv.DataError("it changes nothing. Ids are text, so write them in quotes.")
    tells_ends_apart = {"origin", "destination"} <= set(parse_expression(written).columns)
    if kind in BY_PAIR and not tells_ends_apart and (own := tiles_of(changed).diagonal().sum()):
        warn(
            f"{key} also changes the cost within {counted(int(own), 'location')}, which a number "
            "leaves alone. To do likewise, add & (origin != destination) to its condition."
        )


def _check_shock(study: Study, flows: gv.Flows, shock: str, value: Any) -> None:
    ids = flows.locations.index
    kind = study.values.shock_kind(shock)
    if kind is ShockKind.BY_LOCATION:
        by_location(value, ids, "it")
    elif shock == "times":
        square_times(value, ids)
    elif kind in BY_PAIR:
        pairs = table_of(flows).pairs if kind is ShockKind.COST else TiledPairs.every(len(ids))
        by_pair(value, ids, pairs, "it", np.inf)
    elif shock == "covariates":
        options = study.estimates[study.model["from"]]
        formula = parse_formula(options["formula"])
        used = [*formula.exogenous.columns, *formula.endogenous.columns]
        used += [options[key] for key in ("offset", "exposure") if key in options]
        for column in value:
            if column not in used:
                raise unknown_column(column, used, f"The right side of “{study.model['from']}”")
