"""The plots show the fitted numbers."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import cycle, hide, rms, smooth_field
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator

from sklearn_sde import FillDisplay, GaussianFieldImputer, SpectralDensityEstimator, SpectrumDisplay


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def test_spectrum_has_a_band_a_noise_floor_and_periods(ax, hours, rng):
    series = pd.Series(cycle(200, 8) + rng.normal(0, 0.1, 200), hours)
    estimator = SpectralDensityEstimator().fit(series)
    display = SpectrumDisplay.from_estimator(estimator, ax=ax, color="red")
    assert (display.ax_, display.line_.get_color()) == (ax, "red")
    assert_array_equal(display.line_.get_ydata(), estimator.psd_[1:-1])
    top = estimator.psd_ * np.exp(1.96 * estimator.log_psd_std_)
    assert_allclose(display.band_.get_paths()[0].vertices[:, 1].max(), top[1:-1].max())
    assert_allclose(display.noise_line_.get_ydata(), 2 * 3600 * estimator.noise_variance_)
    assert [label.get_text() for label in display.labels_] == ["8 h"]
    assert float(display.amplitude_labels_[0].get_text()[2:]) == pytest.approx(1, abs=0.03)
    (bar,) = display.marks_.lines[2][0].get_segments()
    assert np.ptp(bar[:, 0]) == pytest.approx(2 * 1.96 * estimator.line_frequencies_std_[0])


def test_a_map_has_a_radial_spectrum(ax, rng):
    estimator = SpectralDensityEstimator().fit(rng.normal(size=(12, 14)))
    display = SpectrumDisplay.from_estimator(estimator, radial=True, ax=ax)
    assert_array_equal(display.line_.get_data(), np.array(estimator.radial_psd())[:, 1:-1])
    assert ax.get_xlabel() == "wavenumber"


def test_fill_shows_a_named_column_with_its_absent_stamps(ax, gappy, y, hours):
    frame = pd.DataFrame({"a": y**2, "b": gappy}, hours)
    imputer = GaussianFieldImputer().fit(frame)
    display = FillDisplay.from_estimator(imputer, frame.dropna(), column="b", ax=ax)
    assert_array_equal(display.points_.get_ydata(), gappy)
    errors = (display.line_.get_ydata() - y)[np.isnan(gappy)]
    low, high = np.array(display.band)[:, np.isnan(gappy)]
    assert 0.72 < rms(2 * 1.96 * errors / (high - low)) < 1.4
    assert_array_equal(
        SpectrumDisplay.from_estimator(imputer, column="b").psd, imputer.estimators_[1].psd_
    )
    with pytest.raises(ValueError, match="column must be"):
        FillDisplay.from_estimator(imputer, frame, column="c")


def test_fields_are_images(ax, rng):
    X = hide(smooth_field((20, 15), 0), rng.random((20, 15)) < 0.2)
    estimator = SpectralDensityEstimator().fit(X)
    assert_array_equal(
        SpectrumDisplay.from_estimator(estimator, ax=ax).image_.get_array(), estimator.psd_
    )
    for show, expected in zip(["fill", "std"], estimator.predict(X, return_std=True), strict=True):
        assert_array_equal(
            FillDisplay.from_estimator(estimator, X, show=show).image_.get_array(), expected
        )
    with pytest.raises(ValueError, match="one or two axes"):
        SpectrumDisplay(frequencies=(), psd=np.ones((2, 2, 2))).plot()


@pytest.mark.parametrize("freq", ["s", "h", "D"])
def test_dates_are_on_their_own_clock_and_their_labels_apart(freq, ax, gappy):
    index = pd.date_range("2024-01-01 09:00", periods=200, freq=freq, tz="America/Lima")
    series = pd.Series(gappy, index, name="level")
    imputer = FrozenEstimator(GaussianFieldImputer().fit(series))
    display = FillDisplay.from_estimator(imputer, series, ax=ax)
    assert_array_equal(display.line_.get_xdata(), index.tz_localize(None))
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 2
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))
    assert ax.get_ylabel() == "level"


def test_a_label_goes_before_a_position(ax, gappy):
    frame = pd.DataFrame({1: gappy, 50: 7 - gappy})
    imputer = GaussianFieldImputer(strategy="univariate").fit(frame)
    for column, position in [(0, 0), (1, 0), (50, 1), (-1, 1)]:
        display = FillDisplay.from_estimator(imputer, frame, column=column, ax=ax)
        assert_array_equal(display.data, frame.iloc[:, position])
    spectrum = SpectrumDisplay.from_estimator(imputer, column=1, ax=ax)
    assert spectrum.psd is imputer.estimators_[0].psd_


def test_a_band_of_a_raster_is_drawn_at_its_coordinates(ax, rng):
    bands = hide([smooth_field((12, 15), seed) for seed in (0, 1)], rng.random((12, 15)) < 0.2)
    coordinates = {"band": ["red", "nir"], "lat": 60 - np.arange(12), "lon": 2 * np.arange(15)}
    raster = xr.DataArray(bands, coordinates)
    imputer = GaussianFieldImputer().fit(raster)
    assert_array_equal(
        FillDisplay.from_estimator(imputer, raster, column="nir", ax=ax).data, bands[1]
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [(-1, 29), (48.5, 60.5)])


@pytest.mark.parametrize("freq", ["min", "MS"])
def test_axes_that_pandas_drew_keep_their_dates(freq, gappy):
    series = pd.Series(gappy, pd.date_range("2024", periods=200, freq=freq))
    ax = series.plot(ax=plt.subplots()[1])
    formatter = ax.xaxis.get_major_formatter()
    display = FillDisplay.from_estimator(GaussianFieldImputer().fit(series), series, ax=ax)
    assert np.array_equal(display.line_.get_xydata()[:, 0], ax.lines[0].get_xydata()[:, 0])
    assert ax.xaxis.get_major_formatter() is formatter
