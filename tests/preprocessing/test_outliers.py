"""Spikes inform nothing, and all that only looks like one is kept."""

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, blocks, cycle, hide, rms, smooth_field
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

from sklearn_sde import FillDisplay, GaussianFieldImputer, SpectralDensityEstimator, fill_gaps
from sklearn_sde._gp.continuous_time import LaggedKernel
from sklearn_sde._preprocessing.outliers.confirmation import confirm_outliers

N = 2000
T = np.arange(N)


@pytest.fixture
def clean(rng):
    return 3 * cycle(N, 24) + 0.2 * autoregression(rng, N, 0.9)


def with_spikes(values, rng, length=1):
    starts = 100 * rng.choice(np.arange(1, N // 100), 8, replace=False) + rng.integers(0, 60, 8)
    where = np.isin(T, starts[:, None] + np.arange(length))
    heights = np.repeat(rng.choice([-1, 1], 8), length) * rng.uniform(4, 9, 8 * length)
    spiked = values.copy()
    spiked[where] += heights * values.std()
    return spiked, where


def found_in(values):
    return GaussianFieldImputer().fit(values).find_outliers(values)


@pytest.mark.parametrize("length", [1, 2, 5])
def test_spikes_are_gaps_that_come_back_as_they_were(length, clean, rng):
    spiked, where = with_spikes(clean, rng, length)
    gappy = hide(spiked, blocks(rng, N, 10) & ~ndimage.binary_dilation(where))
    assert_array_equal(found_in(gappy), where)
    expected, expected_std = fill_gaps(hide(gappy, where), return_std=True)
    filled, std = fill_gaps(gappy, return_std=True)
    assert_allclose(filled, np.where(where, spiked, expected), atol=1e-3)
    assert_allclose(std, expected_std * ~where, rtol=0.1)
    assert 0.75 < rms((filled - clean)[std > 0] / std[std > 0]) < 1.3
    assert_allclose(fill_gaps(gappy, outliers="replace"), expected)
    assert rms(fill_gaps(gappy, outliers=None) - filled) > 0.1


@pytest.mark.filterwarnings("ignore:.*missing_values")
def test_absurd_readings_in_fit_and_in_new_data(clean):
    spoiled, hidden = clean.copy(), np.abs(T - 506) < 5
    spoiled[500], spoiled[900:930] = 65535, -7000
    imputer = GaussianFieldImputer().fit(spoiled)
    assert_array_equal(imputer.find_outliers(spoiled), spoiled != clean)
    assert rms((imputer.transform(hide(spoiled, hidden)[480:520]) - clean[480:520])[22:31]) < 0.7


def test_spikes_are_found_in_a_quick_cycle_and_in_a_field(rng):
    spiked, where = with_spikes(3.0 * (T % 7 > 4) + rng.normal(0, 0.2, N), rng)
    assert_array_equal(found_in(spiked)[where], True)
    field = smooth_field((40, 30), 0)
    field[10, 12] += 8
    field[25] += 8  # a whole row that stands out is a feature
    imputer = GaussianFieldImputer(strategy="grid").fit(field)
    assert np.argwhere(imputer.find_outliers(field)).tolist() == [[10, 12]]


def test_artefacts_at_the_edges_of_gaps_are_found(rng):
    smooth = ndimage.gaussian_filter1d(rng.normal(size=N), 30) + rng.normal(0, 0.003, N)
    gaps = (T + 70) % 150 < 12
    near = ndimage.distance_transform_edt(~gaps)
    dips = np.select([near == 1, near == 2], [1.0, 0.4])
    assert_array_equal(found_in(hide(smooth - dips, gaps)), dips > 0)


SIGNALS = {
    "steps": lambda rng: 5 * np.cumsum(rng.random(N) < 0.005) % 15,
    "pulses": lambda rng: 12 * (T % 90 == 7),
    "heartbeats": lambda rng: 12 * np.isin(T, rng.integers(55, 66, 40).cumsum()),
    "storms": lambda rng: signal.lfilter(
        [1], [1, -0.7], rng.exponential(20, N) * (rng.random(N) < 0.01)
    ),
    "heavy tails": lambda rng: signal.lfilter([1], [1, -0.8], rng.standard_t(3, N)),
    "a wild spell": lambda rng: 6 * (np.abs(T - 900) < 150) * rng.normal(size=N),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_signal_is_not_taken_for_spikes(name, rng):
    values = SIGNALS[name](rng) + 0.3 * autoregression(rng, N, 0.5)
    assert not found_in(hide(values, blocks(rng, N, 10))).any()


def test_the_estimator_ignores_spikes_on_request(clean, rng):
    spiked, where = with_spikes(clean, rng)
    robust = SpectralDensityEstimator(outliers="ignore").fit(spiked)
    expected = SpectralDensityEstimator().fit(hide(spiked, where))
    assert_array_equal(robust.psd_, expected.psd_)
    assert_array_equal(robust.predict(spiked), expected.predict(hide(spiked, where)))


def test_spikes_are_found_in_pooled_series_and_marked_in_a_plot(clean, rng):
    spiked, where = with_spikes(clean, rng)
    frame = pd.DataFrame({"id": T // 100, "value": spiked * (1 + T // 100)})
    assert_array_equal(GaussianFieldImputer(by="id").fit(frame).find_outliers(frame)[:, 0], where)
    display = FillDisplay.from_estimator(GaussianFieldImputer().fit(spiked), spiked)
    assert_array_equal(display.outliers_.get_xdata(), T[where])


def test_a_causal_fill_ignores_a_spike_just_before_a_gap(clean):
    spiked, hidden = clean + 20 * (T == 1000), (T > 1000) & (T < 1006)
    imputer = GaussianFieldImputer(causal=True).fit(clean)
    assert_array_equal(imputer.find_outliers(spiked), T == 1000)
    expected = imputer.transform(hide(clean, hidden | (T == 1000)))
    assert_allclose(imputer.transform(hide(spiked, hidden))[hidden], expected[hidden])


@pytest.mark.parametrize(
    "kept",
    [T[:200] % 6 == 0, T[:200] % 10 < 3, T[:200] % 9 < 2, (T[:200] < 53) | (T[:200] > 60)],
    ids=["sparse", "bursts", "pairs", "a gap after a step"],
)
def test_a_plateau_is_no_run_of_spikes(kept, rng):
    levels = np.select([T[:200] < 50, T[:200] < 100], [0, 1.0], 0.1) + rng.normal(0, 0.03, 200)
    assert not found_in(hide(levels, ~kept)).any()


@pytest.mark.parametrize("length", [1, 4])
def test_the_direction_of_time_does_not_matter(length, clean, rng):
    gappy = hide(with_spikes(clean, rng, length)[0] + rng.standard_t(2, N) / 5, rng.random(N) < 0.2)
    found = found_in(gappy)
    assert found.sum() > 3 * length
    assert_array_equal(found_in(gappy[::-1])[::-1], found)


def test_a_reading_far_from_its_neighbours_in_time_is_no_spike(rng):
    times = 60 * (np.r_[:80, 200, 320:400, 520, 640:720] + rng.uniform(0, 0.6, 242))
    values = 4 * np.cos(times / 60 / 45) + rng.normal(0, 0.04, 242)
    values[120] += 3
    found = GaussianFieldImputer().fit(values, times=times).find_outliers(values, times=times)
    assert np.flatnonzero(found).tolist() == [120]


def test_rare_events_are_kept_but_an_absurd_one_is_not(rng):
    orders = hide(rng.gamma(4, 5, N) * (rng.random(N) < 0.03), blocks(rng, N, 10))
    assert not found_in(orders).any()
    wrong = np.flatnonzero(orders == 0)[700]
    orders[wrong] = 20_000
    assert np.flatnonzero(found_in(orders)).tolist() == [wrong]


@pytest.mark.parametrize("share", [0, 0.25])
def test_a_slow_rise_that_ends_at_once_is_kept_though_gaps_cut_it(share, clean, rng):
    since = (T + 100) % 410
    values = clean + np.where(since < 12, 14 * np.tanh(since**2 / 25), 0)
    hidden = (since == 7) | (since == 8) | (rng.random(N) < share)
    assert not found_in(hide(values, hidden)).any()


@pytest.mark.parametrize("is_step", [False, True])
def test_the_model_tells_a_run_from_the_end_of_a_level(is_step, rng):
    values = autoregression(rng, 500, 0.9)
    model = SpectralDensityEstimator().fit(values)._fitted.model
    run = (T[:500] >= 250) & (T[:500] < 253)
    values += 15 * (T[:500] < 253 if is_step else run)
    kernel, standard = LaggedKernel([model], None, False), (values - model.mean) / model.scale
    found = confirm_outliers(kernel, 1.0 * T[:500], standard, np.zeros(500), run)
    assert_array_equal(found, run & (not is_step))


def test_the_model_keeps_a_jump_that_it_expects(rng):
    """The noise of the new rows is known, and so their scatter is no surprise."""
    values, errors = autoregression(rng, 300, 0.9), 30.0 * (T[:300] == 200)
    imputer = GaussianFieldImputer(outliers="replace").fit(values)
    values[200] += 25
    assert abs(imputer.transform(values)[200] - values[200]) > 20
    assert imputer.transform(values, errors=errors)[200] == values[200]


@pytest.mark.parametrize("digits", [0, 6])
def test_a_stuck_sensor_informs_nothing(digits, clean, rng):
    stuck, hidden = (T >= 720) & (T < 900), blocks(rng, N, 10) & (T != 720)
    values = hide(np.where(stuck, clean[720], clean).round(digits), hidden)
    imputer = GaussianFieldImputer().fit(values)
    assert_array_equal(imputer.find_outliers(values)[722:898], ~hidden[722:898])
    assert imputer.find_outliers(values)[~stuck].sum() <= 2
    assert rms((imputer.transform(values) - clean)[hidden & stuck]) < 0.7
    # As the rows come in, it takes a while to tell.
    found = imputer.set_params(causal=True).find_outliers(values)
    assert not found[:730].any()
    assert_array_equal(found[800:898], ~hidden[800:898])


RESTS = {
    "a floor": lambda x: np.maximum(x + 3 - 10 * (np.abs(T - 900) < 60), 0),
    "a setting": lambda x: np.where(T % 700 < 60, 1.5, x),
    "weekends": lambda x: x[np.where(T % 168 < 48, T - T % 168, T)],
    "rounding": lambda x: np.round(x / 20 + 3 * cycle(N, 900)),
}


@pytest.mark.parametrize("name", RESTS)
def test_true_plateaus_are_not_stuck(name, clean):
    assert not found_in(RESTS[name](clean)).any()
