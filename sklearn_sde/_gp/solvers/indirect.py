"""Conjugate gradients behind a response, where the readings have ``C = R P R' + N``.

A series whose readings each touch a short stretch is solved for the field, and any other record
for the readings' weights.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._data.observations import ResponseData, row_span
from ..._utils.fft import power
from ..._utils.linalg import BLOCK, Whitener, to_band
from ..posterior import Estimate
from ..preconditioners.banded import Reordered, autoregression, longest_order
from ..preconditioners.scattered import LocalKriging, Neighbourhoods, Places
from .dense import as_rows, quadratic_forms
from .iterative import BRIEF, MAX_STEPS, Iterative, Resort
from .variance import Variance

MAX_ENTRIES, MAX_WORK = 2**27, 5e9  # of a band matrix, and operations of its factor
# So few readings, which touch one in so many cells, are quicker solved for than the field.
FEW, SPARSE = 4000, 3
ORDER = 8  # of the autoregression, whose factor costs its square for each cell
MEAN_ERROR, DRAW_ERROR, ROUGH_ERROR = 1e-9, 1e-6, 1e-4  # of a solve: squared, for each reading
SIZE_PROBES = 16  # give the variance of readings that have no place

# Given true fields, their readings and the posterior's errors at the targets, returns a control.
Control = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class IndirectPosterior(Iterative):
    """Takes its traces and variances from simulated data."""

    data: ResponseData

    @property
    def _shape(self) -> np.ndarray:
        return self.prior.own_precision

    def solves_within(self, steps: int) -> bool:
        """Tell whether a round's solves, or else a rough mean, take at most so many steps.

        If not, this posterior is spoilt.
        """
        self.max_steps = steps
        if not self._given_tolerance:
            self._estimate(self.data.readings[None], error=ROUGH_ERROR)
        elif self.estimate and self.converged:
            self._inverse_root()
        self.max_steps = MAX_STEPS
        return self.converged

    def _condition(self, readings: np.ndarray, start: Estimate | None, error: float) -> Estimate:
        """Solve to a round's tolerance, or else to this squared error for each reading."""
        raise NotImplementedError

    def _control(self, targets: sparse.csr_array) -> tuple[np.ndarray, Control] | None:
        """Return something that follows the squared errors at the targets, and its exact mean."""
        raise NotImplementedError

    def _estimate(
        self, readings: np.ndarray, truth: np.ndarray | None = None, error: float | None = None
    ) -> Estimate:
        if truth is not None:
            return self._condition(readings, Estimate(truth, 0 * readings), error or DRAW_ERROR)
        error = error or MEAN_ERROR * self.mean_share
        self._kept["mean"] = self._condition(readings, self._kept.get("mean"), error)
        return self._kept["mean"]

    @cached_property
    def _probed(self) -> Estimate:
        modes, jitter = self._probes(2**13)
        truth, readings = self._simulate(modes, np.sign(jitter))
        # The last round's errors change less than its estimates do.
        errors, weights = self._kept.get("errors", (0, 0 * readings))
        estimate = self._condition(readings, Estimate(truth - errors, weights), DRAW_ERROR)
        self._kept["errors"] = truth - estimate.field, estimate.weights
        return estimate

    def _inverse_root(self) -> np.ndarray:
        return self._probed.weights / np.sqrt(len(self._probed.weights))

    def _expected_power(self) -> np.ndarray:
        return power(self.kernel.whiten(self._with_noise(self._probed))).mean(axis=(0, 1))

    def _sampler(
        self, targets: Any, field: bool, rng: np.random.Generator
    ) -> tuple[Variance, Callable[[int], None]]:
        targets = as_rows(targets)
        guide, control = self._control(targets) or (np.zeros(targets.shape[0]), None)
        estimate = Variance(np.full(len(guide), self._target_noise(field)), guide)

        def draw(n: int) -> None:
            for count in self._batches(n):
                truth, readings = self._simulate(*self._white(count, rng))
                missed = truth - self._estimate(readings, truth, ROUGH_ERROR).field
                errors = self.data.observe(missed, targets)
                estimate.add(errors**2, control(truth, readings, errors) if control else errors)

        return estimate, draw


