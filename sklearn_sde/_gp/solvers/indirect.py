"""Conjugate gradients for observations ``d = R phi + n`` through a general linear response R.

P is the prior covariance of the field phi and N the diagonal covariance of the noise n, so the
observations have the covariance ``C = R P R' + N``. If a series has many observations that each
cover only a short stretch, the unknown is the field. Otherwise it is the weights ``C^-1 d``.

A *probe* is a fixed vector of white noise, from which a field and its observations are simulated. A
fit uses probes to estimate the traces of matrices such as ``C^-1`` that appear in its gradient.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._data.indirect import ResponseData
from ..._data.matrices import row_span
from ..._utils.fft import power
from ..._utils.linalg import MIN_INVERSE_BLOCK_ROWS, SparseInverseCholesky, to_band
from ..lags import as_rows, row_variances
from ..preconditioners.banded import PermutedBand, autoregression, longest_order
from ..preconditioners.scattered import LocalKriging, Locations, Neighbourhoods
from .base import Estimate, Solved, Targets
from .conjugate_gradient import (
    CHEAP_STAGE_ITERATIONS,
    MAX_ITERATIONS,
    IterativeSolver,
    PreconditionerStage,
    VarianceSampler,
)
from .variance import VarianceEstimator

# Limits on the band matrix of a series.
MAX_BAND_ENTRIES = 2**27
MAX_BAND_OPERATIONS = 5e9  # of its Cholesky factor
# A few observations that cover a small part of a series are faster to solve for than the field.
MAX_SPARSE_OBSERVATIONS = 4000
MIN_CELLS_PER_COVERED_CELL = 3
# The order of the first autoregression. Its factor costs the square of the order in every cell.
SHORT_ORDER = 8

# Bounds on the squared error of a solve, per observation.
MEAN_TOLERANCE = 1e-9
DRAW_TOLERANCE = 1e-6
LOOSE_TOLERANCE = 1e-4  # for trial solves, and for draws that only estimate the variance
MIN_TOTAL_TOLERANCE = 1e-5  # of a solve for the field, over all observations

N_SCALING_DRAWS = 16  # from which the prior variance of observations without a location is taken


class ControlVariate(NamedTuple):
    """A random quantity with a known mean that is correlated with the squared posterior errors.

    Attributes
    ----------
    mean : ndarray of shape (n_targets,)
        Its exact expectation.
    evaluate : callable
        Takes a batch of simulated fields, their observations and the errors of the posterior
        mean at the targets. Returns the control variate, with shape (n_draws, n_targets).
    """

    mean: np.ndarray
    evaluate: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class IndirectSolver(IterativeSolver):
    """The posterior of one record that is observed through a response.

    Traces and variances are estimated by simulating fields and their observations from the prior,
    and conditioning on those.
    """

    data: ResponseData

    @property
    def _precision_spectrum(self) -> np.ndarray:
        return self.prior.diagonal_precision

    def solves_within(self, max_iterations: int) -> bool:
        """Return whether the solves converge in this many iterations.

        If they do not, the caller must not use this solver any further.

        If the constructor was given a tolerance, as in a fit, the solves are those for the mean and
        for the probes, and their results are kept. Otherwise the mean is solved for coarsely.
        """
        self._max_iterations = max_iterations
        if self._given_tolerance:
            _ = self.estimate
            if self.converged:
                _ = self._probe_estimate
        else:
            self._estimate(self.data.observed_values[None], tolerance=LOOSE_TOLERANCE)
        self._max_iterations = MAX_ITERATIONS
        return self.converged

    def solve(self, rhs: np.ndarray, tolerance: float) -> Solved:
        """Condition on each row of `rhs` in place of the observations, to this squared error."""
        estimate = self._condition(rhs, None, tolerance / self.n_observed)

        def predict(targets: Targets, field: bool) -> np.ndarray:
            return self.data.observe(estimate.field, targets)

        def gram(n_runs: int) -> np.ndarray:
            fields = np.concatenate([self.estimate.field, estimate.field])
            weights = np.concatenate([self.estimate.weights, estimate.weights])
            observations = np.vstack([self.data.observed_values, rhs])
            return self._gram(observations, Estimate(fields, weights))[None]

        return Solved(lambda: estimate.weights, predict, gram)

    def _gram(self, observations: np.ndarray, estimate: Estimate) -> np.ndarray:
        """Return ``b_i' C^-1 b_j`` for the rows b of `observations`, given their estimates."""
        raise NotImplementedError

    def _condition(
        self, observations: np.ndarray, start: Estimate | None, tolerance: float
    ) -> Estimate:
        """Condition on a batch of observations (n_draws, n_observed), from an optional `start`.

        `tolerance` bounds the squared error per observation. A tolerance that was given to the
        constructor overrides it.
        """
        raise NotImplementedError

    def _control_variate(self, targets: sparse.csr_array) -> ControlVariate | None:
        """Return a control variate for the variance at the targets, if one is available."""
        raise NotImplementedError

    def _estimate(
        self, readings: np.ndarray, truth: np.ndarray | None = None, tolerance: float | None = None
    ) -> Estimate:
        """Condition on the data, or on observations that were simulated from the fields `truth`.

        A solve for the data starts from the last one, and a solve for simulated data from the
        truth. `tolerance` is per observation, and has a default for either case.
        """
        if truth is not None:
            if tolerance is None:
                tolerance = DRAW_TOLERANCE
            return self._condition(readings, Estimate(truth, np.zeros_like(readings)), tolerance)
        if tolerance is None:
            tolerance = MEAN_TOLERANCE * self.tolerance_factor
        estimate = self._condition(readings, self._state.estimate, tolerance)
        self._state.estimate = estimate
        return estimate

    @cached_property
    def _probe_estimate(self) -> Estimate:
        """The estimate from data that are simulated from the fixed probes."""
        modes, noise = self._fixed_probes()
        truth, observations = self._simulate(modes, np.sign(noise))
        # When the spectrum changes, the errors of the estimates change less than the estimates.
        previous = self._state.probe_errors
        if previous is None:
            start = Estimate(truth, np.zeros_like(observations))
        else:
            start = Estimate(truth - previous.field, previous.weights)
        estimate = self._condition(observations, start, DRAW_TOLERANCE)
        self._state.probe_errors = Estimate(truth - estimate.field, estimate.weights)
        return estimate

    def _inverse_root(self) -> np.ndarray:
        """Return the scaled weights of the simulated data, whose covariance is ``C^-1``."""
        weights = self._probe_estimate.weights
        return weights / np.sqrt(len(weights))

    def _expected_power(self) -> np.ndarray:
        """Return the power of the whitened posterior mean, averaged over the simulated data."""
        means = self._with_noise(self._probe_estimate)
        return power(self.kernel.whiten(means)).mean(axis=(0, 1))

    def _make_sampler(
        self, targets: np.ndarray | sparse.csr_array, field: bool, rng: np.random.Generator
    ) -> VarianceSampler:
        """Estimate the variance as the mean squared error on simulated data."""
        rows = as_rows(targets)
        n_targets = rows.shape[0]
        control = self._control_variate(rows)
        estimator = VarianceEstimator(
            exact_part=np.full(n_targets, self._target_noise(field)),
            control_mean=np.zeros(n_targets) if control is None else control.mean,
        )

        def add_draws(n: int) -> None:
            for batch_size in self._batches(n):
                truth, observations = self._simulate(*self._white(batch_size, rng))
                estimate = self._estimate(observations, truth, LOOSE_TOLERANCE)
                if self._needs_simulated_weights:
                    self._simulated_weights.extend(estimate.weights)
                errors = self.data.observe(truth - estimate.field, rows)
                if control is None:
                    controls = np.zeros_like(errors)
                else:
                    controls = control.evaluate(truth, observations, errors)
                estimator.add_samples(errors**2, controls)

        return VarianceSampler(targets, field, estimator, add_draws)


