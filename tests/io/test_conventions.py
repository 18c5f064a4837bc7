"""The conventions of CF files, Arrow, polars and pandas, and tables as they are kept."""

import io

import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, fill_gaps, reconstruct


@pytest.mark.parametrize("opening", [{}, {"mask_and_scale": False}, {"chunks": 50}])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i2", {"valid_range": np.int16([-90, 90])}),
        ("i2", {"valid_min": np.int16(-90), "scale_factor": np.float32(0.1), "add_offset": 7.0}),
        ("i2", {"valid_max": np.int16(90), "scale_factor": -0.1}),
        ("f4", {"valid_max": np.float32(90)}),
        ("i1", {"valid_range": np.int8([10, -66]), "_Unsigned": "true"}),
    ],
)
def test_the_values_that_netcdf4_masks_are_filled(dtype, attributes, opening, y, tmp_path):
    stored = np.round(60 * y)
    stored[[50, 51, 120, 121, 10, 20]] = [95, 99, -95, -99, 90, -90]
    if "_Unsigned" in attributes:
        stored = (stored + 100).astype("u1").view("i1")
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        variable = file.createVariable("v", dtype, file.createDimension("time", 200).name)
        variable[:] = stored
        variable.setncatts(attributes)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        is_masked = file["v"][:].mask
    assert is_masked.any()
    with xr.open_dataarray(tmp_path / "a.nc", **opening) as array:
        assert_array_equal(reconstruct(array).is_filled, is_masked)


def test_a_valid_range_that_may_be_wrong_is_reported(y):
    array = xr.DataArray(y, dims="time", attrs={"valid_range": [250.0, 320.0]})
    with pytest.warns(UserWarning, match="valid_range.*ignored"):
        assert_array_equal(fill_gaps(array), y)
    with pytest.warns(UserWarning, match="valid_max.*treated as gaps"):
        result = reconstruct(xr.DataArray(y, dims="time", attrs={"valid_max": 1.1}))
    assert_array_equal(result.is_filled, y > 1.1)


@pytest.mark.parametrize("attribute", [{"nodata": 0}, {"nodatavals": (0.0,)}, {"fill_value": 0}])
def test_a_raster_marker_is_a_gap_but_does_not_mask_the_std(attribute, gappy):
    array = xr.DataArray(
        np.nan_to_num(gappy), attrs=attribute | {"actual_range": [0, 0], "missing_value": {}}
    )
    filled, std = fill_gaps(array, return_std=True)
    assert_allclose(filled, fill_gaps(gappy))
    assert_array_equal(filled.attrs["actual_range"], [filled.min(), filled.max()])
    assert std.attrs == {}


@pytest.mark.parametrize(
    "attributes", [{"axis": "T"}, {"standard_name": "time"}, {"units": "months since 2000-01-01"}]
)
def test_a_marked_time_axis_is_found_in_any_place(attributes, gappy):
    table = np.array([gappy, gappy[::-1]])
    array = xr.DataArray(table, {"site": [1, 2], "TAX": ("TAX", np.arange(200), attributes)})
    assert_allclose(fill_gaps(array), fill_gaps(table.T).T, atol=1e-3)


def test_a_model_of_numbered_times_takes_them_as_before(gappy):
    time = "time", np.arange(200), {"units": "hours since 2024-01-01"}
    array = xr.DataArray(gappy, {"time": time})
    imputer = GaussianFieldImputer(time="time").fit(array)
    assert_allclose(imputer.transform(array).ravel(), fill_gaps(gappy), atol=1e-3)


def test_each_time_axis_of_a_dataset_is_completed(logged):
    coarse = logged[::2].rename_axis("time1")
    dataset = xr.Dataset({"wind": logged.to_xarray(), "rain": coarse.to_xarray()})
    filled = fill_gaps(dataset)
    assert_allclose(filled.wind, fill_gaps(logged))
    assert_allclose(filled.rain, fill_gaps(coarse))
    assert set(filled.coords) == {"time", "time1"}


@pytest.mark.parametrize("attribute", [{"flag_values": [1, 2, 3, 4]}, {"flag_masks": [1, 2, 4]}])
def test_declared_flags_are_filled_with_flags(attribute, gappy, rng):
    flags = np.repeat(rng.integers(1, 5, 20), 10) + 0 * gappy
    array = xr.DataArray(flags, attrs=attribute)
    for data in (array, array.chunk(50)):
        assert set(fill_gaps(data).to_numpy()) == {1, 2, 3, 4}


