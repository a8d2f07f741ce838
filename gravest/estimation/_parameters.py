"""How many parameters a model has, for its degrees of freedom.

fixest counts every level but one of each further effect, and reghdfe a few less. Both count
some that are redundant. Their count stands, so that standard errors match theirs, unless it
leaves no degree of freedom; then the effects count by the rank of their dummies.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gravest._errors import counted
from gravest.numerics._effects_rank import rank_by_groups

if TYPE_CHECKING:
    from ._sample import Sample


def count_parameters(
    sample: "Sample", slopes: int, axes: Sequence[int] | None = None, stata: bool = False
) -> int:
    """The slopes, and the effects on these axes or on all."""
    effects = sample.effects
    if not effects:
        return slopes
    axes = range(len(effects)) if axes is None else axes
    if stata and axes:
        usual = slopes + rank_by_groups(effects, axes, sample.components)
    else:
        usual = slopes + _as_fixest(sample, axes)
    if len(axes) < 2 or usual < sample.nobs:
        return usual
    # Leaving out nested effects must not make room in a model that has none.
    whole = slopes + sample.rank_of(range(len(effects))).rank
    return whole if whole >= sample.nobs else slopes + sample.rank_of(axes).rank


def redundancy_notes(sample: "Sample", slopes: int) -> list[str]:
    """Any count that departs from the convention implies that the count of all effects does."""
    axes = range(len(sample.effects))
    usual = slopes + _as_fixest(sample, axes)
    parameters = count_parameters(sample, slopes)
    if not axes or parameters == usual:
        return []
    bound = "" if sample.rank_of(axes).exact else "at most "
    return [
        f"Some fixed effects are redundant: the model has {bound}"
        f"{counted(parameters, 'parameter')} for {sample.nobs:,} observations, where fixest would "
        f"count {usual:,}. Redundant levels are left out of any count that would otherwise leave "
        "no degrees of freedom."
    ]


def _as_fixest(sample: "Sample", axes: Sequence[int]) -> int:
    return 1 + sum(sample.effects[axis].size - 1 for axis in axes)
