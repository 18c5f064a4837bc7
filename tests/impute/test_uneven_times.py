"""Rows at uneven times, against dense algebra on the true covariance."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from sklearn_sde import (
    FillDisplay,
    GaussianFieldImputer,
    LinearSDE,
    SpectralDensityEstimator,
    fill_gaps,
)
from sklearn_sde._preprocessing.log_transform import choose_log_transform
from sklearn_sde.model_selection import cross_validate_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MEMORY, NOISE = 20.0, 0.2


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def kernel(t):
    return np.exp(-np.abs(t[:, None] - t) / MEMORY)


def wander(t, rng):
    """Draw a field with that `kernel` at ascending times."""
    keep, x = np.exp(-np.diff(t, prepend=-np.inf) / MEMORY), rng.normal(size=len(t))
    for i in range(1, len(t)):
        x[i] = keep[i] * x[i - 1] + np.sqrt(1 - keep[i] ** 2) * x[i]
    return x


def exact(t, gappy, noise=NOISE):
    """Return the field's mean and std under the true model."""
    seen, K = ~np.isnan(gappy), kernel(t)
    weights = linalg.solve(K[seen][:, seen] + noise**2 * np.eye(seen.sum()), K[seen])
    return gappy[seen] @ weights, np.sqrt(1 - np.sum(weights * K[seen], axis=0))


def dates(t):
    return pd.Timestamp("2024") + pd.to_timedelta(t, "h")


@pytest.fixture(scope="module")
def record():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 900, 450))
    x = wander(t, rng) + rng.normal(0, NOISE, 450)
    hidden = rng.random(450) < 0.3
    return t, x, hidden, np.where(hidden, np.nan, x)


@pytest.fixture(scope="module")
def imputer(record):
    return GaussianFieldImputer().fit(record[3], times=record[0])


@pytest.mark.parametrize(
    ("kind", "solver"), [(SpectralDensityEstimator, "iterative"), (LinearSDE, "auto")]
)
def test_the_posterior_is_near_the_exact_one(kind, solver, record):
    t, _, hidden, gappy = record
    model = kind(solver=solver, noise_variance=NOISE**2, spacing=0.5).fit(gappy, times=t)
    (mean, std), (best, least) = model.predict(gappy, True, times=t), exact(t, gappy)
    assert rms((mean - best) / least) < 0.2
    assert_allclose(std[hidden].mean(), least[hidden].mean(), rtol=0.1)
    draws = model.sample(gappy, 20, random_state=0, times=t)
    assert 0.9 < rms((draws - mean) / std) < 1.1
    C = kernel(t[~hidden]) + NOISE**2 * np.eye(np.sum(~hidden))
    truth = stats.multivariate_normal(cov=C).logpdf(gappy[~hidden]) / np.sum(~hidden)
    assert abs(model.score(gappy, times=t) - truth) < 0.03
    f = model.frequencies_
    band = (f > 0.01) & (f < 0.1)
    ratio = model.psd_ * (1 + (2 * np.pi * f * MEMORY) ** 2) / (4 * MEMORY)
    assert abs(np.log(ratio[band]).mean()) < 0.3


def test_rows_to_predict_at_do_not_change_the_fit(record):
    t, _, hidden, gappy = record
    alone = SpectralDensityEstimator().fit(gappy[~hidden], times=t[~hidden])
    more = np.r_[t, np.linspace(-50, 5000, 300)], np.r_[gappy, np.full(300, np.nan)]
    assert_allclose(SpectralDensityEstimator().fit(more[1], times=more[0]).psd_, alone.psd_, 1e-6)
    mean, std = alone.predict(more[1], True, times=more[0])
    assert abs(mean[-1] - alone.mean_) < 0.05
    assert 0.8 < std[-1] < 1.3


def test_a_smooth_cycle_needs_the_exact_times(rng):
    t = np.sort(rng.uniform(0, 200, 200))
    x = np.sin(t) + rng.normal(0, 0.002, 200)
    hidden = np.arange(200) % 5 == 2
    assert rms((fill_gaps(np.where(hidden, np.nan, x), times=t) - x)[hidden]) < 0.005


