import pytest

import gravest as gv
from gravest.numerics.tiles import _passes
from tests.tiled.cities import SMALL


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """Even a small city then has several blocks of several tiles, and its rows are never formed."""
    monkeypatch.setattr(_passes, "TILE_CELLS", 1200)
    monkeypatch.setattr(_passes, "_BLOCK_DIVISOR", 25)
    with gv.resources(1, memory=SMALL):
        yield
