"""TNTP, OMX, NumPy, R, SPSS and Eurostat files, through the general readers."""

import gzip
import sys

import numpy as np
import openmatrix
import pandas as pd
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_array_equal

import gravest as gv
from gravest.data.parse import _sizes

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
COUNTS = np.array([[5.0, 1, 2], [13, 7, 4], [0, 6, 19]])
IDS = ["a", "b", "c"]
ROWS = pd.DataFrame(
    {"origin": np.repeat(IDS, 3), "destination": IDS * 3, "flow": COUNTS.ravel()}
).astype({"origin": object, "destination": object})


def test_published_tntp_files(data_folder):
    trips, nodes = (data_folder / f"published/SiouxFalls_{n}.tntp" for n in ("trips", "node"))
    flows = gv.read_flows(trips, locations=gv.read_locations(nodes, lon="X", lat="Y"))
    assert (len(flows.locations), flows.to_frame().flow.sum()) == (24, 360_600)
    assert flows.to_matrix().loc["1", "10"] == gv.read_matrix(trips).loc["1", "10"] == 1300
    assert flows.to_matrix("distance").loc["1", "2"] == pytest.approx(4.83, abs=0.01)
    with pytest.warns(gv.GravestWarning, match="could be degrees"):
        assert len(gv.read_locations(nodes)) == 24


def test_tntp_comments_empty_zones_damage_and_links(tmp_path):
    head = "~ simulated\n<NUMBER OF ZONES> 3\n<TOTAL OD FLOW> 9\n<END OF METADATA>\n"
    path = tmp_path / "trips.txt"
    path.write_text(head + "Origin 1\n1:2; 2 : 3.0 ~ why\nOrigin\t2\n1 : 4e0;\nOrigin 3\n")
    assert_array_equal(gv.read_flows(path).to_matrix(), [[2, 3, 0], [4, 0, 0], [0, 0, 0]])
    path.write_text(head + "Origin 1\n1:2; 2 : 3.0;\n")
    with pytest.warns(gv.GravestWarning, match="sum to 5, but.* 9"):
        gv.read_flows(path)
    path.write_text(head + "Origin 1\n1:2; 2 3.0;\n")
    with pytest.raises(gv.DataError, match="line 6: expected"):
        gv.read_flows(path)
    path.write_text(head + "~\tInit node\tTerm node\tlength\t;\n\t1\t2\t6\t;\n\t2\t1\t7;\n")
    assert gv.read_table(path).to_dict("list") == {
        "Init node": [1, 2],
        "Term node": [2, 1],
        "length": [6, 7],
    }


def test_the_published_omx_file(data_folder):
    path = data_folder / "published/example.omx"
    with openmatrix.open_file(path) as file:
        times, zones = file["IVT"][:], list(map(str, file.map_entries("NO")))
    matrix = gv.read_matrix(path, sheet="IVT")
    assert list(matrix.index) == list(matrix.columns) == zones
    assert_array_equal(matrix, times)
    with pytest.raises(gv.DataError, match=r"several matrices.*'IVT'.*sheet='FARE'"):
        gv.read_matrix(path)


def test_omx_matrices_become_columns_and_lookups_are_chosen(tmp_path):
    with openmatrix.open_file(path := tmp_path / "model.omx", "w") as file:
        file["trips"] = COUNTS
        file.create_matrix("km", obj=COUNTS.T + 1, attrs={"NA": 1})
        file.create_mapping("zone", [10, 20, 30])
        file.create_mapping("district", [1, 1, 2])
    flows = gv.read_flows(path, flow="trips")
    assert list(flows.locations.index) == ["10", "20", "30"]
    assert_array_equal(flows.to_matrix(), COUNTS)
    assert_array_equal(flows.to_matrix("km"), np.where(COUNTS.T, COUNTS.T + 1, np.nan))
    assert_array_equal(gv.read_flows(path, sheet="trips").to_matrix(), COUNTS)
    assert_array_equal(gv.read_flows(path, sheet="trips", rows="destination").to_matrix(), COUNTS.T)
    with openmatrix.open_file(path, "a") as file:
        file.lookup["name"] = np.array(IDS, "S")
    with pytest.raises(gv.DataError, match=r"several ways.*sheet=':name'"):
        gv.read_flows(path, flow="trips")
    assert list(gv.read_flows(path, flow="trips", sheet=":name").locations.index) == IDS
    assert list(gv.read_matrix(path, sheet="km:zone").index) == ["10", "20", "30"]


def test_npy_with_and_without_labels(tmp_path):
    np.save(path := tmp_path / "m.npy", np.asfortranarray(COUNTS.astype(">i4")))
    with pytest.raises(gv.DataError, match="rows='origin' or rows='destination'"):
        gv.read_flows(path)
    with pytest.warns(gv.GravestWarning, match=r"numbered from 0.*m\.ids\.txt"):
        assert_array_equal(gv.read_flows(path, rows="origin").to_matrix(), COUNTS)
    (tmp_path / "m.ids.txt").write_text("c\nb\na\n")
    assert_array_equal(gv.read_flows(path, rows="origin").to_matrix(), COUNTS[::-1, ::-1])
    np.save(path, ROWS.to_records(index=False, column_dtypes={"origin": "S1", "destination": "U1"}))
    assert_array_equal(gv.read_flows(path).to_matrix(), COUNTS)
    np.save(path, COUNTS.astype(object))
    with pytest.raises(gv.DataError, match="pickled Python objects, which are never loaded"):
        gv.read_matrix(path)


