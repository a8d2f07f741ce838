"""The staggered estimator, against known effects and against dummies made by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from benchmarks.designs import staggered_agreements
from gravest.estimation.fit._fit import memory_state_of
from tests.simulated import glm

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
FORMULA = "y ~ rta | o^t + d^t + o^d"


def estimate(data, formula=FORMULA, **options):
    return gv.staggered_ppml(
        formula, data, "rta", origin="o", destination="d", period="t", **options
    )


def without_noise(data):
    return data.assign(
        y=np.exp(data.effect + np.sin(data.o * data.t) + np.cos(data.o + 3 * data.d))
    )


@cache
def large(comparison="not yet", trend=0.0):
    data = staggered_agreements(0, 36, 8, trend)
    return data, estimate(data, comparison=comparison)


@pytest.mark.parametrize("comparison", ["not yet", "never"])
def test_known_effects_are_recovered_where_one_dummy_is_biased(comparison):
    data, result = large(comparison)
    treated = data[data.rta == 1].assign(elapsed=lambda d: d.t - d.start)
    truth, single = treated.effect.mean(), gv.ppml(FORMULA, data, vcov={"CRV1": "o^d"})
    assert abs(result.average["Estimate"] - truth) < 2.5 * result.average["Std. Error"] < 0.05
    assert truth - single.coef()["rta"] > max(0.1, 5 * single.se()["rta"])
    tables = {
        "start": result.by_cohort,
        "t": result.by_period,
        "elapsed": result.by_event_time.loc[0:],
    }
    for by, table in tables.items():
        assert_allclose(table.index, np.unique(treated[by]))
        misses = table["Estimate"].to_numpy() - treated.groupby(by).effect.mean().to_numpy()
        assert (np.abs(misses) < 3 * table["Std. Error"]).all()
    assert result.pretrend.pvalue > 0.05 and result.pretrend.df == 4
    assert large(comparison, 0.05)[1].pretrend.pvalue < 1e-4


def test_the_dummies_stay_codes():
    regressors = memory_state_of(large()[1].fit).sample().design.regressors
    assert len(regressors) == 21 and not len(regressors.stored)


@pytest.mark.parametrize("comparison", ["not yet", "never"])
def test_estimates_and_errors_equal_statsmodels_on_dummies(comparison):
    data = staggered_agreements(1, 8, 4).assign(x=lambda d: np.sin(d.index))
    result = estimate(
        data.assign(t=2000 + 3 * data.t).sample(frac=1, random_state=0),
        "y ~ rta + x | o^t + d^t + o^d",
        comparison=comparison,
        ssc="none",
    )
    cells = [
        (g, t) for g in (2, 3) for t in range(4) if t >= g or (comparison == "never" and t < g - 1)
    ]
    columns = {f"{g}, {t}": (data.start == g) & (data.t == t) for g, t in cells}
    clusters = {"groups": 8 * data.o + data.d, "use_correction": False}
    oracle = glm(
        data.assign(**columns),
        [*columns, "x"],
        "o^t",
        "d^t",
        "o^d",
        cov_type="cluster",
        cov_kwds=clusters,
    )
    assert list(result.cells.index) == [(2000 + 3 * g, 2000 + 3 * t) for g, t in cells]
    assert_allclose(result.cells["Estimate"], oracle.params[: len(cells)], rtol=1e-7)
    counts = np.array([(own & (data.rta == 1)).sum() for own in columns.values()])
    mean = oracle.t_test(np.pad(counts / counts.sum(), (0, len(oracle.params) - len(cells))))
    assert_allclose(result.average.iloc[:2], [mean.effect.item(), mean.sd.item()], rtol=1e-7)
    assert list(result.by_event_time.loc[0:].index) == [0, 3]


def test_placebos_come_from_the_untreated_rows_alone():
    data, result = large()
    rows = data[data.rta == 0]
    leads = {f"lead{k}": (rows.start - rows.t == k) & (rows.t > 0) for k in (4, 3, 2, 1)}
    formula = f"y ~ {' + '.join(leads)} | o^t + d^t + o^d"
    fit = gv.ppml(formula, rows.assign(**leads).astype(float), vcov={"CRV1": "o^d"})
    assert_allclose(result.by_event_time.iloc[:4, :2], fit.tidy().iloc[:, :2], rtol=1e-6)
    assert_allclose(result.pretrend.statistic, gv.wald_test(fit, list(leads)).statistic, rtol=1e-6)


def test_always_treated_pairs_and_reversals_do_not_spoil_the_comparison():
    data = staggered_agreements(2, 10, 5)
    is_always = np.isinf(data.start) & (data.o == data.d + 1)
    is_reversed = (data.start == 2) & (data.o < 3)
    data.loc[is_always, ["rta", "effect"]] = np.c_[np.ones(len(data)), 0.3 * data.t][is_always]
    data.loc[is_reversed & (data.t == 4), "rta"] = 0
    data = without_noise(data)
    served = {
        "trim": (data.rta == 1) & ~is_always,
        "drop": (data.rta == 1) & ~is_always & ~is_reversed,
    }
    for reversals, rows in served.items():
        with pytest.warns(gv.GravestWarning, match="from 1 back to 0"):
            result = estimate(data, reversals=reversals, placebos=0)
        assert "first period observed" in result.notes[0]
        assert_allclose(
            result.average[["Estimate", "Observations"]], [data.effect[rows].mean(), rows.sum()]
        )
    compared = estimate(data, always_treated="compare", reversals="drop", placebos=0)
    assert compared.fit.nobs == result.fit.nobs + is_always.sum()
    assert compared.average["Estimate"] < result.average["Estimate"] - 0.01
    with pytest.raises(gv.DataError, match="back to 0"):
        estimate(data, reversals="error")


@pytest.mark.parametrize("controlled", [False, True])
def test_effects_with_nothing_to_compare_are_left_out(controlled):
    """The last cohort is the only comparison, as the others are absent or have their own trends."""
    data = without_noise(staggered_agreements(3, 12, 5)).assign(
        never=lambda d: np.isinf(d.start) * 1.0
    )
    if controlled:
        result = estimate(data, "y ~ rta + i(t, never, ref=0) | o^t + d^t + o^d", placebos=0)
    else:
        result = estimate(data[data.never == 0], placebos=0)
        with pytest.raises(gv.DataError, match="No pair is never treated"):
            estimate(data[data.never == 0], comparison="never")
    assert list(result.by_period.index) == [2, 3]
    assert any("not identified" in note or "no not yet treated" in note for note in result.notes)
    assert_allclose(result.average["Estimate"], data.effect[(data.rta == 1) & (data.t < 4)].mean())


def test_a_cell_of_zeros_is_reported():
    data = without_noise(staggered_agreements(3, 12, 5))
    is_empty = (data.start == 2) & (data.t == 3)
    result = estimate(data.assign(y=data.y * ~is_empty), placebos=0)
    assert "'2 in 3'" in result.notes[-1]
    assert_allclose(result.average["Estimate"], data.effect[(data.rta == 1) & ~is_empty].mean())


def test_sectoral_flows_with_corrected_errors(tmp_path):
    data = pd.concat([staggered_agreements(seed, 8, 4).assign(s=seed) for seed in range(2)])
    data = data.assign(rta=data.rta.where((data.o != 0) | (data.d != 1), 1))
    flows = gv.read_flows(data, origin="o", destination="d", flow="y", period="t", sector="s")
    effects = "origin^sector^t + destination^sector^t + origin^destination^sector"
    result = gv.staggered_ppml(f"flow ~ 1 | {effects}", flows, "rta", vcov="weidner-zylkin")
    plain = estimate(data, "y ~ rta | o^s^t + d^s^t + o^d^s", sector="s", ssc="stata")
    assert_allclose(result.average["Estimate"], plain.average["Estimate"])
    assert result.average["Std. Error"] > plain.average["Std. Error"]
    loaded = gv.load(result.fit.save(tmp_path / "fit.gravest"))
    assert_allclose((result.weights @ loaded.coef())["cohort"], result.by_cohort["Estimate"])


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ rta | o^t + d^t", {}, "needs pair effects"),
        ("y ~ rta | o^d", {}, "effects by period"),
        ("y ~ rta*o | o^t + o^d", {}, "term of its own"),
        (FORMULA, {"rta": 0.5}, "0 or 1"),
        (FORMULA, {"rta": 0}, "in no pair"),
        ("y ~ rta | start^t + o^d", {}, "No effect of rta is identified"),
    ],
)
def test_mistakes_are_named(formula, change, message):
    with pytest.raises(gv.GravestError, match=message):
        estimate(staggered_agreements(0, 8, 4).assign(**change), formula)


def test_the_table_and_the_plot_show_the_estimates():
    result = large()[1]
    table = gv.table(result, labels={"rta": "R&D pact"})
    expected = [
        result.average["Estimate"],
        *result.by_event_time["Estimate"],
        *result.by_cohort["Estimate"],
    ]
    assert_allclose(table.to_frame()["estimate"], expected)
    assert r"R\&D pact" in table.to_latex() and "Average:" in repr(result)
    percent = gv.percent_effects(result, elasticity=4).to_frame().set_index("term")
    assert_allclose(
        percent.loc["Average", ["coefficient", "coefficient_se"]].astype(float),
        result.average.iloc[:2],
    )
    drawn = [bars.lines[0].get_ydata() for bars in gv.plot.staggered(result).containers]
    assert_allclose(np.concatenate(drawn).astype(float), result.by_event_time["Estimate"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ sw(rta, 1) | o^t + d^t + o^d", {}, "one model at a time"),
        (f"{FORMULA}[t]", {"comparison": "never"}, "comparison='not yet'"),
        (f"{FORMULA}[t]", {"vcov": "weidner-zylkin"}, "no varying slopes"),
    ],
)
def test_what_does_not_combine_is_refused(formula, options, message):
    with pytest.raises(gv.GravestError, match=message):
        estimate(staggered_agreements(0, 8, 4), formula, **options)


def test_fit_by_gives_the_staggered_effects_of_each_sector():
    parts = [staggered_agreements(seed, 8, 4).assign(s=seed) for seed in range(2)]
    columns = {"origin": "o", "destination": "d", "period": "t", "placebos": 0}
    found = gv.fit_by(gv.staggered_ppml, FORMULA, pd.concat(parts), "s", treatment="rta", **columns)
    assert_allclose(found[1].average, estimate(parts[1], placebos=0).average)
