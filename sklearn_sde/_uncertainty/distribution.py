"""One distribution for a column's gaps, of which the fill, std, quantiles and draws are views."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._mean.column_mean import ColumnMean, shifted
from .._utils.sampling import Sampler
from .bursts import Scores
from .predictive import Predictive, StepMixture, student_scales


class GapDistribution:
    """The predictive distribution of the residuals, plus all that is independent of them.

    That is the expected mean, what gaps in the covariates add to it, the time of a hidden step, and
    the standard errors that the missing measurements would have had.

    Parameters
    ----------
    residual : Predictive
        Of the values without the `mean`, after all that widens the Gaussian posterior.
    errors : ndarray of shape (n_targets,) or None
    mean : ColumnMean or None
    targets : boolean ndarray
        Marks the cells of the mean that all this describes.
    """

    def __init__(
        self,
        residual: Predictive,
        errors: np.ndarray | None,
        mean: ColumnMean | None,
        targets: np.ndarray,
    ) -> None:
        self._residual = residual
        self._mean = mean
        self._targets = targets if mean is None else targets.reshape(mean.offset.shape)
        # Under an automatic logarithm, the mean of a panel is added after the inverse transform.
        self._mean_is_outside = mean is not None and mean.transform != residual.transform
        if mean is None:
            arrays = np.zeros((4, len(residual.mean)))
        else:
            parts = mean.offset, mean.variance, mean.step_heights, mean.step_probabilities
            arrays = np.array([part[self._targets] for part in parts])
        self._expected, mean_variance, self._step_heights, self._step_probabilities = arrays

        # Carry the other parts over to the transformed scale, to first order.
        transform = residual.transform
        slope: np.ndarray | float = 1.0
        if transform is not None and (errors is not None or self._mean_is_outside):
            inside = 0.0 if self._mean_is_outside else self._expected
            slope = transform.slope(transform.inverse(residual.mean + inside))
        self._mean_slope = slope if self._mean_is_outside else 1.0
        self._error_std = 0.0 if errors is None else slope * errors
        covariate_variance = self._mean_slope**2 * mean_variance
        self._std = np.sqrt(residual.std**2 + self._error_std**2 + covariate_variance)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of each missing value."""
        return self._marginals().moments()

    def quantiles(self, levels: tuple[float, ...]) -> tuple[np.ndarray, ...]:
        """Return an array of quantiles for each level."""
        marginals = self._marginals()
        return tuple(marginals.at(score) for score in ndtri(levels))

    def draws(self, scores: Scores, fill: np.ndarray, sampler: Sampler) -> np.ndarray:
        """Turn joint draws of the Gaussian posterior into draws whose mean is the `fill`.

        Whatever has widened the std widens the draws alike, and their correlations stay.
        """
        marginals = self._marginals().for_draws()
        deviations = self._residual.std * scores.gaussian
        if np.any(self._error_std):
            deviations = deviations + self._error_std * sampler.normal(len(fill))
        if self._mean is not None:
            deviations = deviations + self._mean_slope * self._mean.deviations[:, self._targets]
        variates = deviations / np.where(self._std > 0, self._std, 1)

        if isinstance(marginals, Predictive):
            variates *= student_scales(scores.tail_levels, marginals.degrees_of_freedom)
            return marginals.draws_with_mean(variates, fill)

        assert self._mean is not None
        before, after = marginals.before, marginals.after
        variates *= student_scales(scores.tail_levels, before.degrees_of_freedom)
        excess = marginals.moments()[0] - fill
        draws = [
            one.draws_with_mean(variates, one.moments()[0] - excess) for one in (after, before)
        ]
        return np.where(self._mean.draw_steps(sampler)[:, self._targets], *draws)

    def _marginals(self) -> Predictive | StepMixture:
        """Return the distribution of each value by itself."""
        if not np.any(self._step_heights):
            return self._around(self._expected)
        before = self._expected - self._step_probabilities * self._step_heights
        after = before + self._step_heights
        return StepMixture(self._around(before), self._around(after), self._step_probabilities)

    def _around(self, mean: np.ndarray) -> Predictive:
        """Return the distribution of the values, if their mean is this."""
        residual = replace(self._residual, std=self._std)
        if self._mean is None:
            return residual
        # The expected mean was taken off the bounds, as it was off the values.
        lower = shifted(residual.lower, self._mean.transform, self._expected)
        upper = shifted(residual.upper, self._mean.transform, self._expected)
        if self._mean_is_outside:
            return replace(residual, lower=lower, upper=upper, shift=mean)
        return replace(residual, lower=lower, upper=upper, mean=residual.mean + mean)
