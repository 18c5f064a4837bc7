"""The fast solver for a series whose readings each touch a short stretch of it.

Conjugate gradients run on the field's precision ``A = P^-1 + R' N^-1 R``. With an
autoregression in place of P that is a band matrix M, which preconditions them.
"""

from functools import cached_property

import numpy as np
from scipy import fft, sparse
from scipy.linalg import cho_solve, toeplitz

from .._numerics.fft import power
from .._numerics.linalg import BLOCK, BandedCholesky, cholesky, to_band
from .banded import in_bins
from .indirect import ResponseData, row_span
from .kernel import Kernel
from .posterior import STD_ERROR
from .r_base import Estimate
from .r_pairs import quadratic_forms
from .r_sampled import SampledResponse, similar

ORDER = 8  # the factor costs its square for each cell
MAX_FFT = 2**14  # points from which the autoregression's first lags are computed
MAX_ENTRIES, MAX_WORK = 2**27, 5e9  # of the band matrix, and operations of its factor
MISJUDGED = 3.0  # factor by which M must miss a variance, for two FFT pairs a step to mend that
REFINEMENTS = 20


def is_banded(data: ResponseData) -> bool:
    """Tell whether this solver suits the data."""
    n = data.grid.size
    fits = n * data.span <= MAX_ENTRIES and n * data.span**2 <= MAX_WORK
    return data.grid.ndim == 1 and fits