@pytest.mark.parametrize("period", [0.77, 3.01])
def test_nightly_visits_tell_a_cycle_and_its_harmonic_from_their_echoes(period, rng):
    t = np.sort(rng.choice(400, 130) + rng.uniform(0, 0.3, 130))
    x = np.sin(2 * np.pi * t / period) + 0.5 * np.cos(4 * np.pi * t / period)
    model = SpectralDensityEstimator().fit(rng.normal(x, 0.1), times=t)
    assert_allclose(model.line_frequencies_[:2] * period, [1, 2], atol=0.01)
    for order, variance in [(1, 0.5), (2, 0.125)]:
        power, std = model.band_power((order - 0.05) / period, (order + 0.05) / period)
        assert abs(power - variance) < 3 * std
        assert 0.5 < std / (0.1 * np.sqrt(4 * variance / len(t))) < 2  # as by least squares


def test_a_cycle_is_not_taken_for_skew(rng):
    t = np.sort(rng.uniform(0, 2000, 2000))
    x = rng.normal(3 * np.sin(t * np.pi / 12) + np.cos(t * np.pi / 6), 0.3)
    assert choose_log_transform(x, t) is None
    assert choose_log_transform(np.exp(x / 2), t).sign == 1


@pytest.mark.parametrize("width", [3, 24])
def test_a_table_of_a_grid_takes_rows_off_it(width, rng):
    t = np.r_[np.arange(300.0), 300 + np.sort(rng.uniform(0, 110, 110))]
    x = wander(t, rng)[:, None] * rng.uniform(0.5, 2, width) + rng.normal(0, 0.1, (410, width))
    hidden = rng.random((110, width)) < 0.2
    model = GaussianFieldImputer(context=False).fit(x[:300], times=t[:300])
    error = model.transform(np.where(hidden, np.nan, x[300:]), times=t[300:]) - x[300:]
    assert rms(error[hidden]) < 0.17


def test_rows_that_only_share_their_day_are_told_a_remedy_that_works(rng):
    x = np.where(rng.random(96) < 0.2, np.nan, np.sin(np.arange(96) / 4))
    frame = pd.DataFrame({"day": pd.date_range("2024", periods=24).repeat(4), "x": x})
    with pytest.warns(UserWarning, match="follow each other in time, set time=None"):
        fill_gaps(frame)
    assert_allclose(fill_gaps(frame, time=None)["x"], fill_gaps(x))


def test_repeated_stamps_are_repeated_measurements(rng):
    t = np.arange(100.0).repeat(4) * 10
    field = wander(t, rng)
    x = field + rng.normal(0, 0.5, 400)
    with pytest.warns(UserWarning, match="duplicate timestamp.*by="):
        model = SpectralDensityEstimator().fit(x, times=t)
    with pytest.warns(UserWarning, match="duplicate timestamp.*by="):
        mean, std = model.predict(x, True, times=t)
    best, least = exact(t, x, 0.5)
    assert_allclose(model.noise_variance_, 0.25, rtol=0.2)
    assert_allclose(std, least, rtol=0.15)
    assert rms(mean - best) < 0.05


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_a_model_of_a_grid_takes_rows_off_it(solver, rng):
    t = np.r_[np.arange(0, 2000.0, 4), 2000 + np.sort(rng.uniform(0, 600, 300))]
    x = pd.Series(wander(t, rng) + rng.normal(0, NOISE, 800), dates(t))
    hidden = rng.random(300) < 0.3
    new = x[500:].mask(hidden)
    model = GaussianFieldImputer(SpectralDensityEstimator(solver=solver)).fit(x[:500])
    filled, std = model.impute(new, return_std=True)
    best = exact(t[500:], new.to_numpy())[0]
    assert rms((filled - x[500:])[hidden]) < 1.07 * rms((best - x[500:])[hidden])
    assert 0.75 < rms(((filled - x[500:]) / std)[hidden]) < 1.25


