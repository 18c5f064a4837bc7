"""Kinds of input, and what comes back."""

import subprocess
import sys
from functools import cache

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import hide, smooth_field
from hypothesis import given, settings
from hypothesis import strategies as st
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
    "masked rows": lambda v: list(np.ma.masked_equal(marked(v, 7777), 7777)[:, None]),
    "markers as a list and as text": lambda v: xr.DataArray(
        marked(v, 127), attrs={"_FillValue": "127", "missing_value": [-1e9, 1e9], "valid_max": "x"}
    ),
    "masked infinity": lambda v: np.ma.masked_invalid(np.nan_to_num(v, nan=np.inf)),
    "polars": lambda v: pl.DataFrame({"a": marked(v, None)}),
    "marker": lambda v: np.array(marked(v, -999)),
    "xarray": xr.DataArray,
    "undecoded xarray": lambda v: xr.DataArray(marked(v, 127), attrs={"_FillValue": 127}),
    "big-endian": lambda v: pd.Series(v.astype(">f8")),
    "decimal": lambda v: pa.table({"a": pa.array(marked(v, None), pa.decimal128(9, 2))}),
    "text": lambda v: pd.DataFrame({"a": [str(cell) for cell in marked(v, "ERR")]}),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_of_missing_gives_the_same_numbers(spell, gappy):
    counts = np.round(100 * gappy)
    expected = GaussianFieldImputer().fit_transform(counts)
    assert np.any(expected % 1)
    result = GaussianFieldImputer(missing_values=[-999, "ERR"]).fit_transform(spell(counts))
    assert_array_equal(result.ravel(), expected)
    filled = fill_gaps(spell(counts), missing_values=[-999, "ERR"])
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
    assert_array_equal(inserted.isna().any(), [False, False, False, True, False])
    assert set(inserted["site"]) == {"x"}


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


BERLIN = "Europe/Berlin"
TIME_FORMS = {
    "naive": lambda t: t.tz_localize(None),
    "zoned": lambda t: t.tz_convert(BERLIN),
    "text": lambda t: t.strftime("%Y-%m-%d %H:%M"),
    "text with offsets": lambda t: pd.Index([s.isoformat() for s in t.tz_convert(BERLIN)]),
}
CONTAINERS = {
    "pandas column": (lambda f: f, lambda f: f),
    "pandas index": (lambda f: f.set_index("time"), pd.DataFrame.reset_index),
    "pandas level": (lambda f: f.assign(id=7).set_index(["id", "time"]), pd.DataFrame.reset_index),
    "series": (lambda f: f.set_index("time")["level"], pd.Series.reset_index),
    "polars": (pl.from_pandas, pl.DataFrame.to_pandas),
    "lazy polars": (lambda f: pl.from_pandas(f).lazy(), lambda f: f.collect().to_pandas()),
    "arrow": (lambda f: pa.Table.from_pandas(f, preserve_index=False), pa.Table.to_pandas),
    "arrow batch": (
        lambda f: pa.RecordBatch.from_pandas(f, preserve_index=False),
        pa.RecordBatch.to_pandas,
    ),
    "dataset": (lambda f: f.set_index("time").to_xarray(), lambda d: d.to_pandas().reset_index()),
    "dask": (
        lambda f: f.set_index("time")["level"].to_xarray().chunk(16),
        lambda a: a.to_series().reset_index(),
    ),
}


@cache
def plain_fill():
    values = np.sin(np.arange(60) / 3) + np.random.default_rng(0).normal(0, 0.1, 60)
    values[20:30] = values[45] = np.nan
    return values, fill_gaps(values)


