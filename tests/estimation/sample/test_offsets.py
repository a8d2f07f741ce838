"""An expression as the offset is the same model as the column that it computes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.simulated import TWO_WAY, pairs
from tests.tiled.cities import SMALL, both

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


@pytest.mark.parametrize("text", ["log(w) - g / 9", "~ np.log(w) - g / 9"])
def test_it_holds_through_saving_and_prediction(text, tmp_path):
    frame = pairs()
    frame.loc[3, "w"] = np.nan
    fit = gv.load(gv.ppml(TWO_WAY, frame, offset=text).save(tmp_path / "fit.gravest"))
    stored = gv.ppml(TWO_WAY, frame.assign(k=np.log(frame.w) - frame.g / 9), offset="k")
    assert fit.dropped.to_dict() == {3: "missing"}
    assert_allclose(fit.with_vcov("iid").tidy(), stored.with_vcov("iid").tidy(), rtol=1e-8)
    assert_allclose(fit.predict(frame.drop(3).assign(w=2 * frame.w)), 2 * stored.predict())


def test_it_may_fill_a_gap():
    frame = pairs().assign(w=lambda rows: rows.w.mask(rows.g == 0))
    fit = gv.ppml(TWO_WAY, frame, offset="where(isnan(w), 0, log(w))")
    assert_allclose(fit.predict(frame), gv.ppml(TWO_WAY, frame.fillna(1), exposure="w").predict())


def test_the_name_of_a_column_comes_first(tmp_path):
    frame = pairs().assign(**{"log(w)": lambda rows: rows.g / 9})
    fit = gv.load(gv.ppml(TWO_WAY, frame, offset="log(w)").save(tmp_path / "fit.gravest"))
    assert_allclose(fit.predict(frame), gv.ppml(TWO_WAY, frame, offset="g / 9").predict())


def test_tiles_agree_with_rows():
    formula, offset = "flow ~ distance | origin + destination", "-0.5 * log(distance)"
    stored, tiled = both()
    rows = gv.ppml(formula, stored, offset=offset)
    with gv.resources(memory=SMALL):
        tiles = gv.ppml(formula, tiled, offset=offset)
    assert tiles.structure == "tiled"
    assert_allclose(tiles.tidy(), rows.tidy(), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(ww)", "no column 'ww'"),
        ("log(z)", "offset is infinite"),
        ("scale(w)", "own row alone"),
        ("open('f')", "neither a column nor a valid expression"),
        ("w * 1000", r"offset='log\(w \* 1000\)'"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(gv.GravestError, match=message):
        gv.ppml(TWO_WAY, pairs(), offset=text)
