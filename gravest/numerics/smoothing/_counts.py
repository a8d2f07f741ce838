"""Flows as counts: how much one observation weighs, and random parts of the observations."""

import numpy as np

from gravest.numerics._types import Floats

# With more zeros than this, true counts have more ones than twos.
_MANY_ZEROS = 0.25
_LARGEST_COUNT = 1e15


def common_weight(flows: Floats) -> float | None:
    """The weight w, if the flows are whole multiples of one, as counts are of 1."""
    values = np.unique(np.append(flows, 0.0))
    if len(values) < 2:
        return 1.0
    if (values == np.round(values)).all() and values[-1] < _LARGEST_COUNT:
        return float(np.gcd.reduce(values.astype(np.int64)))
    gaps = np.diff(values)
    gap = gaps[gaps > 1e-12 * values[-1]].min()
    weight = values[1] / max(np.round(values[1] / gap), 1)
    multiples = values / weight
    is_whole = multiples[-1] < 1e9 and np.abs(multiples - np.round(multiples)).max() < 1e-4
    return float(weight) if is_whole else None


def unit_of(flows: Floats) -> float:
    """The flow that one observation stands for.

    With unequal weights, or in money, that is a typical small flow: where many pairs are empty,
    many others hold one observation. Where none is, even the smallest holds many.
    """
    positive = flows[flows > 0]
    empty = 1 - len(positive) / len(flows)
    weight = common_weight(positive)
    if weight is not None:
        ones, twos = (np.isclose(positive, count * weight).sum() for count in (1, 2))
        if empty < _MANY_ZEROS or ones >= twos > 0 or ones == len(positive):
            return weight
        if _are_cut_off(np.round(positive / weight)):
            return weight
    return float(np.quantile(positive, min(empty / 2, 0.25)) / (1 if empty else 10))


def _are_cut_off(counts: Floats) -> bool:
    """Whether small counts were suppressed, as for privacy: from the least to three times that,
    every value is then common, and the lower ones more so. Weights taper off, or leave gaps.
    """
    least = int(counts.min())
    small = counts[counts < 3 * least].astype(np.int64) - least
    if least == 1 or len(small) < 2 * least:
        return False
    frequency = np.bincount(small, minlength=2 * least)
    are_common = frequency.min() > frequency.mean() / 3
    return bool(are_common and frequency[:least].sum() > frequency[least:].sum())


def thinned(counts: Floats, share: float, generator: np.random.Generator) -> Floats:
    """Keep each observation with probability `share`. A count that is not whole is split evenly
    among the nearest whole number of observations.
    """
    positive = counts > 0
    observations = np.clip(np.round(counts[positive]), 1, _LARGEST_COUNT)
    drawn = generator.binomial(observations.astype(np.int64), share)
    kept = np.zeros(len(counts))
    kept[positive] = np.minimum(drawn * (counts[positive] / observations), counts[positive])
    return kept
