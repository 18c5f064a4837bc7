"""Doubtful lines, axes of periods, the legend, and the spectrogram's image."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, cycle
from numpy.testing import assert_allclose

from sklearn_sde import SpectralDensityEstimator, SpectrogramDisplay, SpectrumDisplay


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def series(rng):
    values = 3 * cycle(600, 24) + autoregression(rng, 600, 0.5)
    return pd.Series(values, pd.date_range("2025", periods=600, freq="h"))


def test_only_doubtful_lines_get_a_ring():
    f = np.linspace(0, 0.5, 101)
    lines = {"line_frequencies": [0.1, 0.2], "line_false_alarm": [1e-4, 0.3]}
    display = SpectrumDisplay(frequencies=f, psd=1 + f, **lines).plot()
    assert_allclose(display.doubtful_marks_.get_xdata(), [0.2])
    assert display.labels_[0].get_color() != display.labels_[1].get_color()


def test_a_dated_spectrum_names_periods_and_keeps_its_legend_clear(series):
    display = SpectrumDisplay.from_estimator(SpectralDensityEstimator().fit(series))
    display.figure_.canvas.draw()
    axis = display.period_axis_
    ticks = dict(
        zip([t.get_text() for t in axis.get_xticklabels()], axis.get_xticks(), strict=True)
    )
    assert ticks["1 d"] == pytest.approx(1 / 86400)
    lowest = display.ax_.transData.transform(display.band_.get_paths()[0].vertices)[:, 1].min()
    assert display.ax_.get_legend().get_window_extent().y1 < lowest


def test_the_spectrogram_shows_the_estimators_densities(series):
    estimator = SpectralDensityEstimator().fit(series)
    display = SpectrogramDisplay.from_estimator(estimator, series, "4D")
    display.figure_.canvas.draw()
    assert_allclose(display.image_.get_array(), estimator.spectrogram(series, "4D")[2])
    assert "12 h" in [label.get_text() for label in display.period_axis_.get_yticklabels()]
