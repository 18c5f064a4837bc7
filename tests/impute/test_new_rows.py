"""A fitted imputer on new rows: short windows, their past, streams, and causal fills."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, cycle, field_covariance, hide, rms, smooth_field
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps
from sklearn_sde._estimators.base import fitted
from sklearn_sde._gp import covariance
from sklearn_sde._uncertainty import local_scale

N, TRAINED = 2600, 2000
TIMES = pd.date_range("2024", periods=N, freq="h", name="time")


@pytest.fixture(scope="module")
def table():
    """Three related columns, one of them at a lag."""
    rng = np.random.default_rng(0)
    shared = 2 * cycle(N + 2, 24) + 0.4 * autoregression(rng, N + 2, 0.9)
    values = np.c_[shared[2:], 5 - shared[:-2], 2 * shared[2:]] + rng.normal(0, 0.3, (N, 3))
    return pd.DataFrame(hide(values, rng.random(values.shape) < 0.2), TIMES, list("abc"))


@pytest.fixture(scope="module")
def joined(table):
    return GaussianFieldImputer().fit(table[:TRAINED])


def table_covariance(imputer, n):
    """Build the covariance of n rows, column by column, from the coherent FFT operator."""
    group = fitted(imputer).model.table.groups[0]
    spectra = [column.spectrum for column in group.columns]
    operator = group.relation.kernel(spectra[0].grid, np.array([s.spectrum for s in spectra]))
    size, scales = spectra[0].grid.size, np.array([s.scale for s in spectra])
    impulses = np.eye(3)[:, :, None] * (np.arange(size) == 0)
    cross = np.linalg.inv(np.fft.rfft(operator.precision(impulses)).T) * np.outer(scales, scales)
    kernel = np.fft.irfft(cross, size, axis=0)[np.subtract.outer(np.arange(n), np.arange(n))]
    return kernel.transpose(0, 2, 1, 3).reshape(3 * n, 3 * n), np.tile([s.mean for s in spectra], n)


@pytest.mark.parametrize(("n", "allowed"), [(1, 1e-6), (30, 1e-6), (550, 0.1)])
def test_a_window_of_related_columns_agrees_with_dense_algebra(n, allowed, table, joined):
    X = table[1200 : 1200 + n].copy()
    X.iloc[0] = [np.nan, 5, 0.3]
    K, level = table_covariance(joined, n)
    values = X.to_numpy().ravel()
    seen = ~np.isnan(values)
    gain = np.linalg.solve(K[np.ix_(seen, seen)], K[np.ix_(seen, ~seen)]).T
    std = np.sqrt(np.diag(K[np.ix_(~seen, ~seen)] - gain @ K[np.ix_(seen, ~seen)]))
    filled, spread = (a.ravel()[~seen] for a in joined.impute(X, return_std=True))
    assert np.abs((filled - level[~seen] - gain @ (values - level)[seen]) / std).max() < allowed
    assert rms(spread / std - 1) < 0.05
    root = stats.Covariance.from_cholesky(np.linalg.cholesky(K[np.ix_(seen, seen)]))
    density = stats.multivariate_normal(level[seen], root).logpdf(values[seen]) / seen.sum()
    assert joined.score(X) == pytest.approx(density, abs=allowed / 20)


def test_new_rows_continue_the_training_data_and_old_ones_do_not(table, joined):
    blank = table[TRAINED + 2 : TRAINED + 6] * np.nan
    recent = table[TRAINED + 2 - covariance.MEMORY_CELLS // 3 : TRAINED]
    assert_allclose(joined.transform(blank), joined.transform(pd.concat([recent, blank]))[-4:])
    for rows in (blank.to_numpy(), table[TRAINED - 1 : TRAINED + 3] * np.nan):
        filled = joined.transform(pd.DataFrame(rows, columns=table.columns))
        assert_allclose(filled, np.tile(table[:TRAINED].mean(), (4, 1)))
    alone = GaussianFieldImputer(context=False).fit(table["a"][:TRAINED])
    assert_allclose(alone.transform(blank["a"]), table["a"][:TRAINED].mean())


def test_each_series_of_a_panel_and_a_field_continue_their_own_past(rng):
    wide = pd.DataFrame({i: 10 * i + cycle(61, 12, i) for i in range(30)}, TIMES[:61])
    long = (wide + rng.normal(0, 0.05, wide.shape)).rename_axis(columns="id").stack()
    imputer = GaussianFieldImputer().fit(long[:-30])
    assert rms(imputer.transform(long[-30:] * np.nan) - wide.iloc[-1]) < 0.1
    field = pd.DataFrame(smooth_field((40, 12), 0), TIMES[:40])
    imputer = GaussianFieldImputer(strategy="grid").fit(field[:39])
    expected = imputer.transform(hide(field, np.arange(40)[:, None] == 39))[39]
    assert rms(imputer.transform(field[39:] * np.nan) - expected) < 0.2 * rms(
        expected - imputer.estimators_[0].mean_
    )


def test_transform_changes_nothing_and_is_safe_from_threads(table, joined, tmp_path):
    before, windows = pickle.dumps(joined), [table[TRAINED : TRAINED + n] for n in range(1, 40, 3)]
    joblib.dump(joined, tmp_path / "imputer")
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(joblib.load(tmp_path / "imputer").transform, windows))
    for window, result in zip(windows, results, strict=True):
        assert_allclose(joined.transform(window), result)
    assert pickle.dumps(joined) == before


def test_the_context_is_bounded_and_refuses_old_rows(table):
    imputer, sizes = GaussianFieldImputer().fit(table["a"][:1000]), set()
    for start in range(1000, 2000, 100):
        sizes.add(len(pickle.dumps(imputer.update(table["a"][start : start + 100]))))
    assert len(sizes) == 1
    with pytest.raises(ValueError, match=r"row at 2024-03-24 07:00.*each of them once"):
        imputer.update(table["a"][1999:2005])
    with pytest.raises(ValueError, match="time of each row"):
        imputer.update(np.ones(3))
    with pytest.raises(ValueError, match="context must be True"):
        imputer.set_params(context=False).update(table["a"][2000:])


def test_a_causal_fill_is_the_textbook_one_given_the_rows_so_far(monkeypatch, rng):
    monkeypatch.setattr(covariance, "MEMORY_CELLS", 150)
    monkeypatch.setattr(local_scale, "NEIGHBOURHOOD_CELLS", ())  # the textbook has one variance
    x = autoregression(rng, 1000, 1.2, -0.5) + rng.normal(0, 0.3, 1000)
    estimator, x = SpectralDensityEstimator(lines=False), x - x.mean()
    imputer = GaussianFieldImputer(estimator, causal=True).fit(x)
    new, errors = hide(x[:400], rng.random(400) < 0.4), rng.choice([0, 0.5], 400)
    errors[np.isnan(new)] = 0
    new += rng.normal(0, errors)
    filled, std = imputer.impute(new, return_std=True, errors=errors)
    spectrum = imputer.estimators_[0]
    K = field_covariance(spectrum, (400,)) + np.diag(spectrum.noise_variance_ + errors**2)
    for t in np.flatnonzero(np.isnan(new))[3::7]:
        seen = np.flatnonzero(~np.isnan(new[:t]))
        gain = np.linalg.solve(K[np.ix_(seen, seen)], K[seen, t])
        assert filled[t] == pytest.approx(gain @ new[seen], abs=0.01)
        assert std[t] == pytest.approx(np.sqrt(K[t, t] - gain @ K[seen, t]), rel=0.03)


@pytest.fixture(scope="module")
def rough():
    """Light with dark nights, a walk with wild spells and spikes, an angle, and their imputer."""
    rng, t = np.random.default_rng(1), np.arange(N)
    light = cycle(N, 24).clip(0).round(6) * (3 + np.tanh(0.4 * autoregression(rng, N, 0.9)))
    walk = np.where(t // 200 % 2, 3, 1) * autoregression(rng, N, 0.8) + light
    walk[rng.choice(N, 12)] += 80
    values = np.c_[light, walk, 10 * autoregression(rng, N, 0.95) % 360]
    X = pd.DataFrame(hide(values, rng.random(values.shape) < 0.2), TIMES)
    return X, GaussianFieldImputer(causal=True, kinds={2: "degrees"}, outliers="replace").fit(
        X[:TRAINED]
    )


@settings(max_examples=12)
@given(st.integers(1, 300), st.floats(-100, 100), st.booleans())
def test_no_later_row_changes_a_causal_fill(rough, cut, shift, follows):
    X, imputer = rough
    new = X[TRAINED : TRAINED + 301] if follows else X[100:401]
    changed = pd.concat([new[:cut], (shift + 3 * new[cut:])[::-1].set_axis(new.index[cut:])])

    def everything(rows):
        results = (
            *imputer.impute(rows, True),
            *imputer.quantiles(rows, [0.1]),
            imputer.find_outliers(rows),
        )
        return np.array(results)[:, :cut]

    assert_allclose(everything(changed), everything(new), atol=1e-6)
    assert_allclose(everything(new[:cut]), everything(new), atol=1e-6)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=3))
def test_a_stream_gives_the_result_of_one_batch(table, joined, sizes):
    imputer, stops = pickle.loads(pickle.dumps(joined)), TRAINED + np.cumsum([0, *sizes])
    imputer.set_params(causal=True)
    batch, stream = imputer.impute(table[TRAINED : stops[-1]], return_std=True), []
    for start, stop in itertools.pairwise(stops):
        stream.append(imputer.impute(table[start:stop], return_std=True))
        imputer.update(table[start:stop])
    assert_allclose(np.concatenate(stream, axis=1), batch, atol=0.01)


def test_a_causal_fill_follows_a_new_level_and_an_unseen_series(rng):
    x, hidden = cycle(1200, 24) + rng.normal(0, 0.1, 1200), np.arange(1200) % 10 == 9
    imputer = GaussianFieldImputer(causal=True).fit(x)
    assert rms((imputer.transform(hide(x + 1e4, hidden)) - 1e4 - x)[hidden][20:]) < 0.13
    frame = pd.DataFrame({"id": np.arange(1200) // 48, "x": x})
    imputer = GaussianFieldImputer(causal=True, by="id").fit(frame)
    new = pd.DataFrame({"id": -1, "x": hide(50 * x - 900, hidden)})[:480]
    filled, std = (a[:, 0][hidden[:480]][15:] for a in imputer.impute(new, return_std=True))
    assert 0.75 < rms((filled - (50 * x - 900)[:480][hidden[:480]][15:]) / std) < 1.5


@pytest.mark.parametrize(
    "option",
    [
        {"max_gap": 3},
        {"extrapolate": False},
        {"fill_unobserved": False},
        {"sample_posterior": True},
        {"kinds": "cumulative"},
        {"estimator__layout": "rows"},
        {"strategy": "grid"},
    ],
    ids=str,
)
def test_options_that_look_ahead_are_refused(option, table):
    with pytest.raises(ValueError, match=r"causal=True .*causal=False"):
        fill_gaps(table[:50], causal=True, **option)


def test_a_causal_fill_of_noise_free_data_is_stable():
    x = np.sin(np.arange(1500) / 5)
    assert np.abs(fill_gaps(hide(x, np.arange(1500) % 60 > 45), causal=True) - x)[200:].max() < 0.01
