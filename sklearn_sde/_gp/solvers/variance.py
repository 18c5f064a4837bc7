"""Monte Carlo estimates of the posterior variance that need few draws.

The mean square of posterior draws would take 300 of them to give a standard deviation to 4%. Two
methods of variance reduction bring that down to a handful:

- Rao-Blackwellisation. A part of the variance is known exactly, such as that of a tile of cells
  given all other cells. The draws only have to supply the remainder. This suits small holes.
- Control variates. An approximate posterior has a known variance, and its draws are correlated
  with the exact ones. Moreover, its variance is wrong by about the same ratio at all targets of
  similar depth, so these targets are pooled. This suits the interior of large holes.

The *depth* of a target is any positive measure of how far it is from the data.
"""

from typing import NamedTuple

import numpy as np

from ..._data.gridded import Observations
from ..._utils.linalg import TINY
from ..kernels import Kernel
from ..posterior import STD_RTOL
from ..preconditioners.base import Preconditioner, VariancePreconditioner
from .tiles import Tiles

N_INITIAL_DRAWS = 4
# Numbers of draws that cost more than setting up the control variate of a field, or the tiles.
DRAWS_WORTH_A_CONTROL = 6
DRAWS_WORTH_TILES = 8
# A small record has few holes to pool, so it takes a minimum number of draws with a control
# variate, as far as they fit in a budget of cells.
MIN_CONTROLLED_DRAWS_SERIES = 8
MIN_CONTROLLED_DRAWS_FIELD = 32
MIN_DRAWS_BUDGET_CELLS = 2**18

# The estimated error is inflated to ask for this many more draws. Otherwise a sample variance that
# is low by chance would end the sampling early.
N_SAFETY_DRAWS = 4
# The weight of a squared error that is common to a depth class, relative to an individual one.
COMMON_ERROR_WEIGHT = 2.0
# Locations that are never observed would take most of the draws, so their error may be larger.
NEVER_OBSERVED_ERROR_RATIO = 2.0

DEPTH_CLASS_WIDTH = 0.2  # in the logarithm of the depth
MIN_CONTROL_MEAN = 1e-30  # a target with a smaller one has no control variate
# The floor of the sample variance of the scaled controls. A few that are close together by chance
# would give an extreme regression slope.
MIN_CONTROL_VARIANCE = 0.1
# The floor of a preconditioner's variance, relative to the exact variance given all other cells.
# A variance that is computed as a difference could be lost to rounding.
MIN_RELATIVE_CONTROL_MEAN = 1e-3


