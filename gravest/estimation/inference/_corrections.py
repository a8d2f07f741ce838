"""Small-sample corrections as fixest and Stata make them, and the parameters that they count.

fixest counts every level but one of each further effect, and reghdfe a few less. Both count
some that are redundant. Their count stands, so that standard errors match theirs, unless it
leaves no degree of freedom; then the effects count by the rank of their dummies.

fixest counts a varying slope for every level, even if those are nested in clusters or the fixed
effects are not to count. Stata's count leaves out levels in which the variable does not vary.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gravest._base._errors import DataError, counted
from gravest.estimation._error_types import Correction
from gravest.estimation.sample._sample import Sample
from gravest.numerics.absorb.slopes._absorber import Sloped
from gravest.numerics.absorb.slopes._rank import absorbed_rank
from gravest.numerics.effects._effects_rank import rank_by_groups
from gravest.numerics.effects._graph import Grouping, is_nested


class Parameters(NamedTuple):
    """`notes` say if the `total` departs from the convention."""

    total: int
    notes: tuple[str, ...] = ()


def count_parameters(
    sample: Sample, slopes: int, axes: Sequence[int] | None = None, stata: bool = False
) -> Parameters:
    """The slopes, and the effects on these axes or on all."""
    effects, varying = sample.effects, _varying_slopes(sample)
    if not effects:
        absorbed = _varying_slopes(sample, stata or slopes + varying >= sample.nobs)
        if varying and slopes + absorbed >= sample.nobs:
            absorbed = absorbed_rank(sample.new_absorber(), sample.n_rows).rank
        return Parameters(slopes + absorbed)
    every = range(len(effects))
    axes = every if axes is None else axes
    if stata and axes:
        usual = (
            slopes
            + _varying_slopes(sample, True)
            + rank_by_groups(effects, axes, sample.components)
        )
    else:
        usual = slopes + varying + 1 + sum(effects[axis].size - 1 for axis in axes)
    if (len(axes) < 2 and not varying) or usual < sample.nobs:
        return Parameters(usual)
    estimated = _varying_slopes(sample, True)
    # Leaving out nested effects must not make room in a model that has none.
    is_saturated = slopes + estimated + sample.rank_of(every).rank >= sample.nobs
    may_overlap = varying and len(sample.specification.parsed.factors) > 1
    if is_saturated and may_overlap:
        rank, exact = absorbed_rank(sample.new_absorber(), sample.n_rows)
    else:
        rank, exact = sample.rank_of(every if is_saturated else axes)
        rank, exact = rank + estimated, exact and not may_overlap
    note = (
        f"Some fixed effects are redundant, so the standard errors count "
        f"{'' if exact else 'at most '}{counted(slopes + rank, 'parameter')} for {sample.nobs:,} "
        f"observations, where {'Stata' if stata else 'fixest'} would count {usual:,}."
    )
    return Parameters(slopes + rank, (note,))


def _varying_slopes(sample: Sample, estimated_only: bool = False) -> int:
    if not (estimated_only and sample.varying):
        return sum(each.factor.size * len(each.variables) for each in sample.varying)
    assert isinstance(sample.absorber, Sloped)
    return sum(int(family.varies.sum()) for family in sample.absorber.layout.families)


def charged_parameters(
    sample: Sample, slopes: int | None, clusters: Sequence[Grouping] = ()
) -> Parameters:
    """How many parameters the sample's correction charges for."""
    correction = sample.specification.correction
    if correction.k_fixef == "none" and sample.specification.parsed.effects:
        parameters = Parameters((slopes or 0) + _varying_slopes(sample))
    else:
        charged = [
            axis
            for axis, effect in enumerate(sample.effects)
            if correction.k_fixef == "full" or not any(is_nested(effect, each) for each in clusters)
        ]
        parameters = count_parameters(sample, slopes or 0, charged, correction.stata)
    if parameters.total >= sample.nobs:
        raise DataError(
            f"The model has {parameters.total:,} parameters for {sample.nobs:,} observations, "
            "which leaves nothing to estimate standard errors from. Use fewer terms or fixed "
            "effects, or more rows."
        )
    return parameters


def row_factor(
    correction: Correction, sample: Sample, parameters: int, robust: bool = False
) -> float:
    """The adjustment for the number of parameters."""
    nobs = sample.nobs
    if correction.stata and not sample.specification.is_linear:
        return nobs / (nobs - 1) if robust else 1.0
    if not correction.k_adj:
        return 1.0
    return (nobs if robust else nobs - 1) / (nobs - parameters)


def cluster_factor(correction: Correction, own: int, smallest: int) -> float:
    count = smallest if correction.G_df == "min" else own
    return count / (count - 1) if correction.G_adj else 1.0
