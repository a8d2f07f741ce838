"""Instrument diagnostics, other IV estimators and shift-share designs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS, IVGMM, IVLIML
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import gravest as gv
from benchmarks.designs import endogenous_flows
from tests import real_samples
from tests.estimation.fixest_results import CASES
from tests.simulated import dummies, instrumented

ONE = "y ~ x | f | a ~ z1 + z3"
TWO = "y ~ x | f | a + b ~ z1 + z2 + z3"


def controls(data):
    return pd.get_dummies(data.f, dtype=float).rename(columns=str).assign(x=data.x)


def model(kind, data, **options):
    instruments = data[["z1", "z2", "z3"]]
    return kind(data.y, controls(data), data[["a", "b"]], instruments, weights=data.w, **options)


def net_of_controls(data, columns):
    return data[columns].to_numpy() - sm.OLS(
        data[columns], controls(data)
    ).fit().fittedvalues.to_numpy().reshape(len(data), -1)


def test_first_stages_match_linearmodels():
    data = instrumented()
    stages = gv.first_stages(gv.iv(TWO, data, weights="w"))
    oracle = model(IV2SLS, data).fit(debiased=True).first_stage.individual
    for name, stage in stages.items():
        assert_allclose(stage.coef(), oracle[name].params[stage.coef().index])
        assert_allclose(stage.se(), oracle[name].std_errors[stage.coef().index])


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "g"}])
def test_with_one_regressor_the_statistics_are_first_stage_fs(vcov):
    fit = gv.iv(ONE, instrumented(), vcov=vcov, weights="w")
    stage, tests = gv.first_stages(fit)["a"], gv.instrument_tests(fit)
    assert tests.kleibergen_paap == pytest.approx(gv.wald_test(stage, ["z1", "z3"]).statistic)
    plain = stage.with_vcov("iid")
    assert tests.cragg_donald == pytest.approx(gv.wald_test(plain, ["z1", "z3"]).statistic)
    excluded = ["z1", "z3"]
    information = np.linalg.inv(plain.vcov().loc[excluded, excluded])
    slopes, covariance = stage.coef()[excluded], stage.vcov().loc[excluded, excluded].to_numpy()
    assert tests.effective_f == pytest.approx(
        slopes @ information @ slopes / np.trace(covariance @ information)
    )


def test_with_two_regressors_the_statistics_follow_their_papers():
    data = instrumented(strength=0.3)
    x, z = net_of_controls(data, ["a", "b"]), net_of_controls(data, ["z1", "z2", "z3"])
    dof = 400 - 9 - 3
    smallest = np.cos(linalg.subspace_angles(x, z).max()) ** 2
    iid = gv.instrument_tests(gv.iv(TWO, data, vcov="iid"))
    assert iid.cragg_donald == pytest.approx(dof / 3 * smallest / (1 - smallest))
    assert iid.kleibergen_paap == pytest.approx(iid.cragg_donald) and iid.effective_f is None
    # Kleibergen and Paap's rk: Kronecker products on the normalised first-stage matrix.
    slopes = np.linalg.solve(z.T @ z, z.T @ x)
    left, right = linalg.sqrtm(z.T @ z), np.linalg.inv(linalg.sqrtm(x.T @ x))
    scores = np.hstack([z @ np.linalg.inv(z.T @ z) * e[:, None] for e in (x - z @ slopes).T])
    u, _, vt = np.linalg.svd(left @ slopes @ right)
    selector = np.kron(vt[1:], u[:, 1:].T) @ np.kron(right, left)
    distance = selector @ slopes.ravel(order="F")
    rk = distance @ np.linalg.solve(selector @ scores.T @ scores @ selector.T, distance)
    assert gv.instrument_tests(gv.iv(TWO, data)).kleibergen_paap == pytest.approx(
        rk * dof / 400 / 3
    )


def test_overidentification_matches_linearmodels():
    data = instrumented().assign(w=1.0)
    sargan = gv.instrument_tests(gv.iv(TWO, data, vcov="iid")).overidentification
    oracle = model(IV2SLS, data).fit().sargan
    assert_allclose([sargan.statistic, sargan.pvalue], [oracle.stat, oracle.pval])
    data = instrumented()
    for vcov, options in [
        ("hetero", {}),
        ({"CRV1": "g"}, {"weight_type": "clustered", "clusters": data.g}),
    ]:
        hansen = gv.instrument_tests(gv.iv(TWO, data, vcov=vcov, weights="w")).overidentification
        assert hansen.statistic == pytest.approx(model(IVGMM, data, **options).fit().j_stat.stat)
    assert gv.instrument_tests(gv.iv("y ~ 1 | a ~ z1", data)).overidentification is None


@pytest.mark.parametrize(
    ("method", "vcov", "cov_type"),
    [("liml", "iid", "unadjusted"), ("liml", "hetero", "robust"), ("gmm", "hetero", "robust")],
)
def test_liml_and_gmm_equal_linearmodels_with_dummies(method, vcov, cov_type):
    data = instrumented(strength=0.4)
    fit = gv.iv(TWO, data, method=method, vcov=vcov, weights="w")
    oracle = model(IVLIML if method == "liml" else IVGMM, data).fit(
        cov_type=cov_type, debiased=True
    )
    assert_allclose(fit.coef(), oracle.params[["x", "a", "b"]], rtol=1e-8)
    # GMM's residuals differ slightly: with dummies, their moments need not hold exactly.
    assert_allclose(
        fit.se(), oracle.std_errors[["x", "a", "b"]], rtol=1e-8 if method == "liml" else 5e-3
    )


def test_gmm_errors_equal_linearmodels_when_nothing_is_absorbed():
    data = instrumented()
    fit = gv.iv("y ~ x - 1 | a ~ z1 + z3", data, method="gmm")
    oracle = IVGMM(data.y, data.x, data.a, data[["z1", "z3"]]).fit(debiased=True)
    assert_allclose(fit.tidy().iloc[:, :2], np.c_[oracle.params, oracle.std_errors], rtol=1e-9)


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "g"}])
def test_anderson_rubin_is_the_reduced_form_test_and_its_set_inverts_it(vcov):
    data = instrumented(strength=0.4)
    fit = gv.iv(ONE, data, vcov=vcov)
    reduced = gv.ols("I(y - 0.7 * a) ~ x + z1 + z3 | f", data, vcov=vcov)
    expected = gv.wald_test(reduced, ["z1", "z3"]).pvalue
    assert gv.anderson_rubin_test(fit, 0.7).pvalue == pytest.approx(expected)
    ((low, high),) = gv.anderson_rubin_set(fit, alpha=0.1)
    assert low < fit.coef()["a"] < high
    assert_allclose([gv.anderson_rubin_test(fit, end).pvalue for end in (low, high)], 0.1)


def test_weak_instruments_give_unbounded_sets():
    shapes = set()
    for seed in range(25):
        fit = gv.iv("y ~ x | f | a ~ z1", instrumented(seed, strength=0.08))
        intervals = gv.anderson_rubin_set(fit)
        shapes.add((len(intervals), np.isinf(intervals).sum()))
        for value in (-1e6, -3, 0, 1.5, 4, 1e6):
            inside = any(low <= value <= high for low, high in intervals)
            assert inside == (gv.anderson_rubin_test(fit, value).pvalue >= 0.05)
    assert {(1, 2), (2, 2)} <= shapes


@pytest.mark.parametrize("effects", [(), ("o", "d")])
def test_poisson_with_an_instrument_solves_its_moments(effects):
    data = endogenous_flows(0, 14)
    formula = f"y ~ 1 | {'o + d | ' if effects else ''}x ~ z"
    fit = gv.ppml(formula, data, ssc="none") if not effects else None
    if effects:
        with pytest.warns(gv.GravestWarning, match="consistent only if"):
            fit = gv.ppml(formula, data, ssc="none")
    basis = dummies(data, *effects)
    x, z, y = np.c_[data.x, basis], np.c_[data.z, basis], data.y.to_numpy()
    start = np.linalg.lstsq(x, np.log(y + 1))[0]
    root = optimize.root(lambda b: z.T @ (y - np.exp(x @ b)), start, tol=1e-13).x
    mean = np.exp(x @ root)
    influence = np.linalg.solve(z.T * mean @ x, z.T * (y - mean))[0]
    assert fit.estimator == "ivppml"
    assert_allclose(fit.tidy().loc["x"].iloc[:2], [root[0], np.linalg.norm(influence)], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
def test_poisson_with_instruments_removes_the_bias_of_ppml():
    data = endogenous_flows(1, 120)
    for instruments in ("z", "z + I(z**2)"):
        fit = gv.ppml(f"y ~ 1 | o + d | x ~ {instruments}", data)
        assert abs(fit.coef()["x"] - 0.5) < 3 * fit.se()["x"] < 0.06
    assert gv.ppml("y ~ x | o + d", data).coef()["x"] > 0.6


def test_shift_share_forms_on_a_case_done_by_hand():
    before = pd.DataFrame([[10, 30], [20, 20], [70, 50]], list("ABC"), ["cars", "food"])
    after = pd.DataFrame([[20, 30], [30, 10], [100, 50]], list("ABC"), ["cars", "food"])
    shuffled = after.iloc[::-1, ::-1]
    whole = gv.ShiftShare.bartik(before, shuffled, leave_one_out=False).instrument
    assert whole["A"] == pytest.approx(0.25 * 0.5 + 0.75 * -0.1)
    assert gv.ShiftShare.bartik(before, shuffled).instrument["A"] == pytest.approx(
        0.25 * 40 / 90 - 0.75 * 10 / 70
    )
    people = pd.Series({"C": 1, "B": 2, "A": 4})
    enclave = gv.ShiftShare.enclave(before, after, population=people).instrument
    assert enclave["B"] == pytest.approx((0.2 * 120 + 0.2 * 80) / 2)
    national = pd.Series({"food": 2.0, "cars": 1.0})
    ages = gv.ShiftShare.age_structure(before, national, leave_one_out=False).instrument
    assert ages["A"] == pytest.approx(0.25 * 1 + 0.75 * 2)
    with pytest.raises(gv.DataError, match="no value for 'food'"):
        gv.ShiftShare(before, national.drop("food"))
    with pytest.raises(gv.OptionError, match="cannot be left out"):
        gv.ShiftShare.enclave(before, national)


def test_exposure_robust_errors_match_shiftsharese(data_folder):
    """The figures that R's ShiftShareSE gives on the data of Autor, Dorn and Hanson (2013)."""
    regions = real_samples.shift_share(data_folder).sample(frac=1, random_state=0)
    long = gv.read_table(data_folder / "shift_share/adh_shares.csv.gz")
    shares = long.pivot_table("share", "row", "sector", fill_value=0).reindex(
        regions["row"], fill_value=0
    )
    industries = long.groupby("sector")["sic"].first() // 10
    terms = CASES["shift_share_iv"][1].split("~")[1].split("|")[0]
    fit = gv.iv(f"d_sh_empl ~ {terms} | division | shock ~ IV", regions, weights="weights")
    robust = gv.exposure_robust(fit, shares.sort_index(), on="row", clusters=industries)
    assert_allclose(robust.tidy().loc["shock"].iloc[:2], [-0.7742267, 0.2403730], atol=1e-6)
    reduced = gv.ols(f"d_sh_empl ~ IV + {terms} | division", regions, weights="weights")
    robust = gv.exposure_robust(reduced, shares, term="IV", clusters=industries)
    assert_allclose(robust.tidy().loc["IV"].iloc[:2], [-0.4885687, 0.1641945], atol=1e-6)
    assert "exposure-robust" in gv.table(robust).to_text()
    # The published instrument is these shares times some shocks, which the builder must restore.
    shocks = pd.Series(np.linalg.lstsq(shares, regions["IV"])[0], shares.columns)
    built = gv.ShiftShare(shares, shocks).instrument
    assert np.corrcoef(built, regions["IV"])[0, 1] > 0.9999


def test_gmm_with_iid_errors_is_two_stage_least_squares():
    data = instrumented().eval("y = 10 * y")
    gmm, plain = (
        gv.iv("y ~ x | f | a ~ z1 + z2", data, method=method, vcov="iid", weights="w")
        for method in ("gmm", "2sls")
    )
    assert_allclose(gmm.coef(), plain.coef())
    assert_allclose(gmm.vcov(), plain.vcov())


def test_poisson_with_instruments_reports_singular_equations_as_no_convergence():
    data = pd.DataFrame(
        {
            "y": [0, 2, 1, 1, 2, 1, 0, 0],
            "x": [-0.6, 1.4, -0.1, 1.1, 2.6, 1.8, 0.7, -0.2],
            "z": [1.1, -1.5, -0.9, 1.4, -0.4, -0.1, 0.6, -0.9],
            "w": [0.9, 1.9, -0.4, 0.3, 0.8, 0.6, 0.6, 0.5],
        }
    )
    with pytest.raises(gv.ConvergenceError, match="may have no solution"):
        gv.ppml("y ~ w | x ~ z", data)
