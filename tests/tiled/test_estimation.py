"""PPML tile by tile equals PPML in memory, which the other tests hold to fixest and statsmodels."""

from functools import partial

import numpy as np
import pytest

import gravest as gv
from gravest.numerics.poisson._tiled_poisson import TiledTwoWay
from tests import real_samples
from tests.tiled.cities import GRAVITY, LARGE, assert_close, both, city, minutes

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


def fits(formula, flows, **options):
    stored, tiled = (gv.ppml(formula, each, **options) for each in flows)
    assert tiled.structure == "tiled" != stored.structure
    return stored, tiled


def assert_same(stored, tiled):
    assert_close(tiled.coef(), stored.coef())
    assert_close(tiled.vcov(), stored.vcov())
    assert (tiled.nobs, tiled.notes) == (stored.nobs, stored.notes)
    for name, values in stored.fixef().items():
        np.testing.assert_allclose(tiled.fixef()[name], values, atol=1e-8, rtol=0)
        assert tiled.components()[name].equals(stored.components()[name])
    for name in ("loglik", "deviance", "pseudo_r2", "r2", "aic", "bic"):
        assert_close(getattr(tiled, name), getattr(stored, name))
    pairs = stored._state.data.to_frame().loc[stored.dropped.index]
    assert list(tiled.dropped.index) == list(zip(pairs.origin, pairs.destination, strict=True))
    assert list(tiled.dropped) == list(stored.dropped)


def rich(**options):
    flows = both(**options)
    return [f.assign(minutes=minutes(flows[0])).join_locations(["district", "wage"]) for f in flows]


@pytest.mark.parametrize(
    "formula",
    [
        GRAVITY,
        "flow ~ 1 | origin + destination",
        "flow ~ minutes:I(distance > 4) + log(distance) + I(log(distance)**2) | destination + "
        "origin",
        "flow ~ minutes + I(origin == destination) + I(origin_district != destination_district)"
        " + np.minimum(distance, 3):log(origin_wage) | origin + destination",
        "flow ~ minutes + minutes:isin(origin_district, ['d000', 'd111']) + I(-minutes / 60)"
        " + log(destination_wage) + I((origin == 'b0009') & (distance < 6)) | origin + destination",
    ],
)
def test_formulas(formula):
    assert_same(*fits(formula, rich()))


@pytest.mark.parametrize(
    ("terms", "unit"),
    [
        ("I(whole + 1e9) + whole", 1),
        ("I(whole + 1e12) + whole", 1),
        ("whole + I(0.3 * whole + 1e9)", 1),
        ("I(whole * 1e12) + I(whole * 1e-9 + origin_wage * 1e-7)", 1e12),
    ],
)
def test_collinear_terms_far_from_zero_or_in_other_units(terms, unit):
    flows = rich()
    flows = [each.assign(whole=minutes(flows[0]).round()) for each in flows]
    expected = gv.ppml("flow ~ whole | origin + destination", flows[0])
    for fit in fits(f"flow ~ {terms} | origin + destination", flows):
        assert list(fit.omitted) == ["collinear"]
        assert_close(unit * fit.coef().to_numpy(), expected.coef().to_numpy())


def test_effects_take_up_the_level_of_a_regressor():
    stored, tiled = fits("flow ~ I(minutes + 1e5) | origin + destination", rich())
    assert_close(tiled.loglik, stored.loglik)
    assert_close(tiled.with_vcov("hetero").se(), stored.with_vcov("hetero").se())


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "iid"},
        {"vcov": "hetero", "ssc": "stata"},
        {"vcov": {"CRV1": "destination"}, "ssc": "none"},
        {"vcov": {"CRV1": "origin_district+destination"}, "ssc": {"G_df": "conventional"}},
        {"vcov": {"CRV1": "origin_district+destination_district+origin"}},
        {"offset": "origin_wage", "exposure": "distance"},
    ],
)
def test_options(options):
    assert_same(
        *fits("flow ~ minutes + log(distance) | origin + destination", rich(own=False), **options)
    )


@pytest.mark.parametrize("seed", range(10))
def test_separation_singletons_and_groups_under_a_distance_limit(seed):
    listed, places = city(n=45, people=400, seed=seed)
    flows = both(listed, places, max_distance=3.2, own=bool(seed % 2))
    options = {"keep_singletons": seed % 3 == 0, "ssc": "stata", "vcov": "hetero"}
    stored, tiled = fits(GRAVITY, flows, **options)
    assert stored.components()["origin"].max() > 0
    assert_same(stored, tiled)
    for name, access in gv.market_access(stored).items():
        assert_close(gv.market_access(tiled)[name], access)


def test_missing_covariates():
    flows = both()
    times = minutes(flows[0])
    times = times.mask(np.random.default_rng(0).random(times.shape) < 0.05)
    times.loc["b0020"] = np.nan
    stored, tiled = fits(
        "flow ~ minutes | origin + destination", [f.assign(minutes=times) for f in flows]
    )
    assert np.isnan(tiled.fixef()["origin"]["b0020"]) and "missing" in set(tiled.dropped)
    assert_same(stored, tiled)


def test_a_steep_decay_uses_the_sampled_preconditioner(monkeypatch):
    calls, factorise = [], TiledTwoWay._factorise
    monkeypatch.setattr(TiledTwoWay, "_factorise", lambda self: calls.append(1) or factorise(self))
    listed, places = city(n=150, people=60_000, decay=3.5)
    assert_same(*fits(GRAVITY, both(listed, places.assign(x=places.x), own=False)))
    assert calls


