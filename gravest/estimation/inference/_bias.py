"""Correct the incidental-parameter bias of three-way PPML.

With origin-time, destination-time and pair effects and few periods, PPML is consistent, but
its bias is of the same order as its standard error. Both corrections are those of Weidner and
Zylkin (2021), "Bias and consistency in three-way gravity models". With sectors, each
origin-sector takes the place of an origin, and likewise for destinations and pairs.
"""

from dataclasses import replace
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from gravest._base._errors import DataError, OptionError, require_choice
from gravest._base._progress import with_progress
from gravest._base._settings import require_limited
from gravest._base._threads import single_threaded
from gravest.estimation._pipeline import estimate_coefficients
from gravest.estimation.fit._fit import Fit, memory_state_of, state_of
from gravest.estimation.sample._design import Status, missing_rows
from gravest.estimation.sample._panel_columns import PanelColumns
from gravest.estimation.sample._sample import Sample
from gravest.estimation.solvers._effects import EffectTables
from gravest.estimation.solvers._exponential import solve_ppml_effects
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._types import Floats
from gravest.numerics.effects._graph import Grouping, cell_numbers, cross, is_nested, linked_rows
from gravest.numerics.effects._leverage import places_within, pseudo_inverses

from ._covariance import shared_locations
from ._resampling import identified

_NOT_THREE_WAY = (
    "The fixed effects are not origin-time, destination-time and pair, with or without sectors."
)
_SYMMETRIC = (
    "The analytical correction needs a pair effect for each direction (origin^destination). For "
    "symmetric pairs, use method='jackknife'."
)


class Roles(NamedTuple):
    """Which of the three effects is the pairs', and which two vary over time."""

    pair: int
    sides: tuple[int, int]


def correct_bias(
    fit: Fit,
    method: str = "analytical",
    *,
    origin: str = "origin",
    destination: str = "destination",
    period: str | None = None,
    splits: int = 20,
    seed: int | None = None,
) -> Fit:
    """A three-way PPML fit with its slopes corrected, and its effects solved again for them.

    The effects may be by sector too, in any order, and ready-made ids. The standard errors stay
    those of the uncorrected fit, so estimate it with `vcov="weidner-zylkin"` to correct both.

    Args:
        method: "analytical", or "jackknife", which also allows symmetric pair effects.
        origin, destination, period: The columns of a data frame, unless they have usual names
            such as exporter, importer and year. The analytical form needs the ends or the period.
        splits, seed: The jackknife averages over this many random halvings of the locations.
    """
    require_choice("method", method, ["analytical", "jackknife"])
    if method == "jackknife":
        require_limited("draws", "splits", splits, 1)
    state = state_of(fit)
    state.require_unadjusted("A bias correction")
    if state.specification.parsed.varying:
        raise OptionError(
            "Neither correction is valid with varying slopes: both rest on pair effects that drop "
            "out of the likelihood, which trends do not. Correct the model without the slopes."
        )
    if fit.estimator != "ppml":
        raise OptionError(f"The correction is for PPML, and this fit is by {fit.estimator}.")
    if len(state.results.effects) != 3:
        raise OptionError(
            "The correction is for PPML with origin-time, destination-time and pair effects. In "
            "a two-way model, only the standard errors need one: use vcov='weidner-zylkin'."
        )
    solution = memory_state_of(fit).solution()
    sample = solution.sample
    columns = PanelColumns(
        None if origin == "origin" else origin,
        None if destination == "destination" else destination,
        period,
    ).completed(state.data)
    roles = _find_roles(sample, columns, symmetric_allowed=method == "jackknife")
    with single_threaded():
        if method == "analytical":
            bias = _analytical_bias(solution, roles)
        else:
            names = [columns.required(end, "The jackknife") for end in ("origin", "destination")]
            bias = _jackknife_bias(solution, shared_locations(sample, *names), splits, seed)
        start = solution.effects + bias @ solution.removed
        corrected = solve_ppml_effects(sample, solution.kept, solution.slopes - bias, start)
    results = replace(
        state.results,
        coefficients=state.results.coefficients - bias,
        effects=EffectTables(corrected),
        bias_correction=method,
    )
    return Fit(replace(state, results=results))


