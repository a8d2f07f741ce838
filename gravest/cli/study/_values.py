"""A study's parameters and shocks: how each may be written, and what it then stands for."""

import os
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_origin

import pandas as pd

import gravest as gv
from gravest.cli._reading import matrix_from
from gravest.data.expressions._parser import parse_expression
from gravest.data.parse._ids import as_ids
from gravest.data.parse._tables import load_table
from gravest.equilibrium._model import Model
from gravest.equilibrium._shocks import ShockKind, shocks_of
from gravest.models.tax_sorting._households import Households
from gravest.models.tax_sorting._microdata import GROUPS
from gravest.models.trip_chains._routes import ROUTES

from ._expressions import on_locations, on_pairs
from ._keys import StudyError, alternatives, at, checked, types_of
from ._trade import is_trades, on_rows, trade_value

BY_PAIR = (ShockKind.COST, ShockKind.BY_PAIR)
# Levels that may differ by location, unless the model's keyword is a float.
_LEVELS = {
    "wages",
    "rents",
    "deficits",
    "deficit_amounts",
    "housing_supply",
    "residential_share",
    "attractiveness",
}
_BY_GROUP = {"income_elasticity", "rent_elasticity", "profit_shares"}
_BY_SECTOR = {"service_elasticity", "service_labor_share", "sigma", "consumption_time"}
_BY_KIND = {"productivity", "amenity", "attractiveness", "tax", "state_tax"}
_TYPED: dict[str, Any] = {"skills": dict[str, str], "revenue_neutral": bool | str}
_SERVICE = {
    "share": float,
    "attractiveness": Any,
    "decay": float,
    "route_decay": float,
    "route_weights": dict[str, float],
}


def public_models() -> dict[str, type[Model]]:
    classes = {name: getattr(gv, name) for name in dir(gv) if name[0].isupper()}
    return {name: kind for name, kind in classes.items() if issubclass(kind, Model)}


