"""Columns that are computed from a matrix on disk: in fits, saved files and checkpoints."""

import os
import zipfile

import numba
import numpy as np
import pytest
from scipy import special

import gravest as gv
from tests.tiled.cities import assert_close, both, minutes

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
FORMULA = "flow ~ m | origin + destination"


@pytest.fixture
def times(tmp_path):
    np.save(tmp_path / "m.npy", matrix := minutes(both()[0]))
    return gv.open_matrix(tmp_path / "m.npy", matrix.index)


@pytest.mark.parametrize(
    "term", ["I(b + c)", "I(b - c)", "log1p(b)", "np.sqrt(2 * (distance > 5))"]
)
def test_conditions_count_as_numbers(term, times):
    formula = FORMULA.replace("m |", f"{term} |")
    stored, tiled = (gv.ppml(formula, f.assign(b=times > 15, c=times > 30)) for f in both())
    assert_close(tiled.tidy(), stored.tidy())


@pytest.mark.parametrize("more", ["", " + C(origin == destination)"])
def test_functions_of_conditions_keep_all_digits(more):
    plain, logged = (
        gv.ols(f"flow ~ {term}{more}", both()[0]).coef().filter(like="distance").item()
        for term in ("I(distance > 5)", "np.log1p(distance > 5)")
    )
    assert logged * np.log(2) == pytest.approx(plain, rel=1e-10)


def test_a_minus_before_a_condition_is_minus_one():
    plain, negated = (
        gv.ppml(f"flow ~ I({sign}(distance > 5)) | origin + destination", both()[1]).coef().item()
        for sign in "+-"
    )
    assert negated == pytest.approx(-plain, rel=1e-10)


def test_errors_count_the_zeros_too(times):
    zeroed = times.to_frame(times.index[:1]).reindex(times.index).isna() * 1.0
    with pytest.raises(gv.DataError, match=f"in {len(times.index)} pairs"):
        gv.ppml("flow ~ log(m) | origin + destination", both()[1].assign(m=zeroed))


def test_saved_files(times, tmp_path):
    flows, path = both()[1], tmp_path / "fit.gravest"
    with pytest.raises(gv.DataError, match="made with expit"):
        gv.ppml(FORMULA, flows.assign(m=special.expit(times / 20))).save(path)
    fit = gv.ppml(FORMULA, flows.assign(m=np.clip(times, None, 20)))
    loaded = gv.load(fit.save(path))
    loaded.save(path)
    assert_close(loaded.with_vcov("hetero").se(), fit.with_vcov("hetero").se())
    with zipfile.ZipFile(path) as archive:
        start = next(m.header_offset for m in archive.infolist() if m.filename.endswith(".bin"))
    with path.open("r+b") as file:
        file.seek(start + 1000)
        file.write(bytes(100))
    with pytest.raises(gv.DataError, match="damaged"):
        gv.load(path)


def test_a_checkpoint_is_never_stale(times, tmp_path):
    flows, file, folder = both()[1], tmp_path / "m.npy", tmp_path / "progress"

    def slope(column, **options):
        return gv.ppml(FORMULA, flows.assign(m=column), **options).coef().item()

    once, twice = (numba.vectorize(["f8(f8)"])(f) for f in (lambda x: 1 * x, lambda x: 2 * x))
    first = slope(once(times), checkpoint=folder)
    assert slope(twice(times), checkpoint=folder) == pytest.approx(first / 2)
    with pytest.raises(gv.OptionError, match="cannot tell when"):
        slope(np.frompyfunc(abs, 1, 1)(times), checkpoint=folder)
    gv.ppml(FORMULA, flows.assign(m=times), checkpoint=folder)
    before, empty = file.stat(), flows.to_matrix().to_frame(times.index[:30], times.columns) == 0
    values = np.load(file)
    values[:30] *= 1 + empty.to_numpy()
    np.save(file, values)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    changed = flows.assign(m=gv.open_matrix(file, times.index))
    assert_close(
        gv.ppml(FORMULA, changed, checkpoint=folder).coef(), gv.ppml(FORMULA, changed).coef()
    )
