"""From tokens to a checked tree. Operators bind as in Python."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from gravest._base._errors import FormulaError
from gravest._base._settings import limits_in_force, require_within

from ._signatures import CONTRASTS, OF_ONE_NUMBER, bind, function_named
from ._tokens import Token, tokenize
from ._tree import BINDING, COMPARISONS, SIGN, Node, column, combined, constant, signed

_WORDS = {"True": True, "False": False, "None": None}
_BRACKETS = "Join conditions with & and |, each in brackets, as in (x > 1) & (x < 5)."
_HINTS = {
    "^": "Write a power as ** and not as ^.",
    "=": "Compare with ==.",
    "!": "Write ~ for not, and != for unequal.",
    **dict.fromkeys(("and", "or", "not", "&"), _BRACKETS),
    **dict.fromkeys(("in", "%in%"), "Write isin(x, [1, 2])."),
    "if": "Write where(condition, x, y).",
}


def parse_expression(text: str, known: Sequence[str] = ()) -> Node:
    """Each of the `known` names is a column, whatever it is made of."""
    parser = Parser(text, known)
    with parser.whole_text():
        return parser.expression()


class Parser:
    """`lenient` accepts what a saved fit may hold although a new formula may not."""

    subject = "a valid expression"

    def __init__(self, text: str, known: Sequence[str] = (), lenient: bool = False) -> None:
        self.text, self.lenient = text, lenient
        self._listed = 0
        self.surplus: list[str] = []
        self._tokens = tokenize(text, known)
        self._position = 0
        self._open = 0
        self._deepest = limits_in_force().nesting

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    @property
    def at_call(self) -> bool:
        return self.next.kind == "name" and self._tokens[self._position + 1].symbol == "("

    def advance(self) -> Token:
        token = self.next
        self._position += token.kind != "end"
        return token

    def accept(self, *symbols: str) -> str:
        return self.advance().symbol if self.next.symbol in symbols else ""

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected(self.next)

    def unexpected(self, token: Token) -> FormulaError:
        written = self.text[token.start : token.stop]
        problem = f"{written!r} at position {token.start + 1} is not allowed there"
        problem = "it ends too early" if token.kind == "end" else problem
        hint = self.hint(written)
        return FormulaError(
            f"{shortened(self.text)} is not {self.subject}: {problem}. {hint}".strip()
        )

    def hint(self, written: str) -> str:
        return _HINTS.get(written, "")

    @contextmanager
    def whole_text(self) -> Iterator[None]:
        try:
            yield
        except RecursionError:
            raise FormulaError(
                "The brackets are too deep for Python, whatever the limit 'nesting' is. Compute "
                "a part as a column first."
            ) from None
        if self.next.kind != "end":
            raise self.unexpected(self.next)

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._open += 1
        self._require_shallow(self._open)
        yield
        self._open -= 1

    def expression(self, loosest: int = 0) -> Node:
        """All up to the first operator that binds less tightly than `loosest`."""
        with self.nested():
            sign = self.accept("-", "+", "~")
            left = signed(sign, self.expression(SIGN)) if sign else self.atom()
            while BINDING.get(symbol := self.next.symbol, -1) >= loosest:
                self.advance()
                right = self.expression(SIGN if symbol == "**" else BINDING[symbol] + 1)
                if symbol in COMPARISONS:
                    self._require_clear(left, right)
                left = combined(symbol, left, right)
                self._require_shallow(left.depth)
        return left

    def atom(self) -> Node:
        if self.at_call:
            return self._call(self.advance().value)
        match token := self.advance():
            case Token("number" | "text", value):
                return constant(value)
            case Token("quoted", name):
                return replace(column(name), label=f"`{name}`")
            case Token("name", name) if name not in _HINTS:
                return self._name(name)
            case Token("symbol", "(" | "[" | "{" as bracket):
                return self._bracketed(bracket)
        raise self.unexpected(token)

    def _name(self, name: str) -> Node:
        if name in _WORDS:
            return constant(_WORDS[name])
        if name in CONTRASTS and "." in name:
            return Node("call", name, name)
        if "." in name or name[0].isdigit():
            raise FormulaError(
                f"{name!r} is not allowed: a formula may use columns, constants, operators and "
                "its listed functions. Put a name with dots or spaces in `backticks`."
            )
        return replace(column(name), label=name)

    def _bracketed(self, bracket: str) -> Node:
        closing, items = {"(": ")", "[": "]", "{": "}"}[bracket], list[Node]()
        while not self.accept(closing):
            items.append(self.expression())
            if bracket == "{":
                self.expect(":")
                items.append(self.expression())
            if not self.accept(","):
                self.expect(closing)
                if bracket == "(" and len(items) == 1:
                    return replace(items[0], is_bracketed=True)
                break
        labels = [item.label for item in items]
        if bracket == "{":
            labels = [f"{k}: {v}" for k, v in zip(labels[::2], labels[1::2], strict=True)]
        label = bracket + ", ".join(labels) + "," * (bracket == "(" and len(items) == 1) + closing
        kind: Any = "mapping" if bracket == "{" else "list"
        return Node(kind, bracket, label, tuple(items), depth=self._above(items))

    def _call(self, written: str) -> Node:
        if written in ("range", "list") and (numbers := self._range(written)):
            return numbers
        function = function_named(written)
        ordered: list[Node] = []
        named: dict[str, Node] = {}
        self.expect("(")
        while not self.accept(")"):
            if self.next.kind == "name" and self._tokens[self._position + 1].symbol == "=":
                if (name := self.advance()).value in named:
                    raise self.unexpected(name)
                self.advance()
                named[name.value] = self.expression()
            elif named:
                raise self.unexpected(self.next)
            else:
                ordered.append(self.expression())
            if not self.accept(","):
                self.expect(")")
                break
        arguments = [*(n.label for n in ordered), *(f"{k}={n.label}" for k, n in named.items())]
        label = f"{written}({', '.join(arguments)})"
        depth = self._above([*ordered, *named.values()])
        if self.lenient:
            ordered = self._without_output(function, ordered, label)
        given, options = bind(function, ordered, named)
        parts = tuple(constant(None) if part is None else part for part in given)
        return Node("call", function, label, parts, options, depth=depth)

    def _range(self, written: str) -> Node | None:
        """`range(2000, 2005)`, alone or within `list()`, is a list of whole numbers."""
        if written == "list" and self._tokens[self._position + 1].value != "range":
            return None
        self.expect("(")
        if written == "list":
            self.advance()
            numbers = self._range("range")
            self.expect(")")
            return numbers
        bounds: list[int] = []
        while not bounds or self.accept(","):
            sign = -1 if self.accept("-") else 1
            number = self.advance().value
            if type(number) is not int or len(bounds) == 3 or (len(bounds) == 2 and not number):
                raise FormulaError("range takes whole numbers, as in range(2000, 2010, 2).")
            bounds.append(sign * number)
        self.expect(")")
        span, most = range(*bounds), limits_in_force().terms
        self._listed += len(span[: most + 1])
        problem = f"Its ranges have more than {most:,} numbers"
        require_within("terms", self._listed, problem, FormulaError)
        return Node("list", "[", repr(span), tuple(map(constant, span)), depth=1)

    def _without_output(self, function: str, arguments: list[Node], label: str) -> list[Node]:
        """NumPy takes one more argument as the array to write to."""
        counts = {"minimum": 2, "maximum": 2, "power": 2, "round": 2, "clip": 3, "isin": 2}
        count = 1 if function in OF_ONE_NUMBER else counts.get(function, len(arguments))
        if len(arguments) > count:
            self.surplus.append(label)
        return arguments[:count]

    def _require_clear(self, left: Node, right: Node) -> None:
        """Python, R and Stata disagree on `a < b < c`, and on `a < b & c`."""
        unclear = COMPARISONS if self.lenient else (*COMPARISONS, "&", "|")
        for side in (left, right):
            if side.kind == "operator" and side.value in unclear and not side.is_bracketed:
                raise FormulaError(f"{shortened(self.text)} is ambiguous. {_BRACKETS}")

    def _above(self, parts: Sequence[Node]) -> int:
        self._require_shallow(depth := 1 + max((part.depth for part in parts), default=0))
        return depth

    def _require_shallow(self, depth: int) -> None:
        if depth > self._deepest:
            problem = f"Brackets and operators stand at least {depth:,} deep"
            require_within("nesting", depth, problem, FormulaError)


def shortened(text: str) -> str:
    return repr(text if len(text) <= 200 else f"{text[:120]} ... {text[-40:]}")
