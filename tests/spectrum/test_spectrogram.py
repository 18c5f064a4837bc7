"""The spectrogram, against SciPy's and against known spectra."""

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, blocks, hide, smooth_field
from numpy.testing import assert_allclose
from scipy import signal

from sklearn_sde import SpectralDensityEstimator


@pytest.mark.parametrize("window", [32, 45])
def test_a_complete_series_gets_scipys_spectrogram(rng, window):
    x = 3 + autoregression(rng, 500, 0.6)
    ours = SpectralDensityEstimator(spacing=0.2).fit(x).spectrogram(x, window)
    theirs = signal.spectrogram(x, 5, nperseg=window, noverlap=window // 2)
    for own, expected in zip(ours, theirs, strict=True):
        assert_allclose(own, expected, atol=1e-9)


def test_windows_of_dated_data_are_time_spans_with_dated_centres(rng):
    hours = pd.date_range("2025-03-01", periods=480, freq="h")
    series = pd.Series(autoregression(rng, 480, 0.6), hours).drop(hours[90:130])
    frequencies, centres, psd = SpectralDensityEstimator().fit(series).spectrogram(series, "2D")
    assert frequencies[1] == pytest.approx(1 / (48 * 3600))
    assert list(pd.to_datetime(centres)) == list(hours[24:457:24])
    assert np.isfinite(psd).all()


def test_gaps_neither_lower_nor_raise_the_density(rng):
    hidden = blocks(rng, 4000, 200, 0.3) | (rng.random(4000) < 0.3)
    x = hide(autoregression(rng, 4000, 0.8), hidden)
    f, centres, psd = SpectralDensityEstimator().fit(x).spectrogram(x, 64)
    ratio = (psd.T * np.abs(1 - 0.8 * np.exp(2j * np.pi * f)) ** 2 / 2)[:, 8:-1].mean(axis=1)
    is_empty = np.array([hidden[c - 32 : c + 32].all() for c in centres.astype(int)])
    assert ratio[is_empty].mean() == pytest.approx(1, abs=0.12)
    assert ratio[~is_empty].mean() == pytest.approx(1, abs=0.12)


def test_a_change_of_pitch_is_found_at_uneven_times(rng):
    times = 50 + np.sort(rng.uniform(0, 800, 800))
    x = np.sin(2 * np.pi * np.where(times < 450, 0.04, 0.15) * times) + rng.normal(0, 0.2, 800)
    estimator = SpectralDensityEstimator().fit(x, times=times)
    f, centres, psd = estimator.spectrogram(x, 128, times=times)
    pitch = f[psd.argmax(axis=0)]
    assert_allclose(pitch[centres < 400], 0.04, atol=0.012)
    assert_allclose(pitch[centres > 500], 0.15, atol=0.012)
    assert np.mean(psd.sum(axis=0) * f[1]) == pytest.approx(0.54, rel=0.12)


@pytest.mark.parametrize(
    ("window", "message"),
    [(3, "at least 8"), (201, "only 200"), ("6h", "no dates"), (2.5, "window=2.5")],
)
def test_a_window_that_cannot_work_is_refused(y, window, message):
    with pytest.raises(ValueError, match=message):
        SpectralDensityEstimator().fit(y).spectrogram(y, window)


def test_a_field_has_no_spectrogram():
    field = smooth_field((12, 12), 0)
    with pytest.raises(ValueError, match="one series"):
        SpectralDensityEstimator().fit(field).spectrogram(field, 8)
