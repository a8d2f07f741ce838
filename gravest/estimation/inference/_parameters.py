"""How many parameters a model has, for its degrees of freedom.

fixest counts every level but one of each further effect, and reghdfe a few less. Both count
some that are redundant. Their count stands, so that standard errors match theirs, unless it
leaves no degree of freedom; then the effects count by the rank of their dummies.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from gravest._base._errors import counted
from gravest.numerics._effects_rank import rank_by_groups

if TYPE_CHECKING:
    from gravest.estimation.sample._sample import Sample


class Parameters(NamedTuple):
    """`notes` say if the `total` departs from the convention."""

    total: int
    notes: tuple[str, ...] = ()


def count_parameters(
    sample: "Sample", slopes: int, axes: Sequence[int] | None = None, stata: bool = False
) -> Parameters:
    """The slopes, and the effects on these axes or on all."""
    effects = sample.effects
    if not effects:
        return Parameters(slopes)
    every = range(len(effects))
    axes = every if axes is None else axes
    if stata and axes:
        usual = slopes + rank_by_groups(effects, axes, sample.components)
    else:
        usual = slopes + 1 + sum(effects[axis].size - 1 for axis in axes)
    if len(axes) < 2 or usual < sample.nobs:
        return Parameters(usual)
    # Leaving out nested effects must not make room in a model that has none.
    is_saturated = slopes + sample.rank_of(every).rank >= sample.nobs
    rank, exact = sample.rank_of(every if is_saturated else axes)
    note = (
        f"Some fixed effects are redundant, so the standard errors count "
        f"{'' if exact else 'at most '}{counted(slopes + rank, 'parameter')} for {sample.nobs:,} "
        f"observations, where {'Stata' if stata else 'fixest'} would count {usual:,}."
    )
    return Parameters(slopes + rank, (note,))