@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=8)
@given(st.sampled_from(list(TIME_FORMS)), st.permutations(range(50)), st.booleans())
def test_any_container_time_form_and_row_order_give_the_same_fill(container, form, order, insert):
    values, expected = plain_fill()
    # The clocks go back within this span.
    times = TIME_FORMS[form](pd.date_range("2024-10-26", periods=60, freq="h", tz="UTC"))
    rows = np.r_[:20, 30:60][order]
    pack, unpack = CONTAINERS[container]
    data = pack(pd.DataFrame({"time": times, "level": values}).iloc[rows])
    filled = fill_gaps(data, insert=insert)
    assert type(filled) is type(data)
    if insert:
        rows = np.arange(60)[:: -1 if np.all(np.diff(rows) < 0) else 1]
    stamps = unpack(filled)["time"]
    assert {type(stamp) for stamp in stamps} == {type(times[0])}
    assert_array_equal(pd.to_datetime(stamps, utc=True), pd.to_datetime(times[rows], utc=True))
    assert_allclose(unpack(filled)["level"], expected[rows], atol=1e-8)


@pytest.mark.parametrize("make", [pl.from_pandas, pa.Table.from_pandas, pd.DataFrame.copy])
def test_transform_drops_the_time_column(make, logged, expected):
    frame = make(logged.reset_index())
    imputer = GaussianFieldImputer(add_indicator=True).fit(frame)
    assert list(imputer.get_feature_names_out()) == ["level", "missingindicator_level"]
    assert_allclose(imputer.transform(frame), np.c_[expected[logged.index], logged.isna()])
    assert_allclose(
        SpectralDensityEstimator().fit(frame).psd_, SpectralDensityEstimator().fit(logged).psd_
    )


def test_a_dataset_is_filled_along_time_and_keeps_the_rest(logged, expected):
    dataset = xr.Dataset({"a": logged, "b": -logged, "height": ("x", [1, 2])}, attrs={"k": 1})
    filled, std = fill_gaps(dataset, return_std=True, min_value={"b": 5})
    assert_allclose(filled["a"], expected)
    assert np.all(filled["b"][100:140] == 5)
    xr.testing.assert_identical(filled["height"], dataset["height"])
    assert (filled.attrs, list(std)) == (dataset.attrs, ["a", "b"])


def test_a_netcdf_variable_keeps_its_mask(gappy):
    with netCDF4.Dataset("in memory", "w", diskless=True) as file:
        file.createDimension("time", 200)
        variable = file.createVariable("level", "f8", ["time"], fill_value=-5.0)
        variable[:] = np.ma.masked_invalid(gappy)
        assert_array_equal(fill_gaps(variable), fill_gaps(gappy))


@pytest.mark.parametrize(("top", "stays_packed"), [(0.8, False), (3, True)])
def test_a_fill_survives_saving(top, stays_packed, y, tmp_path):
    array = xr.DataArray(hide(y, y > 0.8), dims="time", name="v")
    packing = {"scale_factor": (top + 2) / 65000, "add_offset": top / 2 - 1, "_FillValue": -32768}
    array.to_netcdf(tmp_path / "a.nc", encoding={"v": packing | {"dtype": "int16"}})
    filled = fill_gaps(xr.load_dataarray(tmp_path / "a.nc"))
    filled.to_netcdf(tmp_path / "b.nc")
    assert filled.max() > 0.85
    assert ("scale_factor" in filled.encoding) == stays_packed
    assert_allclose(xr.load_dataarray(tmp_path / "b.nc"), filled, atol=1e-4)


def test_oversized_lazy_input_is_refused_before_it_is_loaded():
    def explode(block):
        raise AssertionError("loaded")

    huge = da.zeros(10**9, chunks=10**7).map_blocks(explode, meta=np.empty(0))
    for X in (huge, xr.DataArray(huge)):
        with pytest.raises(ValueError, match="the limit is"):
            GaussianFieldImputer().fit(X)


def lazily(data):
    return data.chunk(dict.fromkeys(data.dims, 25))


def as_rows(frame):
    return xr.Dataset({name: ("row", column) for name, column in frame.reset_index().items()})


