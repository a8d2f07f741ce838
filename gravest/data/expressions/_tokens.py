"""Split text into names, numbers, strings and symbols. All that reads a formula starts here."""

import re
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from gravest._base._errors import FormulaError
from gravest._base._settings import require_within

# Letters of some scripts carry marks that \w leaves out.
_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_DIGITS = r"[0-9]++(?:_[0-9]++)*+"
_TOKEN = re.compile(
    rf"""(?P<number>(?>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?[0-9]+)?)
            (?!{_LETTER}))
        |(?P<name>{_LETTER}+)
        |(?P<quoted>`[^`]*`)
        |(?P<text>'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")
        |(?P<symbol>%in%|\*\*|//|[=!<>]=|\S)""",
    re.VERBOSE | re.DOTALL,
)
_SPACE = re.compile(r"\s*")
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", "'": "'", '"': '"'}
_MOST_DIGITS = 300
_UNCLOSED = "a bracket or quote is not closed."


class Token(NamedTuple):
    """A name in backticks is `quoted`. `start` and `stop` are its place in the text."""

    kind: Literal["number", "name", "quoted", "text", "symbol", "end"]
    value: Any
    start: int
    stop: int

    @property
    def symbol(self) -> str:
        return self.value if self.kind == "symbol" else ""


def tokenize(text: str, known: Sequence[str] = ()) -> list[Token]:
    """Each of the `known` names is one token, whatever it is made of."""
    problem = f"The text has {len(text):,} characters"
    require_within("formula_length", len(text), problem, FormulaError)
    return [*_scan(text, known), Token("end", "", len(text), len(text))]


def split(text: str, *separators: str, known: Sequence[str] = ()) -> list[str]:
    """Split at the separators that stand outside all brackets and quotes."""
    parts, depth, start = [], 0, 0
    for token in tokenize(text, known):
        depth += (token.symbol in ("(", "[", "{")) - (token.symbol in (")", "]", "}"))
        if token.kind == "end" or (depth == 0 and token.symbol in separators):
            parts.append(text[start : token.start].strip())
            start = token.stop
    if depth:
        raise FormulaError(_UNCLOSED)
    return parts


def spelling_of(name: str) -> str:
    """What is left of a term's name without spaces, backticks, `np.` and the kind of quotes."""
    return re.sub(r"[\s`]|\bnp\.", "", name).replace('"', "'")


@lru_cache(maxsize=8)
def _known_names(known: tuple[str, ...]) -> tuple[re.Pattern[str] | None, dict[str, str]]:
    """A pattern for any of them, and each by its spellings. Hundreds of texts may share them."""
    by_spelling = {spelling_of(name): name for name in known} | {name: name for name in known}
    longest_first = sorted(filter(None, known), key=len, reverse=True)
    names = "|".join(re.escape(name).replace(r"\ ", r"\s*+") for name in longest_first)
    pattern = re.compile(rf"`({names})`|({names})(?!\(|(?<=\w){_LETTER})") if names else None
    return pattern, by_spelling


def _scan(text: str, known: Sequence[str]) -> Iterator[Token]:
    whole_name, by_spelling = _known_names(tuple(known))
    position = 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        if whole_name and (found := whole_name.match(text, position)):
            name = found[1] or found[2]
            yield Token(
                "quoted", by_spelling.get(name) or by_spelling[spelling_of(name)], *found.span()
            )
        else:
            found = _TOKEN.match(text, position)
            assert found is not None
            kind: Any = found.lastgroup
            yield Token(kind, _value(kind, found[0]), *found.span())
        position = found.end()


def _value(kind: str, text: str) -> Any:
    if text in ("'", '"', "`"):
        raise FormulaError(_UNCLOSED)
    if kind == "number":
        if len(text) > _MOST_DIGITS:
            raise FormulaError(f"the number {text[:12]}... has too many digits.")
        return float(text) if set(text) & set(".eE") else int(text)
    if kind == "text":
        return _ESCAPE.sub(_unescape, text[1:-1])
    return text[1:-1] if kind == "quoted" else text


def _unescape(found: re.Match[str]) -> str:
    if len(found[1]) == 1:
        return _ESCAPED.get(found[1], found[0])
    code = int(found[1][1:], 16)
    if code > sys.maxunicode or 0xD800 <= code <= 0xDFFF:
        raise FormulaError(f"{found[0]} is not a character.")
    return chr(code)