class Values:
    """Reads values in two rounds. Without `flows` it checks all that needs no data, and collects
    the `files`; with them it gives what the models take.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.kind = ""
        self.files: dict[str, Path] = {}
        self.flows: gv.Flows | None = None
        # The types of household in `TaxSorting`, and the groups or sectors that a shock may name.
        self.types: list[str] = list(GROUPS)
        self.kinds: list[str] = []

    def learn_kinds(self, model: dict[str, Any]) -> None:
        if self.kind == "TaxSorting":
            skills = (
                self.read("skills", model["skills"], "model.skills") if "skills" in model else None
            )
            with at("model.skills"):
                households = Households.of(skills)
            self.types, self.kinds = households.names, households.keys
        elif self.kind == "TripChainCity" and isinstance(model.get("services", {}), dict):
            self.kinds = [*model.get("services", {}), "traded"]

    def is_by_kind(self, value: object) -> bool:
        return isinstance(value, dict) and not set(value).isdisjoint(self.kinds)

    @property
    def model(self) -> type[Model]:
        return getattr(gv, self.kind)

    def shock_kind(self, name: str) -> ShockKind | None:
        """A parameter with the name of a shock is its level, and is written alike."""
        return shocks_of(self.model).get(name)

    def _types(self, name: str) -> list[object]:
        """Those that the model declares for a parameter or a shock."""
        declared = types_of(getattr(gv, self.kind).counterfactual) | types_of(self.model)
        return alternatives(declared.get(name))

    def file(self, name: str, key: str) -> Path:
        if not (path := self.folder / os.path.expanduser(name)).is_file():  # noqa: PTH111 (Path's raises)
            raise StudyError(f"{key}: there is no file {path}.")
        self.files[name] = path
        if path.suffix == ".npy":
            self.file(str(Path(name).with_suffix(".ids.txt")), key)
        return path

    def read(self, name: str, value: Any, key: str) -> Any:
        with at(key):
            if all(each is str or get_origin(each) is Literal for each in self._types(name)):
                return checked({name: value}, key.rpartition(".")[0], {name: str})[name]
            if self.kind == "StructuralTrade" and is_trades(name, value, self.flows):
                return trade_value(name, value, key, self.flows, self.file)
            if name in _BY_GROUP or (self.kind, name) == ("TaxSorting", "wages"):
                required = GROUPS if set(self.types) == set(GROUPS) else ()
                groups = checked(value, key, dict.fromkeys(self.kinds, Any), required)
                read = self._wages if name == "wages" else partial(self.read_plain, "number")
                return {group: read(own, f"{key}.{group}") for group, own in groups.items()}
            if name in _BY_KIND and self.is_by_kind(value):
                parts = checked(value, key, dict.fromkeys(self.kinds, Any))
                return {k: self.read_plain(name, own, f"{key}.{k}") for k, own in parts.items()}
            if self.kind == "TripChainCity" and name in _BY_SECTOR and isinstance(value, dict):
                return checked(value, key, dict.fromkeys(self.kinds, float))
            if name in _TYPED:
                return checked({name: value}, key.rpartition(".")[0], _TYPED)[name]
            return self.read_plain(name, value, key)

    def read_plain(self, name: str, value: Any, key: str) -> Any:
        with at(key):
            shock = self.shock_kind(name)
            is_level = name in _LEVELS and self._types(name) != [float]
            if is_level or shock is ShockKind.BY_LOCATION:
                return self._by_location(value, key)
            if name == "times" and not isinstance(value, str | dict):
                raise StudyError(
                    f'{key} are times, not ratios: write "0.9 * minutes", or {{ file = ... }}.'
                )
            if shock in BY_PAIR or name == "times":
                return self._by_pair(value, key)
            if name == "covariates":
                columns = checked({name: value}, key.rpartition(".")[0], {name: dict})[name]
                if not columns:
                    raise StudyError(f"{key} names no regressor.")
                return {
                    column: self._by_pair(new, f"{key}.{column}", False)
                    for column, new in columns.items()
                }
            if name in ("tax", "state_tax"):
                return self._tax(value, key)
            if name == "services":
                tables = checked({name: value}, key.rpartition(".")[0], {name: dict})[name]
                return {
                    sector: self._service(own, f"{key}.{sector}") for sector, own in tables.items()
                }
            kind = str | int if name in ("period", "reference") else float
            where, _, last = key.rpartition(".")
            return checked({last: value}, where, {last: kind})[last]

    def _wages(self, value: Any, key: str) -> Any:
        """In `TaxSorting`, the wages say which locations are cities and not just birthplaces."""
        if type(value) in (int, float):
            raise StudyError(f"{key} must be by city, not one number.")
        wages = self.read_plain("wages", value, key)
        return wages if wages is None else pd.Series(wages, dtype=float).dropna()

    def _by_location(self, value: Any, key: str) -> Any:
        if isinstance(value, str):
            parse_expression(value)
            return self.flows and on_locations(value, self.flows.locations)
        if isinstance(value, dict) and "file" in value:
            given = checked(value, key, {"file": Path, "id": str, "column": str}, ["id", "column"])
            path = self.file(given["file"], f"{key}.file")
            return self.flows and _column_of(path, given["id"], given["column"])
        if type(value) in (int, float) or (
            isinstance(value, dict) and all(type(each) in (int, float) for each in value.values())
        ):
            return value
        raise StudyError(
            f"{key} must be a number, an expression in quotes, numbers by id as in {{ a = 1.1 }}, "
            f"or {{ file = ..., id = ..., column = ... }}, not {value!r}."
        )

    def _by_pair(self, value: Any, key: str, may_list: bool = True) -> Any:
        if isinstance(value, str):
            if self.flows and self.flows.sectors:
                return on_rows(f"({value})", self.flows)
            parse_expression(value)
            return self.flows and on_pairs(value, self.flows)
        if isinstance(value, dict):
            given = checked(
                value, key, {"file": Path, "rows": Literal["origin", "destination"]}, ["file"]
            )
            path = self.file(given["file"], f"{key}.file")
            return self.flows and matrix_from(path, self.flows, given.get("rows", "origin"))
        if may_list and isinstance(value, list) and all(_is_pair(each) for each in value):
            pairs = {(str(origin), str(destination)): ratio for origin, destination, ratio in value}
            if len(pairs) < len(value):
                raise StudyError(f"{key} lists a pair twice.")
            return pairs
        if type(value) in (int, float) or (type(value) is bool and not may_list):
            return value
        listed = ', a list such as [["a", "b", 0.9]]' * may_list
        raise StudyError(
            f"{key} must be a number, an expression in quotes{listed} or {{ file = ... }}, not "
            f"{value!r}."
        )

    def _tax(self, value: Any, key: str) -> Any:
        if isinstance(value, str) and key.startswith("scenarios"):
            return value
        if isinstance(value, dict) and "brackets" in value:
            rows = checked(value, key, {"brackets": list[list[float]]})["brackets"]
            if any(len(row) != 2 for row in rows):
                raise StudyError(f"{key}.brackets is a list of [threshold, marginal rate].")
            return gv.BracketTax(dict(rows))
        names = ["progressivity", "rate", "at"]
        return gv.ProgressiveTax(**checked(value, key, dict.fromkeys(names, float), names))

    def _service(self, value: Any, key: str) -> Any:
        given = checked(value, key, _SERVICE, _SERVICE)
        checked(given["route_weights"], f"{key}.route_weights", dict.fromkeys(ROUTES, float))
        pull = self.read_plain("attractiveness", given["attractiveness"], f"{key}.attractiveness")
        return gv.Service(**given | {"attractiveness": pull})


def _is_pair(row: Any) -> bool:
    return isinstance(row, list) and len(row) == 3 and type(row[2]) in (int, float)


def _column_of(path: Path, id: str, column: str) -> pd.Series:
    table = load_table(path, [id, column], {})
    return pd.Series(
        table.complete_numbers(column), pd.Index(as_ids(table.ids(id)).astype("str"), name="id")
    )
