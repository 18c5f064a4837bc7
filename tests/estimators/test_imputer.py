"""What the imputer promises about its values."""

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, blocks, cycle, hide, linear, rms, textbook
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps
from sklearn_sde._preprocessing.log_transform import LogTransform


def fill(X, **params):
    return GaussianFieldImputer(**params).fit_transform(X)


def test_observed_values_come_back_bit_for_bit(gappy, wave):
    gappy.flags.writeable = False
    filled, std = GaussianFieldImputer().fit(gappy).impute(gappy, return_std=True)
    missing = np.isnan(gappy)
    assert missing.sum() == 42
    assert_array_equal(filled[~missing], gappy[~missing])
    assert rms((filled - wave)[missing]) < 0.08
    assert_array_equal(std > 0, missing)


@pytest.mark.parametrize("n", [200, 3000])
@pytest.mark.parametrize("warped", [False, True])
@pytest.mark.parametrize(("scale", "shift"), [(1, 1e4), (1e-30, 0), (-3e20, 1e20)])
def test_fill_follows_a_change_of_units(n, warped, scale, shift, rng):
    x = hide(cycle(n, 17) + 0.2 * autoregression(rng, n, 0.8), blocks(rng, n, 10))
    x = np.exp(x) if warped else x
    filled, std = GaussianFieldImputer().fit(x).impute(x, return_std=True)
    other = scale * x + shift
    moved, moved_std = GaussianFieldImputer().fit(other).impute(other, return_std=True)
    if scale < 0 and n > 400:  # the iterative solver's probes do not change sign
        assert np.all(np.abs((moved - shift) / scale - filled) <= 0.1 * std + 1e-9)
    else:
        assert_allclose((moved - shift) / scale, filled, atol=1e-4)
        assert_allclose(moved_std / abs(scale), std, rtol=1e-3)


def test_the_same_seed_gives_the_same_result(rng):
    x = hide(autoregression(rng, 2000, 0.9), blocks(rng, 2000, 10))
    assert_array_equal(fill(x), fill(x))
    assert_array_equal(fill(x, sample_posterior=True), fill(x, sample_posterior=True))
    assert np.any(fill(x, sample_posterior=True) != fill(x, sample_posterior=True, random_state=1))


def test_std_and_draws_are_those_of_the_missing_measurement(rng):
    x = hide(autoregression(rng, 200, 0.9) + rng.normal(size=200), np.abs(np.arange(200) - 99) < 3)
    imputer, missing = GaussianFieldImputer().fit(x), np.isnan(x)
    estimator = imputer.estimators_[0]
    expected = textbook(estimator, x)
    covariance = expected.covariance[np.ix_(missing, missing)] + expected.noise_variance * np.eye(5)
    filled, std = (a[missing] for a in imputer.impute(x, return_std=True))
    widening = std**2 / covariance.diagonal()
    assert_allclose(filled, expected.mean[missing], atol=1e-8)
    assert_allclose(widening, widening[0])
    assert 1 < widening[0] < 1.1
    imputer.set_params(sample_posterior=True)
    draws = np.array([imputer.set_params(random_state=i).transform(x)[missing] for i in range(500)])
    assert_allclose(draws.mean(axis=0), filled, atol=0.2 * std.max())
    assert_allclose(np.cov(draws.T), widening[0] * covariance, atol=0.2 * std.max() ** 2)
    assert imputer.score(x) == pytest.approx(expected.score)


def test_error_bars_are_honest_on_short_records(rng):
    scores = []
    for _ in range(60):
        x = 2 * cycle(50, 12, rng.uniform(0, 6)) + autoregression(rng, 50, 0.6)
        hidden = rng.random(50) < 0.25
        filled, std = GaussianFieldImputer().fit(hide(x, hidden)).impute(hide(x, hidden), True)
        scores.extend((filled - x)[hidden] / std[hidden])
    assert 0.92 < np.mean(np.abs(scores) < 1.96) < 0.975


