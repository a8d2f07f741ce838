"""Project on fixed effects whose levels also have slopes.

Under each set of weights, a level's variables are made orthogonal to one another and to its
intercept. Its parameters then do not interact, so the factor that has most of them is eliminated
exactly, as a plain effect is, and conjugate gradients solve for the others.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gravest.numerics._types import Floats, Mask
from gravest.numerics.absorb._absorber import Absorber, Moments, Target
from gravest.numerics.absorb._elimination import reciprocal
from gravest.numerics.effects._graph import Grouping

from ._basis import Basis, Levels, orthogonalise
from ._cubes import CubeEquations, has_cubes
from ._layout import Family, SlopedLayout, Slopes
from ._level_fits import fit_levels
from ._listed import Column, Columns, Equations, ListedEquations

# Under some weights, a variable of unit size is constant in a level if it varies less than this.
_NO_VARIATION = 3e-7
_ERROR_OF_SUMS = 2e-15
# Newton's method is reliable for a slope that is this close, on a variable of unit size.
_NEAR = 0.3


class Sloped(Absorber):
    """`plain` is the absorber of the `effects`, whose cells this one shares."""

    layout: SlopedLayout

    def __init__(
        self, plain: Absorber, effects: Sequence[Grouping], slopes: Sequence[Slopes]
    ) -> None:
        super().__init__(SlopedLayout(plain.layout, effects, slopes))
        layout, axes = self.layout, [each.axis for each in slopes]
        self._plain_axes = {
            axis: Levels(layout.shape, layout.levels[axis], layout.sizes[axis])
            for axis in range(len(effects))
            if axis not in axes
        }
        self._on_pairs = has_cubes(layout) and len(axes) == 1 and axes[0] is not None
        self._equations: Equations = CubeEquations() if self._on_pairs else ListedEquations(plain)
        is_alone = len(slopes) == 1 and not self._plain_axes
        self.structure = "panel" if self._on_pairs else "one-way" if is_alone else "general"
        self._is_current = False

    def set_weights(self, weights: Floats, totals: Floats | None = None) -> None:
        super().set_weights(weights, totals)
        self._forget()

    def release(self) -> None:
        super().release()
        self._equations.release()
        self._forget()

    def _forget(self) -> None:
        vars(self).pop("bases", None)
        self._is_current = False

    @cached_property
    def bases(self) -> list[Basis]:
        """For each family, under the weights."""
        noise = np.array(_NO_VARIATION)
        return [
            orthogonalise(each.levels, each.variables, self.weights, each.axis is not None, noise)
            for each in self.layout.families
        ]

    def regress(
        self,
        columns: Floats,
        tolerance: float,
        target: Target | None = None,
        known: Moments | None = None,
    ) -> Floats:
        sums, squares = known or self.moments(columns)
        total = self.bases[0].mass.sum()
        # Where the weights leave a variable little variation, its slope magnifies rounding error.
        magnified = sum((each.mass**2 * reciprocal(each.squares)).sum() for each in self.bases)
        finest = _ERROR_OF_SUMS * np.sqrt(magnified / total) if total else 0.0
        limits = max(tolerance, finest) ** 2 * squares
        if target is not None:
            sums = np.vstack([sums, target.sums - self.totals])
            limits = np.append(limits, max(target.tolerance, finest) ** 2 * total)
        if not self._is_current:
            self._equations.set_columns(self.columns())
            self._is_current = True
        order, effects = self._equations.order, np.empty_like(sums)
        effects[:, order] = self._equations.solve(self._changed(sums, "ijl")[:, order], limits)
        return self._changed(effects, "jil")

    def _changed(self, vectors: Floats, indices: str) -> Floats:
        """Take sums to the orthogonal variables ("ijl"), or their coefficients back ("jil")."""
        changed = vectors.copy()
        for family, basis in zip(self.layout.families, self.bases, strict=True):
            first, places = int(family.axis is None), family.places
            transform = basis.transform[first:, first:]
            changed[:, places] = np.einsum(f"{indices},cjl->cil", transform, vectors[:, places])
        return changed

    def columns(self) -> Columns:
        """All parameters, as the weights make them orthogonal within each level."""
        squares, factors = self.totals.copy(), []
        for family, basis in zip(self.layout.families, self.bases, strict=True):
            family.own(squares)[:] = basis.squares
            cells: list[tuple[Floats | None, Floats]] = [(None, self.weights)]
            cells = [
                *cells[: family.axis is not None],
                *zip(basis.columns, basis.weighted, strict=True),
            ]
            own = zip(family.places, cells, strict=True)
            factors.append([Column(family.levels, places, *each) for places, each in own])
        for axis, levels in self._plain_axes.items():
            factors.append([Column(levels, np.r_[self.layout.blocks[axis]], None, self.weights)])
        counts = [len(each) * each[0].levels.size for each in factors]
        eliminated = factors.pop(0 if self._on_pairs else int(np.argmax(counts)))
        remaining = [column for each in factors for column in each]
        return Columns(remaining, eliminated, squares, self.weights)

    def magnitudes(self, sums: Floats) -> Floats:
        """A slope's sum may be zero, so it is judged beside its level's weight."""
        sizes = sums.copy()
        for family in self.layout.families:
            own = family.intercepts
            mass = family.levels.sums(self.weights) if own is None else sums[own]
            family.own(sizes)[:] = np.maximum(mass, 1e-300)
        return sizes

    def slope_changes(self, targets: Floats, near: float) -> Floats | None:
        gaps, changes = targets - self.totals, np.zeros(self.layout.n_levels)
        if not np.isfinite(gaps).all():
            return None
        relative, means = np.abs(gaps) / self.magnitudes(targets), self.weights
        orthogonal = self._changed(gaps[None], "ijl")[0]
        for family, basis in zip(self.layout.families, self.bases, strict=True):
            steps = np.abs(family.own(orthogonal)) * reciprocal(basis.squares)
            far = np.asarray(((steps > _NEAR) | (family.own(relative) > near)).any(axis=0))
            if far.any():
                if changes.any():
                    index = np.zeros(self.layout.shape)
                    self.layout.add_effects(slice(None), index, changes)
                    means = np.where(self.weights > 0, self.weights * np.exp(index), 0)
                places = family.places[:, far]
                changes[places] += _fitted(family, far, means, targets[places])
        return changes if changes.any() and np.isfinite(changes).all() else None


def _fitted(family: Family, chosen: Mask, means: Floats, targets: Floats) -> Floats:
    levels = family.levels
    cells = np.flatnonzero(chosen.take(levels.codes) & (means > 0))
    codes = (np.cumsum(chosen) - 1).take(levels.in_cells().take(cells))
    variables = [each.take(cells) for each in family.variables]
    constant = [] if family.axis is None else [np.ones(len(cells))]
    return fit_levels(codes, np.array([*constant, *variables]), means.take(cells), targets)
