"""Write a first study file from a look at the data."""

import inspect
import json
import os
import re
from pathlib import Path
from typing import Any

import gravest as gv
from gravest._base._errors import collecting, listing
from gravest.cli._estimate import default_formula
from gravest.cli._publishers import OF_PUBLISHERS
from gravest.cli._reading import FILE_OPTIONS, read
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._openness import by_location
from gravest.equilibrium._pair_model import PairModel, elasticity_keyword
from gravest.equilibrium._shocks import cost_shock_of

from ._file import OF_LOCATIONS
from ._trial import shown, try_reading

_CHOICES = {
    "rows": ('"origin"', "For a matrix: check that this is the side in its rows"),
    "period": ('"year"', "A panel's column of periods"),
    "distance": ('"km"', "A column of distances, in place of coordinates"),
    "sector": ('"industry"', "A column of industries, modes or groups"),
    "where": ("\"sex == 'Total'\"", "The rows to read"),
    "own": ("false", "Leave out the pairs of a location with itself"),
    "own_distance": ("1.0", "Or give them a distance"),
    "max_distance": ("120", "Keep only pairs this close"),
    "absent": ('"unobserved"', "Otherwise a pair that is not listed has zero flow"),
    "missing": ('"unobserved"', 'Or "zero": what an empty or suppressed flow is'),
    "duplicates": ('"sum"', "For a pair that is listed twice"),
    "unlocated": ('"drop"', "For places without coordinates"),
}
_LOG_DISTANCE = re.compile(r"(?i)(l|ln|log)_?dist\w*")
_OF_LISTS = ("period", "distance", "sector", "where", "absent")
_MODEL = """
# To solve counterfactuals, remove the # before each line below, and choose the parameters.

# [model]
# kind = "{kind}"  # Or another of the models
# from = "PPML"            # An estimate's fitted flows; or observed "flows"; or "recommended"
# {elasticity:24} # How strongly a flow responds to its cost{period}

# [scenarios."Lower costs"]
# {cost:24} # New over old, between distinct locations

# [scenarios."A boom"]
# productivity = {boom}

# [bands]
# draws = 200              # Of the estimate
# sweep = {{ {name} = [4.0, 6.0] }}
"""


def first_study(given: dict[str, Any], target: Path) -> tuple[str, list[str]]:
    """The file's text, and what the user should know. `given` are the reader's options."""
    defaults = {name: each.default for name, each in inspect.signature(read).parameters.items()}
    options = {
        name: value for name, value in given.items() if value not in (defaults[name], [], ())
    }
    trial = try_reading(options)
    options, flows = trial.options, trial.flows
    regressor = _regressor(flows, options)
    why_none = [] if regressor else _why_no_regressor(flows, options)
    lines = [
        f"# Run this with: gravest run {_one_line(target.name)}",
        "# Files are named from this folder. The manual's page on studies lists every key.",
        "",
        f"title = {_toml('Gravity in ' + options['files'][0].stem, target)}",
        "seed = 0",
        *_flows_table(options, target),
        *_locations_table(options, target),
        "",
        *(f"# {line}" for line in why_none),
        *_estimates(flows, options, regressor, target),
    ]
    remarks = [*shown(trial), *[""] * bool(why_none), *why_none]
    return "\n".join(lines) + "\n" + _model(flows, options, target), remarks


def _model(flows: Flows | None, options: dict[str, Any], target: Path) -> str:
    is_trade = re.search(
        r"(?i)export|import|trade", f"{options.get('origin')} {options.get('flow')}"
    )
    kind: type[PairModel] = gv.StructuralTrade if is_trade else gv.UrbanCommuting
    boom, period = "1.05  # Or by id: { some-id = 1.05 }", ""
    if flows is not None:
        with collecting():
            summed = flows.sum_sectors() if flows.sectors else flows
        largest = by_location(table_of(summed).latest())["employment"].groupby("id").sum().idxmax()
        boom = f"{{ {_toml(largest, target)} = 1.05 }}"
        period = f"\n# period = {_toml(flows.periods[-1], target)}" if flows.periods[1:] else ""
    return _MODEL.format(
        kind=kind.__name__,
        name=elasticity_keyword(kind),
        elasticity=f"{elasticity_keyword(kind)} = 5.0",
        cost=f"{cost_shock_of(kind)} = 0.95",
        boom=boom,
        period=period,
    )


