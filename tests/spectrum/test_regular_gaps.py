"""Gaps that follow a rule, and records too short or too sparse to say much."""

import numpy as np
import pytest
from helpers import autoregression, cycle, hide, linear, rms, smooth_field
from numpy.testing import assert_allclose

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps

T = np.arange(1460)
DAYS = np.datetime64("2001-01-01") + T
MONTHLY = DAYS.astype("datetime64[M]") == DAYS
SEEN = {
    "every 3rd": T % 3 == 0,
    "weekly": T % 7 == 0,
    "weekly and a stray": (T % 7 == 0) | (T == 500),
    "bursts": T % 20 < 3,
    "monthly": MONTHLY,
    "monthly, then daily": MONTHLY | (T > 1380),
}


def compare(records):
    """Return the pooled error over that of straight lines, and each miss in units of its std."""
    ours, straight, misses = [], [], []
    for x, hidden in records:
        filled, std = fill_gaps(hide(x, hidden), return_std=True)
        ours.extend((filled - x)[hidden])
        straight.extend((linear(hide(x, hidden)) - x)[hidden])
        misses.extend((filled - x)[hidden] / std[hidden])
    return rms(ours) / rms(straight), np.abs(misses)


def assert_band(misses, coverage, typical=0.9):
    """Check that the 95% interval covers so much, and is about as wide as expected."""
    assert np.mean(misses < 1.96) > coverage
    assert typical / 1.4 < rms(misses) < typical * 1.4


@pytest.mark.parametrize("seen", SEEN)
def test_no_line_lands_on_an_alias(seen, rng):
    x = 5 * cycle(len(T), 121.75) + rng.normal(0, 0.2, len(T))
    gappy = hide(x, ~SEEN[seen])
    found = SpectralDensityEstimator().fit(gappy).line_frequencies_
    assert np.abs(found - 1 / 121.75).min() < 1 / len(T)
    assert found.max() < 1 / (2 * np.diff(T[SEEN[seen]]).max())
    assert rms(fill_gaps(gappy) - x) < 0.3


@pytest.mark.parametrize(("step", "period"), [(9, 23.2), (6, 14.8), (10, 29.6)])
def test_a_cycle_is_found_in_two_dozen_readings(step, period):
    x = cycle(200, period, 1.0)
    assert rms(fill_gaps(hide(x, np.arange(200) % step > 0)) - x) < 0.05


def test_bursts_that_show_a_fast_cycle_keep_it(rng):
    x = cycle(len(T), 4.3) + rng.normal(0, 0.1, len(T))
    assert rms(fill_gaps(hide(x, ~SEEN["bursts"])) - x) < 0.15


@pytest.mark.parametrize("seen", ["weekly", "monthly"])
def test_a_walk_on_a_lattice_gets_its_brownian_bridges(seen, rng):
    walks = rng.normal(size=(3, len(T))).cumsum(axis=1)
    ratio, misses = compare((walk, ~SEEN[seen]) for walk in walks)
    assert ratio < 1.05
    assert_band(misses, 0.9)


def test_the_slope_runs_on_above_the_datas_nyquist_frequency(rng):
    x = hide(rng.normal(size=6000).cumsum(), np.arange(6000) % 8 > 0)
    estimator = SpectralDensityEstimator(noise_variance=0).fit(x)
    f = np.array([0.02, 0.06, 0.12])
    fitted = np.interp(f, estimator.frequencies_, estimator.psd_)
    assert_allclose(np.log(fitted), -np.log(2 * np.sin(np.pi * f) ** 2), atol=0.5)


def test_a_slow_column_joined_to_a_fast_one(rng):
    common = 3 * cycle(len(T), 96) + 0.2 * autoregression(rng, len(T), 0.98)
    X = common[:, None] + rng.normal(0, 0.05, (len(T), 2))
    gappy = np.column_stack([X[:, 0], hide(X[:, 1], T % 12 > 0)])
    filled = GaussianFieldImputer(strategy="multivariate").fit_transform(gappy)
    assert rms((filled - X)[:, 1]) < rms(linear(gappy[:, 1]) - X[:, 1])


