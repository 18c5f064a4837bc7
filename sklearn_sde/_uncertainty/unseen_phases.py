"""The fill at phases of a cycle that are never observed, and its error.

If the gaps recur with the cycle, many sets of harmonics fit the data equally well. The fit picks
one, and no residual can show whether it is right. So the cycle's *profile*, its mean at each phase,
is interpolated anew, under priors that range from rough to smooth. The profile's error is the same
in every cycle.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, special

from .._gp.posterior import STD_RTOL, Posterior
from .._preprocessing.periodicity import dominant_period
from .._utils.linalg import NUGGET, TINY

MIN_CYCLES = 3  # in which a phase must be missing
MAX_PERIOD = 512  # rows; the algebra costs its cube
MAX_CHANCE = 1e-3  # that random gaps hide some phase in every cycle
MIN_MASK_CORRELATION = 0.5  # of the gaps with those one period later
MIN_F_RATIO = 4.0  # of a cycle for which the fit has found no line
MAX_DRIFT_CYCLES = 0.5  # by which a line may run ahead of a whole period of rows, over the record

# The priors of a profile: the power of harmonic k falls as k to the minus one of these exponents,
EXPONENTS = (2.0, 4.0, 8.0)
# and its variance is one of these multiples of the observed one.
VARIANCE_RATIOS = np.geomspace(0.03, 30, 13)
FREE_LEVEL_VARIANCE = 100.0  # relative to that of the profile


class ProfileCorrection(NamedTuple):
    """What to add to a fill at each phase. It is 0 at the phases that are observed."""

    shift: np.ndarray  # (period,)
    errors: np.ndarray  # E, of shape (n_errors, period), for the covariance E' E


class WithUnseenPhases:
    """A `Posterior` of series, with a `ProfileCorrection` for some of them, by their position."""

    def __init__(self, posterior: Posterior, corrections: dict[int, ProfileCorrection]) -> None:
        self._posterior = posterior
        self._corrections = corrections

    @property
    def converged(self) -> bool:
        return self._posterior.converged

    def mean(self, where: np.ndarray | None = None, *, noise: bool) -> np.ndarray:
        mean = self._posterior.mean(where, noise=noise).copy()
        for i, (shift, _) in self._corrections.items():
            mean[i] += np.resize(shift, len(mean[i]))
        return mean

    def std(self, where: np.ndarray, *, noise: bool, rtol: float = STD_RTOL) -> np.ndarray:
        variance = self._posterior.std(where, noise=noise, rtol=rtol) ** 2
        for i, (_, errors) in self._corrections.items():
            variance[i] += np.resize(np.sum(errors**2, axis=0), where.shape[1])
        return np.sqrt(variance)

    def sample(self, where: np.ndarray, n: int, seed: int, *, noise: bool) -> np.ndarray:
        draws = self._posterior.sample(where, n, seed, noise=noise)
        rng = np.random.default_rng([seed, 3])  # a stream that the other draws do not use
        for i, (shift, errors) in self._corrections.items():
            profiles = shift + rng.standard_normal((n, len(errors))) @ errors
            draws[:, i] += profiles[:, np.arange(where.shape[1]) % len(shift)]
        return draws

    def residuals(self) -> np.ndarray:
        return self._posterior.residuals()

    def residual_variances(self) -> np.ndarray:
        return self._posterior.residual_variances()

    def log_likelihood(self) -> float:
        return self._posterior.log_likelihood()


def period_with_unseen_phases(series: np.ndarray, line_frequencies: np.ndarray) -> int:
    """Return a period, in rows, at some of whose phases a series is never observed, or 0.

    The candidates are the spectral lines, given in cycles per row. The gaps may have kept the fit
    from finding any, so then their own period is tried, if the values repeat with it.
    """
    is_missing = np.isnan(series)
    if not is_missing.any():
        return 0
    if len(line_frequencies):
        periods = np.rint(1 / line_frequencies)
        stays_in_step = len(series) * np.abs(1 / periods - line_frequencies) < MAX_DRIFT_CYCLES
        candidates = sorted(periods[stays_in_step].astype(int).tolist(), reverse=True)
    else:
        candidates = [dominant_period(is_missing.astype(float), MIN_MASK_CORRELATION)]
    for period in candidates:
        if 2 < period <= min(MAX_PERIOD, len(series) // MIN_CYCLES):
            is_unseen = np.isnan(_by_cycle(series, period)).all(axis=0)
            chance = period * is_missing.mean() ** (len(series) // period)
            is_hidden = is_unseen.any() and chance < MAX_CHANCE
            if is_hidden and (len(line_frequencies) or _repeats(series, period)):
                return period
    return 0


def correct_profile(
    series: np.ndarray, filled: np.ndarray, period: int, line_frequencies: np.ndarray
) -> ProfileCorrection:
    """Interpolate the profile of a cycle across the phases at which a series has no value.

    `filled` is the series with its gaps filled, and without its trend.
    """
    counts = np.sum(~np.isnan(_by_cycle(series, period)), axis=0)
    is_seen = counts > 0
    shift = np.zeros(period)
    if is_seen.all() or is_seen.sum() < 2 or len(series) < MIN_CYCLES * period:
        return ProfileCorrection(shift, np.zeros((0, period)))

    # Slow changes are no part of the profile, so each cycle is counted from its own level.
    cycles = _by_cycle(filled, period)[: len(series) // period]
    cycles = cycles - cycles[:, is_seen].mean(axis=1, keepdims=True)
    profile = cycles.mean(axis=0)
    noise_variance = cycles[:, is_seen].var(axis=0).mean() / counts[is_seen].mean()

    # One more prior has power only at the fitted lines, and wins if a few of them explain all.
    harmonics = np.arange(1, period // 2 + 1)
    priors = [harmonics**-exponent for exponent in EXPONENTS]
    is_line = np.isin(harmonics, np.rint(period * line_frequencies))
    if is_line.any():
        priors.append(is_line * priors[0])

    fits = [_interpolate(profile, is_seen, noise_variance, power) for power in priors]
    log_evidences, means, covariances = map(np.array, zip(*fits, strict=True))
    weights = special.softmax(log_evidences)
    mean = weights @ means
    between_priors = weights * (means - mean).T @ (means - mean)
    variances, directions = np.linalg.eigh(np.tensordot(weights, covariances, 1) + between_priors)

    shift[~is_seen] = mean - profile[~is_seen]
    errors = np.zeros((len(variances), period))
    errors[:, ~is_seen] = (directions * np.sqrt(variances.clip(0))).T
    return ProfileCorrection(shift, errors)


def _by_cycle(series: np.ndarray, period: int) -> np.ndarray:
    """Fold a series to (n_cycles, period). The last cycle is padded with NaN."""
    return np.pad(series, (0, -len(series) % period), constant_values=np.nan).reshape(-1, period)


def _repeats(series: np.ndarray, period: int) -> bool:
    """Tell whether the mean at each phase varies more than chance explains, as in an F test."""
    cycles = np.ma.masked_invalid(_by_cycle(series, period))
    cycles = cycles - cycles.mean(axis=1, keepdims=True)
    profile = cycles.mean(axis=0)
    between_phases = np.ma.mean(cycles.count(axis=0) * profile**2)
    return bool(between_phases > MIN_F_RATIO * np.ma.mean((cycles - profile) ** 2))


def _interpolate(
    profile: np.ndarray, is_seen: np.ndarray, noise_variance: float, power: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the log evidence for a prior, and the mean and covariance at the unseen phases.

    `power` is the prior's relative power in each harmonic. Its variance is chosen by likelihood.
    """
    observed_variance = profile[is_seen].var() + TINY
    kernel = fft.irfft(np.append(0, power), len(profile))
    covariance = observed_variance * linalg.circulant(kernel / kernel[0] + FREE_LEVEL_VARIANCE)

    # In the eigenvectors of the seen part, each variance of the prior takes only a division.
    eigenvalues, eigenvectors = np.linalg.eigh(covariance[is_seen][:, is_seen])
    coefficients = profile[is_seen] @ eigenvectors
    variances = np.outer(VARIANCE_RATIOS, eigenvalues.clip(0))
    variances += noise_variance + NUGGET * observed_variance
    log_evidences = -np.sum(coefficients**2 / variances + np.log(variances), axis=1) / 2
    log_evidences += np.log(VARIANCE_RATIOS) / 2  # the free level must not count
    best = log_evidences.argmax()

    covariance = VARIANCE_RATIOS[best] * covariance[~is_seen]
    cross_covariance = covariance[:, is_seen] @ eigenvectors
    gain = cross_covariance / variances[best]
    remaining = covariance[:, ~is_seen] - gain @ cross_covariance.T
    return float(log_evidences[best]), gain @ coefficients, remaining
