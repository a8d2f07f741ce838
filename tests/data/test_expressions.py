"""Any text gives the value that NumPy gives, or a FormulaError, and never runs as code."""

import ast
import random
import sys
from contextlib import contextmanager
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gravest as gv
from gravest.data.expressions._interpreter import evaluate
from gravest.data.expressions._parser import parse_expression
from gravest.data.expressions._readers import frame_reader
from gravest.data.expressions._values import Numbers, as_numbers
from gravest.numerics.tiles._tiled import Stored, Tiled

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

_rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": _rng.normal(size=36),
        "w": _rng.uniform(0.5, 3, 36),
        "n": _rng.integers(-2, 4, 36),
        "a": _rng.random(36) < 0.5,
        "b": _rng.random(36) < 0.5,
        "gap": np.where(_rng.random(36) < 0.3, np.nan, _rng.integers(0, 3, 36)),
    }
)
OF_ONE = ["log", "log1p", "exp", "sqrt", "abs", "sign", "floor", "square", "np.sin", "isnan", "I"]
OPERATORS = ["+", "-", "*", "/", "//", "%", "**", "&", "|", "==", "!=", "<", "<=", ">", ">="]
PIECES = [
    *"()[]{},.:;'\"`\\#@$=!~^*<>-\n 019ex_",
    *(
        "open('proof','w')",
        "__import__('os')",
        "lambda:",
        ".real",
        "None",
        " if ",
        " in ",
        "f'{x}'",
    ),
    *(
        r"'\'`'",
        "9**9**9",
        "1e999",
        "\x00",
        "\uff58",
        "np.",
        "out=x",
        "[1]",
        "C(",
        "bins(",
        "poly(",
    ),
]
WATCHED = ("exec", "compile", "open", "import", "os.system", "subprocess.Popen")
_events = None


def _audit(event, arguments):
    if _events is not None and event in WATCHED:
        _events.append((event, str(arguments[0])[:80]))


sys.addaudithook(_audit)


@contextmanager
def watching():
    global _events
    _events = seen = []
    try:
        yield seen
    finally:
        _events = None


def written(rng, depth=4):
    """A random expression, with brackets left out at random."""
    if depth == 0 or rng.random() < 0.15:
        return rng.choice([*DATA, "`x`", "0", "1", "2", "0.5", "1e-1", "True", "False"])

    def part():
        text = written(rng, depth - 1)
        return f"({text})" if rng.random() < 0.6 else text

    return rng.choice(
        [
            *[lambda: f"{part()} {rng.choice(OPERATORS)} {part()}"] * 6,
            lambda: rng.choice("-+~") + part(),
            lambda: f"{rng.choice(OF_ONE)}({part()})",
            lambda: f"where({part()}, {part()}, {part()})",
            lambda: f"clip({part()}, {part()}, {part()})",
            lambda: f"round({part()}, {rng.randint(-1, 2)})",
            lambda: f"isin({part()}, [0, 2, -1])",
            lambda: f"power({part()}, {part()})",
            lambda: f"maximum({', '.join(part() for _ in range(rng.randint(1, 4)))})",
        ]
    )()


def mutated(rng, text):
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice([*PIECES, "", ""]) + text[at + rng.randint(0, 2) :]
    return text


def known(values, *inputs):
    return np.where(reduce(np.logical_or, map(np.isnan, inputs)), np.nan, values)


