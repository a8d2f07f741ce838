"""A layout whose effects vector has, after the levels' intercepts, their slopes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.absorb._elimination import reciprocal
from gravest.numerics.absorb._layout import Layout
from gravest.numerics.effects._graph import Grouping, parents_of, renumber

from ._basis import Levels, basis_of_data


class Slopes(NamedTuple):
    """Each level of `factor` has a slope on each of the `variables`, which are given by row.

    `axis` is the factor's place among the effects, if its levels have intercepts too.
    """

    factor: Grouping
    variables: Floats
    axis: int | None = None

    def on(self, rows: Codes | Mask) -> "Slopes":
        factor = renumber(self.factor.codes[rows], self.factor.size)[0]
        return Slopes(factor, self.variables[:, rows], self.axis)


class _Host(NamedTuple):
    """An effect whose intercepts can hold a constant for each level: where they are in an effects
    vector, and the level in which each lies.
    """

    block: slice
    parents: Codes


class Family:
    """The slopes of one factor, at `block` in an effects vector, variable by variable.

    Its `variables` are cells. Within each level they are orthogonal with a mean square of one, or
    zero where the data's variable adds nothing, so that neither origin nor units matter.
    """

    def __init__(
        self, base: Layout, effects: Sequence[Grouping], slopes: Slopes, start: int
    ) -> None:
        factor, self.axis = slopes.factor, slopes.axis
        codes = (
            base.pack(factor.codes.astype(np.intp)) if self.axis is None else base.levels[self.axis]
        )
        self.levels = Levels(base.shape, codes, factor.size)
        self.block = slice(start, start + len(slopes.variables) * factor.size)
        self.intercepts = None if self.axis is None else base.blocks[self.axis]
        self._host = _host_of(base, effects, slopes)
        centred, present = self._host is not None, base.unit_weights()
        basis = basis_of_data(self.levels, base.pack(slopes.variables), present, centred)
        self._units = np.sqrt(basis.squares * reciprocal(basis.mass))
        self._transform = basis.transform
        self.variables = np.array(basis.weighted)
        for variable, units in zip(self.variables, self._units, strict=True):
            variable *= self.levels.spread(reciprocal(units))

    @property
    def varies(self) -> Mask:
        """By variable and level: whether there is a slope to estimate."""
        return self._units > 0

    @property
    def places(self) -> Codes:
        """Where each level's parameters are in an effects vector: any intercept, then slopes."""
        blocks = [self.block] if self.intercepts is None else [self.intercepts, self.block]
        return np.r_[*blocks].reshape(-1, self.levels.size)

    def own(self, effects: Floats) -> Floats:
        """A view of the slopes, by variable and level."""
        return effects[self.block].reshape(-1, self.levels.size)

    def to_data_units(self, effects: Floats) -> None:
        scaled = self.own(effects) * reciprocal(self._units)
        combined = np.einsum("kl,kjl->jl", scaled, self._transform[1:])
        self.own(effects)[:] = combined[1:]
        if self._host:
            effects[self._host.block] += combined[0, self._host.parents]

    def from_data_units(self, effects: Floats) -> None:
        scaled = self.own(effects)
        for k in reversed(range(len(scaled))):
            scaled[:k] -= scaled[k] * self._transform[k + 1, 1 : k + 1]
        if self._host:
            constants = (scaled * self._transform[1:, 0]).sum(axis=0)
            effects[self._host.block] -= constants[self._host.parents]
        scaled *= self._units


def _host_of(base: Layout, effects: Sequence[Grouping], slopes: Slopes) -> _Host | None:
    if slopes.axis is not None:
        return _Host(base.blocks[slopes.axis], np.arange(slopes.factor.size))
    for effect, block in zip(effects, base.blocks, strict=True):
        if (parents := parents_of(effect, slopes.factor)) is not None:
            return _Host(block, parents)
    return None


class SlopedLayout(Layout):
    """`blocks`, `levels` and `sizes` describe the intercepts alone, and `n_levels` counts all."""

    def __init__(self, base: Layout, effects: Sequence[Grouping], slopes: Sequence[Slopes]) -> None:
        super().__init__(base.shape, base.levels, base.sizes, base.cell_of_row)
        self.families: list[Family] = []
        for each in slopes:
            self.families.append(Family(base, effects, each, self.n_levels))
            self.n_levels = self.families[-1].block.stop

    def add_effects(self, tile: slice, target: Floats, effects: Floats) -> None:
        super().add_effects(tile, target, effects)
        for family in self.families:
            for variable, slopes in zip(family.variables, family.own(effects), strict=True):
                target += variable[tile] * family.levels.layout.broadcast(tile, 0, slopes)

    def add_sums(self, tile: slice, values: Floats, sums: Floats) -> None:
        super().add_sums(tile, values, sums)
        for family in self.families:
            for variable, own in zip(family.variables, family.own(sums), strict=True):
                family.levels.layout.add_axis_sums(tile, 0, values * variable[tile], own)

    def in_data_units(self, effects: Floats) -> Floats:
        """Slopes on the variables as they were given, and intercepts where those are zero."""
        effects = effects.copy()
        for family in self.families:
            family.to_data_units(effects)
        return effects

    def from_data_units(self, effects: Floats) -> Floats:
        effects = effects.copy()
        for family in self.families:
            family.from_data_units(effects)
        return effects
