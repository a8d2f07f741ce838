"""The rank of fixed effects and their slopes together, where they leave few degrees of freedom."""

import numpy as np

from gravest.numerics._cone import pivots
from gravest.numerics.absorb._absorber import Absorber
from gravest.numerics.effects._effects_rank import EffectsRank

_DRAWS, _MOST_DRAWS = 16, 256


def absorbed_rank(absorber: Absorber, n_rows: int) -> EffectsRank:
    """The residuals of random columns span what is not absorbed, once one adds no dimension."""
    layout, generator = absorber.layout, np.random.default_rng(0)
    absorber.set_weights(layout.unit_weights())
    residuals = np.empty((0, n_rows))
    while (left := len(pivots(residuals))) == len(residuals) < _MOST_DRAWS:
        cells = layout.pack(generator.standard_normal((_DRAWS, n_rows)))
        absorber.partial_out(cells)
        residuals = np.vstack([residuals, layout.unpack(cells)])
    return EffectsRank(n_rows - left, exact=left < len(residuals))