@pytest.mark.parametrize("jitter", [0.0, 0.9])
def test_the_time_between_campaigns_is_not_solved_for(jitter, rng):
    t = np.r_[0:300, 10**7 : 10**7 + 300] + rng.uniform(0, jitter, 600)
    x = wander(t, rng) + rng.normal(0, NOISE, 600)
    hidden = np.arange(600) % 30 < 5
    gappy = np.where(hidden, np.nan, x)
    model = GaussianFieldImputer().fit(gappy, times=t)
    assert len(model.estimators_[0].frequencies_) < 20_000
    error = model.transform(gappy, times=t) - x
    assert rms(error[hidden]) < 1.05 * rms((exact(t, gappy)[0] - x)[hidden])


@pytest.mark.parametrize(("offset", "n"), [(0.5, 500), (None, 900)])
def test_columns_on_their_own_clocks_inform_each_other(offset, n, rng):
    t = np.arange(2 * n) * offset if offset else np.sort(rng.uniform(0, n, 2 * n))
    own = np.arange(2 * n) % 2 == 0 if offset else rng.random(2 * n) < 0.5
    truth = wander(t, rng)[:, None] * [1, -2] + rng.normal(0, 0.05, (2 * n, 2))
    hidden = own & (t % 100 > 60)
    table = np.where(np.c_[own & ~hidden, ~own], truth, np.nan)
    filled, std = fill_gaps(table, times=t, return_std=True)
    error, alone = (
        (a - truth[:, 0])[hidden] for a in (filled[:, 0], exact(t, table[:, 0], 0.05)[0])
    )
    assert rms(error) < 0.5 * rms(alone)
    assert np.mean(np.abs(error) < 1.96 * std[hidden, 0]) > 0.9
    assert 0.6 < rms(error / std[hidden, 0]) < 1.2


def test_an_axis_of_length_1_changes_nothing(rng):
    t = np.sort(rng.uniform(0, 40, 40))
    table = np.c_[wander(t, rng), 50 + wander(t, rng)]
    table[::5] = np.nan
    assert_allclose(fill_gaps(table[:, None], times=t)[:, 0], fill_gaps(table, times=t))


@pytest.mark.parametrize("shape", [(1, 30), (1, 1, 30), (1, 8, 9), (1, 9, 1, 8)])
def test_the_time_of_a_single_frame_changes_nothing(shape, rng):
    frames = rng.normal(size=(3, *shape[1:])).cumsum(axis=-1)
    frames[rng.random(frames.shape) < 0.2] = np.nan
    for estimator, method in [
        (GaussianFieldImputer(strategy="grid"), "transform"),
        (SpectralDensityEstimator(), "predict"),
    ]:
        fill = getattr(estimator.fit(frames[:1], times=[3.0]), method)
        assert_allclose(fill(frames[:1], times=[3.0]), fill(frames[:1]))
        assert_allclose(fill(frames, times=[3.0, 3.1, 7.7]), fill(frames))


def test_a_periodic_model_reads_rows_by_position_if_a_guessed_time_is_uneven(record):
    t, _, _, gappy = record
    frame = pd.DataFrame({"t": dates(t), "x": gappy})
    with pytest.warns(UserWarning, match="periodic=False.*by position"):
        filled = fill_gaps(frame, estimator__periodic=True)
    assert_allclose(filled["x"], fill_gaps(gappy, estimator__periodic=True))
    with pytest.raises(ValueError, match="periodic=False"):
        fill_gaps(frame, time="t", estimator__periodic=True)


def test_a_guessed_time_gives_way_to_a_spacing_in_other_units(record):
    t, _, _, gappy = record
    with pytest.warns(UserWarning, match="spacing=0.0416667.*by position"):
        filled = fill_gaps(pd.DataFrame({"t": dates(t), "x": gappy}), estimator__spacing=1 / 24)
    assert_allclose(filled["x"], fill_gaps(gappy), rtol=1e-6)


def test_one_date_for_all_rows_is_no_time(record):
    frame = pd.DataFrame({"made": pd.Timestamp("2024"), "x": record[3]})
    with pytest.warns(UserWarning, match="all the same.*by position"):
        assert_allclose(fill_gaps(frame)["x"], fill_gaps(record[3]))


