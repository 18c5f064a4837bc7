"""What every engine supplies: the posterior of the field under a known kernel.

*Targets* are a mask of the window, with shape (n_records, *window), and a result has one entry
for each marked cell. Behind a response they may also be the rows of a sparse matrix. With
``field=True`` a method describes the noise-free field, and otherwise a new measurement of it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._data.observations import Observations
from .._utils.fft import power
from .._utils.linalg import NUGGET, TINY
from .kernel import Kernel

STD_ERROR = 0.04
ROUGH = 0.15  # relative error of a std that only corrects an unwarped mean, or shapes a draw
BATCH = 2**19  # cells of the draws that are made at once


class Posterior(Protocol):
    """The five operations of a fill. Nothing is computed until it is asked for."""

    @property
    def converged(self) -> bool:
        """Whether all solves so far have."""

    @property
    def weights(self) -> np.ndarray:
        """``C^-1 d``, for the covariance C of the readings d."""

    def predict(self, targets: Any, field: bool) -> np.ndarray:
        """Return the mean."""

    def variance(self, targets: Any, field: bool, error: float = STD_ERROR) -> np.ndarray:
        """Return the variance, whose root may have this RMS relative error."""

    def draw(self, targets: Any, field: bool, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n draws, one in each row."""

    def log_likelihood(self) -> float:
        """Return the log density of the readings."""


class Estimate(NamedTuple):
    """What a batch of readings d says."""

    field: np.ndarray  # the posterior mean, on the padded grid
    weights: np.ndarray  # C^-1 d


