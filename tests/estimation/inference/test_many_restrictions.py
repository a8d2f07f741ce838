"""Wald tests of hundreds of restrictions, against the matrix formula."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv


@cache
def fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(3000) % 301, "c": rng.integers(20, size=3000)})
    return gv.ols("y ~ i(g)", data.assign(y=rng.normal(size=3000)))


def test_hundreds_of_linear_restrictions_are_exact():
    restrictions = [f"2 * g::{k} - (g::{k + 1} - 1) / 4 = -g::1 * 0.5" for k in range(1, 300)]
    weights = 2 * np.eye(299, 301, 1) - np.eye(299, 301, 2) / 4 + 0.5 * np.eye(301)[1]
    values = weights @ fit().coef() + 0.25
    expected = values @ np.linalg.solve(weights @ fit().vcov().to_numpy() @ weights.T, values) / 299
    test = gv.wald_test(fit(), restrictions)
    assert_allclose(test.statistic, expected, rtol=1e-11)
    assert test.df == 299 and len(repr(test)) < 250


def test_a_function_is_differentiated_only_in_the_coefficients_that_it_uses():
    calls = []

    def difference(coefficients):
        calls.append(1)
        return coefficients["g::7"] - coefficients["g::8"]

    expected = gv.wald_test(fit(), "g::7 = g::8").statistic
    assert_allclose(gv.wald_test(fit(), difference).statistic, expected, rtol=1e-9)
    assert len(calls) < 60


def test_a_lack_of_rank_is_reported_with_its_cause():
    with pytest.raises(gv.DataError, match=r"of rank 2.*'g::1 = g::3'"):
        gv.wald_test(fit(), ["g::1 = g::2", "g::2 = g::3", "g::1 = g::3"])
    with pytest.raises(gv.DataError, match=r"covariance has rank 19.* are 20"):
        gv.wald_test(fit().with_vcov({"CRV1": "c"}), fit().coef().index[1:])
