"""Places from GeoJSON, GeoPackage and shapefiles: their centres, areas and maps."""

import json
import sys
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gravest as gv
from gravest.estimation.fit._fit import state_of

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
IDS = ["01", "02", "03", "04"]
# Squares of 10 km in an equal-area projection; the first has a lake of 4 km².
WEST, SOUTH = 4_321_000, 3_210_000
SQUARES = [
    shapely.box(WEST + x, SOUTH, WEST + x + 10_000, SOUTH + 10_000)
    for x in range(0, 40_000, 10_000)
]
SQUARES[0] -= shapely.box(WEST + 1000, SOUTH + 1000, WEST + 3000, SOUTH + 3000)
LAYER = geopandas.GeoDataFrame(
    {"STATE": "x", "ZONE_ID": IDS, "AREA": 0.01}, geometry=SQUARES, crs=3035
)


def flows_among(places):
    counts = pd.DataFrame(np.arange(16.0).reshape(4, 4) % 5 + 1 + 20 * np.eye(4), IDS, IDS)
    return gv.Flows.from_matrix(counts, locations=places)


def zipped(folder):
    with zipfile.ZipFile(folder / "zones.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for suffix in ("shp", "shx", "dbf", "prj"):
            archive.write(folder / f"zones.{suffix}", f"inner/zones.{suffix.upper()}")
        archive.writestr("readme.txt", "Simulated.")
    return folder / "zones.zip"


@pytest.mark.parametrize(
    ("kind", "system"),
    [
        ("geojson", 4326),
        ("geojson", 3035),
        ("gpkg", 3857),
        ("shp", 25832),
        ("zip", 27700),
        ("frame", 3035),
    ],
)
def test_any_format_and_system_gives_the_same_centres_and_areas(kind, system, tmp_path):
    source = LAYER.to_crs(system)
    if kind != "frame":
        source.to_file(path := tmp_path / f"zones.{kind.replace('zip', 'shp')}")
        source = zipped(tmp_path) if kind == "zip" else path
    places = gv.read_locations(source)
    centres = LAYER.centroid.to_crs(4326)
    assert list(places.index) == IDS
    assert_allclose(places[["lon", "lat"]], np.column_stack([centres.x, centres.y]), atol=2e-6)
    assert_allclose(places["area"], [96, 100, 100, 100], rtol=1e-5)
    own = np.diag(flows_among(source).to_matrix("distance"))
    assert_allclose(own, 2 / 3 * np.sqrt(places["area"] / np.pi))


def test_the_published_geojson(data_folder):
    path = data_folder / "published/NY_counties_2011.geojson"
    places = gv.read_locations(path)
    flat = (
        geopandas.read_file(path)
        .set_index("tile_id")
        .to_crs("+proj=laea +lat_0=43 +lon_0=-76 +datum=NAD83")
    )
    assert len(places) == 62
    assert_allclose(places["area"], flat.area[places.index] / 1e6, rtol=1e-4)
    assert_allclose(places["lat"], flat.centroid.to_crs(4326).y[places.index], atol=1e-3)
    assert places.loc["36019", "population"] == 81_716


def test_islands_across_the_date_line_are_one_place(tmp_path):
    shapes = [
        shapely.box(179, -1, 180, 1),
        shapely.box(-180, -1, -177, 1),
        shapely.box(0, 0, 1, 1),
        None,
    ]
    features = [
        {
            "type": "Feature",
            "id": name,
            "properties": None,
            "geometry": shape and shapely.geometry.mapping(shape),
        }
        for name, shape in zip("aabc", shapes, strict=True)
    ]
    (path := tmp_path / "x.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    with (
        gv.resources(limits={"line_length": 100}),
        pytest.warns(gv.GravestWarning, match="merged 1"),
    ):
        places = gv.read_locations(path)
    assert_allclose(places.loc["a", ["lon", "lat"]].astype(float), [-179, 0], atol=1e-3)
    assert places.loc["a", "area"] == pytest.approx(8 * places.loc["b", "area"], rel=1e-3)
    assert places.loc["c", ["lon", "lat", "area"]].isna().all()


def test_layers_missing_parts_and_missing_systems(tmp_path, monkeypatch):
    LAYER.to_file(path := tmp_path / "two.gpkg", layer="zones")
    LAYER.set_geometry(LAYER.centroid).drop(columns="AREA").to_file(path, layer="centres")
    with pytest.raises(gv.DataError, match=r"several layers.*sheet="):
        gv.read_locations(path)
    assert list(gv.read_locations(path, sheet="centres")) == ["lat", "lon", "STATE"]
    assert gv.read_table(path, sheet="zones").ZONE_ID.tolist() == IDS
    LAYER.to_file(path := tmp_path / "zones.shp")
    with gv.resources(limits={"columns": 2}), pytest.raises(gv.DataError, match="'columns'"):
        gv.read_locations(zipped(tmp_path))
    path.with_suffix(".prj").unlink()
    with pytest.warns(gv.GravestWarning, match=r"no reference system.*planar"):
        flows = flows_among(gv.read_locations(path, unit="m"))
    assert flows.to_matrix("distance").loc["02", "04"] == pytest.approx(20)
    assert_allclose(flows.locations["area"], shapely.area(flows.locations["geometry"]))
    assert flows.locations["area"].tolist() == pytest.approx([96, 100, 100, 100])
    path.with_suffix(".dbf").unlink()
    with pytest.raises(gv.DataError, match=r"zones\.dbf must be beside it"):
        gv.read_locations(path)
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(gv.DataError, match=r"needs geopandas.*\[maps\]"):
        gv.read_locations(path)


def polygons_drawn(draw, *arguments):
    ax = draw(*arguments, ax=Figure().subplots())
    return len(ax.collections[0].get_paths())


def test_polygons_reach_the_maps_through_filters_sums_and_saved_fits(tmp_path):
    flows = flows_among(LAYER)
    values = pd.Series([1.0, 2, 3, 4], IDS)
    assert polygons_drawn(gv.plot.flow_map, flows) == 4
    assert polygons_drawn(gv.plot.choropleth, values, flows.filter(locations=IDS[:3])) == 3
    zones = flows.aggregate({"01": "w", "02": "e", "03": "e", "04": "e"})
    assert polygons_drawn(gv.plot.flow_map, zones) == 2
    assert_allclose(
        gv.read_locations(geopandas.GeoDataFrame(zones.locations[["geometry"]], crs=4326))["area"],
        [300, 96],
        rtol=1e-5,
    )
    split = pd.DataFrame({"id": ["01", *IDS], "zone": list("weeee"), "share": 1})
    assert (
        "geometry"
        not in flows.aggregate(split, source="id", target="zone", weight="share").locations
    )
    gv.ppml("flow ~ log(distance) | origin + destination", flows).save(tmp_path / "fit.zip")
    assert state_of(gv.load(tmp_path / "fit.zip")).data.locations.equals(flows.locations)