class BandedModel:
    """M, with the periodic grid cut open in the middle of the padding."""

    def __init__(self, data: ResponseData, spectrum: np.ndarray, variance: np.ndarray) -> None:
        n, (length,) = data.grid.size, data.window_shape
        self.spectrum, self.variance, self.shift = spectrum, variance, (n - length) // 2
        self.filter = _whitening_filter(spectrum, n)
        gram = to_band(data.matrix.T @ (sparse.diags_array(1 / variance) @ data.matrix))
        band = np.zeros((max(len(gram), len(self.filter)), n), order="F")
        kernel = np.correlate(self.filter, self.filter, "full")[len(self.filter) - 1 :]
        band[: len(kernel)] = kernel[:, None]
        band[: len(gram), self.shift : self.shift + length] += gram
        self.factor = BandedCholesky(band)
        self.response = fft.rfft(self.filter, n)
        # The readings' precision at each mode, as if they were spread evenly.
        by_lag = gram.sum(axis=1) / n
        self.measured = np.maximum(2 * fft.rfft(by_lag, n).real - by_lag[0], 0)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return np.roll(self.factor.solve(np.roll(b, self.shift, -1)), -self.shift, -1)

    def colour(self, w: np.ndarray) -> np.ndarray:
        return np.roll(self.factor.colour(w), -self.shift, -1)

    def force(self, white: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Filter white noise to the prior's part of M; as round the circle, but at the cut."""
        beyond = rng.standard_normal((len(white), len(self.filter) - 1))
        rows = np.hstack([beyond, np.roll(white, self.shift, -1)])
        return np.roll([np.convolve(row, self.filter, "valid") for row in rows], -self.shift, -1)

    def variance_of(self, targets: sparse.csr_array) -> np.ndarray | None:
        """Return the variance under M, or None if the targets are wider than its band."""
        span = row_span(targets)
        if span > max(len(self.factor.factor), BLOCK):
            return None
        band = self.factor.inverse_band(span)[:, self.shift :]
        variance = quadratic_forms(targets, lambda i, j: band[np.abs(i - j), np.minimum(i, j)])
        return np.maximum(variance, 0)


class BandedResponse(SampledResponse):
    """A step costs an FFT pair and a solve with M."""

    def __init__(
        self,
        data: ResponseData,
        covariance: Kernel,
        noise: float,
        seed: int,
        tolerance: float | None = None,
        previous: "BandedResponse | None" = None,
    ) -> None:
        super().__init__(data, covariance, noise, seed, tolerance, previous)
        spectrum, variance = self.prior.spectrum, self.noise_variance
        old = previous and previous._model
        self._model: BandedModel = (
            old
            if old and similar(old.spectrum, spectrum) and similar(old.variance, variance)
            else BandedModel(data, spectrum, variance)
        )
        self._goal = tolerance or max(1e-5, 1e-8 * data.n_observed)

    @cached_property
    def _mend(self) -> np.ndarray | None:
        """The filter T for which ``T M^-1 T`` would be exact, were the readings spread evenly.

        M knows no lines, which matters where the continuum is below the noise.
        """
        model = self._model
        ratio = (power(model.response) + model.measured) / (
            1 / self.prior.spectrum + model.measured
        )
        return np.sqrt(ratio) if max(ratio.max(), 1 / ratio.min()) > MISJUDGED else None

    def _precondition(self, b: np.ndarray) -> np.ndarray:
        if self._mend is None:
            return self._model.solve(b)
        return self.grid.filter(self._model.solve(self.grid.filter(b, self._mend)), self._mend)

    def _colour(self, w: np.ndarray) -> np.ndarray:
        x = self._model.colour(w)
        return x if self._mend is None else self.grid.filter(x, 1 / self._mend)

    def _pull(self, readings: np.ndarray) -> np.ndarray:
        return self.data.back_project(readings / self.noise_variance)

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        """Multiply by A."""
        return self.prior.precision(u) + self._pull(self.data.observe(u))

    def _solve(
        self, force: np.ndarray | float, readings: np.ndarray, start: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Solve ``A u = force + R' N^-1 readings``."""
        misfit = readings - self.data.observe(start)
        residual = force - self.prior.precision(start) + self._pull(misfit)
        return start + self._iterate(self._multiply, self._precondition, residual, tolerance).x

    def _estimate(self) -> Estimate:
        readings, start = self.data.readings[None], self._starts.get("mean")
        if start is None:
            start = self._model.solve(self._pull(readings))
        field = self._starts["mean"] = self._solve(0.0, readings, start, self._goal)
        return Estimate(field, (readings - self.data.observe(field)) / self.noise_variance)

    def _errors(
        self, modes: np.ndarray, jitter: np.ndarray, start: np.ndarray | None, tolerance: float
    ) -> np.ndarray:
        """Return the fields that `_simulate` makes, less their estimates."""
        force, noise = self.prior.whiten_adjoint(modes), -np.sqrt(self.noise_variance) * jitter
        if start is None:
            start = self._model.solve(force + self._pull(noise))
        return self._solve(force, noise, start, tolerance)

    def _solve_simulated(self, modes: np.ndarray, jitter: np.ndarray) -> Estimate:
        errors = self._errors(modes, jitter, self._starts.get("probes"), self._goal)
        self._starts["probes"] = errors
        field = self.grid.inverse(modes * np.sqrt(self.prior.spectrum)) - errors
        misfit = self.data.observe(errors) + np.sqrt(self.noise_variance) * jitter
        return Estimate(field, misfit / self.noise_variance)

    def _deviations(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._errors(*self._white(n, rng), None, 100 * self._goal)

    def variance_of(
        self, targets: sparse.csr_array, error: float = STD_ERROR, beside: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the variance under M, put right by draws from M and A that share their noise."""
        if not targets.shape[0]:
            return np.empty(0)
        model, data, rng = self._model, self.data, np.random.default_rng(self._seed)
        known = model.variance_of(targets)
        colour = np.exp(1j * np.angle(model.response)) / np.sqrt(self.prior.spectrum)

        def pairs(n: int) -> np.ndarray:
            white = rng.standard_normal((n, self.grid.size))
            noise = np.sqrt(self.noise_variance) * rng.standard_normal((n, data.n_observed))
            control = model.solve(model.force(white, rng) + self._pull(noise))
            tolerance = 1e-4 * min(data.n_observed, self.grid.size)
            draws = self._solve(self.grid.filter(white, colour), noise, control, tolerance)
            return np.array([data.apply(targets, u) for u in (draws, control)])

        def batched(n: int) -> tuple[np.ndarray, np.ndarray]:
            draws, controls = np.concatenate([pairs(count) for count in self._batches(n)], axis=1)
            return draws, controls * (known is not None)

        return self._controlled(
            batched, np.zeros(targets.shape[0]) if known is None else known, error, beside
        )

    def _misfit(self) -> float:
        field, weights = self.estimate
        return (
            self.grid.total(power(self.prior.whiten(field[0])))
            + weights[0] ** 2 @ self.noise_variance
        )

    def _log_det(self) -> float:
        ratio = self._log_det_ratio(
            self._multiply, self._precondition, self._colour, self.grid.size
        )
        if self._mend is not None:
            ratio -= 2 * self.grid.total(np.log(self._mend))
        own = self.prior.log_det(1) + np.log(self.noise_variance).sum()
        return float(own + self._model.factor.log_det + ratio)


def _whitening_filter(spectrum: np.ndarray, n: int) -> np.ndarray:
    """Return the filter that whitens the autoregression nearest to a spectrum's continuum."""
    order, size = min(ORDER, n // 2), min(n, MAX_FFT)
    _, centres, precision = in_bins(1 / spectrum, n)
    modes = np.arange(size // 2 + 1) * (n / size)
    continuum = np.exp(-np.interp(np.log1p(modes), np.log1p(centres), np.log(precision)))
    covariance = toeplitz(fft.irfft(continuum, size)[: order + 1])
    row = cho_solve((cholesky(covariance), True), np.eye(order + 1)[0])
    return _refined(row / np.sqrt(row[0]), centres / n, precision)


def _refined(taps: np.ndarray, frequencies: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Fit a filter's gain to the precision by Whittle's likelihood, where that is much amiss.

    Yule and Walker's filter spreads a narrow peak at zero over a band, whose modes would
    each cost steps. This fit would rather miss the peak.
    """
    waves = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(len(taps))))
    weight = np.gradient(frequencies)

    def cost(taps: np.ndarray) -> float:
        ratio = precision / power(waves @ taps)
        return weight @ (ratio - np.log(ratio))

    for _ in range(REFINEMENTS):
        response = waves @ taps
        slopes = 2 * (waves / response[:, None]).real * np.sqrt(weight)[:, None]
        excess = (precision / power(response) - 1) * np.sqrt(weight)
        step = np.linalg.lstsq(slopes, excess, rcond=None)[0]
        best = min((taps + step / 4**i for i in range(8)), key=cost)
        if not cost(best) < cost(taps) - 1e-3:
            break
        taps = best
    return taps
