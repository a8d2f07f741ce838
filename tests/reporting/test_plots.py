"""What the figures draw is what the fit says."""

import geopandas
import matplotlib
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gravest as gv
from tests.simulated import TWO_WAY, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label)).get_xydata().T


def test_ppml_bins_count_the_zeros():
    """Most flows are zero, so bins of the positive ones would lie far off the line."""
    data = pairs(n=250, level=-2).eval("km = exp(x)")
    fit = gv.ppml("y ~ log(km) + z | o + d", data)
    ax = gv.plot.gravity(fit, bins=8)
    assert (data.y == 0).mean() > 0.7 and not ax.collections
    x, y = np.log(line(ax, "Bin means, zeros included"))
    slope, level = np.polyfit(*np.log(line(ax, "PPML")), 1)
    assert slope == pytest.approx(fit.coef()["log(km)"])
    assert np.abs(y - level - slope * x)[1:-1].max() < 0.1
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_ols_points_have_the_estimated_slope():
    fit = gv.ols("log(y) ~ x + z | o + d", pairs(level=3))
    x, y = gv.plot.gravity(fit).collections[0].get_offsets().T
    assert len(x) == fit.nobs and np.polyfit(x, np.log(y), 1)[0] == pytest.approx(fit.coef()["x"])


def test_observed_against_fitted():
    data = pairs()
    fit = gv.ppml(TWO_WAY, data)
    points = gv.plot.fitted(fit).collections[0].get_offsets()
    assert_allclose(points, np.c_[fit.predict(), data.y][data.y > 0])


def test_coefficient_plots_show_the_intervals():
    data = pairs(n=20)
    fit = gv.ppml(TWO_WAY, data)
    bars = gv.plot.coefficients(fit, alpha=0.1).collections[0].get_segments()
    assert_allclose([bar[:, 0] for bar in bars], fit.confint(0.1))
    stepped = gv.ppml("y ~ bins(x, [-1, 0, 1]) | o + d", data)
    x, y = gv.plot.binned(stepped).lines[1].get_xydata().T
    assert_allclose(y, [0, *stepped.coef()])
    assert x[1] == pytest.approx(data.x[data.x.between(-1, 0)].median())


def test_fixed_effects_are_compared_by_label():
    data = pairs(level=3)
    fits = {"all": gv.ppml(TWO_WAY, data), "some": gv.ppml(TWO_WAY, data[data.d > 0])}
    x, y = line(gv.plot.fixed_effects(fits), "some")
    first, second = (fit.fixef()["d"].loc[1:] for fit in fits.values())
    assert_allclose([x, y], [first - first.mean(), second - second.mean()], atol=1e-12)


@pytest.fixture
def flows():
    rng = np.random.default_rng(0)
    places = pd.DataFrame(
        {"id": range(12), "lat": rng.uniform(50, 52, 12), "lon": rng.uniform(8, 11, 12)}
    )
    options = {"origin": "o", "destination": "d", "flow": "y", "period": "t"}
    return gv.read_flows(pairs(periods=2), locations=places, own_distance=5, **options)


def test_descriptive_plots(flows):
    heights = [bar.get_height() for bar in gv.plot.flow_sizes(flows).patches]
    assert heights[0] == pytest.approx((flows.to_frame().flow == 0).mean()) and sum(
        heights
    ) == pytest.approx(2)
    assert_allclose(gv.plot.transitions(flows).images[0].get_array(), flows.transitions())
    x, y = line(gv.plot.distribution(flows, "grubel_lloyd"), "0")
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.01)
    terms = flows.decompose_employment_change()
    assert_allclose(line(gv.plot.decomposition(terms), "Median")[0], terms.median())


def test_maps_keep_distances_and_match_values_by_label(flows):
    latest = flows.filter(periods=1)
    assert len(gv.plot.flow_map(latest, top=7).collections[1].get_segments()) == 7
    values = latest.by_location().residents
    dots = gv.plot.choropleth(values.iloc[::-1], latest).collections[1]
    assert_allclose(dots.get_array(), values)
    drawn = np.hypot(*(dots.get_offsets()[1:] - dots.get_offsets()[0]).T) * 6371
    assert_allclose(drawn, latest.to_matrix("distance").iloc[0, 1:], rtol=1e-3)
    shapes = geopandas.GeoDataFrame(
        {"code": [3, 1, 99]}, geometry=[shapely.box(n, 0, n + 1, 1) for n in range(3)]
    )
    with pytest.warns(gv.GravestWarning, match="10 locations with a value are not among"):
        ax = gv.plot.choropleth(values, shapes, id="code")
    assert_allclose(ax.collections[-1].get_array(), values[["3", "1"]])


def test_plots_use_the_given_axes_and_leave_matplotlib_alone(tmp_path):
    import matplotlib.pyplot as plt

    fit, before = gv.ppml(TWO_WAY, pairs()), dict(matplotlib.rcParams)
    for draw in (gv.plot.gravity, gv.plot.fitted, gv.plot.coefficients):
        ax = Figure().add_subplot()
        assert draw(fit, labels={"x": r"$\broken{$", "y": "$5 to $9"}, ax=ax) is ax
        ax.figure.savefig(tmp_path / "figure.png")
    gv.write_results(fit, tmp_path)
    assert dict(matplotlib.rcParams) == before and plt.get_fignums() == []


def test_model_plots(flows):
    city = gv.UrbanCommuting(flows, period=0, epsilon=5, agglomeration=-0.1, amenity_spillover=-0.1)
    table, shock = city.link_effects(), {"amenity": {"3": 1.1}}
    certain = gv.plot.direct_effects(table).collections[1].get_offsets()
    assert_allclose(certain, table.loc[table.certain, ["direct", "full"]])
    path = line(gv.plot.degrees(city.effects_by_degree(degrees=30, **shock), "3"), " 3")[1]
    assert_allclose(path[[0, -1]], city.effects(**shock).loc["3", ["direct", "full"]])
    ax = gv.plot.density_gradient({"before": city, "after": city.counterfactual(**shock)}, "3")
    assert line(ax, "before")[:, 0].tolist() == [0, city.flows.by_location().residents["3"]]
    assert line(ax, "after")[1, 0] > line(ax, "before")[1, 0]