def _flows_table(options: dict[str, Any], target: Path) -> list[str]:
    files = options["files"]
    lines = ["", "[flows]", f"file = {_toml(files if len(files) > 1 else files[0], target)}"]
    columns = (
        ("origin", "destination") if "count_rows" in options else ("origin", "destination", "flow")
    )
    knows_columns = "rows" in options or "reader" in options
    for name in columns:
        value = options.get(name, name)
        value = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
        if name in options or not knows_columns:
            lines.append(f"{name} = {_toml(value, target)}")
    for name in (
        "reader",
        *OF_PUBLISHERS,
        "columns",
        "count_rows",
        "missing_value",
        "margins",
        "join",
        "minutes",
        *FILE_OPTIONS,
    ):
        lines += [f"{name} = {_toml(options[name], target)}"] if name in options else []
    for text in options.get("matrix", []):
        name, _, file = text.partition("=")
        lines.append(f"matrix.{_toml(name, target)} = {_toml(Path(file), target)}")
    for name, (example, meaning) in _CHOICES.items():
        is_offered = name != "rows" and not ("reader" in options and name in _OF_LISTS)
        if name in options or is_offered:
            line = (
                f"{name} = {_toml(options[name], target)}"
                if name in options
                else f"# {name} = {example}"
            )
            lines.append(f"{line:26} # {meaning}")
    return lines


def _locations_table(options: dict[str, Any], target: Path) -> list[str]:
    if "locations" not in options:
        return [
            "",
            "# [locations]              # Ids and coordinates, for distances and maps",
            '# file = "places.csv"',
        ]
    keys = {name: name for name in OF_LOCATIONS} | {f"locations_{n}": n for n in FILE_OPTIONS}
    lines = ["", "[locations]", f"file = {_toml(options['locations'], target)}"]
    lines += [
        f"{key} = {_toml(options[name], target)}" for name, key in keys.items() if name in options
    ]
    return [
        *lines,
        "# Columns with usual names are found. Name others with id, lat, lon, x, y and area.",
    ]


def _regressor(flows: Flows | None, options: dict[str, Any]) -> str | None:
    if flows is None:
        return "log(distance)" if {"locations", "distance", "crosswalk"} & set(options) else None
    costs = [f"log({name})" for name in ("distance", "commuting_cost") if name in flows.columns]
    return next(iter([*costs, *filter(_LOG_DISTANCE.fullmatch, map(str, flows.columns))]), None)


def _why_no_regressor(flows: Flows | None, options: dict[str, Any]) -> list[str]:
    if "locations" in options:
        remedy = "The locations have no coordinates under a usual name: pass --lat and --lon."
    elif options.get("reader") == "lodes":
        remedy = "Pass --crosswalk, or --locations with coordinates."
    elif "reader" in options or "rows" in options:
        remedy = "Pass --locations with coordinates, or --matrix distance=FILE."
    else:
        remedy = "Pass --locations with coordinates, or --distance to name a column of them."
    lines = ["The estimates have no regressor yet, as the data has no distances.", remedy]
    lines += ["Or add that to the study, and write log(distance) in place of 1."]
    if flows is not None and not flows.tiled:
        table = table_of(flows)
        numbers = table.frame.select_dtypes(["number", "bool"]).columns
        if others := [name for name in numbers if name not in ("flow", *table.layer_columns)]:
            lines += [f"A formula can also use the columns {_one_line(listing(others))}."]
    return lines


def _estimates(
    flows: Flows | None, options: dict[str, Any], regressor: str | None, target: Path
) -> list[str]:
    period = options.get("period", "").partition("=")[0] or None
    if flows is not None:
        period = flows.period
    lines: list[str] = []
    for name, estimator in (("PPML", "ppml"), ("OLS", "ols")):
        formula = default_formula(estimator, period, "sector" in options)
        formula = formula.replace("log(distance)", regressor or "1")
        lines += [f"[estimates.{name}]", f"formula = {_toml(formula, target)}"]
        lines += [
            "positive = true"
            if estimator == "ols"
            else '# vcov = "origin+destination"  # Or hetero, dyadic, or other clusters\n'
        ]
    return lines


def _toml(value: object, target: Path) -> str:
    """JSON's text, numbers and lists are TOML's too."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(_toml(each, target) for each in value)}]"
    if isinstance(value, Path):
        value = Path(os.path.relpath(value.absolute(), target.absolute().parent)).as_posix()
    return json.dumps(value, ensure_ascii=False, default=str)


def _one_line(text: str) -> str:
    return " ".join(text.split())