class BandedSolver(IndirectSolver):
    """Solve for a series with its posterior precision ``A = P^-1 + R' N^-1 R``.

    The second term is banded if the rows of R are short. The preconditioner replaces the first by
    the banded precision of an autoregression. Without this solver, a long series at uneven times
    takes about twice as long to fit, and several times as long with standard deviations.
    """

    @staticmethod
    def suits(data: ResponseData) -> bool:
        """Return whether this solver is affordable, and faster than `ScatteredSolver`."""
        if data.grid.ndim != 1:
            return False
        n_cells, bandwidth = data.grid.size, data.span
        is_affordable = (
            n_cells * bandwidth <= MAX_BAND_ENTRIES
            and n_cells * bandwidth**2 <= MAX_BAND_OPERATIONS
        )
        is_sparse = (
            data.has_locations
            and data.n_observed <= MAX_SPARSE_OBSERVATIONS
            and MIN_CELLS_PER_COVERED_CELL * data.n_observed * bandwidth < n_cells
        )
        return is_affordable and not is_sparse

    def _preconditioner_stages(self) -> list[PreconditionerStage]:
        return [
            PreconditionerStage(partial(self._banded_approximation, order), CHEAP_STAGE_ITERATIONS)
            for order in (SHORT_ORDER, longest_order(self.grid.size))
        ]

    def _banded_approximation(self, order: int) -> PermutedBand:
        """Factor A as it would be if the field were an autoregression of this order."""
        response, n_cells = self.data.matrix, self.grid.size
        noise_precision = sparse.diags_array(1 / self.noise_variance)
        data_precision = to_band(response.T @ (noise_precision @ response))
        # A band matrix cuts the periodic grid open, which matters least in the middle of the
        # padding. So the cells are rotated to start there.
        n_padding = n_cells - data_precision.shape[1]
        cells = np.roll(np.arange(n_cells), n_padding // 2)
        data_precision = np.pad(data_precision, [(0, 0), (0, n_padding)])[:, cells]
        factor = autoregression(
            np.arange(n_cells), data_precision, self._precision_spectrum, n_cells, order
        )
        return PermutedBand(factor, cells)

    def _residual(self, fields: np.ndarray, observations: np.ndarray | float) -> np.ndarray:
        """Return ``R' N^-1 d - A phi``, for fields phi of shape (n_draws, n_cells)."""
        weighted_misfit = (observations - self.data.observe(fields)) / self.noise_variance
        return self.data.back_project(weighted_misfit)[:, 0] - self.prior.precision(fields)

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        return -self._residual(u, 0.0)

    def _condition(
        self, observations: np.ndarray, start: Estimate | None, tolerance: float
    ) -> Estimate:
        """Solve ``A phi = R' N^-1 d``. Without a `start`, begin at the banded approximation."""
        if start is None:
            rhs = self._residual(np.zeros((1, self.grid.size)), observations)
            fields = self._preconditioner.solve(rhs)
        else:
            fields = start.field[:, 0]
        if self._given_tolerance:
            total_tolerance = self._given_tolerance
        else:
            n_resolved = min(observations.shape[1], self.grid.size)
            total_tolerance = max(tolerance * n_resolved, MIN_TOTAL_TOLERANCE)
        fields = fields + self._solve(self._residual(fields, observations), total_tolerance)
        weights = (observations - self.data.observe(fields)) / self.noise_variance
        return Estimate(fields[:, None], weights)

    def _control_variate(self, targets: sparse.csr_array) -> ControlVariate | None:
        """Multiply the error of the posterior mean by that of the banded approximation M.

        The residual b at the true field has covariance A, and the error is ``-A^-1 b``. Its
        product with ``-M^-1 b`` has the mean ``M^-1``, of which a band can be computed. Targets
        that are wider than that band get no control variate.
        """
        approximation = self._banded_approximation(SHORT_ORDER)
        target_span = row_span(targets)
        if target_span > max(len(approximation.cholesky.factor), MIN_INVERSE_BLOCK_ROWS):
            return None
        inverse_band = approximation.cholesky.inverse_band(target_span)[:, approximation.rank]

        def paired_covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return inverse_band[np.abs(first - second), np.minimum(first, second)]

        def evaluate(truth: np.ndarray, observations: np.ndarray, errors: np.ndarray) -> np.ndarray:
            correction = approximation.solve(self._residual(truth[:, 0], observations))
            return -self.data.observe(correction, targets) * errors

        return ControlVariate(row_variances(targets, paired_covariance), evaluate)

    def _gram(self, observations: np.ndarray, estimate: Estimate) -> np.ndarray:
        """Return ``b_i' C^-1 b_j``, as ``m_i' P^-1 m_j + w_i' N w_j``.

        Here m is the posterior mean of the field given b, and w is ``C^-1 b``.
        """
        fields, weights = estimate.field[:, 0], estimate.weights
        return fields @ self.prior.precision(fields).T + weights * self.noise_variance @ weights.T

    def _misfit(self) -> float:
        return float(self._gram(self.data.observed_values[None], self.estimate)[0, 0])

    def _log_det(self) -> float:
        """Return ``log det C = log det P + log det N + log det A``."""
        of_prior_and_noise = self.prior.log_det(1) + np.log(self.noise_variance).sum()
        return of_prior_and_noise + self._system_log_det(self.grid.size)


class ScatteredSolver(IndirectSolver):
    """Solve for the weights ``C^-1 d``, so that the system matrix is C.

    Observations that have a location are preconditioned by kriging from their neighbours. Others,
    such as integrals along rays, get only a diagonal scaling and take more iterations.
    """

    @cached_property
    def _locations(self) -> Locations:
        return Locations(self.data, self.prior.spectrum)

    def _preconditioner_stages(self) -> list[PreconditionerStage]:
        build = self._vecchia_factor if self.data.has_locations else self._diagonal_scaling
        return [PreconditionerStage(build, MAX_ITERATIONS)]

    def _vecchia_factor(self) -> SparseInverseCholesky:
        """Return Vecchia's approximation of C. The neighbours are found only once in a fit."""
        if self._state.neighbourhoods is None:
            self._state.neighbourhoods = Neighbourhoods(self.data, self._locations)
        return self._state.neighbourhoods.preconditioner(self.prior.spectrum, self.noise_variance)

    def _diagonal_scaling(self) -> SparseInverseCholesky:
        """Return the diagonal of C as a preconditioner, estimated from draws of the prior."""
        rng = np.random.default_rng(self._seed)
        sum_of_squares = np.zeros(self.data.n_observed)
        for batch_size in self._batches(N_SCALING_DRAWS):
            fields, _ = self._simulate(*self._white(batch_size, rng))
            sum_of_squares += np.sum(self.data.observe(fields) ** 2, axis=0)
        variance = sum_of_squares / N_SCALING_DRAWS + self.noise_variance
        return SparseInverseCholesky(sparse.diags_array(variance**-0.5, format="csr"))

    @cached_property
    def _tolerance_scale(self) -> float:
        """The tolerance at which the error of a solve is about as large as the kriging error.

        A solve measures its squared error against the prior, in which norm a typical field has the
        size `n_observed`. The kriging error has only a fraction of the prior variance, and so that
        fraction of this size. The fraction is taken from the residuals of Vecchia's regressions.
        Without locations it is unknown, so the cautious size 1 is used.
        """
        if not self.data.has_locations:
            return 1.0
        vecchia = self._preconditioner
        assert isinstance(vecchia, SparseInverseCholesky)
        field_variance = self.grid.total(self.prior.spectrum) / self.grid.size
        prior_variance = field_variance * self.data.footprints.sums**2 + self.noise_variance
        unexplained_fraction = vecchia.root.diagonal() ** -2.0 / prior_variance
        return self.data.n_observed * float(min(np.median(unexplained_fraction), 1))

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        return self.data.observe(self._field(u)) + self.noise_variance * u

    def _condition(
        self, observations: np.ndarray, start: Estimate | None, tolerance: float
    ) -> Estimate:
        """Solve ``C w = d``, from the multiple of the starting weights that has the least error."""
        if start is not None and start.weights.any():
            predicted = self._multiply(start.weights)
            scale = np.vdot(start.weights, observations) / np.vdot(start.weights, predicted)
            weights = scale * start.weights
            residual = observations - scale * predicted
        else:
            weights = np.zeros_like(observations)
            residual = observations
        total_tolerance = self._given_tolerance
        if not total_tolerance:
            total_tolerance = tolerance * self._tolerance_scale
        weights += self._solve(residual, total_tolerance)
        return Estimate(self._field(weights), weights)

    def _gram(self, observations: np.ndarray, estimate: Estimate) -> np.ndarray:
        """Return ``b' w + w' b - w' C w``, which the exact weights w maximise."""
        weights = estimate.weights
        residuals = observations - self.data.observe(estimate.field) - self.noise_variance * weights
        return observations @ weights.T + weights @ residuals.T

    def _control_variate(self, targets: sparse.csr_array) -> ControlVariate | None:
        """Use the squared errors of local kriging, if the observations have locations."""
        if not self.data.has_locations:
            return None
        kriging = LocalKriging(
            self.data, self.prior.spectrum, self.noise_variance, self._locations, targets
        )

        def evaluate(truth: np.ndarray, observations: np.ndarray, errors: np.ndarray) -> np.ndarray:
            return kriging.errors(truth, observations) ** 2

        return ControlVariate(kriging.variance, evaluate)

    def _log_det(self) -> float:
        return self._system_log_det(self.data.n_observed)
