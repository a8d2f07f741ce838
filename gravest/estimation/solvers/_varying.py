"""Give every level its intercept and slopes, in the units of the data."""

import numpy as np

from gravest.estimation.sample._sample import Sample
from gravest.numerics._types import Floats
from gravest.numerics.absorb.slopes._exact_fits import fit_each_level


def extend_with_slopes(sample: Sample, effects: Floats, singleton_sums: Floats) -> list[Floats]:
    """A vector for each of the formula's tables, with NaN for a level that has no row.

    Singletons' rows reach the given sums, and parameters that even those leave open are zero.
    """
    formula, design = sample.specification.parsed, sample.design
    ways, values = list(formula.tables.values()), []
    remaining = sample.absorber.layout.in_data_units(effects)
    for parts in ways:
        levels = sample.levels(parts)
        values.append(np.full(len(design.factors[parts].labels), np.nan))
        values[-1][levels], remaining = np.split(remaining, [len(levels)])
    end = len(singleton_sums)
    # In reverse order of removal, the rows' own levels are the last that are unknown.
    for axis, rows in reversed(sample.peeled):
        own, remainder = formula.factors[axis], singleton_sums[end - len(rows) : end].copy()
        multipliers = [1.0] * len(formula.effects) + [x.values[0, rows] for x in design.varying]
        for parts, value, multiplier in zip(ways, values, multipliers, strict=True):
            if parts != own:
                levels = design.factors[parts].codes[rows]
                value[levels] = np.nan_to_num(value[levels])
                remainder -= value[levels] * multiplier
        part, levels = design.absorbed(own, rows)
        tables = [value for parts, value in zip(ways, values, strict=True) if parts == own]
        for value, fitted in zip(tables, fit_each_level(part, remainder), strict=True):
            value[levels] = fitted
        end -= len(rows)
    return values