class GridPosterior:
    """A `Posterior` that also tells a fit the gradient of the likelihood.

    The kernel's spectrum has a white part of level `noise`, which stands for the readings' own.
    All follows from `_estimate`, which conditions the field on any readings.
    """

    def __init__(self, data: Observations, kernel: Kernel, noise: float) -> None:
        self.data, self.grid, self.kernel, self.noise = data, data.grid, kernel, noise
        self.mean_share = 1.0  # of a solve's tolerance, which the mean may use
        self.converged = True
        self.struggled = False  # whether a solve took unusually long

    @cached_property
    def prior(self) -> Kernel:
        return self.kernel.without(self.noise)

    @cached_property
    def noise_variance(self) -> np.ndarray:
        return self.data.noise_variance(self.noise)

    @cached_property
    def estimate(self) -> Estimate:
        """That from the data, as a batch of one."""
        return self._estimate(self.data.readings[None])

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean of the field plus the white part, in every cell."""
        return self._with_noise(self.estimate)[0]

    @property
    def weights(self) -> np.ndarray:
        return self.estimate.weights[0]

    def predict(self, targets: Any, field: bool) -> np.ndarray:
        return self.data.observe(self.estimate.field, targets)[0]

    def variance(self, targets: Any, field: bool, error: float = STD_ERROR) -> np.ndarray:
        raise NotImplementedError

    def draw(self, targets: Any, field: bool, n: int, rng: np.random.Generator) -> np.ndarray:
        # The error of the posterior mean on simulated data has the wanted law.
        errors = []
        for count in self._batches(n):
            fields, readings = self._simulate(*self._white(count, rng))
            missed = fields - self._estimate(readings, fields).field
            errors.append(self.data.observe(missed, targets))
        spread = np.sqrt(self._target_noise(field))
        return rng.normal(self.predict(targets, field) + np.concatenate(errors), spread)

    def log_likelihood(self) -> float:
        constant = self.data.n_observed * np.log(2 * np.pi)
        return -float(self._misfit() + self._log_det() + constant) / 2

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a and q, summed over the records."""
        a = power(self.kernel.whiten(self.mean)).sum(axis=0)
        return a, np.maximum(self._expected_power(), NUGGET)

    def noise_terms(self) -> tuple[float, float]:
        """Return the slope in log noise that a and q miss, and a bound on its curvature.

        Both are of the negative log likelihood, and are 0 if ``R R'`` is the gain, as for a mask.
        """
        own, expected = self._excess(self.weights[None]), self._excess(self._inverse_root())
        return (expected[0] - own[0]) / 2, (expected[1] + own[1]) / 4

    def denoise(self, x: np.ndarray, noise: float) -> np.ndarray:
        """Return the mean of the field, given x in every cell."""
        return x - noise * self.kernel.precision(x) if noise else x

    def _estimate(self, readings: np.ndarray, truth: np.ndarray | None = None) -> Estimate:
        """Condition on a batch of readings: the data, or those simulated from a `truth`."""
        raise NotImplementedError

    def _inverse_root(self) -> np.ndarray:
        """Return rows w for which ``sum(w w')`` is, or estimates, the inverse of C."""
        raise NotImplementedError

    def _expected_power(self) -> np.ndarray:
        raise NotImplementedError

    def _log_det(self) -> float:
        raise NotImplementedError

    def _misfit(self) -> float:
        return float(self.data.readings @ self.weights)

    def _target_noise(self, field: bool) -> float:
        return 0.0 if field else self.data.gain * self.noise

    def _field(self, weights: np.ndarray) -> np.ndarray:
        return self.grid.filter(self.data.back_project(weights), self.prior.spectrum)

    def _with_noise(self, estimate: Estimate) -> np.ndarray:
        """Return ``K R' C^-1 d``, in a form that is accurate whichever part of K is larger."""
        return estimate.field + self.noise * self.data.back_project(estimate.weights)

    def _excess(self, w: np.ndarray) -> tuple[float, float]:
        """Sum ``w' D w`` and ``w' D N^-1 D w`` over the rows, for D the noise less its stand-in."""
        rows = self.data.matrix
        echo = rows @ rows.T @ w.T if len(w) >= len(w.T) else rows @ (rows.T @ w.T)
        image = self.noise * (self.data.gain * w - echo.T)
        return np.vdot(w, image), np.sum(image**2 / np.maximum(self.noise_variance, TINY))

    def _white(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return white noise for the modes and for the readings."""
        modes = self.grid.forward(rng.standard_normal((n, *self.data.shape)))
        return modes, rng.standard_normal((n, self.data.n_observed))

    def _simulate(self, modes: np.ndarray, jitter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn `_white` noise into fields from the prior, and their readings."""
        fields = self.grid.inverse(modes * np.sqrt(self.prior.spectrum))
        return fields, self.data.observe(fields) + np.sqrt(self.noise_variance) * jitter

    def _batches(self, n: int) -> list[int]:
        """Split n draws into batches that stay in the processor's cache."""
        size = max(1, BATCH // self.data.values.size)
        return [min(size, n - start) for start in range(0, n, size)]


class Independent:
    """The posterior of equally large sets of records that tell nothing of each other."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = parts
        self.mean_share, self.denoise = 1.0, getattr(parts[0], "denoise", None)

    @property
    def converged(self) -> bool:
        return all(part.converged for part in self.parts)

    @property
    def struggled(self) -> bool:
        return any(part.struggled for part in self.parts)

    @property
    def mean(self) -> np.ndarray:
        return np.concatenate([part.mean for part in self.parts])

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([part.weights for part in self.parts])

    def predict(self, targets: np.ndarray, field: bool) -> np.ndarray:
        return self._each("predict", targets, field)

    def variance(self, targets: np.ndarray, field: bool, error: float = STD_ERROR) -> np.ndarray:
        return self._each("variance", targets, field, error)

    def draw(
        self, targets: np.ndarray, field: bool, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        return self._each("draw", targets, field, n, rng)

    def log_likelihood(self) -> float:
        return sum(part.log_likelihood() for part in self.parts)

    def moments(self) -> Any:
        return np.sum([part.moments() for part in self.parts], axis=0)

    def noise_terms(self) -> Any:
        return np.sum([part.noise_terms() for part in self.parts], axis=0)

    def _each(self, method: str, targets: np.ndarray, *args: Any) -> np.ndarray:
        pairs = zip(self.parts, np.split(targets, len(self.parts)), strict=True)
        return np.hstack([getattr(part, method)(own, *args) for part, own in pairs])
