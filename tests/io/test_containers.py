"""Kinds of input, and what comes back."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import hide, smooth_field
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps


def marked(values, marker):
    return [marker if np.isnan(value) else int(value) for value in values]


SPELLINGS = {
    "None": lambda v: marked(v, None),
    "NA": lambda v: pd.Series(marked(v, pd.NA), dtype=object),
    "Float64": lambda v: pd.Series(v, dtype="Float64"),
    "Int64": lambda v: pd.DataFrame({"a": pd.array(marked(v, None), "Int64")}),
    "extension array": lambda v: pd.array(marked(v, None), "Int32"),
    "masked": lambda v: np.ma.masked_equal(marked(v, 7777), 7777),
    "masked infinity": lambda v: np.ma.masked_invalid(np.nan_to_num(v, nan=np.inf)),
    "polars": lambda v: pl.DataFrame({"a": marked(v, None)}),
    "marker": lambda v: np.array(marked(v, -999)),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_of_missing_gives_the_same_numbers(spell, gappy):
    counts = np.round(100 * gappy)
    expected = GaussianFieldImputer().fit_transform(counts)
    assert np.any(expected % 1)
    result = GaussianFieldImputer(missing_values=-999).fit_transform(spell(counts))
    assert_array_equal(result.ravel(), expected)
    filled = fill_gaps(spell(counts), missing_values=-999)
    assert_array_equal(np.asarray(filled, float).ravel(), expected)


def test_float32_stays_float32(gappy):
    single = np.nan_to_num(gappy, nan=-99.9).astype(np.float32)
    filled, std = fill_gaps(single, missing_values=-99.9, return_std=True)
    assert filled.dtype == std.dtype == np.float32
    assert_allclose(filled, fill_gaps(gappy), atol=1e-4)
    assert SpectralDensityEstimator().fit(filled).predict(filled).dtype == np.float32


def test_a_frame_comes_back_with_its_labels_types_and_other_columns(gappy, y, hours):
    frame = pd.DataFrame(
        {"a": gappy.astype("f4"), "site": "x", 3: pd.array(y[::-1] ** 2, "Float64"), "ok": True},
        hours,
    )
    frame.attrs["source"] = "sensor"
    frame["count"] = np.arange(200) % 7
    before = frame.copy()
    filled, std = fill_gaps(frame, return_std=True)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(filled.drop(columns="a"), frame.drop(columns="a"))
    assert (filled["a"].dtype, filled.attrs) == (np.float32, frame.attrs)
    assert list(std.columns) == ["a", 3, "count"]
    assert_array_equal(std["a"] > 0, np.isnan(gappy))
    inserted = fill_gaps(frame.dropna())
    assert inserted.index.equals(hours)
    assert inserted.index.name == "time"
    assert_array_equal(inserted.isna().any(), [False, True, False, True, False])


def test_polars_comes_back_as_polars(gappy):
    frame = pl.DataFrame({"a": gappy, "site": ["x"] * 200}).fill_nan(None)
    filled = fill_gaps(frame)
    assert filled.schema == frame.schema
    assert_array_equal(filled["a"], fill_gaps(gappy))
    assert fill_gaps(frame["a"]).equals(filled["a"], check_names=True)


def test_a_data_array_keeps_its_metadata_with_time_on_any_axis(hours, rng):
    values = hide(smooth_field((30, 6, 5), 0), rng.random((30, 6, 5)) < 0.2)
    values[10] = np.nan
    coordinates = {"time": hours[:30], "x": np.arange(5) * 2.0, "height": 2}
    array = xr.DataArray(values, coordinates, ("time", "y", "x"), "t2m", {"units": "K"})
    filled = fill_gaps(array.drop_isel(time=10).transpose("y", "time", "x"))
    xr.testing.assert_identical(filled, array.transpose("y", "time", "x").copy(data=filled.data))
    assert_allclose(filled.transpose("time", ...), fill_gaps(values), atol=1e-9)


def test_optional_libraries_are_not_needed():
    program = """
import sys
optional = {"pandas", "xarray", "matplotlib", "tqdm", "dask", "polars"}
class Without:
    def find_spec(self, name, *_):
        if name in optional:
            raise ModuleNotFoundError(name=name)
sys.meta_path.insert(0, Without())
from sklearn_sde import fill_gaps
print(fill_gaps([0, 1, 2, None, 4, 5, 6], verbose=1).round())
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout == "[0. 1. 2. 3. 4. 5. 6.]\n", result.stderr
