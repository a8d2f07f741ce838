"""A column with value labels names things twice, by code and by label. Choose between the two.

Stata's `encode` numbers the texts of one column in one file alphabetically. Such codes mean
nothing elsewhere, whereas codes like FIPS, with names for labels, are what other files use.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from gravest._base._errors import DataError, warn
from gravest._base._messages import Keyword, Message

from ._ids import as_ids, id_text, match_ids, relabel

# The columns in which a table of locations keeps the spelling that is not its id.
ID_LABEL = "id_label"
ID_CODE = "id_code"
# Codes from here on are taken to be years, not positions in a list.
_YEARS = 1_000


@dataclass(frozen=True)
class ValueLabels:
    """Each code's label, both as ids. `wanted` is the user's choice of labels over codes."""

    file: str
    column: str
    by_code: dict[str, str]
    wanted: bool | None

    @classmethod
    def of(
        cls, file: str, codes: pd.Series, labels: pd.Series, wanted: bool | None
    ) -> "ValueLabels | None":
        """None unless some label differs from its code. A code without a label is its own."""
        first = (~codes.duplicated() & codes.notna()).to_numpy()
        by_code = {
            id_text(code): id_text(code if pd.isna(label) else label)
            for code, label in zip(codes[first], labels[first], strict=True)
        }
        differs = any(_number(code) != _number(label) for code, label in by_code.items())
        return cls(file, str(codes.name), by_code, wanted) if differs else None

    @property
    def subject(self) -> str:
        return f"{self.file}: {self.column}"

    @property
    def are_numbers(self) -> bool:
        """If the labels are numbers, the codes are mistaken for them. A few may be words."""
        numbers = [label for code, label in self.by_code.items() if _is_other_number(code, label)]
        words = [label for label in self.by_code.values() if isinstance(_number(label), str)]
        return len(numbers) > len(words)

    @property
    def look_encoded(self) -> bool:
        """Whether the codes could be positions in the sorted labels, some of them unused."""
        if not all(code.isdigit() and int(code) < _YEARS for code in self.by_code):
            return False
        labels = [self.by_code[code] for code in sorted(self.by_code, key=int)]
        return labels == sorted(labels)

    @property
    def count_from_one(self) -> bool:
        return all(str(code + 1) in self.by_code for code in range(len(self.by_code)))

    def applied(self, codes: pd.Categorical) -> pd.Categorical:
        return relabel(codes.codes, [self.by_code.get(code, code) for code in codes.categories])

    def taken(self, reason: str) -> Message:
        code, label = next((code, label) for code, label in self.by_code.items() if code != label)
        said = f"{self.subject} is read by its value labels, as {label!r} for the code {code}"
        return Message(
            "{}: {}. For the codes, pass {}.", said, reason, Keyword("value_labels", False)
        )

    def serve_alone(self, notes: list[str]) -> bool:
        """Whether the labels are the ids, when there is nothing to match them with."""
        if self.wanted is None and self.are_numbers:
            tell(self.taken("the labels are numbers themselves"), notes)
            return True
        return bool(self.wanted)

    def as_values(self, codes: pd.Series) -> pd.Series:
        """The labels, as whole numbers if all are."""
        labels = pd.Series(self.applied(as_ids(codes)), codes.index).astype("str")
        are_whole = labels.str.fullmatch(r"0|-?[1-9]\d{0,14}").all() and labels.notna().all()
        return labels.astype("int64") if are_whole else labels


def _number(text: str) -> float | str:
    return float(text) if re.fullmatch(r"-?\d+(\.\d*)?", text) else text


def _is_other_number(code: str, label: str) -> bool:
    return not isinstance(_number(label), str) and _number(label) != _number(code)


def tell(note: str, notes: list[str]) -> None:
    if note not in notes:
        notes.append(note)
        warn(note)


def _disagree(columns: Sequence[ValueLabels]) -> bool:
    """Whether columns number their labels differently, as after two `encode`s.

    Between files, an official code may also have a new name, which changes nothing.
    """
    label_of: dict[tuple[str | None, str], str] = {}
    codes_of: dict[str, set[str]] = {}
    for column in columns:
        own: dict[str, set[str]] = {}
        is_encoded = column.count_from_one and column.look_encoded
        scopes = [column.file, None] if is_encoded else [column.file]
        for code, label in column.by_code.items():
            if any(label_of.setdefault((scope, code), label) != label for scope in scopes):
                return True
            own.setdefault(label, set()).add(code)
        if any(codes.isdisjoint(codes_of.setdefault(name, codes)) for name, codes in own.items()):
            return True
    return False


def _count_found(ids: set[str], known: pd.Index) -> int:
    return len(match_ids(ids, known)[0])


def ids_to_match(places: pd.DataFrame, columns: Sequence[ValueLabels], plain: set[str]) -> pd.Index:
    """The locations' ids, or their other spelling if that is what a file of pairs goes by.

    `columns` are the file's labelled ends, and `plain` the ids of its others.
    """
    name = next((name for name in (ID_LABEL, ID_CODE) if name in places), None)
    if name is None or any(column.wanted is False for column in columns):
        return places.index
    others = pd.Index(places[name], dtype="str", name=places.index.name)
    if others.hasnans or others.has_duplicates:
        return places.index
    if columns and name == ID_LABEL:
        theirs = ValueLabels("", name, dict(zip(places.index, others, strict=True)), None)
        if not _disagree([*columns, theirs]):
            return places.index
    used = plain.union(*(column.by_code.values() for column in columns))
    if name == ID_CODE and _count_found(used, places.index):
        return places.index
    return others if _count_found(used, others) > _count_found(used, places.index) else places.index


def labels_serve(
    columns: Sequence[ValueLabels], plain: set[str], known: pd.Index | None, notes: list[str]
) -> bool:
    """Whether the labelled ends of pairs go by their labels. `known` are the locations' ids."""
    first = columns[0]
    if first.wanted is not None:
        return first.wanted
    reason = ""
    if _disagree(columns):
        reason = "the columns of ids number the places differently"
    elif known is not None or plain:
        others = pd.Index(sorted(plain), dtype="str") if known is None else known
        by_code = {code: label for column in columns for code, label in column.by_code.items()}
        codes = _count_found(set(by_code), others)
        labels = _count_found({label for c, label in by_code.items() if label != c}, others)
        changed = sum(label != code for code, label in by_code.items())
        if labels and not codes:
            notes.append(first.taken("they are the ids that the locations have"))
            return True
        if 2 * labels > min(codes, changed):
            reason = "codes and labels both fit the locations, but name different ones"
        elif labels:
            said = f"{first.subject} is read by its codes, though some of its labels are ids too."
            remedy = Message("For the labels, pass {}.", Keyword("value_labels", True))
            tell(Message("{} {}", said, remedy), notes)
    elif first.are_numbers:
        reason = "the labels are numbers themselves"
    if reason:
        _require_distinct(columns)
        tell(first.taken(reason), notes)
    return bool(reason)


