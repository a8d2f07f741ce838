"""Say why a pair has several rows, and which options then read the flow exactly once."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gravest._base._errors import listing
from gravest._base._messages import Keyword, Message, joined
from gravest.data.expressions._tree import column as column_node
from gravest.data.parse._numbers import are_whole
from gravest.data.parse._periods import period_text
from gravest.numerics._types import Floats
from gravest.numerics.effects._graph import Grouping, cross

from ._overlaps import Overlaps, find_overlaps

_SUM = Keyword("duplicates", "sum")
# A breakdown has about as many values as a pair has rows. A measurement has many more.
_VALUES_FOR_A_ROW = 4
_TIME = r"(1[89]|2[01])\d\d(\D.*|[01]\d)?"


@dataclass(frozen=True)
class Breakdown:
    """A column whose values tell the rows of a pair apart."""

    name: str
    groups: Grouping
    values: pd.Index

    @classmethod
    def of(cls, name: str, column: pd.Series) -> "Breakdown":
        codes, values = pd.factorize(column, use_na_sentinel=False)
        return cls(name, Grouping(codes, len(values)), values)

    @cached_property
    def texts(self) -> list[str]:
        return ["" if pd.isna(value) else period_text(value) for value in self.values]

    @property
    def is_time(self) -> bool:
        return all(re.fullmatch(_TIME, text) for text in self.texts)

    @property
    def is_measured(self) -> bool:
        return self.values.dtype.kind == "f" and not are_whole(self.values.dropna().to_numpy())

    def condition(self, groups: Sequence[int], keep: bool) -> str:
        """To keep one group, or to leave out several."""
        name = column_node(self.name).label
        is_flag = self.values.dtype.kind == "b"
        sought = [
            text if is_flag else repr(text) for group in groups if (text := self.texts[group])
        ]
        if not sought:
            return f"{'' if keep else '~'}isnan({name})"
        test = f"~isin({name}, [{', '.join(sought)}])"
        if len(sought) == 1:
            test = f"{name} {'==' if keep else '!='} {sought[0]}"
        if "" not in self.texts:
            return test
        keeps_blanks = not keep and len(sought) == len(groups)
        return f"isnan({name}) | ({test})" if keeps_blanks else f"~isnan({name}) & ({test})"


@dataclass(frozen=True)
class Repeats:
    """Rows in the order of their `pairs`, with the other `columns` under the source's names.

    The rest is what the user has already passed.
    """

    pairs: Grouping
    flow: Floats
    columns: Mapping[str, pd.Series]
    condition: str | None
    has_period: bool
    has_sector: bool

    @cached_property
    def breakdowns(self) -> list[Breakdown]:
        """The fewest columns that tell the rows apart, with text and few values preferred."""
        most = _VALUES_FOR_A_ROW * np.bincount(self.pairs.codes).max()
        chosen = [
            each
            for each in (Breakdown.of(name, column) for name, column in self.columns.items())
            if 1 < each.groups.size <= most and not each.is_measured
            if self._crossed([each]).size > self.pairs.size
        ]
        chosen.sort(key=lambda each: (self._is_number(each) and not each.is_time, len(each.values)))
        distinct = self._crossed(chosen).size
        for candidate in reversed(chosen):
            others = [each for each in chosen if each is not candidate]
            if self._crossed(others).size == distinct:
                chosen = others
        return chosen

    @staticmethod
    def _is_number(breakdown: Breakdown) -> bool:
        return all(re.fullmatch(r"[\d.,-]*", text) for text in breakdown.texts)

    def _crossed(self, breakdowns: Sequence[Breakdown]) -> Grouping:
        crossed = self.pairs
        for each in breakdowns:
            crossed = cross(crossed, each.groups)
        return crossed

    @cached_property
    def _overlaps(self) -> dict[str, Overlaps]:
        found = {}
        for each in self.breakdowns:
            rest = self._crossed([other for other in self.breakdowns if other is not each])
            names = [text or "(empty)" for text in each.texts]
            if overlaps := find_overlaps(rest.codes, each.groups.codes, self.flow, names):
                found[each.name] = overlaps
        return found

    @cached_property
    def _period(self) -> Breakdown | None:
        times = [each for each in self.breakdowns if each.is_time and not self.has_period]
        return times[0] if times else None

    @property
    def _groups(self) -> list[Breakdown]:
        return [each for each in self.breakdowns if each is not self._period]

    @cached_property
    def _are_copies(self) -> bool:
        """Whether the repeats equal an earlier row throughout. Single trips often do."""
        if self.breakdowns or (self.flow == 1).all():
            return False
        columns = [pd.Series(self.flow), *self.columns.values()]
        return all(self._crossed([Breakdown.of("", c)]).size == self.pairs.size for c in columns)

    def advice(self) -> Message:
        """For the error that refuses the repeats."""
        if self._are_copies:
            return Message(
                "The rows are exact copies. Remove them from the source, unless each is a flow of "
                "its own: then pass {} to add them up.",
                _SUM,
            )
        if not self.breakdowns:
            return Message("To add repeated pairs up, pass {}.", _SUM)
        columns = " and ".join(f"{each.name!r} ({listing(each.texts)})" for each in self.breakdowns)
        if self._period and not self._groups:
            remedy = Message("If it tells the periods apart, pass {}.", self._options([]))
            return joined([f"The rows differ in {columns}.", remedy])
        remedies = [self._all_once(), self._one_group(), self._kept_apart()]
        return joined([f"The rows differ in {columns}.", *self._findings(), *remedies])

    def doubts(self) -> Message | None:
        """For a user who asked to add them up."""
        if self._are_copies and np.bincount(self.pairs.codes).min() > 1:
            return Message("Every pair has exact copies, which were added up. Is it listed twice?")
        if not self._overlaps:
            return None
        return joined([*self._findings(), self._all_once() or self._one_group()])

    def _findings(self) -> list[str]:
        return [overlaps.described(name) for name, overlaps in self._overlaps.items()]

    def _options(self, conditions: list[str], *others: Keyword) -> Message:
        """With those that every remedy needs: the earlier condition, the period, and the sum."""
        options = list(others)
        if conditions:
            parts = [*filter(None, [self.condition]), *conditions]
            text = parts[0] if len(parts) == 1 else " & ".join(f"({part})" for part in parts)
            options.insert(0, Keyword("where", text))
        if self._period:
            options.append(Keyword("period", self._period.name))
        if self._crossed(self.breakdowns).size < len(self.flow) and _SUM not in options:
            options.append(_SUM)
        return joined(options, " with ")

    def _all_once(self) -> str:
        conditions = []
        needs_sum = False
        for each in self._groups:
            overlaps = self._overlaps.get(each.name)
            if overlaps and overlaps.whole is not None:
                conditions.append(each.condition([overlaps.whole], keep=True))
                continue
            if overlaps and not overlaps.parts_suffice:
                return ""
            conditions += [each.condition(list(overlaps.sums), keep=False)] if overlaps else []
            needs_sum = True
        options = self._options(conditions, *[_SUM] * needs_sum)
        if needs_sum:
            return Message("If the groups are parts of one flow, add them up with {}.", options)
        return Message("To count all of the flow once, pass {}.", options)

    def _one_group(self) -> Message:
        is_part = np.ones(len(self.flow), dtype=bool)
        for each in self._groups:
            if overlaps := self._overlaps.get(each.name):
                is_part &= ~np.isin(each.groups.codes, overlaps.totals)
        row = int(is_part.argmax())
        conditions = [each.condition([each.groups.codes[row]], keep=True) for each in self._groups]
        return Message("To read one group, pass for example {}.", self._options(conditions))

    def _kept_apart(self) -> str:
        if self.has_sector or len(self._groups) != 1:
            return ""
        (only,) = self._groups
        overlaps = self._overlaps.get(only.name)
        conditions = []
        totals = overlaps.totals if overlaps else []
        if totals:
            conditions.append(only.condition(totals, keep=False))
        if "" in only.texts and only.texts.index("") not in totals:
            return ""
        remedy = Message(
            "To keep the groups apart, pass {}.",
            self._options(conditions, Keyword("sector", only.name)),
        )
        if self.has_period or self._period or overlaps:
            return remedy
        return Message("{} If they are periods, pass {}.", remedy, Keyword("period", only.name))
