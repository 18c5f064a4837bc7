"""Simulated records, and textbook Gaussian algebra from an estimator's public attributes."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import signal, stats

from sklearn_sde._estimators.base import fitted
from sklearn_sde.datasets import make_field


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def hide(values, mask):
    return np.where(mask, np.nan, values)


def autoregression(rng, n, *coefficients):
    return signal.lfilter([1], [1, *np.negative(coefficients)], rng.normal(size=n + 300))[300:]


def cycle(n, period, phase=0.0):
    return np.sin(2 * np.pi * np.arange(n) / period + phase)


def blocks(rng, n, length, share=0.2):
    slots = n // length
    chosen = np.isin(np.arange(slots + 1), rng.choice(slots, int(share * slots), replace=False))
    return np.repeat(chosen, length)[:n]


def linear(values):
    known = ~np.isnan(values)
    return np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])


def smooth_field(shape, seed, exponent=4.0):
    """Cut a red field of unit variance out of a larger one, so that it is not periodic."""
    squared = sum(f**2 for f in np.ix_(*(np.fft.fftfreq(2 * n) for n in shape)))
    field = make_field((squared + 0.003) ** (-exponent / 2), random_state=seed)
    field = field[tuple(slice(n) for n in shape)]
    return field / field.std()


def field_covariance(estimator, shape):
    """Sum the cosines of the fitted spectrum, for every pair of cells."""
    axes = estimator.frequencies_
    axes = axes if isinstance(axes, tuple) else (axes,)
    by_lag = estimator.psd_ * np.prod([f[1] - f[0] for f in axes])
    for f, n in zip(axes, shape, strict=True):
        by_lag = np.tensordot(by_lag, np.exp(2j * np.pi * np.outer(f, np.arange(1 - n, n))), (0, 0))
    cells = np.indices(shape).reshape(len(shape), -1)
    return by_lag.real[tuple(c[:, None] - c + n - 1 for c, n in zip(cells, shape, strict=True))]


def textbook(estimator, X, errors=0.0, free_level=False):
    """Return the posterior of the noise-free field, and the score."""
    level = np.nanmean(X) if free_level else estimator.mean_
    # The field is predicted under the most noise that is plausible, with the same total spectrum.
    noise_variance = fitted(estimator).model.with_doubtful_noise().noise_variance
    prior = field_covariance(estimator, X.shape) + 1e4 * free_level
    prior -= (noise_variance - estimator.noise_variance_) * np.eye(X.size)
    seen = ~np.isnan(X).ravel()
    noise = np.broadcast_to(noise_variance + np.square(errors), X.shape).ravel()
    total = prior[np.ix_(seen, seen)] + np.diag(noise[seen])
    gain = np.linalg.solve(total, prior[seen]).T
    data = X.ravel()[seen] - level
    covariance = prior - gain @ prior[seen]
    density = stats.Covariance.from_cholesky(np.linalg.cholesky(total))
    return SimpleNamespace(
        mean=(level + gain @ data).reshape(X.shape),
        std=np.sqrt(covariance.diagonal().clip(0)).reshape(X.shape),
        covariance=covariance,
        noise_variance=noise_variance,
        score=stats.multivariate_normal(np.zeros(len(data)), density).logpdf(data) / len(data),
    )


def joint_draws(imputer, X, n):
    """Return n draws of a single record's fill, as (n, *values.shape), from one conditioning."""
    draws = imputer.reconstruct(X).sample(n, random_state=0)
    if isinstance(X, pd.DataFrame):
        draws = [draw[X.select_dtypes("number").columns] for draw in draws]
    return np.array(draws)
