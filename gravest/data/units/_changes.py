"""Shocks: percentages or levels where ratios belong, and ratios where levels do."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, warn
from gravest.data.flows._flows import Flows, table_of
from gravest.numerics._types import Floats

from ._samples import Likeness, by_pair, numbers_of

_FOLD = 5
# A cost this many times higher is meant to close the pair.
_PROHIBITIVE = 1000


def warn_of_location_ratios(
    name: str, given: object, fundamentals: Callable[[], pd.DataFrame]
) -> None:
    if warn_unless_ratios(name, given) or not isinstance(given, pd.Series) or given.name != name:
        return
    # Arithmetic on a column of the fundamentals keeps its name.
    with suppress(OptionError, KeyError):
        levels = fundamentals()[name].reindex(given.index)
        _warn_if_levels(name, numbers_of(given), numbers_of(levels))


def warn_of_cost_ratios(name: str, given: object, costs: object, flows: object) -> None:
    """`costs` are the baseline's, if the model was given them."""
    if name.startswith("tariff"):  # A rate is no ratio, and tariffs have their own check.
        return
    if not isinstance(flows, Flows):
        warn_unless_ratios(name, given, is_cost=True)
        return
    table = table_of(flows)
    by_rows = isinstance(given, np.ndarray | pd.Series) and np.shape(given) == (len(table),)
    sample = numbers_of(given) if by_rows else by_pair(given, table)
    if not warn_unless_ratios(name, given if sample is None else sample, is_cost=True):
        levels = None if sample is None else by_pair(name if costs is None else costs, table)
        _warn_if_levels(name, sample, levels)


def warn_unless_ratios(name: str, given: object, is_cost: bool = False) -> bool:
    """Judged by the median of the ratios that change something, so a few large ones pass."""
    ratios = numbers_of(given)
    ratios = ratios[np.isfinite(ratios) & (ratios > 0) & (ratios != 1)]
    if not len(ratios):
        return False
    if (typical := float(np.median(ratios))) <= 1 / _FOLD:
        warn(
            f"{name} is a ratio of new to old, so {typical:.3g} is a fall of {1 - typical:.0%}. "
            f"If you meant a rise of {100 * typical:.3g}%, write {1 + typical:.4g}; for changes in "
            "logs, take their exponential."
        )
    elif typical >= _FOLD and not (is_cost and np.ptp(ratios) == 0 and typical >= _PROHIBITIVE):
        warn(
            f"{name} is a ratio of new to old, so {typical:.4g} multiplies it by that much. If you "
            "meant a percentage, write 1.05 for a rise of 5%; if new levels, divide by the old."
        )
    else:
        return False
    return True


def _warn_if_levels(name: str, ratios: Floats | None, levels: Floats | None) -> None:
    if Likeness.of(ratios, levels).is_proportional:
        warn(
            f"{name} is a ratio of new to old, but these values are nearly proportional to the "
            "baseline's own. If they are new levels, divide them by the old."
        )


def warn_unless_levels(name: str, given: object, before: object) -> None:
    """For new values of a continuous variable. Both are arrays or tiles of one shape."""
    new, old = numbers_of(given), numbers_of(before)
    if new.shape != old.shape:
        return
    known = np.isfinite(new) & np.isfinite(old) & (old > 0)
    new, old = new[known], old[known]
    if len(np.unique(old)) < 5 or np.isin(new, (0, 1)).all() or np.mean(new == old) > 0.5:
        return
    likeness, typical = Likeness.of(new, old), np.median(new)
    flatter = np.std(new) * np.mean(old) < 0.25 * np.std(old) * np.mean(new)
    # What stays near one, as an iceberg cost does, may well flatten.
    unlike = likeness.correlation < 0.5 or (flatter and np.std(old) > 0.25 * np.mean(old))
    if 0.4 < typical < 2.5 and unlike and np.std(new) < 0.3:
        warn(
            f"{name} takes new values, and not ratios, but these lie near {typical:.3g} whatever "
            "the old ones were. If they are ratios, multiply them by the old values."
        )
    elif typical > 0 and not 0.1 <= typical / np.median(old) <= 10:
        _warn_of_another_unit(name)
    elif likeness.correlation > 0.8 and np.allclose(new, np.log(old), atol=0.4, rtol=0):
        warn(f"The new {name} look like logs of the old. Give them in the same form.")


def warn_of_new_times(new: object, old: object, after: float, before: float) -> None:
    """`after` and `before` are their sums or means, over the pairs that have both."""
    if 0.1 * before <= after <= 10 * before:
        warn_unless_levels("times", new, old)
    else:
        _warn_of_another_unit("times")


def _warn_of_another_unit(name: str) -> None:
    warn(f"The new {name} differ from the old more than tenfold. Are they in the same unit?")
