"""Conjugate gradients for data on a grid with gaps, where the response is a mask.

Let x be the field plus its white noise, with prior covariance K and precision ``Q = K^-1``. Cells
that were observed without a standard error fix x exactly. The unknowns are the values of x in the
other, *free*, cells: the gaps, the padding and the cells with a standard error. Their posterior
precision is::

    A = Q[free, free] + diag(data.weight)

where ``data.weight`` is the inverse squared standard error, and 0 in the gaps.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from ..._utils.fft import power
from ..._utils.linalg import DenseCholesky
from ..kernels import CoherentKernel, FactorKernel
from ..preconditioners.banded import (
    TwoLevelPreconditioner,
    joint_autoregression,
    longest_order,
    separate_autoregressions,
)
from ..preconditioners.base import FactoredPreconditioner, Preconditioner
from ..preconditioners.schwarz import SchwarzPreconditioner
from ..preconditioners.strong_modes import StrongModesPreconditioner
from ..preconditioners.vecchia import VecchiaPreconditioner
from .base import Solved
from .conjugate_gradient import (
    CHEAP_STAGE_ITERATIONS,
    MAX_ITERATIONS,
    IterativeSolver,
    PreconditionerStage,
    VarianceSampler,
)
from .variance import MaskedVarianceEstimator

# Iterations that cost about as much as the Cholesky factor of a small A.
ACCURATE_STAGE_ITERATIONS = 100
SHORT_AUTOREGRESSION_ITERATIONS = 80  # the same for a long autoregression and its variances
MAX_DIRECT_UNKNOWNS = 5000  # for which A itself may be factored
# With more series, the band of a joint autoregression is too wide to be worth its cost.
MAX_JOINT_SERIES = 12
# The limit on series times free cells up to which that band is still used for a log determinant.
MAX_JOINT_SIZE_FOR_LOG_DET = 2**22
# The ratio of a spectrum's mean to its minimum up to which solves converge in single precision.
MAX_FLOAT32_DYNAMIC_RANGE = 1e7

# Bounds on the squared error of a solve, relative to the posterior covariance.
MIN_TOLERANCE = 1e-5
TOLERANCE_PER_UNKNOWN = 1e-8
DRAW_TOLERANCE_RATIO = 100  # for draws that are returned, relative to the usual tolerance
VARIANCE_TOLERANCE_PER_UNKNOWN = 1e-4  # for draws that only estimate the variance

# The estimate of the expected power.
N_SMOOTHED_MODES = 25  # per axis, over which the resolved fraction is averaged
MIN_POWER_FRACTION = 1 / 16  # of the estimate that cannot be negative; a floor for the mixture


class MaskedSolver(IterativeSolver):
    """The solver for records with gaps, under any kernel.

    Exactly observed cells are not unknowns, so the size of the system follows that of the gaps.
    Targets are a mask of the window.
    """

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean of x, with shape (n_records, *grid.shape)."""
        data = self.data
        # The last solver may have had other values, so its correction is reused and not its mean.
        start = data.guess + self._state.guess_error
        tolerance = self._tolerance * self.tolerance_factor
        mean = self._posterior_means(data.values[None], start[None], tolerance)[0]
        self._state.guess_error = mean - data.guess
        return mean

    def solve(self, rhs: np.ndarray, tolerance: float) -> Solved:
        """Condition on each row of `rhs` in place of the observations, to this squared error."""
        data = self.data
        values = np.zeros((len(rhs), *data.shape))
        values[:, data.observed] = rhs
        starts = np.array([data.interpolate(one) for one in values])
        means = self._posterior_means(values, starts, tolerance)

        def predict(targets: np.ndarray, field: bool) -> np.ndarray:
            return data.observe(self.denoise(means, self._noise_to_remove(field)), targets)

        def gram(n_runs: int) -> np.ndarray:
            """Return the prior term plus the data term at the means, which minimise that sum."""
            x = np.concatenate([self.mean[None], means])
            result = _inner_products(x, self.kernel.precision(x), n_runs)
            if data.error_variance is not None:
                misfit = np.concatenate([data.values[None], values]) - x
                weighted = self._to_grid(data.weight * self._free_values(misfit))
                result += _inner_products(misfit, weighted, n_runs)
            return result

        return Solved(lambda: self.kernel.precision(means)[:, data.observed], predict, gram)

    def _posterior_means(
        self, values: np.ndarray, starts: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Return the mean of x for each of a batch of padded data, from a guess of each."""
        misfit = self._free_values(values) - self._free_values(starts)
        residual = self.data.weight * misfit - self._free_values(self.kernel.precision(starts))
        return starts + self._to_grid(self._solve(residual, tolerance, self._solve_dtype))

    @property
    def weights(self) -> np.ndarray:
        """``C^-1 d``, for the observations d and their covariance C."""
        return self.kernel.precision(self.mean)[self.data.observed]

    def predict(self, targets: np.ndarray, field: bool) -> np.ndarray:
        """Return the posterior mean at the targets."""
        return self.denoise(self.mean, self._noise_to_remove(field))[self.data.window][targets]

    def draw(
        self, targets: np.ndarray, field: bool, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return n joint posterior draws at the targets, with shape (n, n_targets).

        With `field`, x is drawn first, and then the noise-free field given x.
        """
        noise = self._noise_to_remove(field)
        draws = []
        for batch_size in self._batches(n):
            rhs = self._random_rhs(*self._white(batch_size, rng))
            deviations = self._solve(rhs, DRAW_TOLERANCE_RATIO * self._tolerance)
            fields = self.denoise(self.mean + self._to_grid(deviations), noise)
            if noise:
                amplitude = np.sqrt(self._denoising_error_spectrum(noise))
                fields += self.grid.filter(rng.standard_normal(fields.shape), amplitude)
            draws.append(self.data.observe(fields, targets))
        return np.concatenate(draws)

    def noise_terms(self) -> tuple[float, float]:
        """Return zeros: under a mask, the noise acts exactly as a white part of the spectrum."""
        return 0.0, 0.0

    def probe_deviations(self) -> np.ndarray:
        """Return posterior draws of x minus its mean, as (n_probes, n_records, *grid.shape).

        They are made from probes that stay fixed during a fit, so each solve starts from the
        deviations under the previous spectrum.
        """
        modes, noise = self._fixed_probes()
        previous = self._state.probe_deviations
        if previous is not None:
            modes = modes - self.kernel.whiten(previous)
            noise = noise - self.data.weight * self._free_values(previous)
        rhs = self._random_rhs(modes, noise)
        step = self._to_grid(self._solve(rhs, self._tolerance, self._solve_dtype))
        deviations = step if previous is None else previous + step
        self._state.probe_deviations = deviations
        return deviations

    # Settings of the solver

    @property
    def _tolerance(self) -> float:
        if self._given_tolerance:
            return self._given_tolerance
        return max(MIN_TOLERANCE, TOLERANCE_PER_UNKNOWN * len(self.data.free))

    @property
    def _slow_iterations(self) -> float:
        # A higher spectral floor costs a field much of its accuracy, so a field counts as slow only
        # when its solves come close to failing.
        return ACCURATE_STAGE_ITERATIONS if self.grid.ndim == 1 else MAX_ITERATIONS // 3

    @property
    def _solve_dtype(self) -> type:
        """Single precision for well-conditioned fields, where it saves a third of the time."""
        if self.grid.ndim == 1 or self._state.stage > 0:
            return float
        spectrum = self.kernel.spectrum
        return np.float32 if spectrum.mean() < MAX_FLOAT32_DYNAMIC_RANGE * spectrum.min() else float

    def _preconditioner_stages(self) -> list[PreconditionerStage]:
        data, kernel = self.data, self.kernel
        if isinstance(kernel, FactorKernel):
            # Factors can couple the series too tightly for any preconditioner that ignores them.
            if kernel.n_series <= MAX_JOINT_SERIES:
                joint = partial(joint_autoregression, data, kernel)
                return [PreconditionerStage(joint, MAX_ITERATIONS)]
            two_level = partial(TwoLevelPreconditioner, data, kernel)
            return [PreconditionerStage(two_level, MAX_ITERATIONS)]

        stages = self._series_stages() if self.grid.ndim == 1 else self._field_stages()
        n_unknowns = len(data.free)
        if len(data.values) == 1 and n_unknowns <= MAX_DIRECT_UNKNOWNS:
            # The larger the exact factor, the more iterations are tried before it.
            n_iterations = max(ACCURATE_STAGE_ITERATIONS, n_unknowns**2 // self.grid.size)
            stages[-1] = stages[-1]._replace(max_iterations=n_iterations)
            stages.append(PreconditionerStage(self._exact_factor, MAX_ITERATIONS))
        return stages

    def _series_stages(self) -> list[PreconditionerStage]:
        """List a short autoregression, joint for a few related series, and then a long one."""
        data, kernel = self.data, self.kernel
        if isinstance(kernel, CoherentKernel) and kernel.n_series <= MAX_JOINT_SERIES:
            joint = partial(joint_autoregression, data, kernel)
            stages = [PreconditionerStage(joint, ACCURATE_STAGE_ITERATIONS)]
        else:
            short = partial(separate_autoregressions, data, kernel)
            stages = [PreconditionerStage(short, SHORT_AUTOREGRESSION_ITERATIONS)]
        n_records = len(data.values)
        if n_records <= MAX_JOINT_SERIES:
            order = longest_order(len(data.free) / n_records)
            long = partial(separate_autoregressions, data, kernel, order)
            stages.append(PreconditionerStage(long, ACCURATE_STAGE_ITERATIONS))
        return stages

    def _field_stages(self) -> list[PreconditionerStage]:
        """List the Schwarz preconditioner and, on two axes, kriging of all free cells after it.

        A field with a few strong modes gets their preconditioner in place of either.
        """

        def stage(local: Callable[..., Preconditioner], n_iterations: int) -> PreconditionerStage:
            def build() -> Preconditioner:
                problem = self.data, self.kernel.spectrum
                has_few_modes = StrongModesPreconditioner.suits(*problem)
                return StrongModesPreconditioner(*problem) if has_few_modes else local(*problem)

            return PreconditionerStage(build, n_iterations)

        if self.grid.ndim > 2:
            return [stage(SchwarzPreconditioner, ACCURATE_STAGE_ITERATIONS)]
        return [
            stage(SchwarzPreconditioner, CHEAP_STAGE_ITERATIONS),
            stage(VecchiaPreconditioner, ACCURATE_STAGE_ITERATIONS),
        ]

    def _exact_factor(self) -> DenseCholesky:
        """Factor A itself. No local preconditioner copes with long gaps in noise-free data."""
        lags = self.grid.lags(self.data.free, self.data.free)
        matrix = self.grid.kernel(self.kernel.diagonal_precision).take(lags)
        np.einsum("ii->i", matrix)[:] += self.data.weight
        return DenseCholesky(matrix)

    def _factored_preconditioner(self) -> FactoredPreconditioner:
        """Replace a preconditioner that is a sum of solves, since its determinant is unknown."""
        current = self._preconditioner
        if isinstance(current, SchwarzPreconditioner | StrongModesPreconditioner):
            return VecchiaPreconditioner(self.data, self.kernel.spectrum)
        if isinstance(current, TwoLevelPreconditioner):
            if len(self.data.free) * current.kernel.n_series <= MAX_JOINT_SIZE_FOR_LOG_DET:
                return joint_autoregression(self.data, current.kernel)
            return current.separate
        return super()._factored_preconditioner()

    # The linear system

    def _to_grid(self, u: np.ndarray) -> np.ndarray:
        """Put each row of u into the free cells of a stack of records that is zero elsewhere."""
        fields = np.zeros((len(u), self.data.values.size), u.dtype)
        for row, values in zip(fields, u, strict=True):
            row[self.data.free] = values
        return fields.reshape(len(u), *self.data.shape)

    def _free_values(self, x: np.ndarray) -> np.ndarray:
        """Extract the free cells from a batch of stacks of records, as (len(x), n_free)."""
        return x.reshape(len(x), -1).take(self.data.free, axis=1)

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        product = self._free_values(self.kernel.precision(self._to_grid(u)))
        if self.data.error_variance is not None:
            product += self.data.weight * u
        return product

    # Draws

    def _white(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return n draws of white Fourier modes, and of noise with the variance ``data.weight``."""
        modes = self.grid.forward(rng.standard_normal((n, *self.data.shape)))
        if self.data.error_variance is None:
            return modes, np.zeros((n, 1))
        return modes, np.sqrt(self.data.weight) * rng.standard_normal((n, len(self.data.free)))

    def _random_rhs(self, modes: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Turn the output of `_white` into vectors b with covariance A.

        ``A^-1 b`` then has covariance ``A^-1``, so it is a posterior draw minus the mean.
        """
        return self._free_values(self.kernel.whiten_adjoint(modes)) + noise

    def _noise_to_remove(self, field: bool) -> float:
        """Return the level of the white noise that is part of x, but not of the targets."""
        return self.noise if field else 0.0

    def _denoising_error_spectrum(self, noise: float) -> np.ndarray:
        """Return the posterior spectrum of the noise-free field if x is known in every cell."""
        return noise * np.maximum(1 - noise / self.kernel.spectrum, 0)

    def _make_sampler(
        self, targets: np.ndarray, field: bool, rng: np.random.Generator
    ) -> VarianceSampler:
        noise = self._noise_to_remove(field)
        error_spectrum = self._denoising_error_spectrum(noise)
        denoising_variance = float(self.grid.total(error_spectrum).mean()) / self.grid.size
        estimator = MaskedVarianceEstimator(
            self.data, self.kernel, targets, noise, denoising_variance
        )
        tolerance = VARIANCE_TOLERANCE_PER_UNKNOWN * len(self.data.free)

        def add_draws(n: int) -> None:
            batches = [self._draw_with_rhs(size, tolerance, rng) for size in self._batches(n)]
            rhs, deviations = map(np.concatenate, zip(*batches, strict=True))
            estimator.add_draws(rhs, deviations, self._state.preconditioner)

        return VarianceSampler(targets, field, estimator, add_draws)

    def _draw_with_rhs(
        self, n: int, tolerance: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return n vectors b with covariance A, and the posterior deviations ``A^-1 b``."""
        modes, noise = self._white(n, rng)
        gradients = self.kernel.whiten_adjoint(modes)  # Q x, for fields x from the prior
        rhs = self._free_values(gradients) + noise
        deviations = self._solve(rhs, tolerance, self._solve_dtype)
        if self._needs_simulated_weights:
            # A field minus its deviation is the posterior mean, given that field's observations.
            gradients -= self.kernel.precision(self._to_grid(deviations.astype(self._solve_dtype)))
            self._simulated_weights.extend(gradients[:, self.data.observed])
        return rhs, deviations

    # The likelihood and its gradient

    def _expected_power(self) -> np.ndarray:
        """Estimate the expected power of the whitened posterior mean in each mode.

        The data resolve the part ``r = H z`` of a white probe z. H is a projection, so ``|r|^2``
        and ``Re(r conj(z))`` are both unbiased estimates of its diagonal, which is the result.
        They are mixed with the weight that minimises the variance, given a smoothed estimate of
        that diagonal.
        """
        unresolved = self.kernel.whiten(self.probe_deviations())
        probes = self._fixed_probes().modes
        resolved = probes - unresolved
        n_probes = len(probes)
        square = power(resolved).sum(axis=(0, 1)) / n_probes
        product = (resolved * probes.conj()).real.sum(axis=(0, 1)) / n_probes

        smoothed = ndimage.uniform_filter(product, N_SMOOTHED_MODES)
        fraction = np.clip(smoothed / len(self.data.values), 0, 1)
        square_weight = (1 - 2 * fraction) / (1 - 2 * fraction * (1 - fraction))
        mixture = product + square_weight * (square - product)
        return np.maximum(mixture, MIN_POWER_FRACTION * square)

    def _misfit(self) -> float:
        """Return ``d' C^-1 d``, as the prior term plus the data term at the posterior mean."""
        residual = self._free_values((self.mean - self.data.values)[None])[0]
        prior_term = self.grid.total(power(self.kernel.whiten(self.mean))).sum()
        return float(prior_term + self.data.weight @ residual**2)

    def _log_det(self) -> float:
        """Return ``log det C = log det K + log det A + sum(log(standard_error**2))``."""
        data = self.data
        log_det = self.kernel.log_det(len(data.values)) - np.log(data.weight[data.weight > 0]).sum()
        if not len(data.free):
            return log_det
        return log_det + self._system_log_det(len(data.free))


def _inner_products(left: np.ndarray, right: np.ndarray, n_runs: int) -> np.ndarray:
    """Multiply each of k stacks by each of k others, within equal runs of their records."""
    left = left.reshape(len(left), n_runs, -1)
    right = right.reshape(len(right), n_runs, -1)
    return left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)
