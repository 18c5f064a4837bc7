"""What every solver supplies: the posterior of standardised data under a known kernel.

The observations are ``d = R f + n``, for the field f, a mask or response R, and white noise n.
Their covariance is C. *Targets* are a mask of the window, with shape (n_records, *window), and a
result has one entry for each marked cell. Behind a response, they may also be the rows of a sparse
matrix. With ``field=True`` a method describes the noise-free field, and otherwise a new
measurement of it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from ..._data.gridded import Observations
from ..._utils.fft import power
from ..._utils.linalg import NUGGET, TINY
from ..kernels import Kernel
from ..posterior import STD_RTOL

MAX_BATCH_CELLS = 2**19  # in the draws that are made at once, so that they stay in the cache

Targets: TypeAlias = np.ndarray | sparse.csr_array


class Solved(NamedTuple):
    """The result of conditioning on each of k further data vectors b, computed on demand."""

    weights: Callable[[], np.ndarray]  # C^-1 b, (k, n_observed)
    predict: Callable[[Targets, bool], np.ndarray]  # as `Solver.predict`, (k, n_targets)
    # ``[d, b]' C^-1 [d, b]``, summed within each of n equal runs of records: (n, 1 + k, 1 + k).
    # An iterative solver takes a form whose error is of second order in that of its solves.
    gram: Callable[[int], np.ndarray]


class Solver(Protocol):
    """The operations from which a fill is made. Nothing is computed until it is asked for."""

    @property
    def converged(self) -> bool:
        """Whether all solves so far have reached their tolerance."""

    @property
    def n_observed(self) -> int:
        """The number of observations."""

    @property
    def weights(self) -> np.ndarray:
        """``C^-1 d``, with one entry for each observation."""

    def weight_variances(self) -> np.ndarray:
        """Return the diagonal of ``C^-1``, or an unbiased estimate of it."""

    def solve(self, rhs: np.ndarray, tolerance: float) -> Solved:
        """Condition on each row of `rhs` in place of the observations, to this squared error."""

    def predict(self, targets: Targets, field: bool) -> np.ndarray:
        """Return the posterior mean."""

    def variance(self, targets: Targets, field: bool, error: float = STD_RTOL) -> np.ndarray:
        """Return the posterior variance, whose root may have this RMS relative error."""

    def draw(self, targets: Targets, field: bool, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return `n` posterior draws, one in each row."""

    def log_likelihood(self) -> float:
        """Return the log density of the observations."""


class Estimate(NamedTuple):
    """The result of conditioning on each of a batch of data vectors d."""

    field: np.ndarray  # the posterior mean, (n_batch, n_records, *padded grid)
    weights: np.ndarray  # C^-1 d, (n_batch, n_observed)