@pytest.mark.filterwarnings("ignore:Missing constructor")
def test_the_published_r_files(data_folder):
    path = data_folder / "published/korea_gravity.rda"
    flows = gv.read_flows(
        path, origin="orig", destination="dest", period="year", distance="dist_pw"
    )
    (table,) = rdata.read_rda(path).values()
    assert (len(flows), len(flows.locations)) == (2601, 17)
    assert flows.to_frame().flow.sum() == table["flow"].astype(float).sum()
    assert flows.filter(periods=2012).to_matrix().loc["Seoul", "Busan"] == 21_437
    trade = gv.read_table(data_folder / "trade_policy/trade.RData")
    assert trade.shape == (38_325, 6)
    assert trade.iloc[0, :3].tolist() == ["LU", "BE", 1]


def test_an_r_object_is_found_by_its_columns_or_its_name(tmp_path):
    study = {"wages": pd.DataFrame({"wage": [1.5, 2, 3]}), "counts": COUNTS}
    rdata.write_rda(path := tmp_path / "all.RData", {"moves": ROWS, "study": study})
    assert_array_equal(gv.read_flows(path).to_matrix(), COUNTS)
    with pytest.raises(gv.DataError, match=r"'moves', 'study\$wages', 'study\$counts'.*sheet="):
        gv.read_table(path)
    assert gv.read_table(path, sheet="wages").wage.tolist() == [1.5, 2, 3]
    assert gv.read_matrix(path, sheet="study$counts").loc["2", "1"] == 13
    for form in ("xdr", "ascii"):
        factors = ROWS.astype({"origin": "category"})
        rdata.write_rds(path := tmp_path / "one.rds", factors, file_format=form, compression="xz")
        assert_array_equal(gv.read_flows(path).to_matrix(), COUNTS)
    rdata.write_rds(path, pd.DataFrame(COUNTS, pd.Index(IDS, object), IDS))
    assert_array_equal(gv.read_flows(path, rows="origin").to_matrix(), COUNTS)


def r_text(values, kind, **attributes):
    """One vector with attributes, as R serialises it in text."""
    if kind == 16:
        values = [f"262153\n{len(text)}\n{text}" for text in values]
    lines = [kind + 512 * bool(attributes) + 256 * ("class" in attributes), len(values), *values]
    for name, value in attributes.items():
        lines += [1026, 1, 262153, len(name), name, value]
    return "\n".join(map(str, lines + [254] * bool(attributes)))


def test_r_tables_dates_and_long_ids(tmp_path):
    path, start = tmp_path / "x.rds", "A\n2\n262400\n131840\n{}\n"
    names = r_text([r_text(IDS, 16)] * 2, 19, names=r_text(["orig", "dest"], 16))
    table = r_text(COUNTS.T.ravel(), 14, dim=r_text([3, 3], 13), dimnames=names)
    path.write_text(start.format(table))
    assert_array_equal(gv.read_flows(path, origin="orig", destination="dest").to_matrix(), COUNTS)
    assert gv.read_matrix(path).loc["b", "a"] == 13
    block = np.array([260010001001000]).view(np.float64).tolist()
    columns = [
        r_text(block, 14, **{"class": r_text(["integer64"], 16)}),
        r_text([365], 14, **{"class": r_text(["Date"], 16)}),
    ]
    about = {"class": r_text(["data.frame"], 16), "row.names": r_text([1], 13)}
    path.write_text(start.format(r_text(columns, 19, names=r_text(["id", "day"], 16), **about)))
    assert gv.read_table(path).iloc[0].tolist() == [260010001001000, pd.Timestamp("1971-01-01")]


@pytest.mark.parametrize("compress", [False, True])
def test_spss_codes_and_declared_missing_values(compress, tmp_path):
    coded = ROWS.replace({"a": 1, "b": 2, "c": 3}).astype(float)
    coded.loc[1, "flow"] = 999
    pyreadstat.write_sav(
        coded, path := tmp_path / "x.sav", missing_ranges={"flow": [999]}, compress=compress
    )
    flows = gv.read_flows(path, missing="unobserved")
    assert list(flows.locations.index) == ["1", "2", "3"]
    assert_array_equal(flows.to_matrix(), np.where(COUNTS == 1, np.nan, COUNTS))


def written(kind, folder):
    path = folder / f"flows.{kind}"
    if kind == "omx":
        with openmatrix.open_file(path, "w") as file:
            file["trips"] = COUNTS
    elif kind == "npy":
        np.save(path, COUNTS)
    elif kind == "rds":
        rdata.write_rds(path, COUNTS, compression=None)
    else:
        pyreadstat.write_sav(pd.DataFrame(COUNTS, columns=IDS).assign(id=IDS)[["id", *IDS]], path)
    return path


