"""Nothing is skipped or invented in silence."""

import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import hide
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("marker", ["ERR", "-", "approx. 5"])
def test_numbers_held_as_text_are_named_with_a_remedy_that_works(marker, gappy, rng):
    y = rng.normal(size=len(gappy))
    frame = pd.DataFrame({"pm": [marker if np.isnan(v) else str(v) for v in gappy], "other": y})
    message = f"'pm'.*{re.escape(f'missing_values={[marker]}')}"
    with pytest.warns(UserWarning, match=message):
        assert fill_gaps(frame)["pm"].equals(frame["pm"])
    with pytest.raises(ValueError, match=message):
        GaussianFieldImputer().fit(frame)
    assert_allclose(fill_gaps(frame, missing_values=[marker]), fill_gaps(np.c_[gappy, y]))


def test_decimal_commas_are_named_and_postcodes_are_not(gappy, y):
    frame = pd.DataFrame({"level": gappy, "postcode": ["01067", "80331"] * 100})
    fill_gaps(frame)
    with pytest.warns(UserWarning, match="'pm'.*decimal=','"):
        fill_gaps(frame.assign(pm=[f"{v:.2f}".replace(".", ",") for v in y]))


@pytest.mark.parametrize("marker", [-9999, 999.9, 65535, 9.969209968386869e36])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_undeclared_marker_is_named_with_a_remedy_that_works(marker, dtype, gappy):
    marked = np.nan_to_num(gappy, nan=marker).astype(dtype)
    with pytest.warns(UserWarning, match="42 cell") as caught:
        fill_gaps(marked)
    advised = float(re.search(r"missing_values=(.*)\.$", str(caught[0].message))[1])
    assert_allclose(fill_gaps(marked, missing_values=advised), fill_gaps(gappy), atol=1e-4)
    with pytest.warns(UserWarning, match="replace it with NaN"):
        SpectralDensityEstimator().fit(marked)


def test_an_ordinary_maximum_of_99_is_no_marker(gappy):
    percent = np.round(50 + 40 * gappy)
    assert np.isfinite(fill_gaps(percent + 99 - np.nanmax(percent))).all()


@pytest.mark.parametrize("codes", [[0, 1], [0, 4, 128, 1024]])
def test_no_code_is_invented(codes, logged, rng):
    frame = logged.to_frame().assign(x=rng.choice(codes, len(logged)))
    filled = fill_gaps(frame.assign(visits=rng.poisson(3, len(logged))))
    assert_array_equal(filled["x"].iloc[100:140], frame["x"].iloc[[99, 100]].repeat(20))
    assert np.any(filled["visits"] % 1)


def test_values_tell_flags_in_any_container_and_names_do_not(gappy):
    codes = np.repeat([0, 16, 0, 4, 0], 40)
    expected = np.r_[codes[:120], [4] * 40, codes[160:]]
    for make in (np.asarray, pd.Series, da.from_array):
        assert_array_equal(fill_gaps(make(hide(codes, np.isnan(gappy)))), expected)
    levels = np.round(2 * gappy)
    assert_array_equal(fill_gaps(pd.Series(levels, name="qc_flag")), fill_gaps(levels))


def test_a_gap_gets_no_flag_that_is_a_spike_or_out_of_bounds(gappy, y):
    stage = hide(np.repeat([0, 1, 1, 4, 0], 40), np.isnan(gappy))
    stage[29] = 900
    frame = pd.DataFrame({"level": y, "stage": stage})
    assert_array_equal(fill_gaps(frame)["stage"][29:32], [900, 0, 0])
    assert_array_equal(fill_gaps(frame, outliers="replace")["stage"][29:32], 0)
    assert set(fill_gaps(frame, max_value={"stage": 2})["stage"][100:140]) == {0, 1}
