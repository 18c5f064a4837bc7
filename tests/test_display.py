"""The plots show the fitted numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import cycle, hide, rms, smooth_field
from numpy.testing import assert_allclose, assert_array_equal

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