def test_what_is_built_on_a_fit(tmp_path):
    flows = rich()
    stored, tiled = fits("flow ~ minutes + log(distance) | origin + destination", flows)
    assert_close(tiled.with_vcov("hetero").se(), stored.with_vcov("hetero").se())
    part = flows[0].filter(origins=["b0000", "b0010"])
    assert_close(tiled.predict(part), stored.predict(part))
    assert_close(gv.effects_frame(tiled, "origin"), gv.effects_frame(stored, "origin"))
    assert_close(*(gv.market_access(fit, own=False)["destination"] for fit in (tiled, stored)))
    assert str(gv.table([tiled])) == str(gv.table([stored]))
    for draw in (gv.plot.gravity, gv.plot.fitted):
        for found, line in zip(draw(tiled).lines, draw(stored, points=False).lines, strict=True):
            assert_close(found.get_xydata(), line.get_xydata(), 1e-7)
    for by in ("commuters", "origin+destination"):
        draws = [gv.bootstrap(fit, by, reps=3, seed=1).draws for fit in (tiled, stored)]
        assert_close(*draws)


def test_a_saved_fit_holds_its_matrices(tmp_path):
    stored, tiled = rich(max_distance=15, own=False)
    times = minutes(stored).astype("float32")
    np.save(tmp_path / "t.npy", np.ascontiguousarray(times))
    flows = tiled.assign(minutes=gv.open_matrix(tmp_path / "t.npy", times.index))
    fit = gv.ppml(
        "flow ~ log(commuting_cost) | origin + destination", flows.with_commuting_cost("minutes")
    )
    fit.save(tmp_path / "fit.gravest")
    expected = fit.with_vcov({"CRV1": "origin_district"}).se(), fit.dropped
    (tmp_path / "t.npy").unlink()
    loaded = gv.load(tmp_path / "fit.gravest")
    assert str(loaded) == str(fit) and loaded.dropped.equals(expected[1])
    assert loaded.with_vcov({"CRV1": "origin_district"}).se().equals(expected[0])


def test_what_tiles_cannot_do_is_refused_with_a_way_out():
    stored, flows = rich()
    for term in ("bins(distance, 4)", "scale(minutes)", "origin_district", "log(origin_district)"):
        with pytest.raises(gv.FormulaError, match="depends on its pair alone"):
            gv.ppml(f"flow ~ {term} | origin + destination", flows)
    with pytest.raises(gv.OptionError, match=r"filter\(positive=True\)"):
        gv.ols("log(flow) ~ minutes | origin + destination", flows)
    with pytest.raises(gv.OptionError, match="cannot be dyadic"):
        gv.ppml(GRAVITY, flows, vcov="dyadic")
    farthest, near = 12, stored.filter(max_distance=12, positive=True).to_frame()
    flows = both(near[["origin", "destination", "flow"]], city()[1])[1]
    with pytest.raises(gv.DataError, match="may separate zeros"):
        gv.ppml(f"flow ~ I(distance > {farthest}) | origin + destination", flows)
    with pytest.raises(
        gv.DataError, match=r"infinite or undefined in [\d,]+ pairs, first from b00"
    ):
        gv.ppml(f"flow ~ log({farthest + 0.01} - distance) | origin + destination", flows)
    fit = gv.ppml(GRAVITY, flows)
    methods = [fit.resid, fit.predict, fit.to_pyfixest]
    functions = [gv.reset_test, gv.plot.distance_fit, partial(gv.plot.fitted, points=True)]
    for needs_rows in methods + [partial(function, fit) for function in functions]:
        with pytest.raises(gv.DataError, match="computed tile by tile"):
            needs_rows()
    with gv.resources(memory=LARGE):
        assert gv.ppml(GRAVITY, flows, vcov="dyadic").structure == "dense"


@pytest.mark.parametrize(
    ("load", "coefficient", "error", "nobs"),
    [
        (real_samples.detroit, -1.1246407, 0.0167641, 630_181),
        (real_samples.us_counties, -3.21018623, 0.08159569, 79_103),
    ],
)
def test_real_data_against_fixest(load, coefficient, error, nobs, data_folder, monkeypatch):
    monkeypatch.undo()
    with gv.resources(2):
        fit = gv.ppml(GRAVITY, load.__wrapped__(data_folder))
    assert (fit.structure, fit.nobs) == ("tiled", nobs)
    assert fit.coef().iloc[0] == pytest.approx(coefficient, abs=1e-7)
    assert fit.se().iloc[0] == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        "I((distance > 3) + (minutes > 9) - (origin == destination)) + maximum(minutes, 6, 1)",
        "where(distance > 4, gap, 0) + log(distance)",
        "I((distance < 4) & (gap > 8)) + I(origin_district < destination_district) + 2:distance",
        "I(gap > 8) + distance",
    ],
)
def test_flags_and_missing_values_mean_the_same_on_tiles(terms):
    flows = rich()
    gap = minutes(flows[0])
    gap = gap.mask(np.random.default_rng(0).random(gap.shape) < 0.1)
    flows = [each.assign(gap=gap) for each in flows]
    assert_same(*fits(f"flow ~ {terms} | origin + destination", flows))


def test_a_filter_written_as_text_keeps_the_same_pairs_on_tiles():
    stored, tiled = rich()
    condition = "(minutes < 14) | (origin_district == 'd000')"
    by_hand = stored.filter(where=lambda d: (d.minutes < 14) | (d.origin_district == "d000"))
    assert len(by_hand) < len(stored)
    assert stored.filter(where=condition).to_frame().equals(by_hand.to_frame())
    assert_same(*fits(GRAVITY, [by_hand, tiled.filter(where=condition)]))
    for flows in (stored, tiled):
        with pytest.raises(gv.FormulaError, match="has the value 'd0'"):
            flows.filter(where="origin_district != 'd0'")
        with pytest.raises(gv.DataError, match="missing for some pairs"):
            flows.filter(where="log(minutes - 9) > 0")