@pytest.mark.parametrize("kind", ["omx", "npy", "rds", "sav"])
def test_limits_and_damage(kind, tmp_path):
    path = written(kind, tmp_path)
    assert_array_equal(gv.read_matrix(path), COUNTS)
    with gv.resources(limits={"columns": 2}), pytest.raises(gv.DataError, match="'columns' is 2"):
        gv.read_matrix(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(gv.DataError, match="not a readable"):
        gv.read_matrix(path)


def test_arrays_that_take_no_room_count_towards_expansion(tmp_path, monkeypatch):
    monkeypatch.setattr(_sizes, "ALWAYS_UNPACKED", 1000)
    with openmatrix.open_file(path := tmp_path / "empty.omx", "w") as file:
        file.create_matrix("trips", shape=(2000, 2000), dtype="f8")
    with pytest.raises(gv.DataError, match="'expansion'"):
        gv.read_matrix(path)
    about = "2\n1\n262153\n14\ncompact_intseq\n2\n1\n262153\n4\nbase\n2\n13\n1\n13\n254"
    path.write_text(f"A\n3\n262400\n197888\n5\nUTF-8\n238\n{about}\n14\n3\n1000000\n1\n1\n254\n")
    with pytest.raises(gv.DataError, match="'expansion'"):
        gv.read_table(path)


@pytest.mark.parametrize(
    ("kind", "module", "extra"), [("omx", "openmatrix", "omx"), ("sav", "pyreadstat", "spss")]
)
def test_a_missing_extra_is_named(kind, module, extra, tmp_path, monkeypatch):
    path = written(kind, tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(gv.DataError, match=rf"needs {module}.*\[{extra}\]"):
        gv.read_matrix(path)


EUROSTAT = """freq,partner,sex,geo\\TIME_PERIOD\t2019 \t2020\x20
A,AT,T,BE\t10 p\t11\x20
A,AT,F,BE\t4 \t5 bep
A,BE,T,AT\t: c\t21\x20
A,BE,F,AT\t: \t9\x20
A,NA,T,AT\t3 \t0 n
A,EU27_2020_FOR,T,AT\t70 \t80 e
A,AFR,T,AT\t30 \t31\x20
A,TOTAL,T,BE\t500 \t600\x20
"""
EUROSTAT_PAIRS = {
    ("AT", "BE", 2019): 10,
    ("AT", "BE", 2020): 11,
    ("BE", "AT", 2020): 21,
    ("NA", "AT", 2019): 3,
    ("NA", "AT", 2020): 0,
}
BY_YEAR = {
    "origin": "partner",
    "destination": "geo",
    "missing": "unobserved",
    "absent": "unobserved",
}


def by_year(flows):
    return flows.to_frame().set_index(["origin", "destination", flows.period])["flow"].to_dict()


def test_eurostat_tsv_with_years_across_the_columns(tmp_path):
    (path := tmp_path / "migr.tsv.gz").write_bytes(gzip.compress(EUROSTAT.encode()))
    with pytest.warns(gv.GravestWarning, match="not places: 'AFR', 'EU27_2020_FOR', 'TOTAL'"):
        flows = gv.read_flows(path, flow=["2019", "2020"], where="sex == 'T'", **BY_YEAR)
    assert by_year(flows) == EUROSTAT_PAIRS
    assert by_year(gv.read_flows(path, where="sex == 'T'", **BY_YEAR)) == EUROSTAT_PAIRS
    with pytest.warns(gv.GravestWarning, match="did not report"):
        gv.read_flows(path, flow="2020", where="sex == 'T'", origin="partner", destination="geo")
    women = gv.read_flows(path, flow="2020", where="sex == 'F'", **BY_YEAR)
    assert women.to_frame().flow.tolist() == [5, 9]


@pytest.mark.parametrize("label", ["", ":Its name"])
def test_eurostat_sdmx_csv(label, tmp_path):
    names = ",".join(name + label for name in ("partner", "sex", "geo", "TIME_PERIOD"))
    lines = [f"DATAFLOW,LAST UPDATE,{names},OBS_VALUE,OBS_FLAG"]
    cells = EUROSTAT_PAIRS | {("BE", "AT", 2019): "", ("EU28", "AT", 2019): 99}
    for (partner, geo, year), value in cells.items():
        for sex in "TF":
            keys = ",".join(code + label for code in (partner, sex, geo))
            lines.append(f"ESTAT:MIGR(1.0),01/02/24 23:00:00,{keys},{year},{value},p")
    (path := tmp_path / "migr.csv").write_text("\n".join(lines))
    for flow in ({}, {"flow": "OBS_VALUE"}):
        flows = gv.read_flows(path, period="TIME_PERIOD", where="sex == 'T'", **BY_YEAR, **flow)
        assert by_year(flows) == EUROSTAT_PAIRS
