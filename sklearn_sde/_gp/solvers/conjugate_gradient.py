"""The base class of the solvers that use preconditioned conjugate gradients.

A subclass defines a positive definite system matrix A, whose product with a vector costs one FFT
pair, and a list of preconditioners M. This module solves with A, falls back to better
preconditioners when that is slow, and estimates variances and the log determinant by sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._data.gridded import Observations
from ..._utils.fft import power
from ..._utils.linalg import MAX_ENTRIES_IN_CACHE, MIN_FLOAT32_ERROR_RATIO, conjugate_gradients
from ..kernels import Kernel
from ..posterior import STD_RTOL
from ..preconditioners.base import FactoredPreconditioner, Preconditioner
from ..preconditioners.scattered import Neighbourhoods
from .base import Estimate, GridSolver
from .variance import N_INITIAL_DRAWS, VarianceEstimator

MAX_ITERATIONS = 2000
# Iterations with a cheap preconditioner that cost about as much as building a better one.
CHEAP_STAGE_ITERATIONS = 30

# A preconditioner is reused until the log spectrum has changed by this RMS amount.
MAX_LOG_SPECTRUM_CHANGE = 0.5
N_COMPARED_MODES = 4096  # at most, from which that change is measured

# The cap on the number of draws is a budget of cells, kept within a range.
DRAW_BUDGET_CELLS = 2**24
MIN_DRAW_CAP = 32  # on the largest grids
MAX_DRAW_CAP = 512  # on small grids
MAX_BATCHES_PER_CHECK = 4  # of draws, before the number that is needed is estimated again

# The probes of a fit's gradient together cover about this many observations.
PROBED_OBSERVATIONS = 2**13
MAX_PROBES = 16

# Stochastic estimate of the log determinant.
LOG_LIKELIHOOD_STD_ERROR = 0.001  # target, per observation
LANCZOS_TOLERANCE = 1e-5  # squared error of a probe's solve, per observation or unknown


class PreconditionerStage(NamedTuple):
    """One of the preconditioners that a solve tries in turn."""

    build: Callable[[], Preconditioner]
    max_iterations: int  # before moving on to the next stage; ignored for the last one


class Probes(NamedTuple):
    """White noise from which the traces in a fit's gradient are estimated."""

    modes: np.ndarray  # for the field: (n_probes, n_records, *grid.half_shape), of modulus 1
    noise: np.ndarray  # for the observations, as `_white` returns it


@dataclass
class WarmStart:
    """What a solver passes on to the next one for the same observed cells.

    Attributes
    ----------
    stage : int
        The index of the current `PreconditionerStage`.
    preconditioner : Preconditioner or None
        The preconditioner of that stage, once it has been built.
    precision_spectrum : ndarray or None
        The inverse spectrum when the preconditioner was last reset.
    probes : Probes or None
        They stay fixed, so that the estimated gradient is a smooth function of the spectrum.
    guess_error : ndarray or 0
        For a mask: the last posterior mean minus the interpolated data.
    probe_deviations : ndarray or None
        For a mask: the last solutions for the probes.
    estimate : Estimate or None
        For a response: the last solution for the data.
    probe_errors : Estimate or None
        For a response: the simulated fields minus their last estimates, and the last weights.
    neighbourhoods : Neighbourhoods or None
        For scattered observations: the neighbours of Vecchia's approximation.
    """

    stage: int = 0
    preconditioner: Preconditioner | None = None
    precision_spectrum: np.ndarray | None = None
    probes: Probes | None = None
    guess_error: np.ndarray | float = 0.0
    probe_deviations: np.ndarray | None = None
    estimate: Estimate | None = None
    probe_errors: Estimate | None = None
    neighbourhoods: Neighbourhoods | None = None


class VarianceSampler(NamedTuple):
    """A Monte Carlo estimate of the variance that is in progress."""

    targets: np.ndarray | sparse.csr_array
    field: bool  # whether the variance is that of the noise-free field
    estimator: VarianceEstimator
    add_draws: Callable[[int], None]  # makes this many more draws, and adds them to `estimator`