# Each takes a frame with a time index. Those that hold the times do without the empty rows.
TABLES = {
    "list": lambda f: f.to_numpy().tolist(),
    "masked": lambda f: np.ma.array(f.fillna(9), mask=f.isna()),
    "dask": lambda f: da.from_array(f.to_numpy(), (25, 1)),
    "index": lambda f: f.dropna(how="all"),
    "nullable": lambda f: f.dropna(how="all").astype("Float64").reset_index(),
    "polars": lambda f: pl.from_pandas(f.dropna(how="all").reset_index()),
    "lazy polars": lambda f: pl.from_pandas(f.dropna(how="all").reset_index()).lazy(),
    "arrow": lambda f: pa.Table.from_pandas(f.dropna(how="all").reset_index()),
    "data array": lambda f: xr.DataArray(f.dropna(how="all")).T,
    "lazy data array": lambda f: lazily(xr.DataArray(f.dropna(how="all"))),
    "dataset": lambda f: f.dropna(how="all").to_xarray(),
    "lazy dataset": lambda f: lazily(f.dropna(how="all").to_xarray()),
    "dataset of rows": lambda f: as_rows(f.dropna(how="all")),
}


def as_table(result):
    if isinstance(result, xr.DataArray):
        return result.transpose("time", ...).to_numpy()
    if isinstance(result, np.ndarray | da.Array):
        return np.asarray(result)
    result = result.collect() if isinstance(result, pl.LazyFrame) else result
    return np.column_stack([np.asarray(result[name], float) for name in "ab"])


@settings(max_examples=2)
@given(st.integers(0, 99), st.sampled_from(["7min", "D", "MS"]), st.sampled_from([None, 3]))
def test_one_record_gives_the_same_numbers_in_every_container(seed, freq, max_gap):
    rng = np.random.default_rng(seed)
    values = hide(rng.normal(size=(60, 2)).cumsum(axis=0), rng.random((60, 2)) < 0.1)
    values[[0, -1]], values[20:26] = 0, np.nan
    frame = pd.DataFrame(values, pd.date_range("2001", periods=60, freq=freq, name="time"), [*"ab"])
    params = {"strategy": "univariate", "max_gap": max_gap, "return_std": True}
    expected = fill_gaps(values, **params)
    for name, pack in TABLES.items():
        results = fill_gaps(pack(frame), insert=True, **params)
        assert_allclose(list(map(as_table, results)), expected, atol=1e-8, err_msg=name)


def test_arrow_keeps_its_types_when_rows_are_inserted(gappy):
    kept = np.flatnonzero(~np.isnan(gappy))
    columns = {
        "day": pa.array(np.datetime64("2024-01-01") + kept).cast(pa.date64()),
        "site": pa.array(["x"] * len(kept), pa.string_view()),
        "level": gappy[kept],
    }
    filled = fill_gaps(pa.table(columns), insert=True)
    assert filled.schema == pa.table(columns).schema
    assert_allclose(filled["level"], fill_gaps(gappy))
    serial = pa.table({"id": 2**62 + kept, "level": gappy[kept]})
    assert fill_gaps(serial).equals(serial)


def test_a_data_array_with_a_repeated_stamp_gets_its_absent_rows(logged, expected):
    array = xr.DataArray(pd.concat([logged[:9], logged[8:]]))
    with pytest.warns(UserWarning, match="duplicate timestamp.*unstack"):
        filled = fill_gaps(array.assign_coords(time=array.time.assign_attrs(axis="T")))
    assert_allclose(filled.drop_duplicates("time"), expected)
    assert filled.time.attrs == {"axis": "T"}


@pytest.mark.parametrize("prepare", [xr.DataArray.copy, lazily])
def test_an_empty_variable_is_named_and_kept(prepare, logged, expected):
    dataset = xr.Dataset(
        {"dead": prepare(xr.DataArray(logged * np.nan)), "a": logged, "note": logged.astype(str)}
    )
    with pytest.warns(UserWarning, match="'dead' has no observed values"):
        filled = fill_gaps(dataset)
    assert_allclose(filled["a"], expected)
    assert (list(filled), list(filled.coords)) == (["dead", "a", "note"], ["time"])
    assert filled["dead"].isnull().all()
