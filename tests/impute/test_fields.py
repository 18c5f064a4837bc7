"""Grids with several axes, and records that share a spectrum."""

import numpy as np
import pytest
from helpers import autoregression, hide, rms, smooth_field
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import distance_transform_edt
from skimage.restoration import inpaint_biharmonic

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator
from sklearn_sde.datasets import make_field


@pytest.mark.parametrize("direction", [1, -1])
def test_waves_travelling_left_and_right_are_told_apart(direction, rng):
    t, x = np.ogrid[:48, :41]
    field = np.sin(2 * np.pi * (0.2 * x - direction * 0.1 * t)) + rng.normal(0, 0.3, (48, 41))
    estimator = SpectralDensityEstimator().fit(hide(field, rng.random(field.shape) < 0.3))
    omega, k = estimator.frequencies_
    column = estimator.psd_[:, np.abs(k - 0.2).argmin()]
    along, against = np.interp([-0.1 * direction, 0.1 * direction], omega, column)
    assert along > 100 * against


def test_spacing_and_periodicity_are_per_axis():
    field = smooth_field((30, 17), 0)
    plain = SpectralDensityEstimator(periodic=[False, True], noise_variance=0).fit(field)
    spaced = SpectralDensityEstimator(periodic=[False, True], noise_variance=0, spacing=[2, 1, 0.1])
    spaced.fit(field[:, None])
    omega, k = spaced.frequencies_
    assert len(omega) > 30
    assert_allclose(k, np.fft.fftshift(np.fft.fftfreq(17, 0.1)))
    assert_allclose(spaced.psd_, 0.2 * plain.psd_)
    assert_allclose(np.exp(spaced.tau_ + np.tan(spaced.delta_)), spaced.psd_)
    assert spaced.log_psd_std_.shape == spaced.psd_.shape
    assert spaced.predict(field[:20, None]).shape == (20, 1, 17)


def masks(shape, rng):
    cloud = smooth_field(shape, 7, exponent=6) > 0.8
    steps, land = np.zeros((2, *shape), bool)
    steps[[5, 6, 20]] = land[:, 4:9] = True
    return {"clouds": cloud, "steps": steps, "land": land, "sparse": rng.random(shape) < 0.95}


@pytest.mark.parametrize("shape", [(64, 57), (24, 16, 15)], ids=str)
@pytest.mark.parametrize("kind", ["clouds", "steps", "land", "sparse"])
def test_any_mask_is_filled_with_honest_error_bars(shape, kind, rng):
    field, hidden = smooth_field(shape, 1, exponent=len(shape) + 2), masks(shape, rng)[kind]
    gappy = hide(field, hidden)
    filled, std = GaussianFieldImputer(strategy="grid").fit(gappy).impute(gappy, return_std=True)
    assert_array_equal(filled[~hidden], field[~hidden])
    _, nearest = distance_transform_edt(hidden, return_indices=True)
    assert rms(filled - field) < 0.9 * rms(field[tuple(nearest)] - field)
    assert np.mean((np.abs(filled - field) < 1.96 * std)[hidden]) > 0.85
    assert 0.7 < rms((filled - field)[hidden] / std[hidden]) < 1.35


def test_very_smooth_field_with_large_holes_beats_biharmonic_inpainting():
    f = np.fft.fftfreq(192)
    field = make_field(np.exp(-(f[:, None] ** 2 + f**2) / 0.002), random_state=0)[:72, :72]
    i, j = np.ogrid[:72, :72]
    hidden = (np.hypot(i - 25, j - 28) < 12) | (np.hypot(i - 55, j - 66) < 10)
    filled = GaussianFieldImputer(strategy="grid").fit_transform(hide(field, hidden))
    peer = inpaint_biharmonic(np.where(hidden, 0, field), hidden)
    assert rms(filled - field) < 0.5 * rms(peer - field)


def test_rows_share_one_spectrum_and_nothing_else(rng):
    X = np.array([autoregression(rng, 60, 0.8) for _ in range(300)])
    gappy = hide(X, rng.random(X.shape) < 0.2)
    gappy[7] = np.nan
    estimator = SpectralDensityEstimator(layout="rows", noise_variance=0).fit(gappy)
    true = 2 / np.abs(1 - 0.8 * np.exp(2j * np.pi * estimator.frequencies_)) ** 2
    assert rms(np.log(estimator.psd_ / true)[1:-1]) < 0.08
    together = estimator.predict(gappy)
    assert_allclose(estimator.predict(gappy[[9, 3]]), together[[9, 3]], atol=1e-3)
    assert_allclose(together[7], estimator.mean_, atol=1e-3)
    assert_allclose(GaussianFieldImputer(estimator).fit_transform(gappy), together, atol=1e-3)


def test_land_stays_empty_but_a_cloud_in_new_frames_does_not():
    cube, land = smooth_field((12, 8, 7), 0), np.zeros((12, 8, 7), bool)
    land[:, :2, :3] = True
    imputer = GaussianFieldImputer(fill_unobserved=False).fit(hide(cube, land))
    cube[:, 5, 5] = np.nan
    assert_array_equal(np.isnan(imputer.transform(hide(cube, land)[:2])), land[:2])


def test_axes_that_list_channels_become_columns(rng):
    phases, places = rng.uniform(0, 6, (4, 3)), rng.uniform(0, 1000, (4, 3))
    tracks = places + 50 * np.sin(np.arange(80)[:, None, None] / 6 + phases)
    tracks += rng.normal(0, 0.5, tracks.shape)
    tracks[30:50, 1] = np.nan
    imputer = GaussianFieldImputer().fit(tracks)
    assert len(imputer.estimators_) == 12
    expected = GaussianFieldImputer().fit_transform(tracks.reshape(80, 12))
    assert_allclose(imputer.transform(tracks).reshape(80, 12), expected)
    assert GaussianFieldImputer().fit(smooth_field((20, 4, 3), 0)).strategy_ == "grid"


def test_each_channel_of_a_large_field_is_a_field_of_its_own(rng):
    bands = np.stack([100 * j + smooth_field((20, 60), j) for j in range(3)], axis=-1)
    gappy = hide(bands, rng.random(bands.shape) < 0.1)
    expected = GaussianFieldImputer(strategy="grid").fit_transform(gappy[..., 1])
    assert_allclose(GaussianFieldImputer().fit_transform(gappy)[..., 1], expected)
