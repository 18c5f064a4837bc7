"""The fast solver for any response: conjugate gradients on the readings' covariance."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .indirect import ResponseData
from .kernel import Kernel
from .neighbours import correlation_lengths
from .posterior import STD_ERROR
from .r_base import Estimate
from .r_neighbours import Neighbourhoods, Places
from .r_sampled import SampledResponse, similar
from .r_tiles import LocalKriging

# Squared errors of the mean, a draw and a draw for the variance, over that of kriging a reading.
MEAN_ERROR, DRAW_ERROR, VARIANCE_ERROR = 1e-9, 1e-6, 1e-3
RESHAPED = 2.5  # change in the ratio of correlation lengths that calls for other neighbours
SIZE_PROBES = 16  # give the variance of readings that have no place


class ScatteredResponse(SampledResponse):
    """A step costs an FFT pair, and a product with R, U and their transposes.

    Rows that have no place, such as long rays, are only scaled, and take many more steps.
    """

    def __init__(
        self,
        data: ResponseData,
        covariance: Kernel,
        noise: float,
        seed: int,
        tolerance: float | None = None,
        previous: "ScatteredResponse | None" = None,
    ) -> None:
        super().__init__(data, covariance, noise, seed, tolerance, previous)
        self._neighbourhoods: Neighbourhoods | None = previous._neighbourhoods if previous else None
        self._built_for: np.ndarray = covariance.spectrum
        if previous and similar(previous._built_for, self._built_for):
            self._built_for, self._root = previous._built_for, previous._root

    @cached_property
    def _places(self) -> Places:
        # The data say little of lags below their own spacing.
        stride = round((self.grid.size / self.data.n_observed) ** (1 / self.grid.ndim))
        lags = tuple(slice(None, None, max(min(stride, n // 8), 1)) for n in self.grid.shape)
        return Places(self.data, correlation_lengths(self.grid.kernel(self.prior.spectrum)[lags]))

    @cached_property
    def _root(self) -> sparse.csr_array:
        """U, with which ``U C U'`` is near the identity."""
        if not self.data.is_sketched:
            return sparse.diags_array(self._sizes**-0.5, format="csr")
        old = self._neighbourhoods
        if not old or np.ptp(np.log(old.places.lengths / self._places.lengths)) > np.log(RESHAPED):
            self._neighbourhoods = old = Neighbourhoods(self.data, self._places)
        return old.factor(self.prior.spectrum, self.noise_variance)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """About the variance of each reading."""
        rng, total = np.random.default_rng(self._seed), np.zeros(self.data.n_observed)
        for count in self._batches(SIZE_PROBES):
            total += np.sum(self.data.observe(self._simulate(*self._white(count, rng))[0]) ** 2, 0)
        return total / SIZE_PROBES + self.noise_variance

    @cached_property
    def _resolution(self) -> float:
        """The tolerance at which a solve's error is about that of kriging a reading.

        The error is like a small draw from the prior, of which kriging leaves little.
        """
        if not self.data.is_sketched:
            return 1.0
        prior = self.grid.total(self.prior.spectrum) / self.grid.size
        whole = prior * self.data.footprints.sums**2 + self.noise_variance
        left = self._root.diagonal() ** -2.0 / whole
        return self.data.n_observed * float(min(np.median(left), 1))

    def _field(self, weights: np.ndarray) -> np.ndarray:
        return self.grid.filter(self.data.back_project(weights), self.prior.spectrum)

    def _multiply(self, weights: np.ndarray) -> np.ndarray:
        """Multiply by C."""
        return self.data.observe(self._field(weights)) + self.noise_variance * weights

    def _precondition(self, b: np.ndarray) -> np.ndarray:
        return (self._root.T @ (self._root @ b.T)).T

    def _solve(self, readings: np.ndarray, tolerance: float, name: str = "") -> Estimate:
        """Solve with C. A solve with a name starts where the last one of that name ended."""
        weights, residual = self._starts.get(name, 0.0), readings
        if name in self._starts:
            image = self._multiply(self._starts[name])
            best = np.vdot(weights, readings) / (np.vdot(weights, image) or 1.0)
            weights, residual = best * weights, readings - best * image
        weights = weights + self._iterate(self._multiply, self._precondition, residual, tolerance).x
        if name:
            self._starts[name] = weights
        return Estimate(self._field(weights), weights)

    def _estimate(self) -> Estimate:
        tolerance = self._tolerance or MEAN_ERROR * self._resolution
        return self._solve(self.data.readings[None], tolerance, "mean")

    def _solve_simulated(self, modes: np.ndarray, jitter: np.ndarray) -> Estimate:
        tolerance = self._tolerance or DRAW_ERROR * self._resolution
        return self._solve(self._simulate(modes, jitter)[1], tolerance, "probes")

    def _deviations(self, n: int, rng: np.random.Generator) -> np.ndarray:
        fields, readings = self._simulate(*self._white(n, rng))
        return fields - self._solve(readings, DRAW_ERROR * self._resolution).field

    def variance_of(
        self, targets: sparse.csr_array, error: float = STD_ERROR, beside: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the variance of local kriging, put right by the errors of both on draws."""
        if not targets.nnz:
            return np.zeros(targets.shape[0])
        data, rng, local = self.data, np.random.default_rng(self._seed), None
        if data.is_sketched:
            spectrum = self.prior.spectrum
            local = LocalKriging(data, spectrum, self.noise_variance, self._places, targets)

        def pairs(n: int) -> tuple[np.ndarray, np.ndarray]:
            fields, readings = self._simulate(*self._white(n, rng))
            parts = np.split(readings, np.cumsum(self._batches(n))[:-1])
            solved = [self._solve(part, VARIANCE_ERROR * self._resolution).field for part in parts]
            draws = data.apply(targets, fields - np.concatenate(solved))
            noise = readings - data.observe(fields)
            return draws, local.errors(fields, noise) if local else 0 * draws

        known = local.variance if local else np.zeros(targets.shape[0])
        return self._controlled(pairs, known, error, beside)

    def _log_det(self) -> float:
        root = self._root

        def whitened(w: np.ndarray) -> np.ndarray:
            return (root @ self._multiply((root.T @ w.T).T).T).T

        ratio = self._log_det_ratio(whitened, np.copy, np.copy, self.data.n_observed)
        return ratio - 2 * float(np.log(np.abs(root.diagonal())).sum())
