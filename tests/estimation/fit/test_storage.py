"""Saved fits open whole, and damaged ones not at all."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import gravest as gv
from tests.simulated import THREE_WAY, TWO_WAY, instrumented, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

SAVED = Path(__file__).parent / "saved"


def messy():
    data = pairs(level=0, periods=2)
    data.index = [f"row {number}" for number in data.index]
    data["o"] = data.o.map("{:05}".format).mask(data.index == "row 7")
    data["g"] = pd.Categorical(data.g, categories=[3, 6, 5, 4, 2, 1, 0, 9])
    data["t"] = pd.to_datetime((2000 + data.t).astype(str), format="%Y")
    return data.assign(embargo=1.0 * ((data.y == 0) & (data.d == 2)))


FITS = {
    "flows": lambda: gv.ppml("flow ~ bins(distance, 4) | origin + destination", gv.load_flights()),
    "messy": lambda: gv.ppml("y ~ center(x) + C(g) + embargo | o^t + d", messy(), exposure="w"),
    "no slopes": lambda: gv.ppml("y ~ 1 | o + d", pairs()),
    "no effects": lambda: gv.gamma("w ~ x + i(g)", pairs(), vcov={"dyadic": "o+d"}, ssc="stata"),
    "instruments": lambda: gv.iv("y ~ x | f | a ~ z1 + z3", instrumented(), method="liml"),
    "bootstrapped": lambda: gv.bootstrap(gv.ols(TWO_WAY, pairs()), reps=5, seed=0).fit,
    "corrected": lambda: gv.correct_bias(
        gv.ppml(THREE_WAY, pairs(periods=3)), origin="o", destination="d", period="t"
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_round_trip(name, tmp_path):
    fit = FITS[name]()
    loaded = gv.load(fit.save(tmp_path / "fit.gravest"))
    assert_frame_equal(loaded.tidy(), fit.tidy(), check_exact=True)
    assert_series_equal(loaded.dropped, fit.dropped)
    assert_series_equal(loaded.omitted, fit.omitted)
    assert_series_equal(
        loaded.predict(fit._state.data), fit.predict(fit._state.data), check_exact=True
    )
    assert_series_equal(loaded.resid(), fit.resid())
    for effect, values in fit.fixef().items():
        assert_series_equal(loaded.fixef()[effect], values, check_exact=True)
    assert str(loaded) == str(fit)
    assert gv.table(loaded).to_latex() == gv.table(fit).to_latex()
    if name == "flows":
        assert repr(loaded._state.data) == repr(fit._state.data)
        assert_frame_equal(gv.effects_frame(loaded, "origin"), gv.effects_frame(fit, "origin"))


def test_a_file_of_format_version_1_still_opens():
    """Simulated flows among five places. Never write this file again: users have ones like it."""
    fit = gv.load(SAVED / "version_1.gravest")
    expected = json.loads((SAVED / "version_1.json").read_text())
    assert_allclose(fit.tidy().iloc[:, :2], expected["estimates"], rtol=1e-12)
    assert fit.dropped.value_counts().to_dict() == expected["dropped"]
    assert fit.omitted.to_dict() == expected["omitted"]
    assert_allclose(fit.predict(pd.DataFrame(expected["new_rows"])), expected["predictions"])
    assert_allclose(fit.with_vcov("hetero").se(), expected["robust_errors"], rtol=1e-7)
    assert gv.effects_frame(fit, "origin^year")["lat"].notna().all()
    assert "clustered by origin" in gv.table(fit).to_text()


def test_a_file_of_format_version_2_still_opens():
    """Twelve simulated places, tiled; expectations are from rows. Never write this file again."""
    fit = gv.load(SAVED / "version_2.gravest")
    expected = json.loads((SAVED / "version_2.json").read_text())
    assert fit.structure == "tiled" and fit.nobs == expected["nobs"]
    assert_allclose(fit.tidy().iloc[:, :2], expected["estimates"], rtol=1e-8)
    assert_allclose(fit.with_vcov({"CRV1": "origin_district"}).se(), expected["by_district"], 1e-8)
    ids = gv.UrbanCommuting(fit, epsilon=5).fundamentals.index
    everywhere = {"minutes": pd.DataFrame(20, ids, ids)}
    result = gv.UrbanCommuting(fit, epsilon=5).counterfactual(covariates=everywhere)
    assert_allclose(result.changes["residents"], expected["residents"], rtol=1e-8)


def test_damaged_files_are_refused(tmp_path):
    content = (SAVED / "version_1.gravest").read_bytes()
    intact, path, refused = gv.load(SAVED / "version_1.gravest"), tmp_path / "fit.gravest", 0
    for broken in (b"", content[: len(content) // 2], b"origin,destination\n"):
        path.write_bytes(broken)
        with pytest.raises(gv.DataError, match="damaged"):
            gv.load(path)
    for position in np.random.default_rng(0).integers(len(content), size=150):
        path.write_bytes(
            content[:position] + bytes([content[position] ^ 0x21]) + content[position + 1 :]
        )
        try:
            # A few bytes, such as time stamps, carry nothing.
            assert_series_equal(gv.load(path).predict(), intact.predict())
        except gv.DataError:
            refused += 1
    assert refused > 130


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest: manifest.update(version=3), "Upgrade gravest"),
        (
            lambda manifest: manifest["specification"].update(formula="flow ~ open('x')"),
            "not a function",
        ),
    ],
)
def test_newer_files_and_files_with_code_are_refused(change, message, tmp_path):
    with (
        zipfile.ZipFile(SAVED / "version_1.gravest") as old,
        zipfile.ZipFile(tmp_path / "f", "w") as new,
    ):
        manifest = json.loads(old.read("fit.json"))
        change(manifest)
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "fit.json" else old.read(name))
    with pytest.raises(gv.GravestError, match=message):
        gv.load(tmp_path / "f")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    path = gv.ols(TWO_WAY, pairs()).save(tmp_path / "fit.gravest")
    before = path.read_bytes()
    mixed = pairs().assign(o=lambda d: d.o.astype(object).replace(0, "first"))
    with pytest.raises(gv.DataError, match="mixes types"):
        gv.ols(TWO_WAY, mixed).save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_fit_saved_under_the_earlier_rules_keeps_their_meaning(tmp_path):
    """45a977a wrote the file, on simulated data, and its terms, errors and fitted values."""
    expected = json.loads((SAVED / "earlier_rules.json").read_text())
    with pytest.warns(gv.GravestWarning, match=r"'maximum\(x, z, far\)', 'a \+ b', '-a'"):
        fit = gv.load(SAVED / "earlier_rules.gravest")
    for each in (fit, gv.load(fit.save(tmp_path / "again.gravest"))):
        assert list(each.coef().index) == expected["terms"]
        assert_allclose(each.with_vcov("hetero").se(), expected["errors"], rtol=1e-8)
        assert_allclose(each.predict(), expected["fitted"], rtol=1e-8)
        assert_allclose(each.predict(each._state.data).dropna(), expected["fitted"], rtol=1e-8)


def test_a_fit_beyond_a_limit_opens_with_its_estimates(tmp_path):
    fit = gv.ols("y ~ poly(x, 3)", pairs())
    with gv.resources(limits={"degree": 2}), pytest.warns(gv.GravestWarning, match="'degree'"):
        loaded = gv.load(fit.save(tmp_path / "fit.gravest"))
    assert_frame_equal(loaded.tidy(), fit.tidy())
    assert_series_equal(loaded.predict(), fit.predict())
