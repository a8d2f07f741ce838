"""A group with no estimate does not cost `fit_by` the others."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.simulated import TWO_WAY, glm, instrumented, pairs

SPOILT = {
    "No row is left": lambda group: group.assign(y=0.0),
    "'x' is empty": lambda group: group.assign(x=np.nan),
    "singleton": lambda group: group.head(1),
    "is negative": lambda group: group.assign(y=-1.0),
    "is infinite": lambda group: group.assign(x=np.inf),
    "zero weight": lambda group: group.assign(w=0.0),
    "two clusters": lambda group: group.assign(g=0),
    "leaves nothing": lambda group: group.query("o < 2 and d < 2").assign(y=[1.0, 2, 3, 5]),
}


def spoil(data, change, column="t"):
    return pd.concat([data[data[column] != 1], change(data[data[column] == 1])])


@pytest.mark.parametrize("reason", SPOILT)
def test_the_other_groups_are_estimated_and_the_reason_is_given(reason):
    data = spoil(pairs(periods=3, level=3), SPOILT[reason])
    with pytest.warns(gv.GravestWarning, match=f"no fit for t = 1: .*{reason}"):
        fits = gv.fit_by(gv.ppml, TWO_WAY, data, "t", weights="w", vcov={"CRV1": "g"})
    assert list(fits) == [0, 2]
    for period, fit in fits.items():
        own = data[data.t == period]
        assert_allclose(fit.coef(), glm(own, ["x", "z"], "o", "d", var_weights=own.w).params[:2])


def test_a_group_without_the_reference_level():
    data = spoil(pairs(periods=3), lambda group: group[group.g != 3])
    with pytest.warns(gv.GravestWarning, match="no fit for t = 1: .*reference"):
        assert list(gv.fit_by(gv.ols, "y ~ i(g, ref=3)", data, "t")) == [0, 2]


@pytest.mark.parametrize(
    "change", [lambda group: group.assign(z1=0.0, z2=0.0), lambda group: group.assign(y=1.0)]
)
def test_a_group_in_which_liml_is_undefined(change):
    data = spoil(instrumented(), change, "f")
    with pytest.warns(gv.GravestWarning, match="no fit for f = 1"):
        fits = gv.fit_by(gv.iv, "y ~ x | a ~ z1 + z2", data, "f", method="liml")
    assert list(fits) == [0, *range(2, 8)]


@pytest.mark.parametrize("failure", [gv.ConvergenceError, np.linalg.LinAlgError])
def test_a_group_on_which_the_solver_fails(failure):
    def estimator(formula, data):
        if data.t.iloc[0] == 0:
            raise failure("It failed.")
        return gv.ols(formula, data)

    with pytest.warns(gv.GravestWarning, match="no fit for t = 0"):
        assert list(gv.fit_by(estimator, TWO_WAY, pairs(periods=2), "t")) == [1]


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ xx | o", {}, gv.DataError, "no column 'xx'"),
        ("y ~ open(x) | o", {}, gv.FormulaError, "open"),
        ("y ~ i(g, ref=99)", {}, gv.FormulaError, "reference"),
        (TWO_WAY, {"vcov": "HC9"}, gv.OptionError, "vcov must be"),
        ("I(0 * y) ~ x | o", {}, gv.DataError, "No group can be estimated.*No row is left"),
    ],
)
def test_what_no_group_survives_is_raised(formula, options, error, message):
    data = spoil(pairs(periods=3), SPOILT["'x' is empty"])
    with warnings.catch_warnings(action="error"), pytest.raises(error, match=message):
        gv.fit_by(gv.ppml, formula, data, "t", **options)


def test_groups_of_several_columns():
    data = pairs(periods=2).assign(half=lambda frame: np.where(frame.o < 6, "low", "high"))
    data.loc[(data.t == 1) & (data.half == "low"), "y"] = 0
    with pytest.warns(gv.GravestWarning, match="no fit for t = 1, half = low"):
        fits = gv.fit_by(gv.ppml, "y ~ x", data, ["t", "half"])
    assert list(fits) == [(0, "high"), (0, "low"), (1, "high")]


def test_a_category_without_rows_is_named():
    data = pairs(periods=2).astype({"t": pd.CategoricalDtype([0, 1, 7])})
    with pytest.warns(gv.GravestWarning, match="no fit for t = '7'"):
        assert list(gv.fit_by(gv.ols, TWO_WAY, data, "t")) == [0, 1]


def test_a_groups_own_warning_starts_as_usual_and_names_it():
    data = spoil(pairs(periods=2), lambda group: group.assign(z=1.0))
    with pytest.warns(gv.GravestWarning, match=r"^z is omitted.*For t = 1"):
        gv.fit_by(gv.ols, TWO_WAY, data, "t")
