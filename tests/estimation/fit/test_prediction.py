"""Fixed effects, and predictions from them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.simulated import THREE_WAY, TWO_WAY, glm, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


@pytest.mark.parametrize("formula", ["y ~ x + z | o", TWO_WAY, THREE_WAY, "y ~ x + z | o + d + g"])
def test_fixed_effects_reproduce_the_fitted_values(formula):
    data = pairs(n=8, periods=4, level=2)
    fit = gv.ppml(formula, data)
    index = data[["x", "z"]] @ fit.coef()
    for name, values in fit.fixef().items():
        index += values.reindex(data.set_index(name.split("^")).index).to_numpy()
    kept = data.drop(fit.dropped.index)
    oracle = glm(kept, ["x", "z"], *fit.fixef()).fittedvalues
    assert_allclose(np.exp(index[kept.index]), oracle, rtol=1e-8)
    assert_allclose(fit.predict(data), np.exp(index), rtol=1e-10)


def test_every_location_has_an_effect_and_the_normalisation_is_as_stated():
    data = pairs(level=2)
    data.loc[data.d == 3, "y"] = 0
    data = data[(data.o != 5) | (data.d == 0)]
    data.loc[data.o == 7, "x"] = np.nan
    for fit in (gv.ppml(TWO_WAY, data), gv.ols("log(y) ~ x + z | o + d", data)):
        origins, destinations = fit.fixef()["o"], fit.fixef()["d"]
        assert len(origins) == len(destinations) == 12
        assert destinations[3] == -np.inf and np.isnan(origins[7])
        assert destinations.drop(3).mean() == pytest.approx(0, abs=1e-12)
        row = data[data.o == 5].iloc[0]
        index = origins[5] + destinations[0] + row[["x", "z"]] @ fit.coef()
        assert index == pytest.approx(np.log(row.y))
        assert fit.components()["d"][3] == -1


@pytest.mark.parametrize(
    "terms", ["x + C(g)", "i(g, x) + z", "center(x) + poly(w, 2)", "bs(x, df=4)"]
)
def test_new_rows_reuse_the_fits_encoding(terms):
    data = pairs()
    fit = gv.ppml(f"y ~ {terms} | o + d", data)
    few = data[data.g == 4].drop(columns="y").iloc[::-1]
    assert_allclose(fit.predict(few), (data.y - fit.resid())[few.index])


def test_held_out_pairs_of_noiseless_flows_are_predicted_exactly():
    data = pairs().eval("y = exp(sin(o) + d / 5 - 0.8 * x)")
    fit = gv.ppml("y ~ x | o + d", data.iloc[data.index % 7 != 0])
    assert_allclose(fit.predict(data.iloc[::7]), data.y.iloc[::7], rtol=1e-9)


def test_fixed_effects_only_with_an_offset_on_new_rows():
    data = pairs(level=2)
    plain = gv.ppml("y ~ 1 | o + d", data)
    independent = data.groupby("o").y.transform("sum") * data.groupby("d").y.transform("sum")
    assert_allclose(plain.predict(data), independent / data.y.sum())
    assert plain.coef().empty and "Observations" in str(plain) + gv.table(plain).to_text()
    fit = gv.ppml("y ~ 1 | o + d", data, offset="x")
    oracle = glm(data, [], "o", "d", offset=data.x).fittedvalues
    assert_allclose(fit.predict(data.assign(x=data.x + np.log(2))), 2 * oracle, rtol=1e-8)


def test_unseen_locations_and_categories_are_flagged():
    data = pairs()
    fit = gv.ppml("y ~ x + C(g) | o + d", data)
    new = data.head(4).assign(o=[0, 99, 0, 0], g=[1, 1, 77, 1], x=[0, 0, 0, np.nan])
    message = (
        r"3 rows: 1 with missing values; 1 with a value of g .*'77'.*1 with a level of o .*'99'"
    )
    with pytest.warns(gv.GravestWarning, match=message):
        assert list(fit.predict(new).isna()) == [False, True, True, True]


def test_disconnected_groups_are_reported_and_not_bridged():
    data = pairs(level=2)
    inside = (data.o < 7) == (data.d < 7)
    with pytest.warns(gv.GravestWarning, match="2 disconnected groups"):
        fit = gv.ppml(TWO_WAY, data[inside])
    assert list(fit.components()["o"]) == [0] * 7 + [1] * 5
    with pytest.warns(gv.GravestWarning, match="70 with locations in disconnected groups"):
        assert fit.predict(data).notna().equals(inside)


def test_years_are_not_reported_as_disconnected_groups():
    fit = gv.ppml("y ~ x | o^t + d^t", pairs(periods=3, level=2))
    assert fit.notes == ()


def test_zeros_separated_between_groups_are_predicted_as_zero():
    data = pairs(level=2)
    data = data[(data.o < 6) | (data.d >= 6)]
    across = (data.o < 6) & (data.d >= 6)
    data.loc[across, "y"] = 0
    fit = gv.ppml(TWO_WAY, data)
    assert list(fit.dropped.index) == list(data.index[across])
    assert (fit.predict(data)[across] == 0).all()
    assert np.isnan(fit.predict(pd.DataFrame({"o": [8], "d": [1], "x": 0, "z": 0}))).all()


def test_three_effects_flag_a_combination_that_is_not_identified():
    data = pairs(n=8, periods=4, level=3)
    # Origin 0 trades with one set of partners early and another late.
    seen = (data.o > 0) | ((data.t < 2) == (data.d < 4))
    seen &= ~((data.o == 3) & (data.d == 3) & (data.t == 1))
    fit = gv.ppml(THREE_WAY, data[seen])
    with pytest.warns(gv.GravestWarning, match="does not identify"):
        assert fit.predict(data).isna().equals(~seen & (data.o == 0))


def test_changing_an_absorbed_regressor_is_flagged():
    data = pairs().assign(size=lambda d: np.sqrt(d.o))
    fit = gv.ppml("y ~ x + size | o + d", data)
    assert fit.predict(data).notna().all()
    with pytest.warns(gv.GravestWarning, match="does not identify"):
        assert fit.predict(data.assign(size=data["size"] + 1)).isna().all()
