"""Files and ids beyond a limit are refused by name, in every reader and format."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import gravest as gv
from gravest.data.parse import _bytes, _ids, _sizes
from gravest.data.places import _distance

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
TABLE = b"origin,destination,flow\na,b,1\nb,a,2\n"


def zipped(content, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        archive.writestr("flows.csv", content)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": zipped,
    "zip of bz2": lambda content: zipped(content, zipfile.ZIP_BZIP2),
}
FORMS = {**PACKERS, "plain": bytes, "utf-16": lambda content: content.decode().encode("utf-16")}
READERS = [
    gv.read_flows,
    gv.read_table,
    gv.read_locations,
    gv.read_matrix,
    gv.read_lodes,
    gv.read_gazetteer,
    gv.Network,
]


def refused(limit):
    return pytest.raises(gv.DataError, match=f"the limit '{limit}' is")


@pytest.fixture
def write(tmp_path):
    def write(content):
        (path := tmp_path / "file").write_bytes(content)
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("read", READERS)
def test_long_and_wide_lines(read, form, write):
    with gv.resources(limits={"line_length": 1000, "columns": 50}):
        with refused("line_length"):
            read(write(FORMS[form](TABLE + b"a" * 1001 + b"\n" + TABLE)))
        with refused("columns"):
            read(write(FORMS[form](b"1," * 51)))


@pytest.mark.parametrize("chunk", [7, 23, 24, 1000])
@pytest.mark.parametrize("ending", [b"\n", b"\r", b"\r\n"])
def test_the_longest_line_is_measured_exactly(chunk, ending, write, monkeypatch):
    monkeypatch.setattr(_bytes, "_CHUNK", chunk)
    path = write(content := (b"ab\n" + TABLE * 3).replace(b"\n", ending))
    with gv.resources(limits={"line_length": 23}):
        assert _bytes.read_bytes(path) == content
    with gv.resources(limits={"line_length": 22}), refused("line_length"):
        _bytes.read_bytes(path)


@pytest.mark.parametrize("delimiter", [b",", b";", b"\t", b" "])
@pytest.mark.parametrize("rows", [0, 500])
def test_one_wide_line_among_others(delimiter, rows, write):
    content = TABLE + b"a,a,1\n" * rows + b"1," * 100_001 + b"1\n"
    with pytest.raises(gv.DataError, match=f"line {rows + 4}, has 100,002 columns"):
        gv.read_flows(write(content.replace(b",", delimiter)))


def test_a_long_cell_is_not_taken_for_many(write):
    shape = "1 2," * 200
    with gv.resources(limits={"columns": 50}):
        for text in (f'id,shape\na,"{shape}"\n', f"id\tshape\na\t{shape}\nb\tx\n"):
            assert gv.read_table(write(text.encode()), ids="id")["shape"][0] == shape


def test_a_wide_table_without_the_columns_is_not_converted(write, monkeypatch):
    monkeypatch.setattr("gravest.data.parse._tables.tidy", None)
    with pytest.raises(gv.DataError, match="no column 'origin'"):
        gv.read_flows(write((b"1," * 5000 + b"\n") * 3))


@pytest.mark.parametrize("packer", PACKERS)
def test_a_file_that_unpacks_too_far(packer, write, monkeypatch):
    monkeypatch.setattr(_sizes, "ALWAYS_UNPACKED", 100_000)
    path = write(PACKERS[packer](TABLE + b"a,a,1\n" * 100_000))
    with refused("expansion"):
        gv.read_flows(path)
    with gv.resources(limits={"expansion": 100_000}):
        assert gv.read_flows(path, duplicates="sum").to_frame().flow.sum() == 100_003


def test_parquet_and_workbooks_that_unpack_too_far(tmp_path, monkeypatch):
    monkeypatch.setattr(_sizes, "ALWAYS_UNPACKED", 100_000)
    pd.DataFrame({"flow": np.ones(10**6, "int8")}).to_parquet(tmp_path / "ones.parquet")
    pd.DataFrame({"flow": [1]}).to_excel(tmp_path / "book.xlsx")
    with zipfile.ZipFile(tmp_path / "book.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * 10**7)
    pd.DataFrame({"id": ["a" * 10_000] * 5000}).to_parquet(tmp_path / "texts.parquet")
    for name in ("ones.parquet", "texts.parquet", "book.xlsx"):
        with refused("expansion"):
            gv.read_table(tmp_path / name)


@pytest.mark.parametrize("save", ["to_parquet", "to_stata", "to_excel"])
def test_wide_files_with_types(save, tmp_path):
    path = tmp_path / f"wide.{'xlsx' if save == 'to_excel' else 'dta'}"
    getattr(pd.DataFrame(np.ones((2, 60))).add_prefix("c"), save)(path)
    with gv.resources(limits={"columns": 50}), refused("columns"):
        gv.read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        TABLE + b"a,a,1\n" * 9000 + b"1," * 9000,
        (TABLE + b"a,a,1\n" * 9000 + b"1," * 9000).replace(b",", b" "),
        b"c," * 9000 + b"\n" * 9000 + b"1",
    ],
    ids=["long row", "long row with spaces", "empty lines"],
)
def test_ragged_lines_that_span_a_huge_rectangle(content, write):
    with refused("padding"):
        gv.read_table(write(content))


def test_a_far_cell_counts_only_if_it_has_a_value(tmp_path):
    book = openpyxl.Workbook()
    for line in TABLE.decode().split():
        book.active.append(line.split(","))
    book.active["XFD1048576"].number_format = "0.0"
    book.save(path := tmp_path / "far.xlsx")
    assert len(gv.read_table(path)) == 2
    book.active["XFD1048576"] = 1
    book.create_sheet("other").append(["id", "wage"])
    book["other"].append(["a", 3])
    book.save(path)
    for sheet in (None, 0, "Sheet"):
        with refused("padding"):
            gv.read_table(path, sheet=sheet)
    assert [gv.read_table(path, sheet=sheet).wage[0] for sheet in (1, "other")] == [3, 3]


def test_repeated_cells_of_an_open_document(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "repeats.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            '<table:table><table:table-row table:number-rows-repeated="1000000">'
            '<table:table-cell table:number-columns-repeated="1000" office:value="1"/>',
        )
    with refused("padding"):
        gv.read_table(path)


def ring(size):
    ids = np.arange(size)
    rows = pd.DataFrame({"origin": ids, "destination": (ids + 1) % size, "flow": 1})
    return rows, pd.DataFrame({"id": ids, "x": ids % 10, "y": ids // 10, "area": 0.1})


def test_the_default_admits_all_us_tracts_and_refuses_far_more():
    assert len(gv.read_flows(ring(85_000)[0], own=True)) == 85_000**2
    with refused("pairs"):
        gv.read_flows(ring(150_000)[0])


@pytest.mark.parametrize("memory", ["1kB", "1GB"])
@pytest.mark.parametrize(
    "options",
    [{}, {"unlocated": "drop"}, {"max_distance": 99}, {"distance": "km"}, {"period": "km"}],
    ids=str,
)
def test_ids_that_imply_too_many_pairs(options, memory):
    rows, places = ring(100)
    options = {"source": rows.assign(km=2), "locations": places, "own": True} | options
    with gv.resources(memory=memory, limits={"pairs": 9_999}):
        with refused("pairs"):
            gv.read_flows(**options)
        assert len(gv.read_flows(**options, absent="unobserved")) == 100
    with gv.resources(memory=memory, limits={"pairs": 10_000}):
        assert len(gv.read_flows(**options)) == 10_000


def test_the_first_rows_of_a_long_file_may_settle_it():
    with pytest.raises(gv.DataError, match="imply at least 22,500,000,000 pairs"):
        gv.read_flows(ring(10**6)[0])


def test_periods_multiply_the_pairs():
    with pytest.raises(gv.DataError, match="3,000 locations in 3,000 periods imply"):
        gv.read_flows(ring(3000)[0].assign(day=range(3000)), period="day")


def test_later_steps_that_need_every_pair(tmp_path):
    rows, places = ring(100)
    rows.to_parquet(tmp_path / "long.parquet")
    np.save(tmp_path / "square.npy", np.ones((100, 100)))
    pd.DataFrame(1.0, *[places.id.astype("str")] * 2).to_parquet(tmp_path / "wide.parquet")
    names = {"origin": "origin", "destination": "destination", "value": "flow"}
    with gv.resources(limits={"pairs": 9_999}):
        near = gv.read_flows(rows, locations=places, max_distance=1.5)
        for step in (
            near.distances,
            near.to_matrix,
            lambda: gv.baseline(near, "low_rank"),
            gv.Network(rows, time="flow").times,
            lambda: gv.open_matrix(tmp_path / "long.parquet", **names),
            lambda: gv.open_matrix(tmp_path / "wide.parquet"),
            lambda: gv.open_matrix(tmp_path / "square.npy", places.id),
        ):
            with refused("pairs"):
                step()


def test_very_many_near_pairs_are_estimated_closely(monkeypatch):
    places = pd.DataFrame(np.random.default_rng(1).random((2000, 2)), columns=["x", "y"])
    exact = _distance.count_pairs_within(places, 0.3)
    monkeypatch.setattr(_distance, "_COUNTED", 300_000)
    assert _distance.count_pairs_within(places, 0.3) == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("odd", ["007", "1.0", " a ", "'01", "1.2345E+04", "", None, "b\n"])
def test_many_ids_are_spelt_as_few_are(odd, monkeypatch):
    columns = [pd.Series([odd, "9", "10"], dtype="str"), pd.Series([10, None, -9], dtype="Int64")]
    few = [_ids.as_ids(column) for column in columns]
    monkeypatch.setattr(_ids, "_MANY", 0)
    for column, expected in zip(columns, few, strict=True):
        pd.testing.assert_extension_array_equal(_ids.as_ids(column), expected)
