"""Regressions on the model's local elasticities (Monte, Redding and Rossi-Hansberg, C.2, C.3)."""

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted, require_between, warn
from gravest.data.parse._ids import column_or_series, find_ids, positions_of
from gravest.data.places._matrices import read_matrix
from gravest.estimation._estimators import ols
from gravest.estimation.fit._fit import Fit
from gravest.models.regional._economy import Economy
from gravest.numerics._types import Floats

from ._local_elasticities import Responses
from ._partial_elasticities import of_model

_STANDARD = ["log_employment", "log_wage", "log_land", "log_employment_nearby", "log_wage_nearby"]
_PARTIAL = ["commuting", "migration", "wage_elasticity"]
_PRODUCTS = ["commuting_x_wage", "migration_x_wage"]
_COLUMNS = [
    [],
    _STANDARD[:1],
    _STANDARD[:3],
    _STANDARD,
    ["own_share_of_residents"],
    _PARTIAL,
    _PRODUCTS,
    _STANDARD + _PARTIAL,
    _STANDARD + _PRODUCTS,
]


def _distances(economy: Economy, within: float) -> Floats:
    """With each location infinitely far from itself, so that it is not its own neighbour."""
    require_between("within", within, 0)
    distances = read_matrix(economy.baseline.flows.distances()).to_numpy(copy=True)
    np.fill_diagonal(distances, np.inf)
    return distances


def _regressors(economy: Economy, near: np.ndarray) -> pd.DataFrame:
    table, partial = economy.fundamentals(), of_model(economy)
    jobs, bill = near @ table["employment"].to_numpy(), near @ economy.bill
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = [table.employment, table.wage, table.land, jobs, bill / jobs]
        standard = {name: np.log(values) for name, values in zip(_STANDARD, levels, strict=True)}
    products = {name: partial[name.partition("_")[0]] * partial.wage for name in _PRODUCTS}
    frame = partial.rename(columns={"wage": "wage_elasticity"}).assign(**standard, **products)
    frame = frame[[*_STANDARD, "own_share_of_residents", *_PARTIAL, *_PRODUCTS]]
    # Equal land everywhere differs only by rounding, which must not pass for variation.
    return frame.where(np.isfinite(frame)).assign(log_land=lambda f: f.log_land.round(9))


def explain(
    economy: Economy,
    elasticities: pd.DataFrame,
    clusters: pd.Series | str | None,
    within: float,
    standardize: bool,
) -> list[Fit]:
    columns = elasticities.columns if isinstance(elasticities, pd.DataFrame) else ()
    if "employment" not in columns or "rent" in columns:
        raise DataError("Expected the result of local_elasticities.")
    places = economy.baseline.flows.locations
    rows = find_ids(elasticities.index, places.index, "The table of elasticities")
    frame = _regressors(economy, _distances(economy, within) <= within).loc[rows]
    frame["elasticity"] = elasticities["employment"].to_numpy()
    if standardize:
        frame = (frame - frame.mean()) / frame.std().where(frame.nunique() > 1, np.inf)
    name = clusters if isinstance(clusters, str) else "cluster"
    if clusters is not None:
        groups = column_or_series(clusters, places)
        frame[name] = groups.array[positions_of(groups.index, frame.index, "clusters")]
    vcov = "hetero" if clusters is None else {"CRV1": f"`{name}`"}
    return [ols(f"elasticity ~ {' + '.join(terms) or 1}", frame, vcov=vcov) for terms in _COLUMNS]


def difference_in_differences(
    economy: Economy, responses: Responses, within: float, seed: int | None
) -> pd.DataFrame:
    distances, truth = _distances(economy, within), responses.own["employment"]
    regressors, size = _regressors(economy, distances <= within), len(truth)
    usable = (regressors.notna().all(axis=1) & truth.notna()).to_numpy()
    if usable.sum() <= len(_STANDARD) + 1:
        raise DataError(f"Too few locations have a neighbour within {within:g}. Raise within.")
    if not usable.all():
        warn(
            f"Left out {counted(int((~usable).sum()), 'location')} without neighbours, jobs or "
            "residents."
        )
    distances[~np.outer(usable, usable)] = np.inf
    others = np.isfinite(distances)
    drawn = (np.random.default_rng(seed).random(distances.shape) * others).argmax(axis=1)
    groups = {
        "random": drawn[:, None] == np.arange(size),
        "closest": distances.argmin(axis=1)[:, None] == np.arange(size),
        "neighbors": distances <= within,
        "non-neighbors": (distances > within) & (distances <= 2 * within),
        "all": others,
    }
    tables = {}
    for label, terms in (("standard", _STANDARD), ("model", _PRODUCTS)):
        design = np.column_stack([np.ones(size), regressors[terms]])[usable]
        treated = _fitted(design, truth.to_numpy()[usable], np.ones(len(design)))
        for group, controls in groups.items():
            # With every regressor interacted, the treated and the controls are separate fits.
            times = (controls & others).sum(axis=0)[usable]
            total = np.where(controls & others, responses.employment, 0).sum(axis=0)[usable]
            if times.any():
                estimate = treated - _fitted(design, total / np.maximum(times, 1), times)
                tables[label, group] = pd.DataFrame(
                    {"elasticity": truth[usable], "estimate": estimate}
                )
    table = pd.concat(tables, names=["regressors", "controls"])
    return table.assign(deviation=table["estimate"] - table["elasticity"]).sort_index(
        level=[0, 1], sort_remaining=False
    )


def _fitted(design: Floats, outcome: Floats, weights: np.ndarray) -> Floats:
    root = np.sqrt(weights)
    return design @ np.linalg.lstsq(design * root[:, None], outcome * root)[0]