def test_a_field_with_two_of_three_lines_missing():
    field = smooth_field((40, 32), seed=0)
    gappy = hide(field, np.arange(40)[:, None] % 3 > 0)
    filled = GaussianFieldImputer(strategy="grid").fit_transform(gappy)
    assert rms(filled - field) < rms(np.apply_along_axis(linear, 0, gappy) - field)


def test_a_short_span_does_not_fix_a_lines_frequency(rng):
    n, periods = 1800, {12.4206: 1.0, 12.0: 0.4, 23.9345: 0.3}
    tides = (
        sum(height * cycle(n, period, rng.uniform(0, 6)) for period, height in periods.items())
        + 0.02 * autoregression(rng, n, 0.98)
        for _ in range(3)
    )
    assert_band(compare((tide, np.arange(n) >= 600) for tide in tides)[1], 0.85)


PROCESSES = {
    "line": lambda rng, n: np.linspace(0, 1, n) + rng.normal(0, 0.02, n),
    "smooth": lambda rng, n: rng.normal(size=n).cumsum().cumsum(),
    "cycle": lambda rng, n: cycle(n, rng.uniform(20, 60), rng.uniform(0, 6)),
}
HIDDEN = {
    "every 4th of 30": lambda rng: np.arange(30) % 4 > 0,
    "6 of 30": lambda rng: rng.permutation(30) >= 6,
    "10 of 200": lambda rng: rng.permutation(200) >= 10,
}


# So few values leave the band near a walk's, which is wider than these smooth processes need.
@pytest.mark.parametrize(("mask", "typical"), list(zip(HIDDEN, [0.2, 0.5, 0.9], strict=True)))
def test_a_few_values_are_not_taken_for_white_noise(mask, typical):
    pooled = []
    for process in PROCESSES.values():
        rng = np.random.default_rng(0)
        masks = [HIDDEN[mask](rng) for _ in range(8)]
        ratio, misses = compare((process(rng, len(m)), m) for m in masks)
        assert ratio < 1.5
        assert np.mean(misses < 1.96) > 0.85
        pooled.extend(misses)
    assert_band(np.array(pooled), 0.85, typical)


def test_a_long_forecast_of_a_walk_is_not_drawn_to_its_other_end(rng):
    x = (rng.normal(size=8000) + 0.03).cumsum()
    seen = np.arange(8000) < 5000
    for values, ahead in ((x, ~seen), (x[::-1], ~seen[::-1])):
        filled, std = fill_gaps(np.where(ahead, np.nan, values), return_std=True)
        end = -1 if ahead[-1] else 0
        # A walk stays at its last value, give or take the root of the horizon.
        assert abs(filled[end] - x[4999]) < 0.6 * np.sqrt(3000)
        assert 1 < std[end] / np.sqrt(3000) < 2.5


def test_a_forecast_of_thousands_of_rows_keeps_its_trend_and_an_honest_band(rng):
    x = np.linspace(0, 1, 10_000) + rng.normal(0, 0.1, 10_000)
    filled, std = fill_gaps(np.where(np.arange(10_000) < 8000, x, np.nan), return_std=True)
    assert abs(filled[-1] - 1) < 0.15  # the last level would miss by 0.2
    assert_band(np.abs(filled - x)[8000:] / std[8000:], 0.9)


def test_a_forecast_of_a_trend_does_not_turn_back(rng):
    ratio, misses = compare((PROCESSES["line"](rng, 300), np.arange(300) >= 240) for _ in range(5))
    assert ratio < 0.6
    assert_band(misses, 0.85)


@pytest.mark.parametrize("seed", range(3))
def test_the_echoes_of_a_long_walk_in_bursts_are_no_lines(seed):
    walk = np.random.default_rng(seed).normal(size=5000).cumsum()
    hidden = np.arange(5000) % 19 >= 2
    filled = GaussianFieldImputer().fit_transform(np.where(hidden, np.nan, walk))
    rows = np.flatnonzero(~hidden)
    assert rms(filled - walk) < 1.2 * rms(np.interp(np.arange(5000), rows, walk[rows]) - walk)
