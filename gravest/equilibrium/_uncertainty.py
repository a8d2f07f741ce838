"""Repeat the inversion and the counterfactual over draws of the estimates, or other parameters."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from gravest._base._batches import in_batches, run_batches
from gravest._base._errors import (
    ConvergenceError,
    GravestError,
    OptionError,
    collecting,
    listing,
    require_between,
    warn,
)
from gravest._base._memory import require_memory
from gravest._base._messages import Message, Topic, from_json, parts_of, to_json
from gravest._base._random import streams
from gravest._base._settings import Running, require_within
from gravest.estimation.fit._fit import Fit
from gravest.estimation.fit._uncertain import drawn_coefficients
from gravest.estimation.inference._bootstrap import Bootstrap
from gravest.estimation.inference._draws import Draw
from gravest.estimation.inference._survey import SurveyWeight, counts_of
from gravest.numerics._types import Floats

from ._bands import FURTHER_TABLES, Bands, warn_if_too_few
from ._recipe import Recipe, recipe_of
from ._result import Counterfactual
from ._stability import near

_BATCH = 4


class Solving(Running, total=False):
    """The keywords of every counterfactual; `counterfactuals` describes them."""

    draws: int | Bootstrap | pd.DataFrame | None
    sweep: Mapping[str, Sequence[Any] | Mapping[Any, Any]] | None
    level: float
    seed: int | None
    survey_weight: SurveyWeight


class Solvable(Protocol):
    @property
    def parameters(self) -> dict[str, Any]: ...

    @property
    def fundamentals(self) -> pd.DataFrame: ...


class Variant(NamedTuple):
    """One way to build the model. Without a `stream`, the estimates stay as they are."""

    combination: int
    parameters: dict[str, Any]
    stream: np.random.SeedSequence | None
    given: list[tuple[pd.Series, pd.Series]]
    survey_weight: SurveyWeight = None


@dataclass(frozen=True)
class Variants:
    each: list[Variant]
    level: float | None
    source: str
    # A row for each combination of the sweep, with its values or their labels.
    swept: pd.DataFrame


def plan_variants(recipe: Recipe, options: Solving) -> Variants | None:
    """Check the options before any work is done."""
    draws, sweep, level = options.get("draws"), options.get("sweep"), options.get("level", 0.95)
    seed, weight = options.get("seed"), options.get("survey_weight")
    if draws is None and (seed is not None or weight is not None or "level" in options):
        raise OptionError("survey_weight, seed and level go with draws=.")
    if weight is not None and isinstance(source := recipe.arguments.get("source"), Fit):
        counts_of(source, weight)
    if draws is None and sweep is None:
        return None
    require_between("level", level, 0, 1)
    require_few_solutions(draws, sweep)
    labels, grid = _combinations({} if sweep is None else _labelled(recipe, sweep))
    sources, rows = [], [Variant(0, {}, None, [])]
    if draws is not None:
        rows, what = _draws(recipe, draws, seed)
        sources.append(f"{len(rows):,} {what}")
        warn_if_too_few(len(rows), level)
    sources += [] if sweep is None else [f"a sweep of {' and '.join(sweep)}"]
    each = [
        row._replace(combination=number, parameters=row.parameters | values, survey_weight=weight)
        for number, values in enumerate(grid)
        for row in rows
    ]
    words = " over " + ", and over ".join(sources)
    return Variants(each, None if draws is None else level, words, labels)


def require_few_solutions(draws: Any, sweep: Any) -> None:
    """Every draw is solved at every combination of the sweep. Other code checks their types."""
    table = draws.draws if isinstance(draws, Bootstrap) else draws
    count = len(table) if isinstance(table, pd.DataFrame) else 1
    if isinstance(draws, numbers.Integral):
        count = int(draws)
    require_within("draws", count, f"There are {count:,} draws")
    lists = sweep.values() if isinstance(sweep, Mapping) else ()
    combinations = math.prod(map(_length, lists))
    each = f" of {count:,} draws each" if count > 1 else ""
    problem = f"The sweep has {combinations:,} combinations{each}"
    require_within("draws", max(count, 1) * combinations, problem)


def _length(values: Any) -> int:
    if isinstance(values, range):  # Its length may overflow `len`.
        return max(0, -((values.start - values.stop) // values.step))
    is_list = isinstance(values, list | tuple | dict) or getattr(values, "ndim", 0) > 0
    return len(values) if is_list else 1


def _labelled(recipe: Recipe, sweep: Any) -> dict[str, list[tuple[Any, Any]]]:
    """For each parameter, its values with their labels. Numbers and words are their own."""
    if not isinstance(sweep, Mapping) or not sweep:
        raise OptionError("sweep is a mapping such as {'sigma': [3, 4, 5]}.")
    labelled = {}
    for name, values in sweep.items():
        if name not in recipe.keywords:
            raise OptionError(
                f"There is no parameter {name!r} to sweep; see {listing(recipe.keywords, 30)}."
            )
        if not isinstance(values, list | tuple | range | np.ndarray | dict) or not len(values):
            raise OptionError(f"The sweep of {name} needs a list of values, or {{label: value}}.")
        plain = [(v if np.isscalar(v) else f"value {n}", v) for n, v in enumerate(values, 1)]
        labelled[name] = list(values.items()) if isinstance(values, dict) else plain
    return labelled


def _combinations(sweep: dict[str, list[tuple[Any, Any]]]) -> tuple[pd.DataFrame, list[Any]]:
    grid = [dict(zip(sweep, each, strict=True)) for each in itertools.product(*sweep.values())]
    labels, values = ([{n: pair[k] for n, pair in row.items()} for row in grid] for k in (0, 1))
    return pd.DataFrame(labels), values


def _draws(recipe: Recipe, draws: Any, seed: int | None) -> tuple[list[Variant], str]:
    estimates = [each for each in map(drawn_coefficients, recipe.estimates) if each is not None]
    if isinstance(draws, numbers.Integral):
        require_between("draws", draws, 1)
        if not recipe.estimates:
            raise OptionError(
                "draws= needs a model that was built from a fit or another estimate. To vary "
                "calibrated parameters, use sweep=."
            )
        return [
            Variant(0, {}, own, []) for own in streams(seed, int(draws))
        ], "draws of the estimates"
    what, table = "given draws", draws
    if isinstance(draws, Bootstrap):
        what, table = "bootstrap replications", draws.draws
        if not (estimates := [each for each in estimates if each.equals(draws.fit.coef())]):
            raise OptionError("The bootstrap is not of the fit that this model was built from.")
    if not isinstance(table, pd.DataFrame) or len(table) < 2 or table.isna().any(axis=None):
        raise OptionError(
            "draws is a number, a result of gv.bootstrap, or a complete DataFrame with a row for "
            "each draw."
        )
    matched = [each for each in estimates if len(each) and set(each.index) <= set(table.columns)]
    if len(matched) > 1:
        raise OptionError("These draws could be of several of the model's fits. Pass a Bootstrap.")
    others = [name for name in table if not (matched and name in matched[0].index)]
    if unknown := [name for name in others if name not in recipe.keywords]:
        raise OptionError(
            f"The draws have {listing(unknown)}. Their columns must be parameters of the model, "
            "or all the coefficients of its fit."
        )
    # Draws of parameters alone leave the fits as they are. Given draws repeat without a seed.
    seeds = streams(seed or 0, len(table)) if matched else [None] * len(table)
    return [
        Variant(
            0,
            {name: recipe.as_draw(name, row[name]) for name in others},
            own,
            [(e, row[e.index]) for e in matched],
        )
        for (_, row), own in zip(table.iterrows(), seeds, strict=True)
    ], what


def with_bands(
    model: Solvable,
    recipe: Recipe,
    bytes_to_build: float,
    scenarios: Mapping[Any, Mapping[str, Any]],
    results: dict[Any, Counterfactual[Any]],
    variants: Variants,
    weakest: Floats | None,
) -> dict[Any, Counterfactual[Any]]:
    points = _quantities(model, recipe, results)
    sizes = [np.size(value) for value in points.values()]
    count, way_out = len(variants.each), "Use fewer draws or scenarios."
    require_memory(24 * count * sum(sizes), f"Keeping {count:,} solutions", way_out)
    job = partial(_solve_variants, recipe, dict(scenarios), points, weakest)
    batches = in_batches(variants.each, _BATCH)
    solved = list(run_batches(job, batches, "Bands", bytes_each=bytes_to_build))
    values, errors = (np.concatenate(part) for part in zip(*solved, strict=True))
    kept = _require_most(variants, errors)
    parts = np.split(values[kept], np.cumsum(sizes)[:-1], axis=1)
    every = {
        key: (point, own.reshape(len(own), *np.shape(point)))
        for (key, point), own in zip(points.items(), parts, strict=True)
    }
    each = [variant for variant, good in zip(variants.each, kept, strict=True) if good]
    shared = {key[0]: pair for key, pair in every.items() if len(key) == 1}
    inputs = pd.DataFrame(shared["parameters"][1], columns=points["parameters",].index)
    varied = [name for name in inputs if inputs[name].nunique() > 1]
    combinations = np.array([variant.combination for variant in each])
    swept = variants.swept.iloc[combinations].reset_index(drop=True)
    inputs = inputs[varied].assign(**swept)
    _warn_if_beside(points["parameters",], swept)
    banded = {}
    for name, result in results.items():
        own = shared | {key[0]: pair for key, pair in every.items() if key[1:] == (name,)}
        welfare = own["welfare"][1].reshape(len(each), -1)
        labels = getattr(result.welfare, "index", [None])
        table = pd.concat(
            [
                inputs,
                pd.DataFrame(
                    welfare, columns=["welfare" if n is None else f"welfare_{n}" for n in labels]
                ),
                pd.DataFrame(own["totals"][1], columns=list(result.totals)).rename(
                    columns=lambda total: f"{total}_ratio" if total in inputs else total
                ),
            ],
            axis=1,
        ).rename_axis("draw")
        banded[name] = replace(
            result,
            bands=Bands(
                table, variants.level, tuple(variants.swept), variants.source, own, combinations
            ),
        )
    return banded


def _warn_if_beside(own: pd.Series, swept: pd.DataFrame) -> None:
    for name, values in swept.select_dtypes("number").items():
        if name in own and not values.min() <= own[name] <= values.max():
            warn(
                f"The sweep of {name} does not span the model's own {own[name]:.4g}, so the "
                "estimate may lie outside its band."
            )


def _require_most(variants: Variants, errors: np.ndarray) -> np.ndarray:
    """A few draws may have no equilibrium; a swept value, which the user chose, must have one."""
    failed = errors != ""
    combinations = np.array([variant.combination for variant in variants.each])
    shares = np.bincount(combinations, failed) / np.bincount(combinations)
    if shares.max() >= 0.5:
        first = int(np.argmax(failed & (combinations == shares.argmax())))
        swept = variants.swept.iloc[[shares.argmax()]].to_dict("list")
        swept = {name: label for name, (label,) in swept.items()}
        where = f" at {swept}" if swept else ""
        share = "" if variants.level is None else f" for {shares.max():.0%} of the draws"
        reason = from_json(errors[first])
        raise ConvergenceError(Message("The model has no solution{}{}: {}", share, where, reason))
    if failed.any():
        warn(
            f"{int(failed.sum())} of {len(failed)} draws have no solution and are left out, so the "
            f"bands are too narrow. The first: {from_json(errors[failed][0])}"
        )
    return ~failed


def _quantities(
    model: Solvable, recipe: Recipe, results: dict[Any, Counterfactual[Any]]
) -> dict[tuple, Any]:
    """All that gets a band, by its name and, if it has one, its scenario."""
    fit: Any = recipe.arguments.get("source")
    inputs = (
        {"_".join(k) if isinstance(k, tuple) else k: v for k, v in fit.coef().items()}
        if hasattr(fit, "coef")
        else {}
    )
    for name, value in model.parameters.items():
        parts = (
            {f"{name}_{k}": v for k, v in value.items()}
            if isinstance(value, dict)
            else {name: value}
        )
        inputs |= {key: part for key, part in parts.items() if isinstance(part, numbers.Real)}
    quantities: dict[tuple, Any] = {("parameters",): pd.Series(inputs, dtype=np.float64)}
    with suppress(OptionError):
        quantities["fundamentals",] = model.fundamentals
    for name, result in results.items():
        quantities["changes", name] = result.changes
        quantities["welfare", name] = result.welfare
        quantities["totals", name] = pd.Series(result.totals, dtype=np.float64)
        for kind in FURTHER_TABLES:
            if (table := getattr(result, kind)) is not None:
                quantities[kind, name] = table
    return quantities


def _solve_variants(
    recipe: Recipe,
    scenarios: dict[Any, Any],
    points: dict[tuple, Any],
    weakest: Floats | None,
    batch: list[Variant],
) -> list[np.ndarray]:
    """For each variant, all its numbers in the order of `points`, or else its error."""
    values = np.full((len(batch), sum(np.size(point) for point in points.values())), np.nan)
    errors = [""] * len(batch)
    for row, variant in enumerate(batch):
        rng = np.random.default_rng(variant.stream)
        draw = Draw(rng, variant.given, variant.survey_weight) if variant.stream else None
        try:
            # The point estimate has given its warnings; a swept value may have others.
            with collecting() as messages, near(None if variant.parameters else weakest):
                model = recipe.make(draw, variant.parameters)
                found = _quantities(model, recipe_of(model), model.counterfactuals(scenarios))
        except GravestError as error:
            errors[row] = to_json(error)
            continue
        for message in messages:
            if Topic.UNSTABLE in parts_of(message):
                warn(Message("For some of the values behind the bands: {}", message))
        values[row] = np.concatenate([_like(found.get(key), own) for key, own in points.items()])
    return [values, np.array(errors, dtype=str)]


def _like(value: Any, point: Any) -> np.ndarray:
    if value is None:
        return np.full(np.size(point), np.nan)
    aligned = value.reindex_like(point) if isinstance(point, pd.Series | pd.DataFrame) else value
    return np.asarray(aligned, dtype=np.float64).ravel()
