"""What a solver supplies: the posterior of the field under a known spectrum."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .kernel import Kernel
from .observations import Observations

STD_ERROR = 0.04
ROUGH = 0.15  # relative error of a std that only corrects an unwarped mean, or shapes a draw


class Posterior(ABC):
    """The Gaussian posterior of x given the data. Nothing is computed until asked for.

    Arrays cover the padded grid. An argument `noise` is the white part of the
    spectrum to leave out: 0 describes x, the noise level describes the field.
    """

    def __init__(self, data: Observations, covariance: Kernel) -> None:
        self.data = data
        self.grid = data.grid
        self.covariance = covariance
        self.mean_share = 1.0  # of a solve's tolerance, which the mean may use
        self.converged = True
        self.struggled = False  # whether a solve took unusually long

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean of x."""
        return self._solve_mean()

    @abstractmethod
    def _solve_mean(self) -> np.ndarray: ...

    @abstractmethod
    def _deviations(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n posterior draws of x, less their mean."""

    @abstractmethod
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a and q, summed over the records."""

    @abstractmethod
    def variance(self, cells: np.ndarray, noise: float, error: float = STD_ERROR) -> np.ndarray:
        """Return the posterior variance at ascending flat cell indices.

        Its root may have this RMS relative error.
        """

    @abstractmethod
    def log_likelihood(self) -> float:
        """Return the log density of the data."""

    def denoise(self, x: np.ndarray, noise: float) -> np.ndarray:
        """Return the mean of the field, given x in every cell."""
        return x - noise * self.covariance.precision(x) if noise else x

    def draw(self, noise: float, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n posterior draws over the window."""
        draws = []
        for count in self._batches(n):
            x = self.denoise(self.mean + self._deviations(count, rng), noise)
            if noise:
                spread = np.sqrt(self._split_spectrum(noise))
                x += self.grid.filter(rng.standard_normal(x.shape), spread)
            draws.append(x[self.data.window].copy())
        return np.concatenate(draws)

    def _split_spectrum(self, noise: float) -> np.ndarray:
        """Return the spectrum of what stays unknown of the field when x is known."""
        return noise * np.maximum(1 - noise / self.covariance.spectrum, 0)

    def _batches(self, n: int) -> list[int]:
        """Split n draws into batches that stay in the processor's cache."""
        size = max(1, 2**19 // self.data.values.size)
        return [min(size, n - start) for start in range(0, n, size)]