def by_numpy(node):
    """From Python's own parse of the text, with flags as floats."""
    match node:
        case ast.Constant(value):
            return None if value is None else np.float64(value)
        case ast.Name(name):
            return DATA[name].to_numpy(float)
        case ast.List(items) | ast.Tuple(items):
            return [by_numpy(item) for item in items]
        case ast.UnaryOp(operator, operand):
            x = by_numpy(operand)
            return {ast.USub: -x, ast.UAdd: x, ast.Invert: known(x == 0, x)}[type(operator)]
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            x, y = by_numpy(left), by_numpy(right)
            name = type(operator).__name__
            if name in ("BitAnd", "BitOr"):
                x, y = (pd.array(np.broadcast_to(known(v != 0, v), 36), "boolean") for v in (x, y))
                return (x & y if name == "BitAnd" else x | y).to_numpy(float, na_value=np.nan)
            functions = {"Add": np.add, "Sub": np.subtract, "Mult": np.multiply, "Div": np.divide}
            functions |= {"FloorDiv": np.floor_divide, "Mod": np.mod, "Pow": np.power}
            functions |= {"Eq": np.equal, "NotEq": np.not_equal, "Lt": np.less, "Gt": np.greater}
            functions |= {"LtE": np.less_equal, "GtE": np.greater_equal}
            return known(functions[name](x, y), x, y)
    name, given = ast.unparse(node.func).removeprefix("np."), [by_numpy(a) for a in node.args]
    if name == "where":
        return known(np.where(given[0] != 0, *given[1:]), given[0])
    if name in ("isin", "power"):
        return known(getattr(np, name)(*given), *given[: 1 + (name == "power")])
    if name == "round":
        return np.round(given[0], *map(int, given[1:]))
    if name == "clip":
        return np.clip(*given, *[None] * (3 - len(given)))
    if name in ("maximum", "I"):
        return reduce(np.maximum, given)
    return getattr(np, name)(*given) * 1.0


def agrees_or_is_refused(text):
    """Whether it had a value."""
    with watching() as events:
        try:
            root = parse_expression(text)
            is_readable = set(root.columns) <= set(DATA)
            got = as_numbers(evaluate(root, frame_reader(DATA))).values if is_readable else None
        except gv.FormulaError:
            got = None
    assert not events, text
    if got is None:
        return False
    try:
        tree = ast.parse("(" + text.replace("`", " ") + ")", mode="eval").body
    except SyntaxError:
        # Python refuses only the leading zeros that R and Stata take.
        tree = ast.parse(root.name, mode="eval").body
        assert "0" in text, text
    assert root.name == ast.unparse(tree), text
    if not any(isinstance(getattr(node, "value", 0), str) for node in ast.walk(tree)):
        with np.errstate(all="ignore"):
            expected = by_numpy(tree)
        assert_allclose(*np.broadcast_arrays(got, expected), rtol=1e-13, err_msg=text)
    return True


def test_expressions_from_the_grammar_give_what_numpy_gives():
    rng = random.Random(0)
    assert sum(agrees_or_is_refused(written(rng)) for _ in range(1500)) > 1000


def test_mutated_expressions_give_that_or_are_refused():
    rng = random.Random(1)
    had_values = sum(agrees_or_is_refused(mutated(rng, written(rng, 3))) for _ in range(6000))
    assert 100 < had_values < 3000


def test_tiles_give_what_rows_give():
    rng, compared = random.Random(2), 0
    matrices = {name: Numbers(Stored(DATA[name].to_numpy(float).reshape(6, 6))) for name in DATA}
    for _ in range(500):
        try:
            root = parse_expression(text := written(rng, 3))
            by_row = evaluate(root, frame_reader(DATA)).values
        except gv.FormulaError:
            continue
        if isinstance(tiled := evaluate(root, matrices.__getitem__).values, Tiled):
            with np.errstate(all="ignore"):
                # The log of an exponential is never formed, so it cannot overflow.
                finite = ~np.isinf(by_row)
                got = tiled.to_array().ravel()
            assert_allclose(got[finite], by_row[finite], rtol=1e-9, atol=1e-15, err_msg=text)
            compared += 1
    assert compared > 250


def test_no_mutated_formula_runs_code_or_crashes():
    data = DATA.assign(g=list("pqr") * 12, y=np.arange(36.0) % 7)
    formulas = [
        "y ~ C(g, Treatment('q')) * x + i(n, w, ref=0) | a",
        "log(w) ~ bins(x, [0, 1]) + poly(w, 2) + {a + b} - 1",
        "y ~ (x + w + g)**2 + isin(g, ['p', 'r']) | a^b",
        "y ~ bs(w, df=4) + cr(x, df=3):a + scale(n, ddof=0) + where(a, gap, 0)",
        "y ~ i(g, bin={'s': ['p', 'q']}) + C(n, contr.sum) + C(g, levels=['r', 'q', 'p'])/x",
    ]
    for formula in formulas:
        gv.ols(formula, data)  # The solver's libraries are imported on first use.
    rng, fitted = random.Random(3), 0
    with watching() as events:
        for _ in range(2500):
            try:
                gv.ols(formula := mutated(rng, rng.choice(formulas)), data)
                fitted += 1
            except (gv.FormulaError, gv.DataError):
                pass
            assert not events, formula
    assert fitted > 50


