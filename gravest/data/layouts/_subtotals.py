"""Labels that sum a group of others: beside their members, above them in a code, or anywhere."""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np

from gravest.numerics._types import Codes, Floats, Mask

from ._evidence import LARGE, NO_FIT, rounding_error
from ._lines import Lines

# A grand total or a rest of the world may stand outside the groups.
_UNGROUPED = 2
_MOST_SCATTERED = 400
_MOST_TRIALS = 20


def subtotals(lines: Lines) -> Iterator[tuple[int, float]]:
    """Columns with their evidence, less what the search would find by chance."""
    if len(lines.labels) < 4:
        return
    alphabetical = np.asarray(lines.labels.argsort())
    yield from _by_code(lines, alphabetical)
    orders = (np.arange(len(lines.labels)), np.argsort(lines.first_rows), alphabetical)
    largest = np.argsort(-np.where(lines.telling, lines.cells, 0), axis=0)[:3]
    for order in {each.tobytes(): each for each in orders}.values():
        for directed in (order, order[::-1]):
            yield from _before_members(lines, directed, largest)
            yield from _partition(lines, directed)
    yield from _scattered(lines)


def _evidence(lines: Lines, label: int, members: Codes) -> float:
    """A copy of one member fits, but proves nothing."""
    odds = lines.evidence(label, members) if len(members) else NO_FIT
    return odds if np.count_nonzero(lines.sums[members]) > 1 else min(odds, 0.0)


def _run_ends(sums: Floats) -> Codes:
    """For each position, the end of the run after it whose sum is closest to its own."""
    sums = np.maximum(sums, 0)
    running = np.append(0, np.cumsum(sums))
    target = running[1:] + sums
    under = np.searchsorted(running, target * (1 + 1e-12), side="right") - 1
    over = np.minimum(under + 1, len(sums))
    return np.where(running[over] - target < target - running[under], over, under)


def _running(cells: Floats | Mask) -> Floats:
    running = np.zeros((len(cells), cells.shape[1] + 1))
    if cells.any():
        np.cumsum(cells, axis=1, out=running[:, 1:])
    return running


def _before_members(lines: Lines, order: Codes, largest: Codes) -> Iterator[tuple[int, float]]:
    """Column sums propose each label's run, and the label's `largest` lines reject nearly all."""
    cells, starts = lines.cells[:, order], np.arange(len(order)) + 1
    running, hidden = _running(cells), _running(lines.suppressed[:, order])
    tested = largest[:, order]
    stated = cells[tested, starts - 1]
    runs: set[tuple[int, int]] = set()
    # A blank in the subtotal's own line spoils only one half of the lines.
    proposals = [_run_ends(part.sum(axis=0)) for part in (cells, cells[::2], cells[1::2])]
    for ends in (*proposals, np.maximum(proposals[0] - 1, starts)):
        gap = stated - (running[tested, ends] - running[tested, starts])
        slack = rounding_error(1.0 * (ends - starts), lines.unit)
        slack = np.where(stated > 4 * slack, slack, 0) + 1e-6 * stated
        short = LARGE * stated * (hidden[tested, ends] > hidden[tested, starts])
        fits = (gap >= -slack) & (gap <= slack + short) & (stated > 2 * lines.unit)
        likely = (2 * fits.sum(axis=0) > len(tested)) & (ends - starts > 1)
        runs |= set(zip(starts[likely], ends[likely], strict=True))
    for start, end in runs:
        label = order[start - 1]
        yield label, _evidence(lines, label, order[start:end]) - np.log(20 * len(order))


def _partition(lines: Lines, order: Codes) -> Iterator[tuple[int, float]]:
    """Groups that follow one another through the whole table vouch for each other."""
    ends = _run_ends(lines.sums[order])
    for position in range(_UNGROUPED + 1):
        heads: list[int] = []
        pooled = -np.log(20)
        while position < len(order) and (heads or ends[position] < len(order) - 1):
            members = order[position + 1 : ends[position]]
            if (odds := _evidence(lines, order[position], members)) < -1:
                break
            heads.append(order[position])
            pooled += odds - np.log(2 * len(members))
            position = ends[position]
        if len(heads) > 1 and position >= len(order) - _UNGROUPED:
            yield from ((head, pooled) for head in heads)


def _by_code(lines: Lines, alphabetical: Codes) -> Iterator[tuple[int, float]]:
    """DE1 may sum DE11 and DE12, and 01000 may sum 01001 and 01002."""
    codes = lines.labels[alphabetical].tolist()
    ends = {}
    for position, code in enumerate(codes[:-1]):
        following = codes[position + 1]
        stem = code
        if len(following) == len(code) and code.endswith("00"):
            stem = code.rstrip("0").ljust(2, "0")
        if stem and following.startswith(stem):
            ends[position] = bisect_left(codes, stem + "\U0010ffff")
    fitting: dict[int, float] = {}
    for tried, (position, end) in enumerate(ends.items()):
        if tried > 2 * len(fitting) + 4:
            return
        leaves = alphabetical[[each for each in range(position + 1, end) if each not in ends]]
        if (odds := _evidence(lines, alphabetical[position], leaves)) > NO_FIT:
            fitting[alphabetical[position]] = odds
    if len(fitting) >= 0.8 * len(ends):
        yield from ((label, sum(fitting.values()) - np.log(20)) for label in fitting)


def _scattered(lines: Lines) -> Iterator[tuple[int, float]]:
    """A member never exceeds its group. Among such labels, least squares finds the members."""
    height, width = lines.cells.shape
    if width > _MOST_SCATTERED or height < 4:
        return
    step = -(-height // 40)
    cells = lines.cells[::step]
    ceiling = np.where(lines.telling[::step], cells + lines.unit, np.inf)
    within = (cells[:, :, None] <= ceiling[:, None, :]).all(axis=0) & (lines.sums > 0)[:, None]
    np.fill_diagonal(within, False)
    counts = within.sum(axis=0)
    covered = lines.cells @ within >= lines.cells - rounding_error(1.0 * counts, lines.unit)
    likely = (counts > 1) & (covered.mean(axis=0) >= 0.9) & (lines.sums > 10 * lines.unit)
    if not likely.any():
        return
    products = lines.cells.T @ lines.cells
    for label in sorted(np.flatnonzero(likely).tolist(), key=counts.item)[:_MOST_TRIALS]:
        smaller, telling = np.flatnonzero(within[:, label]), lines.telling[:, label]
        if len(smaller) <= telling.sum():
            unknown = lines.cells[~telling][:, smaller]
            normal = products[smaller][:, smaller] - unknown.T @ unknown
            normal += np.diag(1e-10 * products[smaller, smaller])
            weights = np.linalg.solve(normal, products[smaller, label])
            searched = np.log(20 * width) + len(smaller) * np.log(2)
            yield label, _evidence(lines, label, smaller[weights > 0.5]) - searched