class GridSolver:
    """A `Solver` on a periodic grid, which also supplies the gradient of the likelihood.

    A subclass implements `_estimate`, which conditions the field on any data, and the traces and
    determinant that the fit needs.

    Parameters
    ----------
    data : Observations
    kernel : Kernel
        The covariance K of the field plus white noise.
    noise : float
        The level of the white part of the kernel's spectrum. It stands for the measurement noise.

    Attributes
    ----------
    tolerance_factor : float
        Multiplies the tolerance to which the posterior mean is solved.
    converged_slowly : bool
        Whether a solve took unusually many iterations.
    """

    def __init__(self, data: Observations, kernel: Kernel, noise: float) -> None:
        self.data = data
        self.grid = data.grid
        self.kernel = kernel
        self.noise = noise
        self.tolerance_factor = 1.0
        self.converged = True
        self.converged_slowly = False

    @cached_property
    def prior(self) -> Kernel:
        """The covariance of the noise-free field."""
        return self.kernel.without(self.noise)

    @cached_property
    def noise_variance(self) -> np.ndarray:
        """The diagonal of N, the covariance of the noise in the observations."""
        return self.data.noise_variance(self.noise)

    @cached_property
    def estimate(self) -> Estimate:
        """The result of conditioning on the observations, as a batch of one."""
        return self._estimate(self.data.observed_values[None])

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean of the field plus white noise, in every cell of the padded grid."""
        return self._with_noise(self.estimate)[0]

    @property
    def n_observed(self) -> int:
        return self.data.n_observed

    @property
    def weights(self) -> np.ndarray:
        return self.estimate.weights[0]

    def weight_variances(self) -> np.ndarray:
        return np.sum(self._inverse_root() ** 2, axis=0)

    def solve(self, rhs: np.ndarray, tolerance: float) -> Solved:
        raise NotImplementedError

    def predict(self, targets: Targets, field: bool) -> np.ndarray:
        return self.data.observe(self.estimate.field, targets)[0]

    def variance(self, targets: Targets, field: bool, error: float = STD_RTOL) -> np.ndarray:
        raise NotImplementedError

    def draw(self, targets: Targets, field: bool, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw by Matheron's rule.

        The error of the posterior mean on data simulated from the prior has the posterior
        covariance, so adding it to the mean gives a draw.
        """
        errors = []
        for count in self._batches(n):
            fields, simulated = self._simulate(*self._white(count, rng))
            missed = fields - self._estimate(simulated, fields).field
            errors.append(self.data.observe(missed, targets))
        noise_std = np.sqrt(self._target_noise(field))
        return rng.normal(self.predict(targets, field) + np.concatenate(errors), noise_std)

    def log_likelihood(self) -> float:
        constant = self.data.n_observed * np.log(2 * np.pi)
        return -float(self._misfit() + self._log_det() + constant) / 2

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the two statistics of each Fourier mode on which the gradient depends.

        Returns
        -------
        observed_power : ndarray
            ``a = S |F R' C^-1 d|**2`` for the total spectrum S, summed over the records.
        expected_power : ndarray
            Its expectation q under the kernel. The log likelihood has the slope ``(a - q) / 2``
            in ``log S``.
        """
        observed_power = power(self.kernel.whiten(self.mean)).sum(axis=0)
        return observed_power, np.maximum(self._expected_power(), NUGGET)

    def noise_terms(self) -> tuple[float, float]:
        """Return what `moments` misses of the negative log likelihood's dependence on the noise.

        `moments` treats the noise as a white part of the field. That is exact for a mask, and
        both results are then 0. Behind another response, the noise of the observations differs.

        Returns
        -------
        slope : float
            The missing derivative with respect to the log of the noise level.
        curvature : float
            A bound on the missing second derivative.
        """
        observed_slope, observed_curvature = self._noise_mismatch(self.weights[None])
        expected_slope, expected_curvature = self._noise_mismatch(self._inverse_root())
        return (expected_slope - observed_slope) / 2, (expected_curvature + observed_curvature) / 4

    def denoise(self, x: np.ndarray, noise: float) -> np.ndarray:
        """Return the mean of the field, given the field plus white noise x in every cell."""
        if not noise:
            return x
        return x - noise * self.kernel.precision(x)

    def _estimate(self, readings: np.ndarray, truth: np.ndarray | None = None) -> Estimate:
        """Condition on a batch of data: the observations, or data simulated from fields `truth`."""
        raise NotImplementedError

    def _inverse_root(self) -> np.ndarray:
        """Return rows w for which ``sum(w w')`` is, or estimates, the inverse of C."""
        raise NotImplementedError

    def _expected_power(self) -> np.ndarray:
        """Return the q of `moments`."""
        raise NotImplementedError

    def _log_det(self) -> float:
        """Return ``log det C``."""
        raise NotImplementedError

    def _misfit(self) -> float:
        """Return ``d' C^-1 d``."""
        return float(self.data.observed_values @ self.weights)

    def _target_noise(self, field: bool) -> float:
        """Return the variance of the noise at a target."""
        return 0.0 if field else self.data.gain * self.noise

    def _field(self, weights: np.ndarray) -> np.ndarray:
        """Return ``P R' w`` for each row w, where P is the covariance of the noise-free field."""
        return self.grid.filter(self.data.back_project(weights), self.prior.spectrum)

    def _with_noise(self, estimate: Estimate) -> np.ndarray:
        """Return ``K R' C^-1 d``, in a form that is accurate whichever part of K is larger."""
        return estimate.field + self.noise * self.data.back_project(estimate.weights)

    def _noise_mismatch(self, w: np.ndarray) -> tuple[float, float]:
        """Sum ``w' D w`` and ``w' D N^-1 D w`` over the rows of w.

        ``D = noise * (gain * I - R R')`` is the covariance of the observations' white noise, minus
        that of a white field seen through the response.
        """
        response = self.data.matrix
        if len(w) >= len(w.T):  # the cheaper order of the products
            through_field = response @ response.T @ w.T
        else:
            through_field = response @ (response.T @ w.T)
        image = self.noise * (self.data.gain * w - through_field.T)
        return np.vdot(w, image), np.sum(image**2 / np.maximum(self.noise_variance, TINY))

    def _white(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return `n` sets of unit white noise, for the Fourier modes and for the observations."""
        modes = self.grid.forward(rng.standard_normal((n, *self.data.shape)))
        return modes, rng.standard_normal((n, self.data.n_observed))

    def _simulate(self, modes: np.ndarray, jitter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn the noise from `_white` into fields from the prior, and observations of them."""
        fields = self.grid.inverse(modes * np.sqrt(self.prior.spectrum))
        return fields, self.data.observe(fields) + np.sqrt(self.noise_variance) * jitter

    def _batches(self, n: int) -> list[int]:
        """Split `n` draws into batches, and return their sizes."""
        size = max(1, MAX_BATCH_CELLS // self.data.values.size)
        return [min(size, n - start) for start in range(0, n, size)]


class IndependentSolvers:
    """One `Solver` made of a solver for each of some independent, equally large sets of records."""

    def __init__(self, parts: Sequence[Solver]) -> None:
        self.parts = parts

    @property
    def converged(self) -> bool:
        return all(part.converged for part in self.parts)

    @property
    def n_observed(self) -> int:
        return sum(part.n_observed for part in self.parts)

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([part.weights for part in self.parts])

    def weight_variances(self) -> np.ndarray:
        return np.concatenate([part.weight_variances() for part in self.parts])

    def solve(self, rhs: np.ndarray, tolerance: float) -> Solved:
        ends = np.cumsum([part.n_observed for part in self.parts])
        solved = [
            part.solve(own_rhs, tolerance)
            for part, own_rhs in zip(self.parts, np.split(rhs, ends[:-1], axis=1), strict=True)
        ]

        def predict(targets: Targets, field: bool) -> np.ndarray:
            by_part = zip(solved, np.split(targets, len(solved)), strict=True)
            return np.hstack([part.predict(cells, field) for part, cells in by_part])

        def gram(n_runs: int) -> np.ndarray:
            sums = np.zeros((n_runs, 1 + len(rhs), 1 + len(rhs)))
            for i, part in enumerate(solved):
                sums[i * n_runs // len(solved)] += part.gram(1)[0]
            return sums

        return Solved(lambda: np.hstack([part.weights() for part in solved]), predict, gram)

    def predict(self, targets: Targets, field: bool) -> np.ndarray:
        return np.hstack([part.predict(cells, field) for part, cells in self._split(targets)])

    def variance(self, targets: Targets, field: bool, error: float = STD_RTOL) -> np.ndarray:
        variances = [part.variance(cells, field, error) for part, cells in self._split(targets)]
        return np.hstack(variances)

    def draw(self, targets: Targets, field: bool, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.hstack([part.draw(cells, field, n, rng) for part, cells in self._split(targets)])

    def log_likelihood(self) -> float:
        return sum(part.log_likelihood() for part in self.parts)

    def _split(self, targets: np.ndarray) -> Iterator[tuple[Solver, np.ndarray]]:
        """Pair each solver with the targets in its records."""
        return zip(self.parts, np.split(targets, len(self.parts)), strict=True)


class IndependentGridSolvers(IndependentSolvers):
    """The same for solvers on one grid, whose gradients add up. See `GridSolver`."""

    parts: Sequence["AnyGridSolver"]

    def __init__(self, data: Observations, parts: Sequence["AnyGridSolver"]) -> None:
        super().__init__(parts)
        self.data = data
        self.kernel: Kernel = parts[0].kernel
        self.noise: float = parts[0].noise

    @property
    def converged_slowly(self) -> bool:
        return any(part.converged_slowly for part in self.parts)

    @property
    def mean(self) -> np.ndarray:
        return np.concatenate([part.mean for part in self.parts])

    def denoise(self, x: np.ndarray, noise: float) -> np.ndarray:
        return self.parts[0].denoise(x, noise)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        observed_power, expected_power = np.sum([part.moments() for part in self.parts], axis=0)
        return observed_power, expected_power

    def noise_terms(self) -> tuple[float, float]:
        slope, curvature = np.sum([part.noise_terms() for part in self.parts], axis=0)
        return slope, curvature


AnyGridSolver: TypeAlias = GridSolver | IndependentGridSolvers