def test_the_watch_sees_code_that_runs():
    with watching() as events:
        eval("1 + 1")
    assert [event for event, _ in events] == ["compile", "exec"]


HIDDEN = r"""isin(x, ['\'`', open('proof','w').close(), '`\''])"""


@pytest.mark.parametrize(
    "use",
    [
        lambda: gv.ols(f"w ~ center({HIDDEN})", DATA),
        lambda: gv.ols(f"center({HIDDEN}) ~ w", DATA),
        lambda: gv.ols("w ~ x", DATA, vcov={"CRV1": HIDDEN}),
        lambda: gv.delta_method(gv.ols("w ~ x", DATA), HIDDEN),
        lambda: gv.wald_test(gv.ols("w ~ x", DATA), f"{HIDDEN} = 0"),
        lambda: gv.load_flights().filter(where=HIDDEN),
    ],
)
def test_an_escaped_quote_hides_nothing(use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(gv.GravestError, match=r"not a (function|column name)"):
        use()
    assert not list(tmp_path.iterdir())


def test_code_in_names_and_levels_does_not_reach_pyfixest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('proof','w')"
    levels = ["a", f"` + {code} + `", f"x | {code} ~ (", "sw(1, 2)"]
    data = DATA.assign(g=levels * 9, **{code: np.arange(36) % 3, f"{code}.x": DATA.w})
    fit = gv.ols(f"x ~ g + log(w) | `{code}`", data, weights=f"{code}.x")
    handed = fit.to_pyfixest()
    assert_allclose(handed.tidy().iloc[:, :2], fit.tidy().iloc[:, :2], rtol=1e-6)
    assert_allclose(handed.predict(data.head(9)), fit.predict(data.head(9)), atol=1e-4)
    assert not list(tmp_path.iterdir())


TEXT = pd.DataFrame(
    {
        "o": pd.Categorical(["b", "a", None, "c"], categories=["c", "b", "a"]),
        "d": pd.Categorical(["b", "z", "z", "c"]),
        "size": pd.Categorical(["s", "l", "m", "s"], categories=["s", "m", "l"], ordered=True),
        "day": pd.to_datetime(["2000-01-01", "2000-01-03", None, "1999-12-31"]),
        "id": [2**53, 2**53 + 1, 5, 2**53 + 2],
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("o == d", [1, 0, np.nan, 1]),
        ("o < 'b'", [0, 1, np.nan, 0]),
        ("size >= 'm'", [0, 1, 1, 0]),
        ("isin(o, ['a', 'c'], invert=True)", [1, 0, np.nan, 0]),
        ("o + d == 'az'", [0, 1, np.nan, 0]),
        ("where(d == 'z', 'b', o) == 'b'", [1, 1, 1, 0]),
        ("isnan(o) | (o == 'a')", [0, 1, 1, 0]),
        ("day >= '2000-01-01'", [1, 1, np.nan, 0]),
        ("day - '2000-01-01'", [0, 2, np.nan, -1]),
        ("id == 9007199254740993", [0, 1, 0, 0]),
        (r"'\x62' == d", [1, 0, 0, 0]),
    ],
)
def test_text_dates_and_long_ids(text, expected):
    assert_array_equal(evaluate(parse_expression(text), frame_reader(TEXT)).values, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(x, 10)", r"log is given 2 arguments. Write log\(x\). For another base"),
        ("power(x)", r"Write power\(x, exponent\)"),
        ("where(a, 1)", r"Write where\(condition, x, y\)"),
        ("maximum()", r"Write maximum\(a, b, ...\)"),
        ("sqrt(x, out=w)", "none of that name"),
        ("round(x, n)", "must be a constant"),
        ("0 < x < 1", "ambiguous"),
        ("x > 0 & w > 1", "each in brackets"),
        ("a and b", "Join conditions with &"),
        ("x == '1'", "without quotes"),
        ("o == 1", "Ids are text"),
        ("isin(o, [1])", "Ids are text"),
        ("day > '1/2/2000'", "Write a date as"),
        ("day > 2001", "holds dates"),
        ("center(x)", "cannot be used here"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(gv.FormulaError, match=message):
        evaluate(parse_expression(text), frame_reader(DATA.head(4).join(TEXT)))