def test_climatological_bounds_continue_by_months(y):
    starts = pd.date_range("1961", periods=36, freq="MS")
    bounds = np.array([starts, starts + pd.DateOffset(years=29, months=1)])
    time = "time", starts + pd.Timedelta(days=14), {"climatology": "span"}
    dataset = xr.Dataset(
        {"v": ("time", y[:36]), "span": (("side", "time"), bounds)}, {"time": time}
    )
    backwards = dataset.drop_isel(time=[1, 2, 13]).isel(time=slice(None, None, -1))
    assert_array_equal(fill_gaps(backwards).span, bounds[:, ::-1])


def test_a_masked_array_keeps_its_fill_value(gappy):
    masked = np.ma.masked_equal(np.nan_to_num(gappy, nan=-9999), -9999)
    assert_array_equal(fill_gaps(masked, max_gap=3).filled()[100:140], -9999)


def test_arrow_fields_keep_their_metadata(gappy):
    schema = pa.schema([pa.field("v", pa.float64(), metadata={"units": "K"})], {"by": "me"})
    for table in (pa.table([gappy], schema=schema), pa.record_batch([gappy], schema=schema)):
        assert fill_gaps(table).schema.equals(schema, check_metadata=True)


def test_polars_can_map_fill_gaps_over_groups(gappy):
    frame = pl.DataFrame({"site": [1] * 200 + [2] * 200, "v": np.append(gappy, gappy + 5)})
    filled = frame.select(pl.col("v").map_batches(fill_gaps, return_dtype=pl.Float64).over("site"))
    assert_allclose(filled["v"], np.append(fill_gaps(gappy), fill_gaps(gappy) + 5), atol=1e-3)
    with pytest.raises(ValueError, match=r"'maxgap'.*max_gap"):
        fill_gaps(gappy, maxgap=3)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("freq", ["15min", "D", "B", "W-WED", "SMS", "SME", "BME", "QS-OCT"])
def test_a_completed_index_has_its_dates_and_frequency(freq, zone, y):
    dates = pd.date_range("2017", periods=60, freq=freq, tz=zone)
    filled = fill_gaps(pd.Series(y[:60], dates).drop(dates[25:33]))
    assert filled.index.tolist() == dates.tolist()
    assert filled.index.shift(1).equals(dates.shift(1))  # which needs the freq


def test_dekads_keep_their_days(y):
    days = pd.date_range("2020", "2021-12-31")
    dekads = days[days.day.isin([1, 11, 21])]
    assert fill_gaps(pd.Series(y[:72], dekads).drop(dekads[3:12])).index.equals(dekads)


def test_a_day_without_midnight_starts_an_hour_later(y):
    days = pd.date_range("2023-08", periods=60)
    days = days.tz_localize("America/Santiago", nonexistent="shift_forward")
    assert fill_gaps(pd.Series(y[:60], days).drop(days[30:36])).index.equals(days)


@pytest.fixture
def by_year(y):
    return pd.DataFrame({"year": np.tile(range(1971, 2021), 2), "v": y[:100]})


def test_countries_by_years_get_advice_that_works(by_year):
    table = by_year.assign(land=np.repeat(["Peru", "Chad"], 50))
    with pytest.warns(UserWarning, match="by='land', time='year'"):
        fill_gaps(table)
    for params in ({"by": "land", "time": "year"}, {"by": None}):
        assert fill_gaps(table, **params).equals(table)
    one_series = table.rename(columns={"land": "season"}).sort_values("year")
    assert fill_gaps(one_series).equals(one_series)


@pytest.mark.parametrize(
    "spelling", ["Zu\u0308rich", "Zurich", "Zürich.", "Zürich\u200b", "<b>Zürich</b>&nbsp;"]
)
def test_a_name_in_another_spelling_is_reported(spelling, by_year):
    table = by_year.assign(site=np.repeat(["Zürich", spelling], 50))
    with pytest.warns(UserWarning, match="'site' holds"):
        fill_gaps(table, by="site", time="year")


def test_the_text_of_a_joined_time_passes_through(gappy, hours):
    table = pd.concat(pd.DataFrame({"time": hours, "site": s, "v": gappy}) for s in "ab")
    with_text = table.assign(clock=table["time"].dt.strftime("%H:%M"))
    assert_allclose(fill_gaps(with_text)["v"], fill_gaps(table)["v"])


@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_a_file_that_was_not_split_names_its_separator(separator, logged):
    def misread(decimal):
        return pd.read_csv(io.StringIO(logged.dropna().to_csv(sep=separator, decimal=decimal)))

    with pytest.raises(ValueError, match="wrong separator"):
        fill_gaps(misread("."))
    with pytest.warns(UserWarning, match="index of data"), pytest.warns(match="wrong separator"):
        fill_gaps(misread(","))
