import re
import zipfile
from html.parser import HTMLParser

import maketables
import openpyxl
import pandas as pd
import pytest

import gravest as gv
from tests.simulated import TWO_WAY, instrumented, pairs

HOSTILE = r"=SUM(A1) <script>alert(1)</script> \input{x} 50% & $5_a #1 ~^ [x] | *b*"


@pytest.fixture(scope="module")
def fits():
    data = pairs(level=3)
    return [gv.ppml(TWO_WAY, data, vcov={"CRV1": "o"}), gv.ols("log(y) ~ x | o", data, weights="w")]


def cells(table):
    rows = [
        line.strip("|").split("|")
        for line in table.to_markdown().splitlines()
        if line.startswith("|")
    ]
    return [[cell.strip().replace("\\", "") for cell in row] for row in rows]


def test_models_side_by_side(fits):
    ppml, ols = fits
    table = gv.table(
        fits, labels={"x": "Cost", "o": "home"}, digits=2, rows={"Sample": ["All", 12]}
    )
    rows = cells(table)
    assert rows[0] == ["", "(1) PPML", "(2) OLS"]
    assert rows[2] == ["Cost", *(f"{fit.coef()['x']:.2f}***" for fit in fits)]
    assert rows[3] == ["", *(f"({fit.se()['x']:.2f})" for fit in fits)]
    for row in (
        ["Home fixed effects", "Yes", "Yes"],
        ["D fixed effects", "Yes", "No"],
        ["Sample", "All", "12"],
        ["Observations", "144", str(ols.nobs)],
        ["Pseudo R²", f"{ppml.pseudo_r2:.2f}", ""],
        ["Within R²", "", f"{ols.r2_within:.2f}"],
    ):
        assert row in rows
    notes = " ".join(table.to_text().split())
    assert "clustered by o in (1); robust to heteroskedasticity in (2)" in notes
    assert "unweighted in (1); weighted by w in (2)" in notes


def test_stars_follow_the_p_values_and_small_errors_keep_digits(fits):
    pvalue = fits[0].pvalue()["z"]
    assert (
        cells(gv.table(fits[0], keep="z", stars=(pvalue * 4, pvalue * 2, pvalue / 2)))[2][1].count(
            "*"
        )
        == 2
    )
    assert "*" not in gv.table(fits, stars=False).to_text()
    tiny = gv.ppml(TWO_WAY, pairs().eval("x = x * 1000"))
    assert float(cells(gv.table(tiny))[3][1].strip("()")) == pytest.approx(tiny.se()["x"], rel=0.06)


def test_instrument_statistics():
    fit = gv.iv("y ~ x | f | a ~ z1 + z3", instrumented())
    assert ["Kleibergen-Paap F", f"{gv.instrument_tests(fit).kleibergen_paap:.1f}"] in cells(
        gv.table(fit)
    )


def test_spreadsheets_hold_the_numbers_at_full_precision(fits, tmp_path):
    saved = pd.read_csv(gv.table(fits).save(tmp_path / "t.csv"), converters={"estimate": float})
    assert saved.estimate.tolist() == [*fits[0].coef(), *fits[1].coef()]
    assert saved.nobs.tolist() == [144, 144, fits[1].nobs]


def test_users_text_stays_text(fits, tmp_path):
    table = gv.table({HOSTILE: fits[0]}, labels={"x": HOSTILE}, title=HOSTILE, notes=HOSTILE)
    latex = table.to_latex()
    assert (
        r"\input" not in latex
        and latex.count(r"\textbackslash{}input\{x\} 50\% \& \$5\_a \#1") == 4
    )
    texts, parser = [], HTMLParser()
    parser.handle_data = texts.append
    parser.feed(table.save(tmp_path / "t.html").read_text(encoding="utf-8"))
    assert "<script" not in (tmp_path / "t.html").read_text(encoding="utf-8")
    assert sum(HOSTILE in text for text in texts) == 5
    assert "<script" not in table.to_markdown()
    assert {
        len(re.findall(r"(?<!\\)\|", line)) for line in table.to_markdown().splitlines()[2:6]
    } == {3}
    assert pd.read_csv(table.save(tmp_path / "t.csv")).label[0] == f"'{HOSTILE}"
    cell = openpyxl.load_workbook(table.save(tmp_path / "t.xlsx")).active["B2"]
    assert (cell.value, cell.data_type) == (HOSTILE, "s")


def test_labels_in_a_data_frame_stay_text(tmp_path):
    table = gv.table(pd.DataFrame({HOSTILE: [1.5, 2500.0]}, [HOSTILE, "plain"]))
    assert cells(table)[-1] == ["plain", "2,500"]
    assert r"\input" not in table.to_latex() and "<script" not in table.to_html()
    assert table.save(tmp_path / "t.csv").read_text().count("'=SUM") == 2


@pytest.mark.parametrize(
    ("text", "typst"),
    [
        ("Cost in $ @home", r"Cost in \$ \@home"),
        ("*a* _b_ `c` <d> ~", r"\*a\* \_b\_ \`c\` \<d\> \~"),
        (r"] #read(x) \u{41} [", r"\] \#read(x) \\u{41} \["),
        ("a // b /* c", r"a \/\/ b \/\* c"),
        ("= a", r"\= a"),
        ("+ a", r"\+ a"),
        ("- a--b, well-off", r"\- a\-\-b, well-off"),
        ("1. 'a'... 2.5", r"1\. \'a\'\.\.. 2.5"),
        ("a\u2028= b", "a = b"),
    ],
)
def test_text_stays_text_everywhere_in_typst(text, typst, fits, tmp_path):
    def count(table):
        return table.save(tmp_path / "t.typ").read_text("utf-8").count(f"[{typst}]")

    frame = pd.DataFrame({text: [text]}, [text])
    assert count(gv.table(frame, title=text, notes=text)) == 5
    assert count(gv.table({text: fits[0]}, labels={"x": text}, rows={"r": [text]})) == 3


def test_notations_of_other_formats_stay_text(tmp_path):
    table = gv.table(pd.DataFrame({"{{m^2}}": ["a--b `c`"]}, ["d\x0be"]), notes="1. First")
    assert ">{{m^2}}<" in table.to_html()
    assert r"a-{}-b \textasciigrave{}c\textasciigrave{}" in table.to_latex()
    assert table.to_markdown().endswith("\n1\\. First\n")
    assert openpyxl.load_workbook(table.save(tmp_path / "t.xlsx")).active["A2"].value == "d e"
    with zipfile.ZipFile(table.save(tmp_path / "t.docx")) as document:
        assert ">d e<" in document.read("word/document.xml").decode()


def test_word_typst_and_maketables(fits, tmp_path):
    estimate = f"{abs(fits[0].coef()['x']):.3f}"
    with zipfile.ZipFile(gv.table(fits).save(tmp_path / "t.docx")) as document:
        assert estimate in document.read("word/document.xml").decode()
    assert estimate in gv.table(fits).save(tmp_path / "t.typ").read_text(encoding="utf-8")
    assert estimate in maketables.ETable(fits).make(type="tex")
    with pytest.raises(gv.OptionError, match="ending must be one of"):
        gv.table(fits).save(tmp_path / "t.pdf")
