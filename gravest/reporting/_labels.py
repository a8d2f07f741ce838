"""Which fits and terms to show, and what to call them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gravest._base._errors import OptionError, listing
from gravest.data.expressions._tokens import spelling_of
from gravest.estimation.fit._fit import Fit
from gravest.estimation.multiple._fits import MultipleFits, headings_of

Fits = Fit | Sequence[Fit] | Mapping[Any, Fit]
Labels = Mapping[str, str] | None
TermChoice = str | Sequence[str] | None


def named_fits(fits: Fits, labels: Labels = None) -> tuple[list[Fit], list[str] | None]:
    """The fits, and their names if they came as a mapping."""
    names = [str(name) for name in fits] if isinstance(fits, Mapping) else None
    listed = list(fits.values()) if isinstance(fits, Mapping) else fits
    listed = list(listed) if isinstance(listed, Sequence) else [listed]
    if names is None:
        listed = [
            f
            for each in listed
            for f in (each.values() if isinstance(each, MultipleFits) else [each])
        ]
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise OptionError("Expected a fit, a list of fits, or a mapping from names to fits.")
    if isinstance(fits, MultipleFits):
        names = headings_of(fits, lambda outcome: label_of(outcome, labels))
    return listed, names


def choose_terms(fits: list[Fit], keep: TermChoice, drop: TermChoice) -> list[str]:
    """`keep` also sets the order. A name selects that term, or else all that begin with it."""
    terms = list(dict.fromkeys(term for fit in fits for term in fit.coef().index))
    terms.sort(key=lambda term: term == "Intercept")

    def matching(names: str | Sequence[str]) -> list[str]:
        chosen: list[str] = []
        for name in [names] if isinstance(names, str) else names:
            same = [t for t in terms if t == name] or _spelt_as(name, terms)
            found = same or [t for t in terms if t.startswith(name)]
            if not found:
                raise OptionError(f"No term is or begins with {name!r}: {listing(terms, 15)}.")
            chosen += found
        return list(dict.fromkeys(chosen))

    dropped = matching(drop or [])
    return [term for term in (terms if keep is None else matching(keep)) if term not in dropped]


def _spelt_as(name: str, names: Iterable[Any]) -> list[str]:
    """A fit writes `I(x**2)` as `I(x ** 2)`."""
    return [each for each in names if "(" in name and spelling_of(str(each)) == spelling_of(name)]


def effect_label(name: str, labels: Labels) -> str:
    """For a key of `fit.fixef()`."""
    if (slope := re.fullmatch(r"(.+?)\[\[(.+)\]\]", name)) is None:
        return f"{label_of(name, labels)} fixed effects"
    if labels and name in labels:
        return str(labels[name])
    return f"{label_of(slope[1], labels)} slopes on {label_of(slope[2], labels)}"


def label_of(name: str, labels: Labels) -> str:
    """A term's own label, or else one made of the labels of its interacted parts."""
    labels = labels or {}
    for key in [name] if name in labels else _spelt_as(name, labels):
        return str(labels[key])
    parts = re.split(r"(?<!:):(?!:)(?![^(\[]*[)\]])|\^", name)
    if len(parts) > 1:
        return " × ".join(label_of(part, labels) for part in parts)
    if level := re.fullmatch(r"(.+?)::(.+)|C\((\w+).*\)\[(?:T\.)?(.+)\]", name):
        variable, value = filter(None, level.groups())
        if interval := re.fullmatch(r"\((\S+), (\S+)\]", value):
            low, high = interval.groups()
            span = f"over {low}" if high == "inf" else f"{low} to {high}"
            return f"{labels.get(variable, variable)}: {span}"
        return f"{labels.get(variable, variable)} = {value}"
    return name
