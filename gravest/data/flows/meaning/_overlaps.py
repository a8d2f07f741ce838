"""Find the groups of a breakdown, such as by sex or age, that count the same flow twice.

The evidence is in the numbers, so the labels may be in any language: a total equals the sum of
its parts, up to rounding, in nearly every pair. Labels add only ranges, such as 15-64 and 20-24.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from gravest._base._errors import listing
from gravest.numerics._types import Codes, Floats, Mask

# The search looks at this many pairs, and tries subsets of up to this many groups.
_SAMPLE = 2_000
_MOST_GROUPS = 150
# The share of pairs in which a sum must hold: agencies suppress and revise single cells.
_NEARLY_ALL = 0.8
_TOTAL = r"(?i)(_t|total\w?|all)\b"


@dataclass(frozen=True)
class Overlaps:
    """Groups are positions in `names`. `sums` gives each total's parts.

    `doubt` describes an overlap that no sum proves. `whole` is a total that has all of every
    pair's flow, and `parts_suffice` says that the groups other than the totals have it too.
    """

    names: list[str]
    sums: dict[int, list[int]]
    doubt: str = ""
    whole: int | None = None
    parts_suffice: bool = False

    def __bool__(self) -> bool:
        return bool(self.sums or self.doubt)

    @property
    def totals(self) -> list[int]:
        return list(self.sums) or ([] if self.whole is None else [self.whole])

    def described(self, column: str) -> str:
        if not self.sums:
            return f"In {column!r}, {self.doubt}, so adding them up may count some flow twice."
        total, parts = max(self.sums.items(), key=lambda found: len(found[1]))
        others = [self.names[each] for each in self.sums if each != total]
        also = f" Other sums there: {listing(others)}." if others else ""
        return (
            f"In {column!r}, {self.names[total]!r} is the sum of "
            f"{listing(self.names[part] for part in parts)}, so adding them all up counts some "
            f"flow twice.{also}"
        )


def find_overlaps(pairs: Codes, groups: Codes, flow: Floats, names: list[str]) -> Overlaps:
    """Each row has a number for its pair, one for its group, and a flow."""
    known = flow > 0
    if len(names) < 2 or not known.any():
        return Overlaps(names, {})
    rows = np.unique(pairs[known], return_inverse=True)[1]
    table = sparse.csr_array((flow[known], (rows, groups[known])), (rows.max() + 1, len(names)))
    step = -(-table.shape[0] // _SAMPLE)
    sample = _Breakdown(table[::step].tocsc(), _rounding_unit(table.data[::step]))
    sums = sample.find_sums(names)
    if not sums:
        if shared := _shared_range(names):
            return Overlaps(names, {}, shared)
        whole = sample.likely_total(names)
        if whole is None or _Breakdown(table.tocsc(), sample.unit).likely_total(names) != whole:
            return Overlaps(names, {})
        doubt = (
            f"{names[whole]!r} looks like a total: it is never less than all the others together"
        )
        return Overlaps(names, {}, doubt, whole)
    everything = _Breakdown(table.tocsc(), sample.unit)
    parts = [group for group in range(len(names)) if group not in sums]
    largest = max(sums, key=lambda total: everything.sizes[total])
    of_parts = everything.total(parts)
    of_largest = everything.total([largest])
    slack = everything.slack(of_parts, parts)
    covers = (of_largest >= of_parts - slack).all() and set(sums[largest]) == set(parts)
    suffice = not _shared_range([names[part] for part in parts]) and all(
        everything.is_within(total, own) for total, own in sums.items()
    )
    return Overlaps(names, sums, whole=largest if covers else None, parts_suffice=suffice)


class _Breakdown:
    """Flows with a row for each pair and a column for each group, rounded to a `unit`."""

    def __init__(self, table: sparse.csc_array, unit: float) -> None:
        self.table = table
        self.unit = unit
        self.sizes: Floats = table.sum(axis=0)

    def total(self, groups: list[int]) -> Floats:
        return self.table[:, groups].sum(axis=1)

    def slack(self, total: Floats, parts: list[int]) -> Floats:
        """What rounding the parts and their total can explain."""
        return self.unit * (len(parts) + 1) / 2 + 1e-6 * total

    def is_within(self, total: int, parts: list[int]) -> bool:
        own = self.total([total])
        return bool((own <= self.total(parts) + self.slack(own, parts)).all())

    def is_sum(self, total: int, parts: list[int]) -> bool:
        own = self.total([total])
        summed = self.total(parts)
        # Among small counts rounding would explain anything, so it may explain only a share.
        slack = np.minimum(self.slack(own, parts), 0.15 * own)
        compared = (own > 0) & (summed > 0)
        holds: Mask = compared & (np.abs(own - summed) <= slack)
        has_several = (self.table[:, parts] > 0).sum(axis=1) > 1
        is_shown = (holds & has_several).any() and holds.sum() > 1
        return bool(is_shown and holds.sum() >= _NEARLY_ALL * compared.sum())

    def find_sums(self, names: list[str]) -> dict[int, list[int]]:
        """From the smallest group up, so that a total is made of groups that are none."""
        sums: dict[int, list[int]] = {}
        by_size = [int(group) for group in np.argsort(self.sizes) if self.sizes[group] > 0]
        dense = self.table.toarray() if len(names) <= _MOST_GROUPS else None
        by_start: dict[str, list[int]] = {}
        for group in by_size:
            for length in range(1, len(names[group])):
                by_start.setdefault(names[group][:length], []).append(group)
        for total in by_size:
            below = [group for group in by_start.get(names[total], []) if group not in sums]
            guesses = [below]
            if dense is not None or total == by_size[-1]:
                others = [group for group in by_size if group != total and group not in sums]
                guesses += [others, *([] if dense is None else self._fitted(dense, total, others))]
            for parts in guesses:
                if len(parts) > 1 and self.is_sum(total, parts):
                    sums[total] = sorted(parts)
                    break
        return sums

    def _fitted(self, dense: Floats, total: int, others: list[int]) -> Iterator[list[int]]:
        """The groups that are hardly ever larger, and those of them that a regression picks."""
        rows = dense[dense[:, total] > 0]
        own = rows[:, [total]]
        exceeding = (rows[:, others] > own + self.unit).mean(axis=0)
        inside = [group for group, share in zip(others, exceeding, strict=True) if share < 0.05]
        if len(inside) > 1:
            yield inside
            weights = np.linalg.lstsq(rows[:, inside] / np.sqrt(own), np.sqrt(own))[0][:, 0]
            yield [group for group, weight in zip(inside, weights, strict=True) if weight > 0.5]

    def likely_total(self, names: list[str]) -> int | None:
        """A total whose parts are partly withheld exceeds them, but so may a large sector. It is
        told from one by equalling them in some pairs, or failing that by its name.
        """
        largest = int(self.sizes.argmax())
        others = [group for group in range(len(names)) if group != largest]
        own = self.total([largest])
        rest = self.total(others)
        shared = rest > 0
        slack = np.minimum(self.slack(own, others), 0.01 * own)
        equal = int((shared & (own > 1) & (np.abs(own - rest) <= slack)).sum())
        is_told = equal >= max(0.2 * shared.sum(), 2) or re.match(_TOTAL, names[largest])
        return largest if is_told and shared.any() and (own >= rest - slack).all() else None


def _rounding_unit(values: Floats) -> float:
    for decimals in range(7):
        scaled = values * 10**decimals
        if scaled.max() < 2**53 and np.allclose(scaled, scaled.round(), rtol=1e-12, atol=0):
            common = int(np.gcd.reduce(scaled.round().astype(np.int64)))
            # A few numbers share a factor by chance.
            return (common if len(np.unique(values)) > 8 else 1) / 10**decimals
    return 0.0


def _shared_range(names: list[str]) -> str:
    """Labels of one pattern whose ranges have more than an end in common."""
    ranges = []
    for name in names[: 10 * _MOST_GROUPS]:
        found = re.fullmatch(r"(\D*)(\d{1,3})(?:\s*[-–]\s*|\s+\w{1,3}\s+)(\d{1,3})(\D*)", name)
        if found and int(found[2]) < int(found[3]):
            ranges.append((name, (found[1], found[4]), set(range(int(found[2]), int(found[3])))))
    for (first, pattern, span), (second, other_pattern, other_span) in combinations(ranges, 2):
        if pattern == other_pattern and not span.isdisjoint(other_span):
            return f"the ranges {first!r} and {second!r} overlap"
    return ""
