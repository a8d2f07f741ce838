"""Evaluate tiled matrices: at listed pairs, or in one pass over a table of them."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from gravest._base._batches import remembered, run_batches
from gravest._base._progress import PassPace
from gravest._base._settings import require_pairs
from gravest._base._threads import single_threaded
from gravest.numerics._types import Codes

Step = Callable[..., np.ndarray]
# From a slice of the rows and each matrix's tile: results by row, and a part of a total.
Visit = Callable[..., tuple[np.ndarray, np.ndarray]]
Combine = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Large enough that threads seldom wait for the interpreter, and small enough to stay in cache.
TILE_CELLS = 150_000
_FEWEST_ROWS = 4
# A pass over n cells has sqrt(n) over this many blocks, which are the executor's batches.
_BLOCK_DIVISOR = 250
_TIMED_PASS = 1e7
_LONG_PASS = 1e9


class Node(Protocol):
    """What a pass needs of a matrix; `Tiled` says what each member means."""

    shape: tuple[int, int]
    parts: tuple[Any, ...]

    def on_table(self, origins: Codes, destinations: Codes) -> Step: ...

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray: ...


def over_tiles(
    visit: Visit,
    matrices: Sequence[Node],
    table: Sequence[Codes] | None = None,
    *arguments: object,
    combine: Combine = np.add,
) -> Sequence[np.ndarray]:
    """Call `visit(rows, tiles, *arguments)` on every tile of a `table` of rows and columns.

    Its first results are joined along their last dimension, and its second ones combined.
    Blocks depend on the size alone and are combined in order, so every executor gives the
    same digits.
    """
    origins, destinations = table or [np.arange(length) for length in matrices[0].shape]
    require_pairs(len(origins) * len(destinations), "This would visit", "Use fewer locations.")
    job = partial(_block, visit, list(matrices), origins, destinations, arguments, combine)
    return remembered(partial(_pass, job, len(origins), len(destinations), combine))


def _pass(job: Callable, height: int, width: int, combine: Combine) -> list[np.ndarray]:
    count = int(np.clip(np.sqrt(height * width) / _BLOCK_DIVISOR, 1, height))
    blocks = [slice(*ends) for ends in pairwise(np.linspace(0, height, count + 1).astype(int))]
    description = "Tiles" if height * width > _LONG_PASS else None
    pace = partial(PassPace, "A pass over the pairs") if height * width > _TIMED_PASS else None
    with single_threaded():
        done = run_batches(job, blocks, description, checkpointed=False, pace=pace)
        return _gather(done, combine)


def _block(
    visit: Visit,
    matrices: list[Node],
    origins: Codes,
    destinations: Codes,
    arguments: tuple[object, ...],
    combine: Combine,
    block: slice,
) -> list[np.ndarray]:
    read, height = tile_reader(matrices, origins[block], destinations), block.stop - block.start
    step = max(_FEWEST_ROWS, TILE_CELLS // max(len(destinations), 1))

    def visited(start: int) -> tuple[np.ndarray, np.ndarray]:
        stop = min(start + step, height)
        shape = stop - start, len(destinations)
        tiles = [
            tile if tile.shape == shape else np.broadcast_to(tile, shape).copy()
            for tile in read(slice(start, stop))
        ]
        return visit(slice(block.start + start, block.start + stop), tiles, *arguments)

    with np.errstate(all="ignore"):
        return _gather(map(visited, range(0, height, step)), combine)


def _gather(results: Iterable[Sequence[np.ndarray]], combine: Combine) -> list[np.ndarray]:
    by_row, total = [], None
    for rows, part in results:
        by_row.append(rows)
        total = part if total is None else combine(total, part)
    return [np.concatenate(by_row, axis=-1), np.asarray(total)]


def tile_reader(
    matrices: Sequence[Node], origins: Codes, destinations: Codes
) -> Callable[[slice], list[np.ndarray]]:
    nodes, inputs, outputs = _program(matrices)
    steps = [node.on_table(origins, destinations) for node in nodes]
    last_use = {source: n for n, own in enumerate(inputs) for source in own if source is not None}
    last_use |= dict.fromkeys(outputs, len(nodes))

    def read(rows: slice) -> list[np.ndarray]:
        values: dict[int, np.ndarray] = {}
        for n, (node, step, own) in enumerate(zip(nodes, steps, inputs, strict=True)):
            parts = [
                part if source is None else _lend(values[source], last_use[source] == n)
                for part, source in zip(node.parts, own, strict=True)
            ]
            for source in own:
                if source is not None and last_use[source] == n:
                    values.pop(source, None)
            values[n] = step(rows, *parts)
        return [values[n] for n in outputs]

    return read


def _lend(tile: np.ndarray, for_good: bool) -> np.ndarray:
    if for_good:
        return tile
    view = tile.view()
    view.flags.writeable = False
    return view


def evaluate_at(matrix: Node, origins: Codes, destinations: Codes) -> np.ndarray:
    nodes, inputs, (output,) = _program([matrix])
    pieces = []
    for start in range(0, len(origins) or 1, 4 * TILE_CELLS):
        ends = [end[start : start + 4 * TILE_CELLS] for end in (origins, destinations)]
        values: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            for node, own in zip(nodes, inputs, strict=True):
                parts = [
                    p if s is None else values[s] for p, s in zip(node.parts, own, strict=True)
                ]
                values.append(node.on_pairs(ends[0], ends[1], *parts))
        pieces.append(np.broadcast_to(values[output], len(ends[0])))
    return np.concatenate(pieces)


def _program(matrices: Sequence[Node]) -> tuple[list[Node], list[list[int | None]], list[int]]:
    """The nodes in an order of evaluation, where each finds its parts, and the matrices' places.

    A function of the same parts is computed once, however often it was written.
    """
    nodes: list[Node] = []
    inputs: list[list[int | None]] = []
    known: dict[Hashable, int] = {}

    def place(node: Node) -> int:
        if id(node) not in known:
            own = [place(part) if hasattr(part, "on_table") else None for part in node.parts]
            key: Hashable = (id(node),)
            if hasattr(node, "function"):
                parts = zip(node.parts, own, strict=True)
                key = (node.function, *(repr(part) if s is None else s for part, s in parts))
            if key not in known:
                known[key] = len(nodes)
                nodes.append(node)
                inputs.append(own)
            known[id(node)] = known[key]
        return known[id(node)]

    return nodes, inputs, [place(matrix) for matrix in matrices]