class VarianceEstimator:
    """A running estimate of ``exact_part + E[sample]`` for each target.

    Parameters
    ----------
    exact_part : ndarray of shape (n_targets,)
        The part of the variance that needs no draws.
    control_mean : ndarray of shape (n_targets,)
        The expectation of the control variate, or 0 for a target that has none. It also serves
        as the depth of the target.
    """

    def __init__(self, exact_part: np.ndarray, control_mean: np.ndarray) -> None:
        self._exact_part = exact_part
        self._control_mean = control_mean
        self._depth = control_mean
        self._batches: list[np.ndarray] = []  # samples and controls, each (2, n_draws, n_targets)
        self._min_controlled_draws = N_INITIAL_DRAWS
        self._error_ratio: np.ndarray | float = 1.0  # by which a target may exceed the error

    @property
    def n_draws(self) -> int:
        """The number of draws so far."""
        return sum(batch.shape[1] for batch in self._batches)

    @property
    def variance(self) -> np.ndarray:
        """The current estimate, with shape (n_targets,)."""
        return self._variance_and_error()[0]

    def add_samples(self, samples: np.ndarray, controls: np.ndarray) -> None:
        """Add samples of the remaining variance and their controls, both (n_draws, n_targets)."""
        self._batches.append(np.array([samples, controls], np.float32))

    def refine(self, error: float) -> None:
        """Set up more variance reduction if `error` would take many draws. By default, none."""

    def draws_required(self, error: float) -> float:
        """Return the total number of draws for this relative RMS error of the standard deviations.

        With a control variate there is a minimum. Targets of similar depth are then pooled, and
        a few draws cannot show the error that they have in common.
        """
        n_draws = self._extrapolated_draws(error)
        if self._control_mean.any():
            return max(n_draws, self._min_controlled_draws * (STD_RTOL / error) ** 2)
        return n_draws

    def _extrapolated_draws(self, error: float) -> float:
        """Extrapolate from the current error to the number of draws that would attain `error`.

        That error must hold both on average and when the targets are weighted by their variance.
        """
        variance, squared_error = self._variance_and_error()
        if not variance.any():
            return 0.0
        relative = squared_error / ((self._error_ratio * variance) ** 2 + TINY)
        worst = max(relative.mean(), np.average(relative, weights=variance))
        # The relative error of a variance is twice that of the standard deviation.
        return float(self.n_draws * worst / (2 * error) ** 2)

    def _variance_and_error(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimated variance of each target, and the squared error of that estimate."""
        self._batches = [np.concatenate(self._batches, axis=1)]
        samples, controls = self._batches[0]
        n_draws = self.n_draws
        inflation = 1 + N_SAFETY_DRAWS / max(n_draws, N_SAFETY_DRAWS)

        # A squared Gaussian with mean m has the variance 2 m**2.
        sampled_part = samples.mean(axis=0, dtype=float)
        squared_error = inflation * 2 * sampled_part**2 / n_draws

        has_control = self._control_mean > MIN_CONTROL_MEAN
        if has_control.any():
            scale = self._control_mean[has_control]
            ratio = pooled_means(
                samples[:, has_control] / scale,
                controls[:, has_control] / scale - 1,
                self._depth[has_control],
            )
            sampled_part[has_control] = scale * ratio.mean.clip(0)
            common_error = COMMON_ERROR_WEIGHT * inflation * ratio.common_error
            squared_error[has_control] = scale**2 * (ratio.individual_error + common_error)
        return self._exact_part + sampled_part, squared_error


class _Draws(NamedTuple):
    """A batch of posterior draws in the unknown cells."""

    rhs: np.ndarray  # (n_draws, n_free), with covariance A
    deviations: np.ndarray  # A^-1 rhs
    preconditioner: Preconditioner | None  # of that solve; None if there are no unknowns


class MaskedVarianceEstimator(VarianceEstimator):
    """The variance estimator of a `MaskedSolver`.

    x is the field plus white noise. Its *free* cells are the unknown ones: gaps, padding, and
    observations with a standard error. A is their posterior precision.

    A draw is ``v = A^-1 b``, for a random b with covariance A. For the preconditioner M, the
    elementwise product of v and ``M^-1 b`` has the mean ``diag(M^-1)``, and is the control variate.
    The estimator starts without it, and with tiles of single cells; see `refine`. Without the
    control variate, the standard deviations of a large map take several times as long.

    Parameters
    ----------
    data : Observations
        The gaps and the standard errors.
    kernel : Kernel
        The prior covariance of x.
    targets : boolean ndarray of shape (n_records, *window)
        The cells whose variance is estimated.
    noise : float
        The level of the white noise in x that is not part of the targets.
    denoising_variance : float
        The variance of the noise-free field if x is known in every cell.
    """

    def __init__(
        self,
        data: Observations,
        kernel: Kernel,
        targets: np.ndarray,
        noise: float,
        denoising_variance: float,
    ) -> None:
        cells = np.flatnonzero(data.embed(targets))
        super().__init__(np.full(len(cells), denoising_variance), np.zeros(len(cells)))
        self._data = data
        self._kernel = kernel
        self._noise = noise
        self._tiles = Tiles(data, kernel.diagonal_precision)
        self._first_draws: _Draws | None = None

        self._is_free = np.isin(cells, data.free, assume_unique=True, kind="table")
        self._known_cells = cells[~self._is_free]  # the targets at which x is known
        self._unknowns = np.searchsorted(data.free, cells[self._is_free])  # the other targets
        # The fraction of a deviation of the noise-free field that shows in x: 1 in the gaps, and
        # less where an observation with a standard error constrains x.
        self._coupling = 1 / (1 + noise * data.weight[self._unknowns])

        is_series = data.grid.ndim == 1
        min_draws = MIN_CONTROLLED_DRAWS_SERIES if is_series else MIN_CONTROLLED_DRAWS_FIELD
        self._min_controlled_draws = min(MIN_DRAWS_BUDGET_CELLS // data.values.size, min_draws)
        if data.grid.ndim > 2:
            never_observed = np.broadcast_to(~data.observed.any(axis=1, keepdims=True), data.shape)
            is_lenient = never_observed.take(cells)
            self._error_ratio = np.where(is_lenient, NEVER_OBSERVED_ERROR_RATIO, 1.0)

    def add_draws(
        self, rhs: np.ndarray, deviations: np.ndarray, preconditioner: Preconditioner | None
    ) -> None:
        """Add the draws ``deviations = A^-1 rhs``, both of shape (n_draws, n_free).

        The control variate always uses the preconditioner of the first batch.
        """
        if self._first_draws is None:
            self._first_draws = _Draws(rhs, deviations, preconditioner)
        is_free, unknowns, coupling = self._is_free, self._unknowns, self._coupling
        samples, controls = np.zeros((2, len(deviations), len(is_free)), np.float32)

        # The law of total variance: the variance given all cells outside the tile, which is
        # exact, plus the variance of the corresponding conditional mean, which is sampled.
        tile_variance = self._tiles.variance[unknowns]
        at_targets = deviations[:, unknowns]
        conditional_mean = at_targets - self._tiles.solve(rhs)[:, unknowns]
        # Convert both parts from x, which includes the white noise, to the noise-free field.
        exact_part = np.maximum(tile_variance - self._noise * coupling, 0) / coupling**2
        self._exact_part[is_free] = exact_part
        squares = (conditional_mean / coupling) ** 2

        if self._control_mean.any():
            approximation = self._first_draws.preconditioner
            assert approximation is not None
            controls[:, is_free] = approximation.solve(rhs)[:, unknowns] * at_targets
            self._depth[is_free] = self._control_mean[is_free] / tile_variance
            if not self._tiles.is_grown:
                # These samples have the same mean, and correlate better with the controls.
                squares = np.where(coupling == 1, at_targets**2 - tile_variance, squares)
        samples[:, is_free] = squares

        if self._noise:
            for row, deviation in zip(samples, deviations, strict=True):
                row[~is_free] = self._field_deviation_at_known_cells(deviation) ** 2
        self.add_samples(samples, controls)

    def _field_deviation_at_known_cells(self, deviation: np.ndarray) -> np.ndarray:
        """Return, up to its sign, how one draw moves the denoised field where x is known."""
        x = np.zeros(self._data.shape)
        x.ravel()[self._data.free] = deviation
        return self._noise * self._kernel.precision(x).take(self._known_cells)

    def refine(self, error: float) -> None:
        """Turn on the control variate, and then larger tiles, if they cost less than the draws.

        Each change redefines the samples, so the estimate restarts from the first batch of draws.
        """
        first = self._first_draws
        assert first is not None
        approximation = first.preconditioner
        if isinstance(approximation, VariancePreconditioner) and self._should_add_control(error):
            floor = MIN_RELATIVE_CONTROL_MEAN * self._tiles.variance
            control_mean = np.maximum(approximation.inverse_diagonal(), floor)[self._unknowns]
            # Where the coupling is below 1, the samples have another scale than the controls.
            self._control_mean[self._is_free] = np.where(self._coupling == 1, control_mean, 0)
            self._depth = self._control_mean.copy()
            self._restart(first)

        can_grow = len(self._unknowns) > 0 and not self._tiles.is_grown
        if can_grow and self.draws_required(error) > DRAWS_WORTH_TILES:
            self._tiles.grow(self._unknowns)
            self._restart(first)

    def _should_add_control(self, error: float) -> bool:
        """Return whether a control variate is missing and worth its cost. For a series it is."""
        if self._control_mean.any():
            return False
        return self._data.grid.ndim == 1 or self._extrapolated_draws(error) > DRAWS_WORTH_A_CONTROL

    def _restart(self, draws: _Draws) -> None:
        """Discard all samples, and compute new ones from these draws."""
        self._batches = []
        self.add_draws(*draws)


class PooledMeans(NamedTuple):
    """The result of `pooled_means`. Each field has shape (n_targets,)."""

    mean: np.ndarray
    individual_error: np.ndarray  # the squared error of the target's offset from its class
    common_error: np.ndarray  # the squared error of the mean of its class


def pooled_means(samples: np.ndarray, controls: np.ndarray, depth: np.ndarray) -> PooledMeans:
    """Estimate the mean of each target's samples, pooling the targets of similar depth.

    The targets are binned into classes by their log depth. Within each class, the controls are
    regressed out of the samples. Each target's mean is then shrunk toward that of its class, by
    empirical Bayes.

    Parameters
    ----------
    samples : ndarray of shape (n_draws, n_targets)
        Independent draws, at least two.
    controls : ndarray of shape (n_draws, n_targets)
        Control variates with mean 0 and a variance of about 1.
    depth : ndarray of shape (n_targets,)
        A positive measure of how far each target is from the data.
    """
    labels = np.floor(np.log(depth / depth.min()) / DEPTH_CLASS_WIDTH).astype(np.intp)
    class_sizes = np.maximum(np.bincount(labels), 1)
    n_draws = len(samples)

    def class_means(rows: np.ndarray) -> np.ndarray:
        """Average each row over the targets of each class, giving (n_rows, n_classes)."""
        return np.array([np.bincount(labels, row) / class_sizes for row in rows])

    def mean_of_other_draws(rows: np.ndarray) -> np.ndarray:
        """Return, for each draw, the class means over all other draws."""
        means = class_means(rows)
        return (means.sum(axis=0) - means) / (n_draws - 1)

    # The slope for each draw is fitted without that draw, which would bias the result.
    control_mean = mean_of_other_draws(controls)
    sample_mean = mean_of_other_draws(samples)
    control_variance = mean_of_other_draws(controls**2) - control_mean**2
    covariance = mean_of_other_draws(controls * samples) - control_mean * sample_mean
    slopes = covariance / np.maximum(control_variance, MIN_CONTROL_VARIANCE)
    samples = samples - slopes.astype(samples.dtype)[:, labels] * controls

    # A target keeps the fraction of its offset from the class that is not sampling noise.
    by_class = class_means(samples)
    offsets = samples - by_class.astype(samples.dtype)[:, labels]
    mean_offset = offsets.mean(axis=0, dtype=float)
    by_target = np.array([mean_offset**2, offsets.var(axis=0, ddof=1) / n_draws])
    total_variance, sampling_variance = class_means(by_target)[:, labels]
    reliability = np.maximum(1 - sampling_variance / (total_variance + TINY), 0)
    mean = by_class.mean(axis=0)[labels] + reliability * mean_offset
    class_error = by_class.var(axis=0, ddof=1)[labels] / n_draws

    # The errors of a class are attributed to its targets in proportion to their squared means.
    weight = mean**2 / (class_means(mean[None] ** 2)[0, labels] + TINY)
    return PooledMeans(mean, weight * reliability * sampling_variance, weight * class_error)
