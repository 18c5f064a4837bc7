"""Dask fields that are cut in space. The tiles are made small, so that the fields can be."""

import dask
import dask.array as da
import numpy as np
import pytest
from helpers import hide, rms, smooth_field
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import fill_gaps
from sklearn_sde._dask import sampling
from sklearn_sde._dask.sampling import tile_shape, typical_tile
from sklearn_sde._dask.windows import AxisWindows, gather
from sklearn_sde.datasets import make_field


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """Give a map tiles of 64 by 64 cells."""
    monkeypatch.setattr(sampling, "SAMPLE_CELLS", 2**11)
    with dask.config.set(scheduler="sync"):
        yield


def red_map(shape, lowest):
    """Return a periodic map whose power falls from this frequency on, with some noise."""
    squared = sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, shape)))
    field = make_field((squared + lowest**2) ** -1.5, random_state=0)
    return field / field.std() + np.random.default_rng(0).normal(0, 0.02, shape)


@given(st.integers(1, 60), st.integers(3, 30), st.integers(1, 20), st.booleans())
def test_windows_hold_their_cores_and_margins(n, size, chunk, wraps):
    cut, margin = AxisWindows.from_window_size(n, size, size // 3, wraps), size // 3
    windows = gather(da.arange(n, chunks=chunk), [cut.windows]).compute().reshape(-1, cut.size)
    cores = [window[cut.core(i)] for i, window in enumerate(windows)]
    assert_array_equal(np.concatenate(cores), np.arange(n))
    for window, core in zip(windows, cores, strict=True):
        near = np.arange(core[0] - margin, core[-1] + 1 + margin)
        assert set(near % n if wraps else near.clip(0, n - 1)) <= set(window)


def test_a_map_is_filled_as_in_memory_also_across_a_periodic_edge(rng):
    truth = red_map((100, 100), 0.03)
    hidden = rng.random(truth.shape) < 0.3
    hidden[:, :2] = True
    gappy, params = hide(truth, hidden), {"strategy": "grid", "estimator__periodic": (False, True)}
    lazy = fill_gaps(da.from_array(gappy, (30, 45)), return_std=True, **params)
    (filled, std), (expected, exact) = (
        da.compute(*lazy),
        fill_gaps(gappy, return_std=True, **params),
    )
    assert rms(filled - truth) < 1.02 * rms(expected - truth)
    assert rms((filled - expected)[:, :2]) < 0.2 * rms((expected - truth)[:, :2])
    assert rms(std[hidden] / exact[hidden] - 1) < 0.06
    assert 0.85 < rms((filled - truth)[hidden] / std[hidden]) < 1.15
    assert_array_equal(filled[~hidden], truth[~hidden])


def test_a_hole_larger_than_a_tile_is_filled_from_its_shores():
    rows, columns = np.indices((160, 160))
    truth = red_map(rows.shape, 0.03) + (rows + columns) / 10
    hidden = (abs(rows - 100) < 40) & (abs(columns - 100) < 40)
    lazy = fill_gaps(da.from_array(hide(truth, hidden), 40), strategy="grid", return_std=True)
    filled, std = da.compute(*lazy)
    # No fill knows the red part in there, of unit variance; the slope spans fifteen times that.
    assert rms((filled - truth)[hidden]) < 1.3
    assert 0.7 < rms((filled - truth)[hidden] / std[hidden]) < 1.35


def test_work_does_not_grow_with_the_map():
    touched = set()

    def load(block_id=None):
        touched.add(block_id)
        rng = np.random.default_rng(block_id)
        return hide(rng.normal(size=(128, 128)), rng.random((128, 128)) < 0.1)

    huge = da.map_blocks(load, chunks=((128,) * 16,) * 2, meta=np.empty((0, 0)))
    lazy = fill_gaps(huge, strategy="grid")
    assert len(touched) <= 32
    touched.clear()
    assert np.isfinite(lazy[:10, :10].compute()).all()
    assert len(touched) <= 16


def test_a_stack_keeps_to_its_gap_rules_and_bounds(rng):
    values = smooth_field((6, 60, 20), 0) + rng.normal(0, 0.05, (6, 60, 20))
    values[rng.random(values.shape) < 0.2] = values[:, 18:28, :4] = np.nan
    floor = np.linspace(-1, 1, 60)[:, None] + np.zeros(20)
    assert tile_shape(values.shape, (), stacked=False)[1] < 60
    params = {"max_gap": 2, "extrapolate": False, "min_value": floor}
    filled = fill_gaps(da.from_array(values, (2, 20, 20)), **params).compute()
    expected = fill_gaps(values, **params)
    assert_array_equal(np.isnan(filled), np.isnan(expected))
    assert_allclose(filled, expected, atol=0.2)
    assert np.all((filled >= floor)[np.isnan(values) & ~np.isnan(filled)])


def test_channels_stay_whole_and_an_island_is_found(rng, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_CELLS", 2**13)
    truth = np.stack([smooth_field((30, 30), 0), 1000 + 100 * smooth_field((30, 30), 1)], axis=-1)
    values, island = np.full((600, 600, 2), np.nan), np.s_[:30, :30]
    hidden = rng.random(truth.shape) < 0.1
    values[island] = hide(truth, hidden)
    filled = fill_gaps(da.from_array(values, 60), extrapolate=False)[island].compute()
    errors = [
        np.nanmean((fill - truth) ** 2, axis=(0, 1))
        for fill in (filled, fill_gaps(values[island], extrapolate=False))
    ]
    assert np.all(errors[0] < 1.1 * errors[1])
    assert not np.isnan(filled[5:-5]).any()


def test_a_hole_beyond_all_reach_is_pointed_out():
    values = np.full((100, 1000), np.nan)
    values[:, :100] = red_map((100, 100), 0.1)
    lazy = fill_gaps(da.from_array(values, (100, 20)), strategy="grid")
    with pytest.warns(UserWarning, match="hole so large"):
        assert np.isfinite(lazy[:, -10:].compute()).all()


def test_the_sample_is_of_typical_roughness(rng):
    values = rng.normal(size=(400, 400)) * np.linspace(0, 2, 400)
    assert typical_tile(da.from_array(values), (20, 20)).std() == pytest.approx(values.std(), 0.2)
