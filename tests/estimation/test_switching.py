"""A call of pyfixest gives its numbers once the function is renamed."""

import pyfixest as pf
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.simulated import pairs

pytestmark = pytest.mark.filterwarnings("ignore")
RENAMED = {"feols": gv.ols, "fepois": gv.ppml, "feglm": gv.logit}
DATA = pairs(n=10, periods=2).assign(link=lambda rows: (rows.y > 2) * 1, f=lambda rows: rows.g + 1)
DATA.loc[0, "o"] = 99
DATA.loc[5, "z"] = None
WHOLE = DATA[6:].reset_index(drop=True)
BY_G = {"CRV1": "g"}


@pytest.mark.parametrize(
    ("name", "arguments", "keywords"),
    [
        ("feols", ("y ~ x | o", DATA, BY_G), {"fixef_rm": "none"}),
        ("feols", (), {"fml": "y ~ x + z", "data": DATA, "vcov": "HC2", "weights": "w"}),
        ("feols", ("y ~ x", DATA, "HC3"), {"weights": "f", "weights_type": "fweights"}),
        ("feols", ("y ~ x + z", DATA, {"CRV3": "g"}), {"drop_intercept": True}),
        ("feols", ("y ~ x | o + d", WHOLE, {"CRV3": "g"}), {"ssc": pf.ssc(k_adj=False)}),
        ("feols", ("y ~ x | o", WHOLE, {"CRV3": "g + t"}), {}),
        ("feols", ("y ~ z | o | x ~ w", DATA, "hetero"), {"lean": False}),
        ("feols", ("y + w ~ csw(x, z) | csw0(o, d)", DATA, BY_G), {}),
        ("feols", ("y ~ mvsw(x, z) | 1", DATA, "iid"), {"fsplit": "t"}),
        ("feols", ("y ~ i(g, ref=2) + i(t, x) | d", DATA, "iid"), {"split": "link"}),
        ("feols", ("y ~ i(g, bin={'low': list(range(1, 4))}, ref='low')", DATA, "iid"), {}),
        ("fepois", ("y ~ x | sw0(o, d)", DATA, BY_G), {"offset": "w", "iwls_tol": 1e-12}),
        ("fepois", ("y ~ x + z", DATA, "HC3"), {"iwls_tol": 1e-12}),
        ("fepois", ("y ~ x | o + d", WHOLE, {"CRV3": "g"}), {"iwls_tol": 1e-12}),
        ("feglm", ("link ~ x + z | o + d", WHOLE, "logit", BY_G), {"iwls_tol": 1e-13}),
        ("feglm", ("link ~ x | d", DATA), {"family": "probit", "vcov": BY_G, "iwls_tol": 1e-13}),
    ],
)
def test_a_renamed_call_agrees(name, arguments, keywords):
    results = [call(*arguments, **keywords) for call in (RENAMED[name], getattr(pf, name))]
    ours, theirs = (each.to_list() if hasattr(each, "to_list") else [each] for each in results)
    for fit, expected in zip(ours, theirs, strict=True):
        assert set(fit.coef().index) == set(expected.coef().index)
        terms = expected.coef().index
        assert_allclose(fit.coef()[terms], expected.coef(), rtol=1e-5)
        assert_allclose(fit.se()[terms], expected.se(), rtol=1e-5)


def test_instruments_may_stand_in_brackets():
    fit = gv.ols("y ~ z + [x ~ w + t] | o", DATA)
    assert fit.formula == "y ~ z | o | x ~ w + t" and fit.estimator == "2sls"


@pytest.mark.parametrize("numbers", ["range(g)", "range(0, 9, 0)", "range(1" + "0" * 30 + ")"])
def test_a_range_is_a_short_list_of_constants(numbers):
    with pytest.raises(gv.FormulaError, match="range"):
        gv.ols(f"y ~ isin(g, {numbers})", DATA)


def test_ignored_and_contradictory_keywords_are_told():
    with pytest.warns(gv.GravestWarning, match="ignores 'fixef_tol'"):
        gv.ols("y ~ x", WHOLE, fixef_tol=1e-3)
    with pytest.raises(gv.OptionError, match="keep_singletons is given twice"):
        gv.ols("y ~ x", WHOLE, fixef_rm="none", keep_singletons=False)
