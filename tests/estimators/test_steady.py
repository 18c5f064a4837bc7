"""Changes that should not matter leave the fill and its band where they were."""

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, blocks, cycle, hide, rms
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps

N = 900
ROWS = np.arange(N)


def seasonal(rng):
    return (10 + 3 * cycle(N, 24) + 0.4 * autoregression(rng, N, 0.9) + rng.normal(0, 0.2, N))[
        :, None
    ]


def stormy(rng):
    return (np.where(ROWS // 150 % 2, 4, 1) * autoregression(rng, N, 0.8))[:, None]


def related(rng):
    return seasonal(rng) * [1, -2] + rng.normal(0, 0.3, (N, 2))


def fill(X, random_state=0, **keywords):
    imputer = GaussianFieldImputer(random_state=random_state).fit(X, **keywords)
    return np.array(imputer.impute(X, return_std=True, **keywords))


CHANGES = {
    "seed": lambda X, rng: fill(X, int(rng.integers(1, 99))),
    "units": lambda X, rng: fill(X * 2.7) / 2.7,
    "direction": lambda X, rng: fill(X[::-1])[:, ::-1],
    "tiny errors": lambda X, rng: fill(X, errors=1e-5),
    "a late stamp": lambda X, rng: fill(X, times=ROWS + 0.4 * (complete_row(X, rng) == ROWS)),
    "a row fewer": lambda X, rng: np.pad(fill(X[:-1]), [(0, 0), (0, 1), (0, 0)]),
    "a stranger": lambda X, rng: fill(np.c_[X, rng.normal(size=N)])[..., :-1],
}


def complete_row(X, rng):
    return rng.choice(np.flatnonzero(~np.isnan(X).any(axis=1)))


@pytest.mark.parametrize("process", [seasonal, stormy, related])
@settings(max_examples=2)
@given(seed=st.integers(0, 2**16))
def test_the_fill_stays_put(process, seed):
    rng = np.random.default_rng(seed)
    X = process(rng)
    hidden = np.column_stack([blocks(rng, N, 12, 0.1) for _ in X.T]) | (rng.random(X.shape) < 0.1)
    hidden[-1] = False
    filled, std = fill(hide(X, hidden))[:, hidden]
    for name, change in CHANGES.items():
        new, new_std = change(hide(X, hidden), rng)[:, hidden]
        assert rms((new - filled) / std) < 0.2, name
        assert rms(np.log(new_std / std)) < 0.15, name


@pytest.mark.parametrize("jitter", [0.1, 0.9])
def test_the_band_follows_spells_at_any_times(jitter, rng):
    times = np.arange(1800) + rng.uniform(0, jitter, 1800)
    keep, x = np.exp(-np.diff(times, prepend=-9) / 10), rng.normal(size=1800)
    for i in range(1, 1800):
        x[i] = keep[i] * x[i - 1] + np.sqrt(1 - keep[i] ** 2) * x[i]
    is_wild, hidden = np.arange(1800) // 300 % 2 == 1, rng.random(1800) < 0.2
    x *= np.where(is_wild, 5, 1)
    filled, std = fill_gaps(hide(x, hidden), times=times, return_std=True)
    for spell in (hidden & is_wild, hidden & ~is_wild):
        assert 0.7 < rms((filled - x)[spell] / std[spell]) < 1.25


@pytest.mark.parametrize(("n", "causal"), [(96, False), (N, False), (96, True)])
def test_the_fill_does_not_jump_as_the_level_moves(n, causal, rng):
    estimator = SpectralDensityEstimator(solver="iterative" if n == N else "auto")
    imputer = GaussianFieldImputer(estimator, causal=causal, power=None, outliers=None)
    x, hidden = seasonal(rng)[:, 0], ROWS[:n] % 96 >= 60
    imputer.fit(x)

    def errors(shift):
        return (imputer.transform(hide(x[:n] + shift, hidden)) - shift - x[:n])[hidden]

    low, high = 0.0, 6.0
    for _ in range(14):  # bisect toward the fastest change
        middle = (low + high) / 2
        left, right = np.abs(np.diff([errors(s) for s in (low, middle, high)], axis=0)).max(axis=1)
        low, high = (low, middle) if left > right else (middle, high)
    assert max(left, right) < 0.02
    assert rms(errors(50)) < 1.5 * rms(errors(0))


def test_the_dense_solver_is_exact_for_related_columns(rng):
    X = related(rng)
    gappy = hide(X, rng.random(X.shape) < 0.4)
    stds = [
        fill_gaps(gappy, return_std=True, estimator__solver="dense", estimator__random_state=seed)[
            1
        ]
        for seed in (1, 2)
    ]
    assert_allclose(*stds)


def test_a_spike_in_an_update_does_not_take_the_floor_away(rng):
    flow = pd.Series((seasonal(rng)[:, 0] - 10).clip(0), pd.date_range("2024", periods=N, freq="h"))
    imputer = GaussianFieldImputer().fit(flow[:700])
    assert imputer.update(flow[700:800].mask(ROWS[:100] == 40, -50)).min_value_ == [0]
    assert imputer.update(flow[800:] - 1).min_value_ == [-np.inf]
