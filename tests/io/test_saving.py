"""A filled record reads back from netCDF and Parquet as it was written."""

import io

import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from helpers import cycle
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import reconstruct

N_ROWS = 60
MAX_GAP = 4
ENCODINGS = [
    {},
    {"dtype": "float32", "_FillValue": -999.0},
    {"dtype": "int16", "_FillValue": -1},
    {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767},
    {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0},
]


@st.composite
def records(draw):
    """Draw whole-numbered values, and the rows of a short gap and of one that may stay open."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    values = np.round(280 + 20 * cycle(N_ROWS, 12) + rng.normal(size=N_ROWS))
    short = draw(st.integers(2, 20)) + np.arange(draw(st.integers(1, MAX_GAP)))
    other = draw(st.integers(30, 45)) + np.arange(draw(st.integers(1, 3 * MAX_GAP)))
    is_absent = np.isin(np.arange(N_ROWS), [*short, *other])
    stays_open = np.isin(np.arange(N_ROWS), other) & (len(other) > MAX_GAP)
    return values, is_absent, stays_open


@pytest.mark.filterwarnings("ignore:saving variable .* without any _FillValue")
@settings(max_examples=12)
@given(
    record=records(),
    encoding=st.sampled_from(ENCODINGS),
    freq=st.sampled_from(["h", "D", "MS"]),
    calendar=st.sampled_from(["standard", "noleap", "360_day"]),
    opening=st.sampled_from(
        [{}, {"mask_and_scale": False}, {"decode_times": False}, {"decode_coords": "all"}]
    ),
)
def test_netcdf_keeps_values_gaps_and_metadata(
    tmp_path_factory, record, encoding, freq, calendar, opening
):
    values, is_absent, stays_open = record
    folder = tmp_path_factory.mktemp("netcdf")
    edges = xr.date_range("2001", periods=N_ROWS + 1, freq=freq, calendar=calendar).to_numpy()
    complete = xr.Dataset(
        {
            "heat": ("time", values, {"units": "K"}, encoding),
            "heater_on": ("time", np.zeros(N_ROWS, bool)),
            "time_bnds": (("time", "side"), np.column_stack([edges[:-1], edges[1:]])),
        },
        {
            "time": (
                "time",
                edges[:-1],
                {"bounds": "time_bnds"},
                {"units": "hours since 2000-01-01"},
            )
        },
        {"title": "cellar"},
    )
    complete.isel(time=~is_absent).to_netcdf(folder / "gappy.nc")

    def fill(**options):
        dataset = xr.load_dataset(folder / "gappy.nc", **options)
        return reconstruct(dataset, max_gap=MAX_GAP, insert=True)

    def saved(dataset):
        dataset.to_netcdf(folder / "result.nc")
        return xr.load_dataset(folder / "result.nc")

    result, expected = fill(**opening), fill()
    filled = saved(result.filled)
    with netCDF4.Dataset(folder / "result.nc") as file:
        assert_array_equal(np.isnan(file["heat"][:].astype(float).filled(np.nan)), stays_open)
    assert_allclose(filled.heat, expected.filled.heat, atol=0.02)
    assert_allclose(filled.heat[~is_absent], values[~is_absent], atol=1e-6)
    assert (filled.attrs, filled.heat.attrs) == ({"title": "cellar"}, {"units": "K"})
    assert_array_equal(filled.time, complete.time)
    assert_array_equal(filled.time_bnds, complete.time_bnds)
    assert_array_equal(filled.heater_on, np.where(is_absent, np.nan, 0))

    assert_array_equal(saved(result.is_filled).heat, is_absent & ~stays_open)
    assert_allclose(saved(result.std).heat, expected.std.heat, atol=0.02)
    (median,), (expected_median,) = result.quantiles([0.5]), expected.quantiles([0.5])
    assert_allclose(saved(median).heat, expected_median.heat, atol=0.02)


def through_parquet(table):
    file = io.BytesIO()
    if isinstance(table, pa.Table):
        pq.write_table(table, file)
    elif isinstance(table, pl.DataFrame):
        table.write_parquet(file)
    else:
        table.to_parquet(file)
    return pd.read_parquet(file)


@settings(max_examples=12)
@given(
    record=records(),
    dtype=st.sampled_from(["float64", "float32", "int64", "Int32", "Float64", "int64[pyarrow]"]),
    zone=st.sampled_from([None, "Europe/Berlin"]),
    has_time_index=st.booleans(),
    library=st.sampled_from(["pandas", "arrow", "polars"]),
)
def test_parquet_keeps_values_gaps_and_metadata(record, dtype, zone, has_time_index, library):
    values, is_absent, stays_open = record
    days = pd.date_range("2024-03-01", periods=N_ROWS, tz=zone)
    frame = pd.DataFrame({"time": days, "device": "407", "heat": values}).astype({"heat": dtype})
    frame = (frame.set_index("time") if has_time_index else frame)[~is_absent]
    frame.attrs = {"title": "cellar"}
    # Unlike Table.from_pandas, a file keeps the attrs in every version of PyArrow.
    table = pq.read_table(io.BytesIO(frame.to_parquet()))
    data = {"pandas": frame, "arrow": table, "polars": pl.from_arrow(table)}[library]

    result = reconstruct(data, max_gap=MAX_GAP, insert=True)
    expected = reconstruct(np.where(is_absent, np.nan, values), max_gap=MAX_GAP)
    filled = through_parquet(result.filled)
    if library != "polars":  # which keeps no metadata
        assert filled.attrs == frame.attrs
        assert filled.columns.equals(frame.columns)
        assert filled.index.tolist() == list(days if has_time_index else range(N_ROWS))
    assert filled.reset_index()["time"].tolist() == days.tolist()
    assert filled["device"].tolist() == ["407"] * N_ROWS
    assert_array_equal(filled["heat"].isna(), stays_open)
    assert_allclose(filled["heat"].astype(float), expected.filled, atol=0.01)
    assert_allclose(through_parquet(result.std)["heat"].astype(float), expected.std, atol=0.01)
    is_filled = through_parquet(result.is_filled)
    assert is_filled.dtypes.to_dict() == {"heat": bool}
    assert_array_equal(is_filled["heat"], is_absent & ~stays_open)
