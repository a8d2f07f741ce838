"""Number the levels of the columns that fixed effects and clusters are made of."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError
from gravest.data._storage_types import plain
from gravest.estimation.formula._formula import Interaction
from gravest.numerics.effects._graph import Grouping, cross, renumber


class Factor(NamedTuple):
    """Each row's level (-1 where a value is missing), and the levels' sorted labels."""

    codes: np.ndarray
    labels: pd.Index

    @property
    def grouping(self) -> Grouping:
        return Grouping(self.codes, len(self.labels))


class Factors:
    """A data frame's factors, each computed once."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._known: dict[Interaction, Factor] = {}

    def __getitem__(self, parts: Interaction) -> Factor:
        if parts not in self._known:
            single = len(parts) == 1
            self._known[parts] = _factorize(self._frame[parts[0]]) if single else self._cross(parts)
        return self._known[parts]

    def _cross(self, parts: Interaction) -> Factor:
        factors = [self[(part,)] for part in parts]
        whole = all(factor.codes.min() >= 0 for factor in factors)
        rows = slice(None) if whole else np.logical_and.reduce([f.codes >= 0 for f in factors])
        crossed, *others = [Grouping(factor.codes[rows], len(factor.labels)) for factor in factors]
        for other in others:
            crossed = cross(crossed, other)
        example = np.zeros(crossed.size, dtype=np.intp)
        example[crossed.codes] = np.arange(len(self._frame))[rows]
        labels = pd.MultiIndex(
            levels=[factor.labels for factor in factors],
            codes=[factor.codes[example] for factor in factors],
            names=parts,
            verify_integrity=False,
        )
        if whole:
            return Factor(crossed.codes, labels)
        codes = np.full(len(self._frame), -1)
        codes[rows] = crossed.codes
        return Factor(codes, labels)


def _factorize(column: pd.Series) -> Factor:
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy(np.intp)
        if codes.min() >= 0:
            grouping, used = renumber(codes, len(column.cat.categories))
            return Factor(grouping.codes, column.cat.categories[used].rename(column.name))
        column = column.astype(object)
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        values = column.to_numpy()
        lowest, highest = int(values.min()), int(values.max())
        if highest - lowest <= 4 * len(column) and highest < 2**62:
            codes = values.astype(np.intp, copy=False)
            grouping, used = renumber(codes - lowest if lowest else codes, highest - lowest + 1)
            return Factor(grouping.codes, pd.Index(used + lowest, name=column.name))
    codes, labels = pd.factorize(column, sort=True)
    if labels.dtype == object and labels.astype(str).has_duplicates:
        twin = labels.astype(str)[labels.astype(str).duplicated()][0]
        raise DataError(
            f"Column {column.name!r} has {twin} both as a number and as text, which would count "
            "as two levels. Convert the column to one type."
        )
    return Factor(codes, labels.rename(column.name))