T = np.arange(400.0)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize(
    ("x", "allowed"),
    [(np.sin(T / 5), 0.01), (T, 1), (T**2 / 400, 1), ((T > 200) * 1.0, 0.1), ((-1) ** T, 0.01)],
    ids=["sine", "line", "parabola", "step", "alternating"],
)
def test_noise_free_series_get_sensible_fills(x, allowed, solver):
    gappy = hide(x, (np.abs(T - 100) < 10) | (np.abs(T - 300) < 3))
    imputer = GaussianFieldImputer(SpectralDensityEstimator(solver=solver)).fit(gappy)
    filled, std = imputer.impute(gappy, return_std=True)
    assert np.abs(filled - x).max() < allowed
    assert np.isfinite(std).all()


@pytest.mark.parametrize("constant", [0.0, 0.1, -7e30])
def test_a_constant_column_is_filled_with_its_constant(constant, gappy):
    X = np.column_stack([gappy * 0 + constant, gappy])
    imputer = GaussianFieldImputer().fit(X)
    filled, std = imputer.impute(X, return_std=True)
    assert_array_equal(filled[:, 0], constant)
    assert_array_equal(std[:, 0], 0)
    assert imputer.score(X) == pytest.approx(GaussianFieldImputer().fit(gappy).score(gappy))


def test_an_empty_column_stays_and_is_named(gappy):
    X = pd.DataFrame({"dead": np.nan, "live": gappy})
    with pytest.warns(UserWarning, match="Column 'dead' had no observed values"):
        filled = fill(X)
    assert np.isnan(filled[:, 0]).all()
    assert_array_equal(filled[:, 1], fill(gappy))


def test_a_column_that_is_empty_only_later_gets_its_mean(gappy):
    imputer = GaussianFieldImputer().fit(gappy)
    assert_allclose(imputer.transform([np.nan]), np.nanmean(gappy))


@pytest.mark.parametrize("known", [[3.0], [2.0, 4.0]])
def test_one_or_two_values_give_their_mean_and_a_warning(known):
    with pytest.warns(UserWarning, match="too few for a spectrum"):
        assert_allclose(fill([np.nan, *known, np.nan]), [3, *known, 3])


@pytest.mark.parametrize("max_gap", [5, 2, 39, "5h", pd.Timedelta(hours=2), np.timedelta64(3, "h")])
def test_max_gap_fills_or_leaves_each_gap_whole(max_gap, gappy, hours):
    series = pd.Series(gappy, hours)
    filled, std = GaussianFieldImputer(max_gap=max_gap).fit(series).impute(series, True)
    assert_array_equal(np.flatnonzero(np.isnan(filled)), np.arange(100, 140))
    assert_array_equal(np.isnan(std), np.isnan(filled))


def test_absent_rows_count_towards_max_gap(gappy, hours):
    series = pd.Series(gappy, hours).drop(hours[101:140])
    assert_array_equal(np.flatnonzero(np.isnan(fill(series, max_gap=5))), [100])


def test_without_extrapolation_both_ends_stay(gappy):
    gappy[:3] = gappy[-2:] = np.nan
    assert_array_equal(
        np.flatnonzero(np.isnan(fill(gappy, extrapolate=False))), [0, 1, 2, 198, 199]
    )


@pytest.mark.parametrize("draw", [False, True])
def test_bounds_hold_for_fills_and_draws_but_not_for_data(draw, gappy):
    X, missing = np.column_stack([gappy, gappy]), np.isnan(gappy)
    filled = fill(X, min_value=[-0.5, 0], max_value=0.5, sample_posterior=draw)
    assert_array_equal(filled[missing].min(axis=0), [-0.5, 0])
    assert filled[missing].max() == 0.5
    assert_array_equal(filled[~missing], X[~missing])


@pytest.mark.parametrize("power", ["log", "auto"])
def test_a_warp_helps_where_swings_grow_with_the_level(power, rng):
    t, hidden = np.arange(600), blocks(rng, 600, 12)
    x = np.exp(t / 300 + 0.4 * cycle(600, 12) + 0.02 * autoregression(rng, 600, 0.5))
    gappy = hide(x, hidden)
    imputer, plain = (GaussianFieldImputer(power=p).fit(gappy) for p in (power, None))
    filled, std = imputer.impute(gappy, return_std=True)
    assert rms(filled - x) < 0.95 * rms(plain.transform(gappy) - x)
    assert imputer.score(gappy) > plain.score(gappy) + 0.1
    assert std[hidden & (t > 400)].mean() > 1.3 * std[hidden & (t < 200)].mean()
    assert np.isfinite(imputer.transform(gappy - 100 * (power == "auto"))).all()