def _find_roles(sample: Sample, columns: PanelColumns, symmetric_allowed: bool) -> Roles:
    """Go by which rows share a level, so that neither the effects' order nor their names matter."""
    origin, destination, period, _ = columns
    needed = [origin, destination] if origin and destination else [period] if period else []
    if not needed:
        raise OptionError(
            "The correction must tell the pair effect from the others: name the data frame's "
            "origin= and destination= columns, or its period=."
        )
    if (missing_rows(sample.design.frame, needed) & sample.kept).any():
        raise DataError(f"{' or '.join(needed)} is missing in some of the fit's rows.")
    effects = sample.effects
    if origin and destination:
        ends = shared_locations(sample, origin, destination)
        unordered = np.sort([end.codes for end in ends], axis=0)
        pairs = cross(*(Grouping(codes, ends[0].size) for codes in unordered))
        is_pair = [is_nested(effect, pairs) for effect in effects]
    else:
        ends = (sample.grouping((needed[0],)),) * 2
        is_pair = [not is_nested(effect, ends[0]) for effect in effects]
    for pair, first, second in permutations(range(3)):
        sides = [effects[first], effects[second]]
        is_three_way = is_pair[pair] and all(
            is_nested(side, end) and not is_nested(effects[pair], side)
            for side, end in zip(sides, ends, strict=True)
        )
        if not is_three_way:
            continue
        # An effect for both directions joins each origin's effects to all other origins'.
        sets = linked_rows(effects).max() + 1
        if not symmetric_allowed and sample.components(first, pair).total == sets:
            raise OptionError(_SYMMETRIC)
        return Roles(pair, (first, second))
    raise OptionError(_NOT_THREE_WAY)


def _analytical_bias(solution: Solution, roles: Roles) -> Floats:
    """With the pair effects concentrated out, each pair's likelihood is multinomial over time.

    Let S, H and G be its score, negative Hessian and third derivative in the index, and x the
    regressor net of the effects. Each origin, and likewise each destination, adds
    `-tr(A sum(H x S')) + tr(sum(G x) A sum(S S') A) / 2` to the expected score, where sums run
    over its partners and A is a generalised inverse of `sum(H)`. With N origins in the sector,
    that is multiplied by `N / (N - 1)`, as in the authors' `ppml_fe_bias`.
    """
    assert solution.working_weights is not None
    pull = sum(_pull_of_side(solution, side, roles.pair) for side in roles.sides)
    return solution.bread @ (solution.partialled @ (solution.working_weights * pull))


def _pull_of_side(solution: Solution, side: int, pair: int) -> Floats:
    """Both traces are linear in `H x`, which is the mean times x. This is each row's factor."""
    sample = solution.sample
    places = sample.components(side, pair)
    time_of_level = places_within(Grouping(places.first, places.total))
    partner_of_pair = places_within(Grouping(places.second, places.total))
    place = Grouping(places.first[sample.effects[side].codes], places.total)
    partner = Grouping(partner_of_pair[sample.effects[pair].codes], partner_of_pair.max() + 1)
    time = Grouping(time_of_level[sample.effects[side].codes], time_of_level.max() + 1)
    shape = (place.size, partner.size, time.size)
    cells = cell_numbers([place, partner, time])
    mean, score = (
        np.bincount(cells, values, minlength=int(np.prod(shape))).reshape(shape)
        for values in (solution.working_weights, solution.score_residuals)
    )
    shares = mean / np.maximum(mean.sum(axis=2, keepdims=True), np.finfo(float).tiny)
    totals = mean.sum(axis=1)
    unit = np.sqrt(np.where(totals > 0, totals, 1))
    units = unit[:, :, None] * unit[:, None, :]
    inverse = pseudo_inverses((_diagonal(totals) - mean.mT @ shares) / units) / units
    errors = score @ inverse
    variance = errors.mT @ errors
    pull = shares @ variance - np.einsum("ptt->pt", variance)[:, None] / 2 - errors
    sector_of_place = np.zeros(place.size, dtype=np.intp)
    sector_of_place[place.codes] = linked_rows(sample.effects)
    peers = np.bincount(sector_of_place)[sector_of_place]
    return pull.ravel()[cells] * (peers / np.maximum(peers - 1, 1))[place.codes]


def _diagonal(vectors: Floats) -> Floats:
    return vectors[:, :, None] * np.eye(vectors.shape[1])


def _jackknife_bias(
    solution: Solution, ends: tuple[Grouping, Grouping], splits: int, seed: int | None
) -> Floats:
    """Halving the locations doubles the bias in each of the four blocks of pairs."""
    sample = solution.sample
    origin, destination = ends
    rng, averages = np.random.default_rng(seed), []
    for _ in with_progress(range(splits), "Jackknife"):
        half = rng.permutation(origin.size) % 2
        blocks = []
        for first, second in product((0, 1), repeat=2):
            outside = (half[origin.codes] != first) | (half[destination.codes] != second)
            design = replace(
                sample.design, status=sample.without(outside, Status.ZERO_WEIGHT).status
            )
            blocks.append(estimate_coefficients(design, solution.names))
        averages.append(np.mean(blocks, axis=0))
    usable = np.array(averages)[identified(averages, "splits", "Use method='analytical'.")]
    return np.mean(usable, axis=0) - solution.slopes