def test_periodic_columns_may_take_turns(rng):
    rows = np.cumsum([2] * 18 + [4] * 4 + [2] * 2)  # whose common step is no whole number
    table = np.full((rows[-1] + 2, 2), np.nan)
    table[rows, 0], table[rows + 1, 1] = wander(1.0 * rows, rng), wander(1.0 * rows, rng)
    assert np.isfinite(fill_gaps(table, estimator__periodic=True)).all()


def test_a_panel_pools_short_uneven_series(rng):
    times = np.sort(rng.uniform(0, 120, (25, 40)))
    x = np.array([wander(t, rng) + rng.normal(0, NOISE, 40) for t in times])
    hidden = rng.random(x.shape) < 0.25
    gappy = np.where(hidden, np.nan, x)
    sites = np.arange(25).repeat(40)
    frame = pd.DataFrame({"site": sites, "t": times.ravel(), "x": gappy.ravel() + 10 * sites})
    filled, std = fill_gaps(frame, time="t", by="site", return_std=True)
    error = (filled["x"] - 10 * sites - x.ravel())[hidden.ravel()]
    best = np.array([exact(*pair)[0] for pair in zip(times, gappy, strict=True)])
    assert rms(error) < 1.1 * rms((best - x)[hidden])
    assert 0.8 < rms(error / std["x"][hidden.ravel()]) < 1.2


def test_frames_of_a_field_may_be_uneven(rng):
    t = np.cumsum(rng.choice([0.7, 1.0, 3.1], 40))
    x = np.sin(t[:, None] / 3 + np.arange(12) / 4) + rng.normal(0, 0.03, (40, 12))
    gappy = np.where(np.arange(40)[:, None] % 5 == 2, np.nan, x)
    timed, counted = (fill_gaps(gappy, strategy="grid", times=times) for times in (t, None))
    assert rms(timed - x) < 0.4 * rms(counted - x)


def test_a_causal_fill_is_the_exact_filter_and_never_looks_ahead(record):
    t, x, hidden, gappy = record
    model = GaussianFieldImputer(causal=True).fit(gappy, times=t)
    filled, std = model.impute(gappy, True, times=t)
    assert_allclose(model.transform(gappy[:300], times=t[:300]), filled[:300], atol=1e-9)
    rows = np.flatnonzero(hidden)[3:]
    best = [exact(t[max(i - 40, 0) : i + 1], gappy[max(i - 40, 0) : i + 1])[0][-1] for i in rows]
    assert rms((filled - x)[rows]) < 1.05 * rms(best - x[rows])
    assert 0.8 < rms((filled - x)[rows] / std[rows]) < 1.2
    assert rms((model.transform(gappy + 30, times=t) - 30 - x)[rows]) < 1.2 * rms(best - x[rows])


def test_new_rows_continue_the_context(record):
    t, _, _, gappy = record
    model = GaussianFieldImputer().fit(gappy[:300], times=t[:300])
    model = pickle.loads(pickle.dumps(model.update(gappy[300:400], times=t[300:400])))
    new = np.r_[np.nan, np.nan, gappy[402:410]]
    whole = model.transform(np.r_[gappy[:400], new], times=t[:410])
    assert_allclose(model.transform(new, times=t[400:410]), whole[400:], atol=1e-6)
    with pytest.raises(ValueError, match="only later"):
        model.update(new, times=t[390:400])


def test_max_gap_counts_rows_or_measures_time(rng):
    t = np.r_[np.sort(rng.uniform(0, 60, 60)), 70, 80 + np.sort(rng.uniform(0, 60, 60))]
    series = pd.Series(wander(t, rng), dates(t))
    series.iloc[[20, 21, 22, 60]] = np.nan
    assert np.flatnonzero(fill_gaps(series, max_gap="12h").isna()).tolist() == [60]
    assert np.flatnonzero(fill_gaps(series, max_gap=2).isna()).tolist() == [20, 21, 22]


def test_a_meter_and_an_angle_advance_with_time(record, rng):
    t, _, hidden, _ = record
    truth = np.c_[5 * t, 10 * t] + rng.normal(0, 1e-3, (450, 2))
    table = np.where(hidden[:, None], np.nan, truth % [np.inf, 360])
    error = fill_gaps(table, times=t, kinds={0: "cumulative", 1: "degrees"}) - truth
    assert np.abs((error + 180) % 360 - 180).max() < 0.5


