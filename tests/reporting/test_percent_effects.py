"""Percent effects and tariff equivalents, against numerical derivatives of their definitions."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.simulated import pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


@cache
def fit():
    return gv.ppml("y ~ x + z + g + log(w) | o + d", pairs(level=3))


@pytest.mark.parametrize(("elasticity", "slope"), [(4, "-4"), ("x", "x")])
def test_figures_equal_the_delta_method(elasticity, slope):
    found = gv.percent_effects(fit(), {"Both": "z + g"}, elasticity=elasticity).to_frame()
    functions = ["z + g", "100 * (exp(z + g) - 1)", f"100 * (exp((z + g) / {slope}) - 1)"]
    expected = gv.delta_method(fit(), functions)
    assert_allclose(found[["coefficient", "percent", "tariff"]].iloc[0], expected["Estimate"])
    assert_allclose(
        found[["coefficient_se", "percent_se", "tariff_se"]].iloc[0], expected["Std. Error"]
    )
    assert_allclose(
        found[["percent_low", "percent_high"]].iloc[0], 100 * np.expm1(expected.iloc[0, -2:])
    )
    assert found.tariff_low[0] < found.tariff[0] < found.tariff_high[0] and found.tariff[0] < 0


def test_the_table_leaves_out_logs_and_the_tariff_and_keeps_text_as_text():
    table = gv.percent_effects(fit(), elasticity="x", labels={"z": "R&D <b>"})
    assert list(table.to_frame()["term"]) == ["z", "g"]
    assert f"{100 * np.expm1(fit().coef()['z']):.1f}" in table.to_text()
    assert r"R\&D" in table.to_latex() and r"flows, \%" in table.to_latex()


def test_what_has_no_such_meaning_is_refused():
    with pytest.raises(gv.OptionError, match="natural log"):
        gv.percent_effects(gv.ols("y ~ z", pairs()))
    with pytest.raises(gv.OptionError, match="elasticity"):
        gv.percent_effects(fit(), elasticity=-4)
    with pytest.raises(gv.DataError, match="do not lower flows"):
        gv.percent_effects(fit(), "x", elasticity="z")
