"""joblib, and Dask on a local cluster."""

from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream
from helpers import autoregression, blocks, cycle, hide, rms, smooth_field
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps
from sklearn_sde._dask import sampling


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["worker_dashboard_address"] = "127.0.0.1:0"
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def table(rng):
    X = np.column_stack([autoregression(rng, 900, 0.8) for _ in range(4)])
    X[:, 1] += X[:, 0]
    return hide(X, rng.random(X.shape) < 0.2)


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_CELLS", 2**16)


def test_results_do_not_depend_on_n_jobs(table, rng):
    threads = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    records = hide(rng.normal(size=(150, 500)).cumsum(axis=1), rng.random((150, 500)) < 0.1)
    for X, estimator in [(table, None), (records, SpectralDensityEstimator(layout="rows"))]:
        expected = fill_gaps(X, estimator=estimator, sample_posterior=True)
        for backend in ("loky", "threading"):
            with joblib.parallel_config(backend=backend):
                result = fill_gaps(X, estimator=estimator, sample_posterior=True, n_jobs=2)
            assert_array_equal(result, expected)
    assert threads == {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


def test_imputer_and_search_run_on_a_cluster(client, table):
    search = GridSearchCV(GaussianFieldImputer(), {"estimator__sigma": [1, 3]}, cv=2)
    expected = fill_gaps(table), search.fit(table).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        filled = fill_gaps(table, n_jobs=2)
        scores = search.set_params(n_jobs=2).fit(table).cv_results_["mean_test_score"]
    assert any("_fit_column" in str(task["key"]) for task in stream.data)
    assert_array_equal(filled, expected[0])
    assert_allclose(scores, expected[1])


@pytest.mark.usefixtures("client")
def test_blockwise_fill_matches_memory_without_seams(rng, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_CELLS", 2**17)
    n = 200_000
    x = 3 * cycle(n, 24) + cycle(n, 168) + 0.3 * autoregression(rng, n, 0.95)
    hidden = blocks(rng, n, 40)
    seams = np.abs((np.arange(n) + 100) % 2**15 - 100) < 20
    gappy = hide(x, hidden | seams)
    lazy, lazy_std = fill_gaps(da.from_array(gappy, 2**15), return_std=True)
    assert lazy.chunks == lazy_std.chunks == da.zeros(n, chunks=2**15).chunks
    filled, std = da.compute(lazy, lazy_std)
    expected, expected_std = fill_gaps(gappy, return_std=True)
    assert rms(filled - x) < 1.02 * rms(expected - x)
    assert rms((filled - expected)[seams]) < 1.5 * rms((filled - expected)[hidden])
    assert rms(std[seams] / expected_std[seams] - 1) < 0.1
    assert 0.9 < rms((filled - x)[hidden] / std[hidden]) < 1.1
    assert_array_equal(filled[~np.isnan(gappy)], x[~np.isnan(gappy)])


@pytest.mark.usefixtures("small_sample")
def test_work_does_not_grow_with_the_record():
    touched = []

    def load(block_id=None):
        touched.append(block_id[0])
        rng = np.random.default_rng(block_id[0])
        return hide(autoregression(rng, 100_000, 0.9), rng.random(100_000) < 0.1)

    huge = da.map_blocks(load, chunks=((100_000,) * 10_000,), meta=np.empty(0))
    lazy = fill_gaps(huge)
    assert len(touched) <= 16
    touched.clear()
    assert np.isfinite(lazy[5 * 10**8 : 5 * 10**8 + 10].compute(scheduler="sync")).all()
    assert len(touched) <= 3


@pytest.mark.usefixtures("small_sample")
def test_the_sample_avoids_an_outage(rng):
    values = rng.normal(size=(400, 30, 30))
    values[150:250] = np.nan
    rows, _ = sampling.sample_rows(da.from_array(values, 50), independent=False, channels=())
    assert rows.std() == pytest.approx(1, 0.05)


@pytest.mark.usefixtures("small_sample")
def test_cycles_run_on_through_the_joints_of_the_sample():
    rows, _ = sampling.sample_rows(da.from_array(cycle(500_000, 25), 50_000), False, ())
    assert 0 < np.isnan(rows).mean() < 0.05
    assert np.nanmax(abs(rows[25:] - np.resize(rows[:25], len(rows) - 25))) < 1e-6


def test_lazy_rows_are_placed_like_those_in_memory(gappy):
    array = xr.DataArray(gappy, {"time": pd.date_range("2024", periods=200, freq="bh")})
    array.encoding = {"dtype": "int16", "add_offset": 1000, "zlib": True}
    filled, std = fill_gaps(array.chunk(50), return_std=True)
    xr.testing.assert_allclose(filled.compute(), fill_gaps(array))
    assert (filled.encoding, std.encoding) == ({"zlib": True}, {})


@pytest.mark.usefixtures("client")
def test_lazy_data_array_honours_time_and_gap_rules(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_CELLS", 2**14)
    values = smooth_field((1500, 24), 0).astype(np.float32)
    values[:3] = values[498:503, 2:9] = values[700] = values[990:1020, 5] = np.nan
    time = pd.date_range("2020", periods=1500, freq="D")
    array = xr.DataArray(values.T, {"time": time}, ("x", "time"), "u", {"units": "m/s"})
    array = array.drop_isel(time=700)
    params = {"strategy": "grid", "max_gap": "10D", "extrapolate": False}
    lazy, expected = fill_gaps(array.chunk(time=500, x=12), **params), fill_gaps(array, **params)
    assert isinstance(lazy.data, da.Array)
    assert (lazy.dtype, lazy.name, lazy.attrs) == (np.float32, "u", array.attrs)
    assert expected.isnull().sum() == 3 * 24 + 30
    xr.testing.assert_allclose(lazy.compute(), expected, atol=0.1)
    with pytest.raises(ValueError, match="sample_posterior"):
        fill_gaps(array.chunk(), sample_posterior=True)


@pytest.mark.usefixtures("small_sample")
def test_lazy_records_are_filled_like_those_in_memory(rng):
    X = np.array([autoregression(rng, 50, 0.9) for _ in range(2000)])
    gappy = hide(X, rng.random(X.shape) < 0.2)
    gappy[3] = np.nan
    params = {"estimator__layout": "rows", "fill_unobserved": False}
    for rows in (gappy[:40], gappy):
        array = xr.DataArray(rows, {"time": pd.date_range("2024", periods=50)}, ("trial", "time"))
        lazy = fill_gaps(array.chunk(trial=300), **params).compute()
        assert_allclose(lazy, fill_gaps(array, **params), atol=0.1)
        assert_array_equal(np.flatnonzero(lazy.isnull().any("time")), [3])


@pytest.mark.usefixtures("small_sample")
def test_a_column_that_the_sample_misses_is_searched_for(rng):
    table = np.column_stack([autoregression(rng, 200_000, 0.5), np.full(200_000, np.nan)])
    alive, hidden = slice(20_000, 21_000), np.arange(1000) % 50 == 25
    table[alive, 1] = hide(5 * cycle(1000, 40) + rng.normal(0, 0.1, 1000), hidden)
    filled = fill_gaps(da.from_array(table, (30_000, 2)), max_gap=5)[alive, 1].compute()
    assert rms((filled - 5 * cycle(1000, 40))[hidden]) < 0.05


def test_blas_threads_are_as_before_after_use_from_threads(gappy):
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fill_gaps, [gappy[: 50 + 10 * k] for k in range(16)]))
        assert threadpool_info() == before


@pytest.mark.parametrize("width", [1, 3, 40])
def test_every_fit_shows_its_progress_on_request(width, gappy, rng, capsys):
    table = gappy[:, None] + rng.normal(0, 0.1, (200, width))
    for verbose in (0, 1):
        GaussianFieldImputer(verbose=verbose).fit(table)
        assert ("Fitting" in capsys.readouterr().err) == verbose


@pytest.mark.usefixtures("client")
def test_chunks_that_are_held_by_workers_are_filled(gappy):
    held = (da.from_array(np.append(0, gappy), 70) * 1).persist()
    assert_allclose(fill_gaps(held[1:], extrapolate=False), fill_gaps(gappy), atol=1e-3)
