"""What every solver for a response does once it can solve for given readings."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._numerics.fft import power
from .indirect import ResponseData, identity
from .kernel import Kernel
from .posterior import STD_ERROR, Posterior

# The least variance of a reading, over the gain. It keeps exact readings that repeat each
# other solvable, and misses them by far less than its root.
JITTER = 1e-12


class Estimate(NamedTuple):
    """What a batch of readings d says."""

    field: np.ndarray  # the posterior mean, on the padded grid
    weights: np.ndarray  # C^-1 d


class ResponsePosterior(Posterior):
    """The posterior of the field. `noise` is the white part of the covariance's spectrum.

    That part stands for the readings' own noise, and is no part of the field. So variances
    and draws are always the field's, whatever `noise` they are asked for with.
    """

    data: ResponseData

    def __init__(self, data: ResponseData, covariance: Kernel, noise: float) -> None:
        super().__init__(data, covariance)
        self.noise = noise
        self.prior = Kernel(data.grid, np.maximum(covariance.spectrum - noise, 1e-14 * noise))
        white = np.full(data.n_observed, data.gain * noise)
        self.noise_variance = np.maximum(white + data.reading_variance, data.gain * JITTER)

    @cached_property
    def estimate(self) -> Estimate:
        """That from the data, as a batch of one."""
        return self._estimate()

    @abstractmethod
    def _estimate(self) -> Estimate: ...

    @abstractmethod
    def _expected_power(self) -> np.ndarray:
        """Return q."""

    @abstractmethod
    def _expected_excess(self) -> tuple[float, float]:
        """Return the mean of `_excess` under the model."""

    @abstractmethod
    def _log_det(self) -> float:
        """Return log|C|."""

    @abstractmethod
    def variance_of(
        self, targets: sparse.csr_array, error: float = STD_ERROR, beside: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the posterior variance of each row of `targets` times the field in the window.

        The root of its sum with `beside` may have this RMS relative error.
        """

    def variance(self, cells: np.ndarray, noise: float, error: float = STD_ERROR) -> np.ndarray:
        position = np.unravel_index(cells, self.grid.shape)
        columns = np.ravel_multi_index(position, self.data.window_shape)
        return self.variance_of(identity(self.data.matrix.shape[1])[columns], error)

    def denoise(self, x: np.ndarray, noise: float) -> np.ndarray:
        return self.estimate.field if noise and x is self.mean else super().denoise(x, noise)

    def draw(self, noise: float, n: int, rng: np.random.Generator) -> np.ndarray:
        field, window = self.estimate.field, self.data.window
        return np.concatenate(
            [(field + self._deviations(count, rng))[window].copy() for count in self._batches(n)]
        )

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._power(self.estimate), np.maximum(self._expected_power(), 1e-12)

    def noise_terms(self) -> tuple[float, float]:
        """Return the slope in log noise that a and q miss, and a bound on its curvature.

        Both are of the negative log likelihood, and are 0 if ``R R'`` is the gain.
        """
        (own, own_bound), (mean, mean_bound) = self._excess(self.estimate), self._expected_excess()
        return (mean - own) / 2, (mean_bound + own_bound) / 4

    def log_likelihood(self) -> float:
        constant = self.data.n_observed * np.log(2 * np.pi)
        return -0.5 * float(self._misfit() + self._log_det() + constant)

    def _misfit(self) -> float:
        return float(self.data.readings @ self.estimate.weights[0])

    def _solve_mean(self) -> np.ndarray:
        return self._with_noise(self.estimate)

    def _with_noise(self, estimate: Estimate) -> np.ndarray:
        """Return ``K R' C^-1 d``, in a form that is accurate whichever part of K is larger."""
        return estimate.field + self.noise * self.data.back_project(estimate.weights)

    def _power(self, estimate: Estimate) -> np.ndarray:
        """Return a, averaged over a batch."""
        return power(self.covariance.whiten(self._with_noise(estimate))).mean(axis=0)

    def _excess(self, estimate: Estimate) -> tuple[float, float]:
        """Return ``w' D w`` and ``w' D N^-1 D w``, for D the noise less its stand-in."""
        data, w = self.data, estimate.weights
        image = self.noise * (data.gain * w - data.observe(data.back_project(w)))
        return np.vdot(w, image) / len(w), np.sum(image**2 / self.noise_variance) / len(w)

    def _white(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return white noise for the modes and for the readings."""
        modes = self.grid.forward(rng.standard_normal((n, *self.grid.shape)))
        return modes, rng.standard_normal((n, self.data.n_observed))

    def _simulate(self, modes: np.ndarray, jitter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn `_white` noise into fields from the prior, and their readings."""
        fields = self.grid.inverse(modes * np.sqrt(self.prior.spectrum))
        return fields, self.data.observe(fields) + np.sqrt(self.noise_variance) * jitter
