"""Settle whether the ends of pairs, and the locations, go by codes or by value labels."""

import pandas as pd

from gravest.data.flows.reading._listing import OWN_COLUMNS, Listing
from gravest.data.parse._value_labels import (
    ID_CODE,
    ID_LABEL,
    labels_serve,
    matched_to,
    plain_ids,
    with_labels,
)


def choose_spelling(
    listings: list[Listing], locations: pd.DataFrame | None, notes: list[str]
) -> tuple[pd.DataFrame | None, dict[str, str]]:
    """Respell the listings in place. Gives the locations to match or, without any, the labels
    of the codes that serve as ids.
    """
    columns = [(each, end) for each in listings for end in OWN_COLUMNS[:2]]
    codes = [each.pairs[end].array for each, end in columns]
    labels = [each.labels.get(end) for each, end in columns]
    labelled = [each for each in labels if each]
    if locations is not None:
        ends, ids = matched_to(locations, codes, labels, notes)
        if not ids.equals(locations.index):
            old, new = (ID_LABEL, ID_CODE) if ID_LABEL in locations else (ID_CODE, ID_LABEL)
            locations = locations.drop(columns=old).assign(**{new: locations.index}).set_axis(ids)
    elif labelled and labels_serve(labelled, plain_ids(codes, labels), None, notes):
        ends = with_labels(codes, labels)
    else:
        unchosen = [each for each in labelled if each.wanted is None]
        return None, {code: label for each in unchosen for code, label in each.by_code.items()}
    for (each, end), before, after in zip(columns, codes, ends, strict=True):
        if after is not before:
            each.pairs[end] = after
            if each.rejected is not None:
                (each.rejected[end],) = with_labels([each.rejected[end].array], [each.labels[end]])
    return locations, {}
