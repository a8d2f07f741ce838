"""A file as people really save it reads like the clean one, or is refused with its cause."""

import bz2
import gzip
import lzma
import zipfile

import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import gravest as gv
from gravest._base import _memory

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

ROWS = [
    ("01001", "NA", 1234.5),
    ("NA", "01001", 7.0),
    ("Lübeck", "NA", 20000.0),
    ("NA", "NA", 0.25),
]
FRAME = pd.DataFrame(ROWS, columns=["home", "work place", "n"])
CLEAN = "home,work place,n\n01001,NA,1234.5\nNA,01001,7\nLübeck,NA,20000\nNA,NA,0.25\n"
GERMAN = "home;work place;n\n01001;NA;1.234,5\nNA;01001;7\nLübeck;NA;20.000\nNA;NA;0,25\n"
TEXTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "decimal commas": GERMAN,
    "separator hint": "sep=;\n" + GERMAN,
    "pipes": CLEAN.replace(",", "|"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("20000", '"20,000"'),
    "spaced thousands": GERMAN.replace("1.234", "1\xa0234").replace("20.000", "20 000"),
    "titles": "Table 3. Commuters, by home and work\nPersons\n\n" + CLEAN,
    "footer": CLEAN + "\nSource: a survey, 2010, revised, twice\nSee the notes\n",
    "total": CLEAN + "Total,,21241.75\n",
    "empty rows": CLEAN.replace("\nNA", "\n\n,,\nNA"),
    "headers": CLEAN.replace("home,work place,n", " HOME ,Work_Place,N"),
    "padding": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "repeated header": CLEAN.replace("Lübeck", "home,work place,n\nLübeck"),
    "guarded zeros": CLEAN.replace("01001", '="01001"'),
    "row names from R": "".join(
        f"{n},{line}" if n else line for n, line in enumerate(CLEAN.splitlines(True))
    ),
    "row of units": CLEAN.replace("n\n", "n\n,,(persons)\n", 1),
    "full-width digits": CLEAN.replace("20000", "\uff12" + "\uff10" * 4),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


def read(source, **options):
    flows = gv.read_flows(source, origin="home", destination="work place", flow="n", **options)
    return flows.to_frame()


def saved(folder, content, name="flows.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.fixture(scope="module")
def expected():
    ids, listed = ["01001", "Lübeck", "NA"], {row[:2]: row[2] for row in ROWS}
    rows = [(o, d, listed.get((o, d), 0.0)) for o in ids for d in ids]
    return pd.DataFrame(rows, columns=["origin", "destination", "flow"])


@pytest.mark.parametrize("variant", TEXTS)
def test_text_variants(variant, expected, tmp_path):
    assert_frame_equal(read(saved(tmp_path, TEXTS[variant])), expected)


def test_other_formats(expected, tmp_path):
    FRAME.to_parquet(tmp_path / "f.parquet")
    FRAME.rename(columns={"work place": "work_place"}).to_stata(
        tmp_path / "f.dta", write_index=False
    )
    with pd.ExcelWriter(tmp_path / "f.xlsx") as writer:
        pd.DataFrame({"About": ["These are commuters."]}).to_excel(writer, sheet_name="Read me")
        FRAME.to_excel(writer, sheet_name="Data", startrow=3, startcol=1, index=False)
    with zipfile.ZipFile(tmp_path / "f.zip", "w") as archive:
        archive.writestr("flows.csv", CLEAN)
    for source in (
        *tmp_path.iterdir(),
        FRAME,
        FRAME.set_index("home"),
        pl.from_pandas(FRAME).lazy(),
    ):
        assert_frame_equal(read(source), expected)


def test_what_was_skipped_or_guessed_is_noted(tmp_path):
    path = saved(tmp_path, ("Commuters\n" + CLEAN + "Source: a survey\n").encode("cp1252"))
    with pytest.warns(gv.GravestWarning, match="read as cp1252, which gives 'Lübeck'"):
        notes = gv.read_flows(path, origin="home", destination="work place", flow="n").notes
    assert all(
        word in " ".join(notes) for word in ("1 title line", "1 footer line", "Added 5 pairs")
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("home;work place;n\na;b;12\nb;a;1.234\n", "line 3: 1.234 .* Pass decimal="),
        ("home\twork place\tn\na\tb\t1,234\n", "line 2: 1,234 .* Pass decimal="),
        ("home;work place;n\na;b;1.5\nb;a;2,5\n", "decimal points and decimal commas"),
        (CLEAN.replace("1234.5", "1,234.5"), "line 2: there are more cells"),
        (CLEAN.replace("NA,01001", 'NA,"01001'), "line 3: a quote is opened"),
        (CLEAN.replace("20000", "(D)"), r"line 4: the flow from Lübeck to NA is '\(D\)'"),
        (CLEAN.replace("0.25", "<5"), "line 5: .* missing='unobserved'"),
        (CLEAN.replace("0.25", "NA"), "line 5: the flow from NA to NA"),
        (CLEAN.replace(",7", ""), "line 3: .* is empty"),
        (CLEAN.replace(",7", ",inf"), "line 3: .* is 'inf'"),
        (CLEAN.replace(",7", ",-9"), "line 3: the flow from NA to 01001 is negative"),
        (CLEAN.replace("Lübeck", ""), r"line 4: .*\(empty\)"),
        (CLEAN.replace("Lübeck", "Total"), "line 4: the origin 'Total' looks like a sum"),
        (CLEAN.replace("Lübeck", "2.61635E+14"), "rounded by a spreadsheet"),
        (
            CLEAN.replace("work place", "workplce"),
            "no column 'work place'. Did you mean 'workplce'",
        ),
        ("home,work place,n,n\na,b,1,2\n", "2 columns named 'n'"),
        ("home,work place,n\n", "no rows of data"),
        ("", "is empty"),
        ("<!DOCTYPE html><html>Not found</html>", "is not a table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "may be damaged"),
        (b"PAR1 and no more", "not a readable Parquet"),
        (bytes(range(256)), "not a text, Excel, Stata or Parquet"),
    ],
)
def test_refusals_name_the_cause(content, message, tmp_path):
    with pytest.raises(gv.DataError, match=message):
        read(saved(tmp_path, content))


def test_options_settle_what_is_ambiguous(tmp_path):
    path = saved(tmp_path, "home;work place;n\nŁódź;b;1.234\n".encode("cp1250"))
    row = read(path, decimal=",", encoding="cp1250").iloc[0]
    assert (row.origin, row.flow) == ("Łódź", 1234)
    assert read(path, decimal=".", encoding="cp1250").flow[0] == 1.234
    with pd.ExcelWriter(tmp_path / "f.xlsx") as writer:
        for year in (2010, 2011):
            FRAME.assign(n=year).to_excel(writer, sheet_name=str(year), index=False)
    with pytest.raises(gv.DataError, match="several sheets"):
        read(tmp_path / "f.xlsx")
    assert read(tmp_path / "f.xlsx", sheet="2011").flow.max() == 2011


def test_other_columns_keep_codes_as_text(tmp_path):
    path = saved(tmp_path, "id,zone,wage,jobs,remark\n1,007,1.5,3,a\n2,12,,(D),NA\n3,5,2,4,\n")
    table = gv.read_table(path, ids="id")
    assert table.dtypes.astype(str).tolist() == ["str", "str", "float64", "str", "str"]
    assert table.zone[0] == "007" and table.remark[1] == "NA"
    assert "line 3: column 'jobs' is kept as text" in table.attrs["notes"][0]


@pytest.mark.parametrize(
    "content",
    [
        "from,01,02\n1,5,6.5\n2,0,8\n",
        "Commuters\n\n;01;02;Total\n01;5;6,5;11,5\n02;0;8;8\nTotal;5;14,5;19,5\n",
        '"01","02"\n"01",5,6.5\n"02",0,8\n',
        ",02,01\n02,8,0\n01,6.5,5\n",
    ],
)
def test_wide_matrices_with_either_side_in_the_rows(content, tmp_path):
    path, expected = saved(tmp_path, content), [[5, 6.5], [0, 8]]
    matrix = gv.read_flows(path, rows="origin").to_matrix()
    assert matrix.to_numpy().tolist() == expected and list(matrix.index) == ["01", "02"]
    assert gv.read_flows(path, rows="destination").to_matrix().T.to_numpy().tolist() == expected


def test_a_matrix_whose_header_lacks_a_label_is_not_read_from_its_second_row(tmp_path):
    with pytest.raises(gv.DataError, match="are not those of the rows"):
        gv.read_matrix(saved(tmp_path, "id,a,b,\na,5,6,7\nb,0,8,1\nc,2,3,4\n"))


def test_jobs_too_large_for_memory_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(_memory, "available_memory", lambda: 8e9)
    ring = pd.DataFrame({"origin": range(50_000), "flow": 1}).eval(
        "destination = (origin + 1) % 50000"
    )
    with pytest.raises(
        gv.DataError, match=r"2,500,000,000 pairs needs about 400.0 GB.*max_distance"
    ):
        gv.read_flows({2020: ring})
    assert len(gv.read_flows(ring, own=True)) == 2_500_000_000
    places = pd.DataFrame({"id": range(50_000), "x": range(50_000), "y": 0})
    assert len(gv.read_flows(ring, locations=places, max_distance=1, own=False)) == 2 * 49_999
