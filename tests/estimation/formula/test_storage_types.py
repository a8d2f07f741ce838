"""However a column is stored: the same fit, predictions and counterfactual, also after saving."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import gravest as gv

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

FORMULA = (
    "flow ~ x + I(a + b) + C(a) + i(mode, b) + mode + count + C(count > 1) + i(day, x, "
    "ref='2000-01-01') + I(day > '2000-06-01') + I(origin != destination) "
    "+ where(origin == destination, 0, gap) + I(mode == 'car'):x | origin + destination"
)
OPTIONS = {"weights": "count", "vcov": {"CRV1": "origin"}}


def plain(seed):
    rng = np.random.default_rng(seed)
    ends = [list("KBCDEFGHIJAL")] * 2
    data = pd.MultiIndex.from_product(ends, names=["origin", "destination"]).to_frame(index=False)
    own, size = data.origin == data.destination, len(data)
    data["x"] = rng.integers(-200, 200, size) / 64
    data["a"], data["b"] = rng.random((2, size)) < 0.4
    data["mode"] = rng.choice(["rail", "car", "bus"], size)
    data["count"] = rng.integers(1, 4, size)
    data["day"] = pd.to_datetime(rng.choice(["2001-01-01", "2000-01-01", "2000-03-01"], size))
    data["gap"] = pd.Series(rng.integers(0, 9, size) * 1.0).mask(own)
    data["flow"] = rng.poisson(300 * np.exp(0.1 * data.x + 0.4 * data.a + 2 * own)) * 1.0
    return data


def arrow(kind=None):
    def convert(column):
        values = pa.array(column)
        return pd.Series(pd.arrays.ArrowExtensionArray(values.cast(kind) if kind else values))

    return convert


def dictionary(column):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column).dictionary_encode()))


def decimals(column):
    return pd.Series([None if pd.isna(v) else decimal.Decimal(v) for v in column.tolist()])


def typed(*dtypes):
    return [lambda column, dtype=dtype: column.astype(dtype) for dtype in dtypes]


ANY = [lambda column: column, *typed(object), arrow(), dictionary]
NUMBERS = [*ANY, *typed("float32", "Float64", pd.SparseDtype(float)), decimals]
WHOLE = [*NUMBERS, *typed("Int16", "UInt32"), arrow(pa.int32())]
FLAGS = [*ANY, *typed("boolean", "int8", "uint8", "Int64", "float64", "category"), decimals]
TEXT = [*ANY, *typed("category", "string[python]"), arrow(pa.string())]
DATES = [*ANY, *typed("category", "datetime64[s]", "datetime64[ns]"), arrow(pa.date32())]
DATES += [
    lambda c: c.dt.date,
    lambda c: c.dt.tz_localize("Asia/Tokyo"),
    lambda c: c.dt.to_period("D"),
]
STORAGES = {
    **dict.fromkeys(["origin", "destination", "mode"], TEXT),
    **dict.fromkeys(["a", "b"], FLAGS),
    "x": [*NUMBERS, lambda column: arrow(pa.decimal128(12, 6))(decimals(column))],
    "day": DATES,
    **dict.fromkeys(["count", "gap", "flow"], WHOLE),
}


def restored(data, rng):
    """Each column in a storage of its own, or all in another library's frame."""
    if (draw := rng.random()) < 0.7:
        return pd.DataFrame({name: rng.choice(STORAGES[name])(data[name]) for name in data})
    if draw < 0.8:
        table = pa.Table.from_pandas(data)
        return pa.table({name: table[name].dictionary_encode() for name in data})
    casts = {
        "mode": rng.choice([pl.Categorical, pl.Enum(["bus", "car", "rail"])]),
        "origin": pl.Categorical,
        "day": pl.Date,
        "gap": pl.Int8,
        "x": pl.Decimal(12, 6),
        "count": rng.choice([pl.UInt8, pl.Int128]),
    }
    frame = pl.from_pandas(data).cast(casts)
    return frame.lazy() if draw < 0.85 else frame


def gains(fit, agreement):
    world = gv.StructuralTrade(fit, sigma=5)
    changes = {"a": lambda rows: agreement(rows.origin.astype(str) != rows.destination.astype(str))}
    return world.counterfactual(covariates=changes).changes["real_gdp"].sort_index()


@pytest.mark.parametrize("seed", range(40))
def test_results_do_not_depend_on_storage(seed, tmp_path):
    data, rng = plain(seed), np.random.default_rng(seed)
    right, stored = gv.ppml(FORMULA, data, **OPTIONS), restored(data, rng)
    if seed % 3 == 0:
        stored = gv.read_flows(stored)
    fit = gv.ppml(FORMULA, stored, **OPTIONS)
    assert fit.nobs == len(data)
    for each in (fit, gv.load(fit.save(tmp_path / "fit.gravest"))):
        assert_allclose(each.tidy(), right.tidy(), rtol=1e-6, atol=1e-12)
        assert_allclose(each.predict(restored(data, rng)), right.predict(), equal_nan=False)
        assert_allclose(gains(each, rng.choice(FLAGS)), gains(right, lambda flags: flags))


IDS = {
    "tuples": lambda d: list(zip(d.origin, d["mode"], strict=True)),
    "tuples of text and numbers": lambda d: list(zip(d.origin, d["count"], strict=True)),
    "categorical tuples": lambda d: pd.Series(zip(d["mode"], d.a, strict=True), dtype="category"),
    "intervals": lambda d: pd.cut(d.x, 4),
    "intervals with gaps": lambda d: pd.cut(d.x, [-2, 0, 1, 9]),
    "periods": lambda d: d.day.dt.to_period("M"),
    "dates": lambda d: d.day.dt.date,
    "zoned times": lambda d: d.day.dt.tz_localize("Europe/Berlin"),
    "durations": lambda d: pd.to_timedelta(d["count"], unit="h"),
    "bytes": lambda d: d["mode"].map(str.encode),
    "long numbers": lambda d: d["count"] + 2**60,
    "long numbers with gaps": lambda d: d.gap.astype("Int64") + 2**60,
    "decimals": lambda d: decimals(d["count"] / 4),
    "flags with gaps": lambda d: d.a.astype(object).mask(d.gap.isna(), None),
}


@pytest.mark.parametrize("formula", ["x | p", "x | p^b + destination", "x + C(p)"])
@pytest.mark.parametrize("kind", IDS)
def test_whatever_saves_loads(kind, formula, tmp_path):
    data = plain(0).assign(p=IDS[kind])
    fit = gv.ppml(f"flow ~ {formula}", data)
    loaded = gv.load(fit.save(tmp_path / "fit.gravest"))
    codes = pd.Series(pd.factorize(data.p)[0]).mask(data.p.isna())
    right = gv.ppml(f"flow ~ {formula}", data.assign(p=codes))
    assert_allclose(loaded.predict(), right.predict())
    assert_allclose(loaded.predict(data), right.predict(data.assign(p=codes)))
    assert_allclose(loaded.with_vcov("iid").se(), fit.with_vcov("iid").se())
    assert loaded.with_vcov("iid").se().index.equals(fit.se().index)