def test_log_fill_has_lognormal_moments_and_density(gappy):
    logged, missing = GaussianFieldImputer(power=None).fit(gappy), np.isnan(gappy)
    mean, std = (a[missing] for a in logged.impute(gappy, return_std=True))
    imputer = GaussianFieldImputer(power="log").fit(np.exp(gappy))
    filled, spread = (a[missing] for a in imputer.impute(np.exp(gappy), return_std=True))
    expected = stats.lognorm(std, scale=np.exp(mean))
    assert_allclose(filled, expected.mean(), rtol=1e-5)
    assert_allclose(spread, expected.std(), rtol=1e-4)
    jacobian = np.nanmean(gappy)
    assert imputer.score(np.exp(gappy)) == pytest.approx(logged.score(gappy) - jacobian, abs=1e-5)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_warp_is_invertible_on_both_sides_of_its_knee(sign):
    warp, x = LogTransform(1.0, sign, 0.5), np.linspace(-5, 5, 2001)
    assert_allclose(warp.inverse(warp.forward(x)), x, atol=1e-12)
    assert_allclose(np.gradient(warp.forward(x), x), warp.slope(x), rtol=0.01)


def test_rainfall_is_not_warped_into_a_biased_fill(rng):
    rain = rng.gamma(0.5, 5, 3000) * (rng.random(3000) < 0.15)
    hidden = rng.random(3000) < 0.3
    assert fill(hide(rain, hidden))[hidden].mean() == pytest.approx(rain[~hidden].mean(), rel=0.03)


def test_a_short_span_at_a_new_level_is_filled_within_its_error_bars(y, wave):
    imputer, new = GaussianFieldImputer().fit(y), 10 + hide(y[:10], np.arange(10) // 4 == 1)
    filled, std = imputer.impute(new, return_std=True)
    assert np.all(np.abs(filled - 10 - wave[:10])[4:8] < 2 * std[4:8])
    assert np.all(std[4:8] < 0.25)  # the noise alone is 0.1


def test_gaussian_records_are_not_warped(rng):
    X = np.column_stack([autoregression(rng, 300, phi) for phi in np.linspace(0, 1, 20)])
    assert np.isnan(GaussianFieldImputer(strategy="univariate").fit(X).warp_origins_).all()


def test_long_series_beats_interpolation_without_a_dense_matrix(rng):
    n = 100_000
    x, hidden = 3 * cycle(n, 24) + 0.3 * autoregression(rng, n, 0.95), blocks(rng, n, 40)
    gappy = hide(x, hidden)
    imputer = GaussianFieldImputer().fit(gappy)
    filled, std = imputer.impute(gappy, return_std=True)
    assert rms(filled - x) < 0.3 * rms(linear(gappy) - x)
    assert np.mean((np.abs(filled - x) < 1.96 * std)[hidden]) == pytest.approx(0.95, abs=0.015)
    assert imputer.score(gappy) == pytest.approx(stats.norm(0, 0.3).entropy() * -1, abs=0.05)


@pytest.mark.parametrize(("width", "unit"), [(1, "round"), (2, "column")])
def test_verbose_shows_progress(width, unit, gappy, capsys):
    X = np.tile(gappy[:, None], width)
    fill(X)
    assert capsys.readouterr() == ("", "")
    fill(X, verbose=1)
    assert unit in capsys.readouterr().err


def test_a_long_forecast_of_a_walk_has_an_honest_band(rng):
    covered = []
    for _ in range(40):
        x = rng.normal(size=150).cumsum()
        filled, std = fill_gaps(hide(x, np.arange(150) >= 110), return_std=True)
        covered.append((np.abs(filled - x) < 1.96 * std)[130:])
    assert 0.88 < np.mean(covered) < 0.995


def test_no_draw_lands_on_the_marker_of_missing_values(rng):
    x = np.exp(2 * rng.normal(size=300))
    x[::3] = 0
    drawn = fill_gaps(x, missing_values=0, power=None, sample_posterior=True)
    assert 0 < drawn.min() < x[x > 0].min()
