"""Real data against R's fixest: coefficients to 1e-6, errors to a relative 1e-4, exact counts."""

import pytest

import gravest as gv
from tests import real_samples
from tests.estimation.fixest_results import CASES

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

# fixest keeps six zeros that are separated by a combination of fixed effects.
COMPLETE_SEPARATION_NOBS = {"us_counties_ppml": 79_103}
STRUCTURES = {
    "flights_ppml": "dense",
    "us_counties_ppml": "sparse",
    "nyc_visits": "dense",
    "trade_three_way": "panel",
    "trade_three_way_multiway": "panel",
}


@pytest.mark.parametrize("case", CASES)
def test_matches_fixest(case, request):
    estimator, formula, clusters, nobs, expected = CASES[case]
    data = real_samples.sample_of(case, lambda: request.getfixturevalue("data_folder"))
    fit = getattr(gv, estimator)(
        formula,
        data,
        vcov="hetero" if clusters == "hetero" else {"CRV1": clusters},
        weights="weights" if case == "shift_share_iv" else None,
    )
    assert fit.nobs == COMPLETE_SEPARATION_NOBS.get(case, nobs)
    assert set(fit.coef().index) == set(expected)
    for term, (coefficient, error) in expected.items():
        assert fit.coef()[term] == pytest.approx(coefficient, abs=1e-6, rel=0)
        assert fit.se()[term] == pytest.approx(error, rel=1e-4)
    if case in STRUCTURES:
        assert fit.structure == STRUCTURES[case]


def test_county_sample_has_the_published_size(data_folder):
    """Dingel and Tintelnot's Table 1, for 2009-13."""
    flows = real_samples.us_counties(data_folder)
    assert (len(flows), len(flows.filter(positive=True))) == (79_188, 43_641)