class IterativeSolver(GridSolver):
    """A solver that takes one iterative solve for the mean, and one for each probe or draw.

    Parameters
    ----------
    data : Observations
        The standardised observations.
    kernel : Kernel
        The prior covariance, including the white noise.
    noise : float
        The level of the white noise in the kernel's spectrum.
    seed : int
        Seeds the probes, and the draws from which variances are estimated.
    tolerance : float, optional
        The bound on the squared error e of a solve, measured as ``e' A e``. That is relative to
        the posterior covariance if A is the posterior precision. None or 0 selects a default.
    previous : IterativeSolver, optional
        A solver of the same cells under another spectrum. Its probes are reused, its solutions
        are the starting points, and its preconditioner is kept if the spectra are similar.
    """

    def __init__(
        self,
        data: Observations,
        kernel: Kernel,
        noise: float = 0.0,
        seed: int = 0,
        tolerance: float | None = None,
        previous: "IterativeSolver | None" = None,
    ) -> None:
        super().__init__(data, kernel, noise)
        self._seed = seed
        self._given_tolerance = tolerance
        self._max_iterations = MAX_ITERATIONS
        affordable_draws = DRAW_BUDGET_CELLS // data.values.size
        self._max_draws = int(np.clip(affordable_draws, MIN_DRAW_CAP, MAX_DRAW_CAP))
        self._sampler: VarianceSampler | None = None
        self._simulated_weights: list[np.ndarray] = []  # C^-1 d for data d from the prior

        self._state: WarmStart = WarmStart() if previous is None else replace(previous._state)
        spectrum = self._precision_spectrum
        if not self._can_keep_preconditioner(spectrum):
            self._state.preconditioner = None
            self._state.precision_spectrum = spectrum

    def _can_keep_preconditioner(self, precision_spectrum: np.ndarray) -> bool:
        """Return whether the inherited preconditioner also suits this inverse spectrum."""
        built_for = self._state.precision_spectrum
        # The fallback preconditioners follow spectral lines, so they suit only their own spectrum.
        if self._state.stage > 0 or built_for is None:
            return False
        return _rms_log_ratio(precision_spectrum, built_for) <= MAX_LOG_SPECTRUM_CHANGE

    def reuse_preconditioner(self, other: Self) -> None:
        """Start at the preconditioner that a solver of other data under the same kernel reached.

        This skips the cheaper kinds that were too slow there. If both solvers have the same unknown
        cells, the preconditioner itself is reused as well.
        """
        self._state.stage = min(other._state.stage, len(self._preconditioner_stages()) - 1)
        if np.array_equal(self.data.free, other.data.free):
            self._state.preconditioner = other._state.preconditioner

    def variance(
        self, targets: np.ndarray | sparse.csr_array, field: bool, error: float = STD_RTOL
    ) -> np.ndarray:
        """Estimate the posterior variance at the targets from draws.

        Draws are added until the standard deviations have the relative RMS `error`, or until
        their number reaches a cap. A second call with the same `targets` object continues from
        the draws of the first.
        """
        if not targets.sum():
            return np.zeros(0)
        sampler = self._sampler
        if sampler is None or sampler.targets is not targets or sampler.field != field:
            sampler = self._make_sampler(targets, field, np.random.default_rng(self._seed))
            self._sampler = sampler
            sampler.add_draws(N_INITIAL_DRAWS)
        estimator = sampler.estimator
        estimator.refine(error)
        while self.converged:
            n_missing = min(estimator.draws_required(error), self._max_draws) - estimator.n_draws
            if n_missing <= 0:
                break
            # The required number is itself an estimate, so the draws are at most doubled at once.
            batch_size = self._batches(MAX_DRAW_CAP)[0]
            max_per_check = MAX_BATCHES_PER_CHECK * batch_size
            n_even = 2 * ceil(n_missing / 2)
            sampler.add_draws(min(n_even, estimator.n_draws, max_per_check))
        return estimator.variance

    def weight_variances(self) -> np.ndarray:
        """Estimate the diagonal of ``C^-1`` from the first of the draws that `variance` makes."""
        if not self._simulated_weights:
            no_targets = np.zeros((len(self.data.values), *self.data.window_shape), bool)
            sampler = self._make_sampler(no_targets, False, np.random.default_rng(self._seed))
            sampler.add_draws(N_INITIAL_DRAWS)
        return np.mean(np.square(self._simulated_weights[:N_INITIAL_DRAWS]), axis=0)

    @property
    def _needs_simulated_weights(self) -> bool:
        return len(self._simulated_weights) < N_INITIAL_DRAWS

    # To be defined by subclasses

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        """Return ``A u`` for each row of u."""
        raise NotImplementedError

    def _preconditioner_stages(self) -> list[PreconditionerStage]:
        """List the preconditioners, from the cheapest to the most accurate."""
        raise NotImplementedError

    def _make_sampler(
        self, targets: np.ndarray | sparse.csr_array, field: bool, rng: np.random.Generator
    ) -> VarianceSampler:
        """Set up an estimate of the variance at the targets, without any draws yet."""
        raise NotImplementedError

    @property
    def _precision_spectrum(self) -> np.ndarray:
        """The inverse spectrum on which the preconditioners depend."""
        return self.kernel.diagonal_precision

    @property
    def _slow_iterations(self) -> float:
        """The iterations from which a solve is slow, so that a fit adds white power to ease it."""
        return np.inf

    def _factored_preconditioner(self) -> FactoredPreconditioner:
        """Return a preconditioner whose determinant is known: by default, the current one."""
        preconditioner = self._preconditioner
        assert isinstance(preconditioner, FactoredPreconditioner)
        return preconditioner

    # Linear algebra

    @property
    def _preconditioner(self) -> Preconditioner:
        """The preconditioner of the current stage, which is built on first use."""
        if self._state.preconditioner is None:
            self._state.preconditioner = self._preconditioner_stages()[self._state.stage].build()
        return self._state.preconditioner

    def _solve(self, b: np.ndarray, tolerance: float, dtype: type = float) -> np.ndarray:
        """Return ``A^-1 b`` for each row of b, in double precision.

        The iterations run in `dtype`. The residual is solved for again, in double precision, if
        single precision cannot attain the tolerance, or if the preconditioner runs out of
        iterations and there is a better one. Failure of the last one clears `converged`.
        """
        if not b.size:
            return b
        stages = self._preconditioner_stages()
        is_last_stage = self._state.stage == len(stages) - 1
        max_iterations = self._max_iterations
        if not is_last_stage:
            max_iterations = min(stages[self._state.stage].max_iterations, max_iterations)

        precondition = self._preconditioner.solve
        n_batches = min(ceil(len(b) * self.data.values.size / MAX_ENTRIES_IN_CACHE), len(b))
        batches: list[np.ndarray] = np.array_split(b.astype(dtype), n_batches)
        solutions = [
            conjugate_gradients(self._multiply, precondition, batch, tolerance, max_iterations)
            for batch in batches
        ]
        n_iterations = max(len(alphas) for solution in solutions for alphas in solution.alphas)
        self.converged_slowly |= n_iterations >= self._slow_iterations
        x = np.concatenate([solution.x for solution in solutions], dtype=float)
        converged = all(solution.converged for solution in solutions)

        if not converged and not is_last_stage:
            # Continue below with the next, more accurate preconditioner.
            self._state.stage += 1
            self._state.preconditioner = None
        elif dtype is float:
            self.converged &= converged
            return x
        elif converged and MIN_FLOAT32_ERROR_RATIO * np.vdot(x, b) <= len(b) * tolerance:
            # Single precision was enough: it cuts the initial squared error, x'b, by a fixed ratio.
            return x
        return x + self._solve(b - self._multiply(x), tolerance)

    def _fixed_probes(self) -> Probes:
        """Return the white noise that stays fixed over the outer iterations of a fit."""
        if self._state.probes is None:
            n_probes = min(MAX_PROBES, ceil(PROBED_OBSERVATIONS / max(self.data.n_observed, 1)))
            modes, noise = self._white(n_probes, np.random.default_rng(self._seed))
            # With moduli of 1, the expected power is exact in the modes that no gap hides.
            self._state.probes = Probes(modes / np.sqrt(power(modes)), noise)
        return self._state.probes

    def _system_log_det(self, n_unknowns: int) -> float:
        """Estimate ``log det A = log det M + trace log(M^-1 A)`` by stochastic Lanczos quadrature.

        The coefficients of conjugate gradients on a random probe give a quadrature rule for the
        eigenvalues of ``M^-1 A``. Probes are added until the log likelihood has the standard error
        `LOG_LIKELIHOOD_STD_ERROR` per observation, or until their number reaches a cap.
        """
        preconditioner = self._factored_preconditioner()
        rng = np.random.default_rng(self._seed)
        n_observed = self.data.n_observed
        tolerance = LANCZOS_TOLERANCE * min(n_observed, n_unknowns)
        target_variance = (LOG_LIKELIHOOD_STD_ERROR * n_observed) ** 2

        moments: list[tuple[float, float]] = []  # of the log eigenvalues, from each probe
        n_required = 1
        while len(moments) < n_required and (self.converged or not moments):
            n_probes = self._batches(n_required - len(moments))[0]
            probes = preconditioner.colour(rng.choice([-1.0, 1.0], (n_probes, n_unknowns)))
            solution = conjugate_gradients(
                self._multiply, preconditioner.solve, probes, tolerance, self._max_iterations
            )
            self.converged &= solution.converged
            for probe in range(n_probes):
                nodes, weights = solution.quadrature(probe)
                moments.append((weights @ np.log(nodes), weights @ np.log(nodes) ** 2))
            mean_log, mean_square_log = np.mean(moments, axis=0)
            # About the variance of half the trace, which enters the likelihood, from one probe.
            probe_variance = n_unknowns * (mean_square_log - mean_log**2) / 2
            n_required = min(self._max_draws, ceil(probe_variance / target_variance))
        return preconditioner.log_det + n_unknowns * mean_log


def _rms_log_ratio(new: np.ndarray, old: np.ndarray) -> float:
    """Return the RMS difference between two log spectra, on an even subsample of the modes."""
    stride = 1 + old.size // N_COMPARED_MODES
    log_ratio = np.log(new.ravel()[::stride] / old.ravel()[::stride])
    return float(np.sqrt(np.mean(log_ratio**2)))
