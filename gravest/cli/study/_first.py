"""Write a first study file from a look at the data."""

import inspect
import json
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

import gravest as gv
from gravest._base._errors import collecting
from gravest.cli._estimate import default_formula
from gravest.cli._reading import FILE_OPTIONS, read
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._openness import by_location
from gravest.data.parse._grids import header_key
from gravest.data.parse._ids import as_ids, direction_of
from gravest.data.parse._tables import load_table
from gravest.equilibrium._pair_model import PairModel, elasticity_keyword
from gravest.equilibrium._shocks import cost_shock_of

from ._file import OF_LOCATIONS

_FLOW = re.compile(r"flows?|n|count|s000|trips|trade|value|total|workers|commuters|visits|jobs")
_PERIOD = re.compile(r"year|period|time|date|t")
_DISTANCE = re.compile(r"dist(ance)?(km|w)?|km")
_CHOICES = {
    "rows": ('"origin"', "For a matrix: check that this is the side in its rows"),
    "period": ('"year"', "A panel's column of periods"),
    "distance": ('"km"', "A column of distances, in place of coordinates"),
    "own": ("false", "Leave out the pairs of a location with itself"),
    "own_distance": ("1.0", "Or give them a distance"),
    "max_distance": ("120", "Keep only pairs this close"),
    "absent": ('"unobserved"', "Otherwise a pair that is not listed has zero flow"),
    "missing": ('"unobserved"', 'Or "zero": what an empty or suppressed flow is'),
    "duplicates": ('"sum"', "For a pair that is listed twice"),
    "unlocated": ('"drop"', "For places without coordinates"),
}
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
    with collecting():
        guessed = {n: v for n, v in _guess(options).items() if n not in options}
        if "count_rows" in options:
            guessed.pop("flow", None)
        options |= guessed
        flows, problem = _try(options, guessed)
    remarks = [f"Guessed from the data, so check them: {', '.join(guessed)}."] * bool(guessed)
    remarks += [f"The data does not load yet. {problem}"] * bool(problem)
    lines = [
        f"# Run this with: gravest run {_one_line(target.name)}",
        "# Files are named from this folder. The manual's page on studies lists every key.",
        "",
        f"title = {_toml('Gravity in ' + options['files'][0].stem, target)}",
        "seed = 0",
        *_flows_table(options, target),
        *_locations_table(options, target),
        *_estimates(flows, options, target),
    ]
    return "\n".join(lines) + "\n" + _model(flows, options, target), remarks


def _model(flows: Flows | None, options: dict[str, Any], target: Path) -> str:
    is_trade = re.search(
        r"(?i)export|import|trade", f"{options.get('origin')} {options.get('flow')}"
    )
    kind: type[PairModel] = gv.StructuralTrade if is_trade else gv.UrbanCommuting
    boom, period = "1.05  # Or by id: { some-id = 1.05 }", ""
    if flows is not None:
        largest = by_location(table_of(flows).latest())["employment"].groupby("id").sum().idxmax()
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


def _guess(options: dict[str, Any]) -> dict[str, Any]:
    reading: Any = {name: options[name] for name in FILE_OPTIONS if name in options}
    table = load_table(options["files"][0], [], reading)
    names = [str(name) for name in table.frame.columns]
    labels = set(as_ids(table.frame.iloc[:, 0]).categories.str.lstrip("0"))
    guessed: dict[str, Any] = {}
    if "rows" in options or (
        len(names) > 3 and sum(n.lstrip("0") in labels for n in names) > len(names) / 2
    ):
        guessed["rows"] = "destination" if direction_of(names[0]) < 0 else "origin"
    else:

        def first(pattern: re.Pattern[str]) -> str | None:
            return next((name for name in names if pattern.fullmatch(header_key(name))), None)

        guessed = {
            "flow": first(_FLOW),
            "period": first(_PERIOD),
            "distance": None if "locations" in options else first(_DISTANCE),
        }
        rest = [name for name in names if name not in (*guessed.values(), options.get("flow"))]
        for end, side in (("origin", 1), ("destination", -1)):
            parts = [name for name in rest if direction_of(name) == side]
            is_joined = len(parts) > 1 and all("fips" in part.lower() for part in parts)
            guessed[end] = "+".join(parts) if is_joined else next(iter(parts), None)
        rest = [
            n for n in rest if n not in f"{guessed['origin']}+{guessed['destination']}".split("+")
        ]
        rest = [
            name for name in rest if name not in (options.get("origin"), options.get("destination"))
        ]
        for name in ("origin", "destination", "flow"):
            if name not in options and guessed[name] is None and rest:
                guessed[name] = rest.pop(0)
    if "locations" in options and "area" not in options:
        file_options: Any = {
            n: options[f"locations_{n}"] for n in FILE_OPTIONS if f"locations_{n}" in options
        }
        if load_table(options["locations"], [], file_options).find("ALAND"):
            guessed |= {"area": "ALAND", "area_unit": "m2"}
    return {name: value for name, value in guessed.items() if value is not None and value != name}


def _try(options: dict[str, Any], guessed: dict[str, Any]) -> tuple[Flows | None, str]:
    """Read the data. Own pairs without a distance would stop the estimate, so they are left out."""
    try:
        flows = read(**options)
    except gv.GravestError as error:
        return None, str(error)
    latest = table_of(flows).latest()
    if (
        "distance" in flows.columns
        and pd.isna(latest.pairs.own(latest.values("distance"))).all()
        and "own" not in options
        and len(flows.filter(own=False)) < len(flows)
    ):
        options["own"] = guessed["own"] = False
    return flows, ""


def _flows_table(options: dict[str, Any], target: Path) -> list[str]:
    files = options["files"]
    lines = ["", "[flows]", f"file = {_toml(files if len(files) > 1 else files[0], target)}"]
    columns = (
        ("origin", "destination") if "count_rows" in options else ("origin", "destination", "flow")
    )
    for name in () if "rows" in options else columns:
        lines.append(f"{name} = {_toml(options.get(name, name), target)}")
    for name in (
        "sector",
        "where",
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
        if name in options or name != "rows":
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


def _estimates(flows: Flows | None, options: dict[str, Any], target: Path) -> list[str]:
    period = options.get("period", "").partition("=")[0] or None
    has_distance = (
        "distance" in flows.columns if flows else bool({"locations", "distance"} & set(options))
    )
    lines = (
        [""]
        if has_distance
        else ["", "# The data has no distances yet. With them, write log(distance) in place of 1."]
    )
    for name, estimator in (("PPML", "ppml"), ("OLS", "ols")):
        formula = default_formula(estimator, period, "sector" in options)
        formula = formula if has_distance else formula.replace("log(distance)", "1")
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
