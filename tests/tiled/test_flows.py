"""Tiled flows and matrices on disk hold the same pairs and values as those in memory."""

import gc

import numpy as np
import pandas as pd
import pytest

import gravest as gv
from gravest.data.places import _matrix_files
from gravest.numerics.tiles import _on_disk
from tests.tiled.cities import LARGE, assert_close, both, city, minutes, rows

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


@pytest.mark.parametrize("spherical", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"own": False}, {"max_distance": 6}, {"missing": "unobserved"}]
)
def test_reading_gives_the_same_rows_and_notes(options, spherical):
    listed, places = city(spherical=spherical)
    if "missing" in options:
        listed["flow"] = listed["flow"].mask(listed.index % 17 == 0)
    stored, tiled = both(listed.assign(young=listed["flow"] / 2), places, **options)
    pd.testing.assert_frame_equal(rows(tiled), stored.to_frame(), check_exact=True)
    assert (len(tiled), tiled.zeros_added) == (len(stored), stored.zeros_added)
    assert tiled.notes[:-1] == stored.notes and "memory budget" in tiled.notes[-1]
    assert repr(tiled).splitlines()[0] == repr(stored).splitlines()[0]


def test_the_budget_chooses_the_form(monkeypatch):
    listed, places = city()
    with gv.resources(memory=70**2 * 160):
        assert not gv.read_flows(listed, locations=places).tiled
    with gv.resources(memory=70**2 * 160 - 1):
        flows = gv.read_flows(listed, locations=places)
        assert flows.tiled and not flows.filter(max_distance=4).tiled
        with pytest.raises(gv.DataError, match=r"4,900 pairs.*gv.resources\(memory"):
            flows.to_frame()
    for size in (2, "much", "2", -1e9):
        with pytest.raises(gv.OptionError, match="such as '2GB'"), gv.resources(memory=size):
            pass


def test_separate_origins_and_destinations():
    listed, places = city()
    stored, tiled = both(listed.query("origin < 'b0030' <= destination"), places)
    times = minutes(stored).loc[lambda m: m.index < "b0030", lambda m: m.columns >= "b0030"]
    assert_close(rows(tiled.assign(minutes=times)), stored.assign(minutes=times).to_frame())


@pytest.mark.parametrize(
    "options",
    [
        {"own": False, "min_distance": 2, "max_distance": 9},
        {"positive": True, "own": False},
        {"locations": [f"b{n:04}" for n in range(5, 50, 2)]},
        {"origins": ["b0007", "b0009"], "max_distance": 5},
        {"destinations": "b0011", "positive": True, "where": lambda rows: rows.flow > 1},
    ],
)
def test_filters(options):
    stored, tiled = (each.join_locations("district").assign(k=2.0) for each in both())
    expected, found = stored.filter(**options), tiled.filter(**options)
    pd.testing.assert_frame_equal(rows(found), expected.to_frame(), check_exact=True)
    assert found.locations.equals(expected.locations) and found.notes[-1] == expected.notes[-1]


def test_descriptions():
    stored, tiled = both(max_distance=14)
    for method in ("describe", "by_location", "decompose_employment", "neighbors"):
        assert_close(getattr(tiled, method)(), getattr(stored, method)())
    with gv.resources(memory=LARGE):
        expected = stored.distances(), stored.to_matrix(), stored.head_ries()
    for found, frame in zip(
        (tiled.distances(), tiled.to_matrix(), tiled.head_ries()), expected, strict=True
    ):
        assert_close(found.to_frame(), frame)
    heights = [[bar.get_height() for bar in gv.plot.flow_sizes(f).patches] for f in (tiled, stored)]
    assert_close(*heights)


def write(matrix, kind, folder):
    path = folder / ("times.npy" if kind.startswith("npy") else "times.parquet")
    if kind.startswith("npy"):
        values = {"npy": np.ascontiguousarray, "npy by columns": np.asfortranarray}[kind](matrix)
        np.save(path, values)
        path.with_suffix(".ids.txt").write_text("\r\n".join(matrix.index) + "\r\n", "utf-8-sig")
        return gv.open_matrix(path, scratch=folder)
    if kind == "long":
        matrix.stack().rename("t").reset_index().sample(frac=1, random_state=0).to_parquet(path)
        return gv.open_matrix(
            path, origin="origin", destination="destination", value="t", scratch=folder
        )
    if kind == "destinations in rows":
        matrix.T.reset_index().to_parquet(path, row_group_size=20)
        return gv.open_matrix(path, rows="destination", scratch=folder)
    matrix.to_parquet(path)
    return gv.open_matrix(path, scratch=folder)