def test_spikes_are_found_but_not_the_changes_across_long_steps(record, imputer):
    t, _, _, gappy = record
    assert not imputer.find_outliers(gappy, times=t).any()
    spiked = np.flatnonzero(~np.isnan(gappy))[[50, 200]]
    found = imputer.find_outliers(gappy + 8 * np.isin(np.arange(450), spiked), times=t)
    assert_array_equal(np.flatnonzero(found), spiked)


def test_times_are_routed_and_frozen(record, imputer):
    t, _, _, gappy = record
    expected = imputer.transform(gappy, times=t)
    with sklearn.config_context(enable_metadata_routing=True):
        step = GaussianFieldImputer().set_fit_request(times=True).set_transform_request(times=True)
        pipeline = make_pipeline(step, LinearRegression()).fit(gappy[:, None], expected, times=t)
        assert_allclose(pipeline.predict(gappy[:, None], times=t), expected)
    frozen = GaussianFieldImputer(FrozenEstimator(imputer.estimators_[0]))
    assert_allclose(frozen.fit_transform(gappy, times=t), expected)


def test_plots_and_cross_validation_use_the_times(record, imputer):
    t, _, _, gappy = record
    assert_array_equal(FillDisplay.from_estimator(imputer, gappy, times=t).line_.get_xdata(), t)
    report = cross_validate_gaps(imputer, 2 * t + 0 * gappy, n_repeats=1, times=t)
    assert report["linear_rmse"][0] < 1e-9


def test_bad_times_are_named(record, imputer):
    t, _, _, gappy = record
    for call, message in [
        (lambda: imputer.transform(gappy), "uneven times.*times="),
        (lambda: imputer.transform(gappy, times=t[1:]), r"times must.*450 rows.*\(449,\)"),
        (lambda: imputer.transform(gappy, times=["a"] * 450), "times must"),
        (lambda: imputer.transform(gappy, times=t * np.nan), "all missing"),
        (lambda: imputer.transform(gappy, times=dates(t)), "are dates"),
        (lambda: fill_gaps(gappy, times=t, estimator__periodic=True), "periodic=False"),
        (lambda: fill_gaps(gappy, times=t, estimator__spacing=1e-9), "larger spacing"),
        (lambda: fill_gaps(gappy, times=t, estimator__spacing=np.ptp(t) / 1e7), "spacing=None"),
        (lambda: fill_gaps(gappy.reshape(45, 10), times=t[:45], estimator__layout="rows"), "by="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match=r"stamp -1000000000.0 .* far from the others"):
        filled = imputer.transform(gappy, times=np.r_[-1e9, t[1:]])
    assert_allclose(filled[20:], imputer.transform(gappy, times=t)[20:], atol=0.05)


def test_rows_of_a_table_that_share_a_cell_keep_their_noise(rng):
    t = np.r_[np.arange(200.0), np.arange(200.0, 230).repeat(8)]
    x = wander(t, rng)[:, None] * [1, 2] + rng.normal(0, [0.3, 0.1], (440, 2))
    estimator = SpectralDensityEstimator(solver="iterative")
    model = GaussianFieldImputer(estimator, context=False).fit(x[:200], times=t[:200])
    hidden = rng.random((240, 2)) < 0.2
    with pytest.warns(UserWarning, match="duplicate"):
        filled, std = model.impute(np.where(hidden, np.nan, x[200:]), True, times=t[200:])
    assert 0.65 < rms((filled - x[200:])[hidden] / std[hidden]) < 1.3


def test_hourly_rows_under_a_column_of_days_are_read_by_position(gappy):
    days = pd.date_range("2024", periods=len(gappy), freq="h").normalize()
    with pytest.warns(UserWarning, match="24 rows each day.*by=.*by position"):
        filled = fill_gaps(pd.DataFrame({"day": days, "level": gappy}))
    assert_allclose(filled["level"], fill_gaps(gappy))
