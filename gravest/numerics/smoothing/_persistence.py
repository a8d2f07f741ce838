"""How much of a pair's departure from the smooth structure lasts.

A count is Poisson around the structure times the pair's own gamma variable, of shape `strength`:

    posterior = prior * (strength + count) / (strength + prior)
    expected  = structure + lasting * (posterior - structure) + sticky * (count - posterior)

The prior is the structure, moved by the pair's earlier counts. `lasting` is the share of the pair's
own part that survives a period, and `sticky` that of its luck, as when people keep their jobs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Floats

_STRENGTHS = 2.0 ** np.arange(-1, 11)
_SHARES = np.linspace(0, 1, 101)
# The share of a pair's own part that enters the next period's prior.
_CARRIED = 0.7


class Period(NamedTuple):
    """The structure has the totals of the counts, and is zero where they are unobserved."""

    counts: Floats
    structure: Floats


class Persistence(NamedTuple):
    strength: float
    lasting: float
    sticky: float

    def expected(self, history: Sequence[Period], steps: float = 1) -> Floats:
        """The flows `steps` periods after the last of the history."""
        counts, structure = history[-1]
        posterior = _posterior(history, self.strength)
        own_part = self.lasting**steps * (posterior - structure)
        return np.maximum(structure + own_part + self.sticky**steps * (counts - posterior), 0)


class Scored(NamedTuple):
    persistence: Persistence
    error: float


def best_persistence(
    history: Sequence[Period], held_out: Floats, growth: Floats, weights: Floats
) -> Scored:
    """By weighted least squares. `growth` takes each pair to the totals of the held-out counts."""
    counts, structure = history[-1]
    roots = np.sqrt(weights)
    target = (held_out - growth * structure) * roots
    scale = growth * roots
    lasting, sticky = (_SHARES[each] for each in np.tril_indices(len(_SHARES)))
    combinations = np.array([np.ones(len(lasting)), -lasting, -sticky])
    candidates = []
    for strength in _STRENGTHS:
        posterior = _posterior(history, strength)
        terms = [target, scale * (posterior - structure), scale * (counts - posterior)]
        products = np.array([[first @ second for second in terms] for first in terms])
        errors = (combinations * (products @ combinations)).sum(axis=0)
        best = errors.argmin()
        found = Persistence(float(strength), float(lasting[best]), float(sticky[best]))
        candidates.append(Scored(found, float(errors[best])))
    return min(candidates, key=lambda each: each.error)


def _posterior(history: Sequence[Period], strength: float) -> Floats:
    multiple: Floats | float = 1.0
    for counts, structure in history:
        prior = 1 + _CARRIED * (multiple - 1)
        multiple = prior * (strength + counts) / (strength + prior * structure)
    return multiple * history[-1].structure
