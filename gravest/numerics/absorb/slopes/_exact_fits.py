"""Levels that have no more rows than parameters, and so fit them exactly, as a singleton does."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Codes, Floats
from gravest.numerics.absorb._structure import choose_absorber
from gravest.numerics.effects._graph import Grouping, renumber

from ._absorber import Sloped
from ._basis import Levels, basis_of_data
from ._layout import Slopes


class Absorbed(NamedTuple):
    """A factor with all its parameters. `variables` are by row, and there may be none."""

    factor: Grouping
    variables: Floats
    has_intercepts: bool

    def on(self, rows: Codes) -> tuple["Absorbed", Codes]:
        """Also gives the levels that those rows have."""
        factor, levels = renumber(self.factor.codes[rows], self.factor.size)
        return Absorbed(factor, self.variables.take(rows, axis=1), self.has_intercepts), levels


def exactly_fitted(
    factors: Sequence[Absorbed], frequencies: Floats | None
) -> Iterator[tuple[int, Codes]]:
    """The position of a factor and the rows that leave with its levels, until none is left."""
    counts = [np.bincount(each.factor.codes, frequencies, each.factor.size) for each in factors]
    unchecked = [np.ones(len(count), dtype=bool) for count in counts]
    alive = np.ones(len(factors[0].factor.codes), dtype=bool)
    while any(each.any() for each in unchecked):
        for axis, (own, count) in enumerate(zip(factors, counts, strict=True)):
            most = own.has_intercepts + len(own.variables)
            short = unchecked[axis] & (count > 0) & (count <= most)
            unchecked[axis][:] = False
            if not short.any():
                continue
            rows = np.flatnonzero(short.take(own.factor.codes) & alive)
            part, levels = own.on(rows)
            rows = rows[(_ranks(part) == count[levels]).take(part.factor.codes)]
            if len(rows):
                alive[rows] = False
                yield axis, rows
            for other, tallies, changed in zip(factors, counts, unchecked, strict=True):
                np.subtract.at(tallies, other.factor.codes[rows], 1)
                changed[other.factor.codes[rows]] = True


def _ranks(own: Absorbed) -> Codes:
    if not len(own.variables):
        return np.ones(own.factor.size, dtype=np.intp)
    present = np.ones(len(own.factor.codes))
    basis = basis_of_data(Levels.of(own.factor), own.variables, present, own.has_intercepts)
    return own.has_intercepts + np.count_nonzero(basis.squares, axis=0)


def fit_each_level(own: Absorbed, values: Floats) -> Floats:
    """Least squares within levels: a row of any intercepts, and then one for each slope."""
    if not len(own.variables):
        return (np.bincount(own.factor.codes, values) / np.bincount(own.factor.codes))[None]
    effects = [own.factor] if own.has_intercepts else []
    slopes = Slopes(own.factor, own.variables, 0 if own.has_intercepts else None)
    absorber = Sloped(choose_absorber(effects, len(values)), effects, [slopes])
    absorber.set_weights(np.ones(len(values)))
    fitted = absorber.regress(values[None], 0.0)[0]
    return absorber.layout.in_data_units(fitted).reshape(-1, own.factor.size)


def random_parameters(own: Absorbed, count: int, generator: np.random.Generator) -> Floats:
    """`count` draws like the result of `fit_each_level`, each parameter with an effect near one."""
    size = own.factor.size
    draws = generator.standard_normal((count, len(own.variables) + 1, size))
    if len(own.variables):
        present = np.ones(len(own.factor.codes))
        basis = basis_of_data(Levels.of(own.factor), own.variables, present, own.has_intercepts)
        # Where a variable does not vary, its spread on all rows is the unit.
        usual = own.variables.std(axis=1, keepdims=True)
        largest = np.abs(own.variables).max(axis=1, keepdims=True)
        usual = np.select([usual > 1e-9 * largest, largest > 0], [usual, largest], 1.0)
        spread = np.sqrt(basis.squares / np.maximum(basis.mass, 1))
        draws[:, 1:] /= np.where(spread > 0, spread, usual)
        draws = np.einsum("ckl,kjl->cjl", draws, basis.transform)
    return draws if own.has_intercepts else draws[:, 1:]
