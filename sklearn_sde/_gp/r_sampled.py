"""What the iterative solvers for a response share: traces and variances from draws."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from math import ceil
from typing import Self

import numpy as np
from scipy import ndimage

from .._numerics.fft import power
from .._numerics.linalg import Operator, Solution, conjugate_gradients
from .indirect import ResponseData
from .kernel import Kernel
from .r_base import Estimate, ResponsePosterior

MAX_STEPS = 2000
SCORE_ERROR = 0.001  # aimed-for standard error of the log likelihood per reading
DRAWS = 32, 512  # the most that are spent on the largest grids, and on small ones
FIRST_DRAWS = 6  # tell how well the control follows the posterior
SMOOTHING = 65  # modes of a series over which the noise's part of q is averaged

# Given a count, returns draws of the targets less their mean, and the control's beside them.
Pairs = Callable[[int], tuple[np.ndarray, np.ndarray]]


class SampledResponse(ResponsePosterior):
    """Costs a few FFT pairs for the mean, and as many again for each probe or draw.

    `tolerance` bounds a solve's squared error in nats. A `previous` posterior of the same
    data lends its probes, and its solutions as starting points.
    """

    def __init__(
        self,
        data: ResponseData,
        covariance: Kernel,
        noise: float,
        seed: int,
        tolerance: float | None = None,
        previous: Self | None = None,
    ) -> None:
        super().__init__(data, covariance, noise)
        self._seed, self._tolerance = seed, tolerance
        self._max_draws = int(np.clip(2**24 // self.grid.size, *DRAWS))
        self._probes: tuple[np.ndarray, np.ndarray] | None = previous._probes if previous else None
        self._starts: dict[str, np.ndarray] = dict(previous._starts) if previous else {}
        self._max_steps = MAX_STEPS

    def solves_within(self, steps: int) -> bool:
        """Tell whether the mean, and a round's probes, take at most so many steps.

        If not, this posterior is spoilt.
        """
        self._max_steps = steps
        is_finite = np.isfinite(self.estimate.field).all()
        if self._tolerance and self.converged:
            is_finite &= np.isfinite(self._probed.field).all()
        self._max_steps = MAX_STEPS
        return bool(is_finite and self.converged)

    @abstractmethod
    def _solve_simulated(self, modes: np.ndarray, jitter: np.ndarray) -> Estimate:
        """Return the estimate from the readings that `_simulate` makes of the probes."""

    def _iterate(
        self, matrix: Operator, precondition: Operator, b: np.ndarray, tolerance: float
    ) -> Solution:
        solution = conjugate_gradients(matrix, precondition, b, tolerance, self._max_steps)
        self.converged &= solution.converged
        return solution

    @cached_property
    def _probed(self) -> Estimate:
        if self._probes is None:
            count = min(16, ceil(2**13 / self.data.n_observed))
            modes, jitter = self._white(count, np.random.default_rng(self._seed))
            # Unit moduli make q exact at the modes that the data resolve.
            self._probes = modes / np.sqrt(power(modes)), np.sign(jitter)
        return self._solve_simulated(*self._probes)

    def _expected_power(self) -> np.ndarray:
        q = self._power(self._probed)
        if self.grid.ndim > 1:
            return q
        # Where noise rules, a probe's chance dips would pass for lines of the data.
        share = self.noise / self.covariance.spectrum
        return q + share * (ndimage.uniform_filter1d(q, SMOOTHING) - q)

    def _expected_excess(self) -> tuple[float, float]:
        return self._excess(self._probed)

    def _controlled(
        self, pairs: Pairs, known: np.ndarray, error: float, beside: np.ndarray | float
    ) -> np.ndarray:
        """Return the variance of draws, given a control that follows them and has `known` variance.

        The regression on the control is nearly exact, so the draws supply only its residual.
        """
        own, cross, control = np.zeros((3, len(known)))
        done, wanted = 0, FIRST_DRAWS
        while done < wanted and (self.converged or not done):
            count = min(wanted - done, max(done, FIRST_DRAWS), max(2**24 // self.grid.size, 2))
            draws, controls = pairs(count)
            own += np.sum(draws**2, axis=0)
            cross += np.sum(draws * controls, axis=0)
            control += np.sum(controls**2, axis=0)
            done += count
            slope = cross / np.maximum(control, 1e-300)
            residual = np.maximum(own - slope * cross, 0) / done
            variance = slope**2 * known + residual
            scatter = (
                residual * (variance - residual / 2) / np.maximum(variance + beside, 1e-150) ** 2
            )
            needed = np.mean(scatter) / error**2 * done / (done - 1) + 2  # the slope is fitted too
            wanted = int(np.clip(ceil(needed), FIRST_DRAWS, self._max_draws))
        return variance

    def _log_det_ratio(
        self, matrix: Operator, precondition: Operator, colour: Operator, size: int
    ) -> float:
        """Return the log determinant of a matrix over its preconditioner's, by Lanczos' rule."""
        rng, n = np.random.default_rng(self._seed), self.data.n_observed
        moments: list[tuple[float, float]] = []
        wanted = 1
        while len(moments) < wanted and (self.converged or not moments):
            count = self._batches(wanted - len(moments))[0]
            probes = colour(rng.choice([-1.0, 1.0], (count, size)))
            solution = self._iterate(matrix, precondition, probes, 1e-5 * min(n, size))
            for nodes, weights in map(solution.quadrature, range(count)):
                moments.append((weights @ np.log(nodes), weights @ np.log(nodes) ** 2))
            first, second = np.mean(moments, axis=0)
            scatter = size * (second - first**2) / 2
            wanted = min(self._max_draws, ceil(scatter / (SCORE_ERROR * n) ** 2))
        return float(size * first)


def similar(old: np.ndarray, new: np.ndarray) -> bool:
    """Tell whether a preconditioner built for some variances will serve the others."""
    stride = 1 + old.size // 4096
    change = np.log(new.ravel()[::stride] / old.ravel()[::stride])
    return bool(np.sqrt(np.mean(change**2)) < 0.3)