@pytest.mark.parametrize("dtype", ["float64", "float32", "uint8"])
@pytest.mark.parametrize("kind", ["npy", "npy by columns", "wide", "destinations in rows", "long"])
def test_matrices_on_disk(kind, dtype, tmp_path, monkeypatch):
    for module in (_on_disk, _matrix_files):
        monkeypatch.setattr(module, "WINDOW_BYTES", 3000)
    monkeypatch.setattr(_matrix_files, "_BATCH_ROWS", 700)
    stored, tiled = both()
    times = minutes(stored).astype(dtype)
    opened = write(times, kind, tmp_path)
    expected = stored.assign(minutes=times).with_commuting_cost("minutes").to_frame()
    for flows in (tiled, stored):
        flows = flows.assign(minutes=opened).with_commuting_cost("minutes")
        pd.testing.assert_frame_equal(rows(flows), expected, check_exact=True)
    assert_close(opened.to_frame(times.index[:9], times.columns), times[:9] * 1.0)
    del opened, flows
    gc.collect()
    assert not list(tmp_path.glob("*.matrix"))


def test_arithmetic_aligns_by_label(tmp_path):
    old = minutes(both()[0])
    new = (old * 0.9).sample(frac=1, random_state=1).sort_index(axis=1)
    opened = write(old, "npy", tmp_path)
    found = np.where(opened > 20, np.exp(0.01 * (new - opened)), 1.0) ** 2
    assert_close(
        found.to_frame(), np.exp(0.02 * (new - old)).reindex_like(old).where(old > 20, 1.0)
    )
    with pytest.raises(gv.DataError, match="no value for 'b0069'"):
        opened + new.drop("b0069")
    with pytest.raises(gv.DataError, match="labelled"):
        opened + old.to_numpy()


def test_bad_matrix_files(tmp_path):
    times = minutes(both()[0])
    np.save(path := tmp_path / "t.npy", np.ascontiguousarray(times))
    with pytest.raises(gv.DataError, match=r"no labels.*t.ids.txt"):
        gv.open_matrix(path)
    with pytest.raises(gv.DataError, match="70 rows, but there are 69 ids"):
        gv.open_matrix(path, times.index[1:])
    opened = gv.open_matrix(path, times.index)
    np.save(path, np.zeros((71, 71)))
    with pytest.raises(gv.DataError, match="has changed"):
        opened.to_frame()
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(gv.DataError, match="cannot be read as a matrix"):
        gv.open_matrix(path, times.index)
    times.to_csv(tmp_path / "t.csv")
    with pytest.raises(gv.DataError, match="read_matrix"):
        gv.open_matrix(tmp_path / "t.csv")
    long = times.stack().rename("t").reset_index()
    pd.concat([long, long[5:6]]).to_parquet(path := tmp_path / "t.parquet", index=False)
    with pytest.raises(gv.DataError, match="from b0069 to b0064 twice"):
        gv.open_matrix(path, origin="origin", destination="destination", value="t")
    with pytest.raises(gv.DataError, match="name its origin, destination and value"):
        gv.open_matrix(path)
    long[1:].to_parquet(path)
    gaps = gv.open_matrix(path, origin="origin", destination="destination", value="t").to_frame()
    assert gaps.isna().sum().sum() == 1 and np.isnan(gaps.loc["b0069", "b0069"])


def test_a_wide_parquet_files_ids_are_not_its_leftover_row_numbers(tmp_path):
    values, path = np.arange(9.0).reshape(3, 3), tmp_path / "wide.parquet"
    listed = pd.DataFrame(values, [2, 0, 1], ["0", "1", "2"]).reset_index(names="id")
    for frame, ids in (
        (listed.sort_values("id"), ["2", "0", "1"]),
        (pd.DataFrame(values, range(1, 4), ["1", "2", "3"]), ["1", "2", "3"]),
    ):
        frame.to_parquet(path)
        for matrix in (gv.open_matrix(path).to_frame(), gv.read_matrix(path)):
            assert np.array_equal(matrix.loc[ids], values)


def test_limits_and_orders_are_checked(tmp_path):
    np.save(tmp_path / "m.npy", np.eye(2))
    with pytest.raises(gv.OptionError, match="in the order of the rows"):
        gv.open_matrix(tmp_path / "m.npy", {"a", "b"})
    for flows in both():
        assert rows(flows.filter(max_distance=0)).eval("origin == destination").all()
        assert len(flows.assign(distance=3).filter(max_distance=20)) == len(flows)
        for limits in ({"max_distance": "3"}, {"min_distance": 5, "max_distance": 3}):
            with pytest.raises(gv.OptionError, match="max_distance must be"):
                flows.filter(**limits)