class BandedPosterior(IndirectPosterior):
    """Solves with ``A = P^-1 + R' N^-1 R``, which is a band matrix if P is an autoregression."""

    @staticmethod
    def suits(data: ResponseData) -> bool:
        n, count = data.grid.size, data.n_observed
        is_sparse = data.is_sketched and count <= FEW and SPARSE * count * data.span < n
        is_affordable = n * data.span <= MAX_ENTRIES and n * data.span**2 <= MAX_WORK
        return data.grid.ndim == 1 and is_affordable and not is_sparse

    def _resorts(self) -> list[Resort]:
        orders = ORDER, longest_order(self.grid.size)
        return [(partial(self._autoregression, order), BRIEF) for order in orders]

    def _autoregression(self, order: int) -> Reordered:
        matrix, n = self.data.matrix, self.grid.size
        gram = to_band(matrix.T @ (sparse.diags_array(1 / self.noise_variance) @ matrix))
        # The band cuts the circle open, which matters least in the middle of the padding.
        cells = np.roll(np.arange(n), (padding := n - gram.shape[1]) // 2)
        gram = np.pad(gram, [(0, 0), (0, padding)])[:, cells]
        return Reordered(autoregression(np.arange(n), gram, self._shape, n, order), cells)

    def _pull(self, fields: np.ndarray, readings: np.ndarray | float) -> np.ndarray:
        """Return ``R' N^-1 readings - A fields``, for fields with one in each row."""
        misfit = (readings - self.data.observe(fields)) / self.noise_variance
        return self.data.back_project(misfit)[:, 0] - self.prior.precision(fields)

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        return -self._pull(u, 0.0)

    def _condition(self, readings: np.ndarray, start: Estimate | None, error: float) -> Estimate:
        fields = np.zeros((1, self.grid.size)) if start is None else start.field[:, 0]
        if start is None:
            fields = self._preconditioner.solve(self._pull(fields, readings))
        tolerance = self._given_tolerance or max(
            error * min(readings.shape[1], self.grid.size), 1e-5
        )
        fields = fields + self._solve(self._pull(fields, readings), tolerance)
        weights = (readings - self.data.observe(fields)) / self.noise_variance
        return Estimate(fields[:, None], weights)

    def _control(self, targets: sparse.csr_array) -> tuple[np.ndarray, Control] | None:
        """For a force f with covariance A, ``M^-1 f`` times ``A^-1 f`` has the mean ``M^-1``."""
        factor, span = self._autoregression(ORDER), row_span(targets)
        if span > max(len(factor.factor.factor), BLOCK):
            return None
        band = factor.factor.inverse_band(span)[:, factor.rank]
        known = quadratic_forms(targets, lambda i, j: band[np.abs(i - j), np.minimum(i, j)])

        def control(truth: np.ndarray, readings: np.ndarray, errors: np.ndarray) -> np.ndarray:
            guess = factor.solve(self._pull(truth[:, 0], readings))
            return -self.data.observe(guess, targets) * errors

        return known, control

    def _misfit(self) -> float:
        own = self.grid.total(power(self.prior.whiten(self.estimate.field[0, 0])))
        return float(own + self.weights**2 @ self.noise_variance)

    def _log_det(self) -> float:
        own = self.prior.log_det(1) + np.log(self.noise_variance).sum()
        return own + self._log_det_system(self._preconditioner, self.grid.size)


class ScatteredPosterior(IndirectPosterior):
    """Solves with C. Rows that have no place, such as rays, are only scaled, and take longer."""

    @cached_property
    def _places(self) -> Places:
        return Places(self.data, self.prior.spectrum)

    def _resorts(self) -> list[Resort]:
        return [(self._vecchia if self.data.is_sketched else self._scaling, MAX_STEPS)]

    def _vecchia(self) -> Whitener:
        if "neighbours" not in self._kept:
            self._kept["neighbours"] = Neighbourhoods(self.data, self._places)
        return self._kept["neighbours"].factor(self.prior.spectrum, self.noise_variance)

    def _scaling(self) -> Whitener:
        rng = np.random.default_rng(self._seed)
        batches = (self._simulate(*self._white(n, rng))[0] for n in self._batches(SIZE_PROBES))
        total = sum(np.sum(self.data.observe(fields) ** 2, axis=0) for fields in batches)
        sizes = total / SIZE_PROBES + self.noise_variance
        return Whitener(sparse.diags_array(sizes**-0.5, format="csr"))

    @cached_property
    def _resolution(self) -> float:
        """The tolerance at which a solve's error is about that of kriging a reading.

        The error is like a small draw from the prior, of which kriging leaves little.
        """
        if not self.data.is_sketched:
            return 1.0
        prior = self.grid.total(self.prior.spectrum) / self.grid.size
        whole = prior * self.data.footprints.sums**2 + self.noise_variance
        left = self._preconditioner.root.diagonal() ** -2.0 / whole
        return self.data.n_observed * float(min(np.median(left), 1))

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        return self.data.observe(self._field(u)) + self.noise_variance * u

    def _condition(self, readings: np.ndarray, start: Estimate | None, error: float) -> Estimate:
        weights, residual = 0 * readings, readings
        if start is not None and start.weights.any():
            image = self._multiply(start.weights)
            best = np.vdot(start.weights, readings) / np.vdot(start.weights, image)
            weights, residual = best * start.weights, readings - best * image
        weights += self._solve(residual, self._given_tolerance or error * self._resolution)
        return Estimate(self._field(weights), weights)

    def _control(self, targets: sparse.csr_array) -> tuple[np.ndarray, Control] | None:
        if not self.data.is_sketched:
            return None
        spectrum, noise = self.prior.spectrum, self.noise_variance
        local = LocalKriging(self.data, spectrum, noise, self._places, targets)
        return local.variance, lambda truth, readings, _: local.errors(truth, readings) ** 2

    def _log_det(self) -> float:
        return self._log_det_system(self._preconditioner, self.data.n_observed)
