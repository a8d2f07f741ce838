"""Every estimator spells out the same keywords, and hands each of them on."""

import inspect

import pytest

import gravest as gv
from tests.simulated import TWO_WAY, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

DEFAULTS = {
    **dict.fromkeys(["vcov", "vcov_kwargs", "weights", "offset", "exposure", "ssc"]),
    **dict.fromkeys(["executor", "checkpoint"]),
    "weights_type": "aweights",
    "keep_singletons": False,
}
ARGUMENTS = {
    gv.ppml: lambda data: (TWO_WAY, data),
    gv.ols: lambda data: (TWO_WAY, data),
    gv.gamma: lambda data: (TWO_WAY, data),
    gv.iv: lambda data: ("y ~ 1 | x ~ z", data),
    gv.second_step: lambda data: (gv.ols(TWO_WAY, data), "o", "effect ~ total"),
    gv.compare_zeros: lambda data: (data.assign(origin=data.o, destination=data.d), TWO_WAY),
}


@pytest.mark.parametrize("function", ARGUMENTS)
def test_the_signature_shows_every_keyword_with_its_default(function):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in DEFAULTS} == DEFAULTS
    assert all(each.kind is not each.VAR_KEYWORD for each in parameters.values())


@pytest.mark.parametrize("function", ARGUMENTS)
def test_a_wrong_keyword_or_value_is_an_option_error(function):
    arguments = ARGUMENTS[function](pairs(n=4, level=3))
    with pytest.raises(gv.OptionError, match=r"no keyword 'cluster'\. Others include .*'vcov'"):
        function(*arguments, cluster="o")
    for name in ("vcov", "weights", "weights_type", "offset", "exposure", "ssc", "checkpoint"):
        with pytest.raises(gv.OptionError, match=name):
            function(*arguments, **{name: 1.5})
