"""Several models in one call: each is the fit that its own formula and rows give alone."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from gravest.estimation.multiple import _sharing
from gravest.estimation.multiple._expansion import expand
from tests.simulated import instrumented, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a + log(b + 1) ~ x", "a ~ x; log(b + 1) ~ x"),
        ("sw(a, b) ~ x | f", "a ~ x | f; b ~ x | f"),
        ("y ~ x + sw0(a, b + c)", "y ~ x; y ~ x + a; y ~ x + b + c"),
        ("y ~ csw0(a, poly(b, 2))", "y ~ 1; y ~ a; y ~ a + poly(b, 2)"),
        ("y ~ 0 + x + sw0(a)", "y ~ 0 + x; y ~ 0 + x + a"),
        ("y ~ csw(a, b):x", "y ~ a:x; y ~ (a + b):x"),
        ("y ~ log(sw(a, `b, c`))", "y ~ log(a); y ~ log(`b, c`)"),
        ("y ~ mvsw(a, b)", "y ~ 1; y ~ a; y ~ b; y ~ a + b"),
        ("y ~ sw(a, b) | sw(1, f)", "y ~ a; y ~ b; y ~ a | f; y ~ b | f"),
        ("y ~ x | csw(o, d)^t", "y ~ x | o^t; y ~ x | o^t + d^t"),
        ("y ~ x | sw0(f) | a ~ sw(z)", "y ~ x | a ~ z; y ~ x | f | a ~ z"),
        ("y ~ sw + I(k == 'sw(a, b)')", "y ~ sw + I(k == 'sw(a, b)')"),
    ],
)
def test_expansion(formula, expected):
    assert expand(formula) == expected.split("; ")


def messy():
    frame = pairs(n=8, periods=3, keep=0.95, level=0)
    rng = np.random.default_rng(1)
    frame["other"] = pairs(1, n=8, periods=3, level=4).y[: len(frame)] + 1
    frame["gappy"] = frame.y.mask(rng.random(len(frame)) < 0.1)
    frame["v"] = np.where(rng.random(len(frame)) < 0.1, np.nan, rng.normal(size=len(frame)))
    frame["ban"] = (frame.y == 0) & (frame.g == 0)
    frame.loc[frame.o == 0, "y"] = 0
    return frame.assign(double=2 * frame.x, square=frame.y**2)


def assert_same(fit, alone):
    pd.testing.assert_series_equal(fit.dropped, alone.dropped)
    pd.testing.assert_series_equal(fit.coef(), alone.coef(), rtol=1e-8, atol=1e-11)
    assert_allclose(fit.se(), alone.se(), rtol=1e-7)
    assert fit.notes == alone.notes and fit.unidentified == alone.unidentified
    for name, values in alone.fixef().items():
        assert_allclose(fit.fixef()[name], values, atol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "formula", "count"),
    [
        (gv.ols, "y + gappy + log(y) ~ csw(scale(x), v, z) | sw0(o + d)", 18),
        (gv.ols, "y + other ~ sw(x, 2:x, x + double, C(g)) | o^t + d^t + o^d", 8),
        (gv.ppml, "y + square ~ csw0(x, ban, v) | o^t + d^t + o^d", 8),
        (gv.ppml, "other + y ~ sw(x + z, ban + z, z, double + x) | sw0(o + d)", 16),
        (gv.gamma, "other ~ csw(x, v) | o + d", 2),
        (gv.logit, "I(y > 0) + I(y > 1) ~ csw(x, ban) | o + d", 4),
    ],
)
def test_each_fit_is_the_one_run_alone(estimator, formula, count):
    frame, options = messy(), {"weights": "w", "offset": "log(w)", "vcov": {"CRV1": "d"}}
    fits = estimator(formula, frame, **options)
    assert len(fits) == count
    for single, fit in fits.items():
        assert_same(fit, estimator(single, frame, **options))


def test_instruments_may_vary_too():
    frame = instrumented()
    for single, fit in gv.iv("y + b ~ sw0(x) | f | a ~ csw(z1, z3)", frame).items():
        assert_same(fit, gv.iv(single, frame))


def test_common_work_is_done_once(monkeypatch):
    frame, projected, selected = pairs(n=30, level=0), [], []
    partial_out, select_sample = _sharing.partial_out, _sharing.select_sample

    def project(sample, columns, weights):
        projected.append(len(columns))
        return partial_out(sample, columns, weights)

    monkeypatch.setattr(_sharing, "partial_out", project)
    monkeypatch.setattr(
        _sharing, "select_sample", lambda *a: selected.append(1) or select_sample(*a)
    )
    gv.ols("y + g ~ csw(x, z, w) | o + d", frame)
    assert sum(projected) == 5 and len(selected) == 1
    fits = gv.ppml("y ~ csw(x, z, w) | o + d", frame)
    assert len(selected) == 2
    assert fits["y ~ x + z | o + d"].iterations < gv.ppml("y ~ x + z | o + d", frame).iterations


def test_splits_are_fits_on_their_rows():
    frame = messy()
    fits = gv.ppml("y ~ sw(x, scale(v)) | o + d", frame, fsplit="t")
    assert [group for _, group in fits][::2] == ["Full sample", 0, 1, 2]
    for (single, group), fit in fits.items():
        rows = frame if group == "Full sample" else frame[frame.t == group]
        assert_same(fit, gv.ppml(single, rows))
    assert list(gv.ols("y ~ x", frame, split="t")) == [0, 1, 2]
    assert list(gv.fit_by(gv.ppml, "y ~ sw(x, scale(v)) | o + d", frame, "t")) == list(fits)[2:]
    assert fits.coef()["y ~ x | o + d", 1, "x"] == fits.fetch_model(4).coef()["x"]


def test_the_result_goes_into_tables_and_plots(capsys):
    fits = gv.ppml("y + other ~ csw(x, z) | o + d", messy())
    table = fits.etable(labels={"y": "Trips"}).to_frame()
    assert list(table.groupby("column")["model"].first()) == ["Trips", "Trips", "other", "other"]
    assert_allclose(table["se"], fits.se())
    legend = [text.get_text() for text in fits.coefplot().get_legend().get_texts()]
    assert legend == ["(1) y", "(2) y", "(3) other", "(4) other"]
    assert gv.table([fits, fits.fetch_model(0)]).to_frame()["column"].max() == 5
    assert fits.summary().count("PPML: ") == capsys.readouterr().out.count("PPML: ") == 4
    assert_allclose(
        fits.with_vcov("iid").to_list()[3].se(), fits.fetch_model(3).with_vcov("iid").se()
    )


def test_messages_name_their_model():
    frame = messy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gv.ols("gappy ~ csw(x, double)", frame)
    dropped, omitted = (str(each.message) for each in caught)
    assert dropped.endswith("missing in 'gappy'.") and omitted.endswith("(For gappy ~ x + double.)")
    with pytest.raises(gv.DataError, match=r"For y ~ xx: .*no column 'xx'"):
        gv.ols("y ~ sw(x, xx)", frame)
    with pytest.raises(gv.DataError, match=r"No group .* For y ~ xx on t = 0"):
        gv.ols("y ~ sw(x, xx)", frame, split="t")
    with pytest.raises(gv.FormulaError, match="limit 'terms'"):
        gv.ols(f"y ~ mvsw({', '.join('x' * 40)})", frame)
    with pytest.raises(gv.FormulaError, match=r"write I\(y \+ z > 0\)"):
        gv.logit("y + z > 0 ~ x", frame)