def _require_distinct(columns: Sequence[ValueLabels]) -> None:
    for column in columns:
        labels = pd.Index(list(column.by_code.values()))
        if labels.has_duplicates:
            problem = f"{column.subject} has the label {labels[labels.duplicated()][0]!r} twice."
            remedy = Message(
                "Pass {} if those codes are one place, or {} to go by the codes.",
                *(Keyword("value_labels", choice) for choice in (True, False)),
            )
            raise DataError(Message("{} {}", problem, remedy))


def matched_to(
    places: pd.DataFrame,
    ends: Sequence[pd.Categorical],
    labels: Sequence[ValueLabels | None],
    notes: list[str],
) -> tuple[list[pd.Categorical], pd.Index]:
    """Columns of codes, and the ids of the `places`, in a spelling that both share."""
    columns = [each for each in labels if each]
    if not columns and ID_LABEL not in places and ID_CODE not in places:
        return list(ends), places.index
    plain = plain_ids(ends, labels)
    known = ids_to_match(places, columns, plain)
    if not known.equals(places.index):
        spelling = "value labels" if ID_LABEL in places else "codes"
        tell(f"The locations are matched by the {spelling} of their ids.", notes)
    if columns and labels_serve(columns, plain, known, notes):
        return with_labels(ends, labels), known
    return list(ends), known


def plain_ids(ends: Sequence[pd.Categorical], labels: Sequence[ValueLabels | None]) -> set[str]:
    return set().union(*(end.categories for end, own in zip(ends, labels, strict=True) if not own))


def with_labels(
    ends: Sequence[pd.Categorical], labels: Sequence[ValueLabels | None]
) -> list[pd.Categorical]:
    return [own.applied(end) if own else end for end, own in zip(ends, labels, strict=True)]
