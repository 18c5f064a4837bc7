"""The fitted model of one column, or of a whole field."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.gaps import nearest_observed
from .._data.record import Record
from .._gp.continuous_time import LaggedKernel
from .._gp.mean.linear import MeanTerm
from .._gp.process import GaussianProcess
from .._gp.spectrum import SpectrumModel
from .._mean.climatology import Climatology
from .._mean.column_mean import ColumnMean
from .._preprocessing.log_transform import LogTransform
from .._preprocessing.outliers import may_have_spikes
from .._preprocessing.outliers.confirmation import confirm_outliers
from .._preprocessing.outliers.detector import OutlierDetector
from .._uncertainty.bound_phases import phases_at_bound
from .._uncertainty.distribution import GapDistribution
from .._uncertainty.inflation import SeriesInflation
from .._uncertainty.local_scale import LocalScale, local_variance_ratio
from .._uncertainty.predictive import Predictive
from .._uncertainty.regular_steps import RegularSteps
from .._uncertainty.residuals import Scatter, equalise
from .._uncertainty.short_gaps import pchip_correction
from .._uncertainty.unseen_phases import period_with_unseen_phases
from .._uncertainty.volatility import Volatility

# How a model from version 0.3 or earlier follows the scale of a pooled series in a causal fill.
SCALE_TRACKER = Volatility(np.ones(3), memory=60.0)
RESTING_STD_FRACTION = 0.01  # that is left at a phase at which the series rests on a bound


@dataclass(frozen=True)
class Column:
    """A spectrum, and the steps before and after the Gaussian process.

    `find_outliers` flags outliers. `forward` applies the log transform, if any. `distribution`
    turns the Gaussian posterior into a predictive distribution, with local volatility, the inverse
    transform and bounds.
    """

    spectrum: SpectrumModel  # of the transformed values
    transform: LogTransform | None = None
    outliers: OutlierDetector | None = None
    volatility: Volatility | None = None
    pchip_weight: float = 0.0  # the weight of PCHIP interpolation in short gaps
    span: float = np.inf  # the rows of the training series; infinite for fields and stacks
    climatology: Climatology | None = None
    unseen_period: int = 0  # in rows, of a cycle with phases at which the fit saw no value

    @property
    def converged(self) -> bool:
        """Whether the fits of its spectra converged."""
        if self.climatology and not self.climatology.anomalies.report.converged:
            return False
        return self.spectrum.report.converged

    @property
    def is_single_series(self) -> bool:
        """Whether the column is one series in time, beyond whose ends a fill is a forecast."""
        return bool(np.isfinite(self.span))

    @property
    def line_frequencies(self) -> np.ndarray:
        """Those of the spectral lines, in cycles per row."""
        return self.spectrum.report.line_frequencies * self.spectrum.geometry.spacing[0]

    @cached_property
    def inflation(self) -> SeriesInflation:
        return SeriesInflation(self.spectrum, self.span)

    def forward(self, record: Record) -> Record:
        """Return the record on the scale that the spectrum describes."""
        return record if self.transform is None else self.transform.apply(record)

    def with_spectrum(self, spectrum: SpectrumModel) -> "Column":
        """Return the column with another spectrum, or with its caches if that is its own."""
        return self if spectrum is self.spectrum else replace(self, spectrum=spectrum)

    def with_unseen_period(self, record: Record) -> "Column":
        """Return the column with its `unseen_period`, given its training data."""
        if not self.is_single_series or record.times is not None:
            return self
        period = period_with_unseen_phases(record.values.ravel(), self.line_frequencies)
        return replace(self, unseen_period=period)

    # Outliers

    def find_outliers(self, record: Record, causal: bool = False) -> np.ndarray:
        """Mark the outliers in this column of a record.

        A robust detector proposes them. In a series, the spectrum must then confirm each one,
        from the values on both sides of it.
        """
        detector = self.outliers
        if detector is None and not causal and may_have_spikes(record.values):
            detector = OutlierDetector.learn(record, self.spectrum.geometry.stacked)
        if detector is None:
            return np.zeros(record.values.shape, bool)
        flags = detector.find(record, causal)
        can_confirm = self.spectrum.grid.ndim == 1 and not self.spectrum.constant and not causal
        if can_confirm and detector.is_proposal and flags.any():
            return self._confirm_outliers(record, flags)
        return flags

    def _confirm_outliers(self, record: Record, proposed: np.ndarray) -> np.ndarray:
        """Keep those of the proposed outliers that the spectrum cannot explain."""
        model = self.spectrum
        values, errors = model.geometry.stack(self.without_trend(record), "auto")
        if errors is None:
            errors = np.zeros(values.shape)
        if record.times is not None and model.geometry.has_time:
            cell = record.step or model.geometry.spacing[0]
            positions = record.times.reshape(values.shape) / cell
        else:
            positions = np.indices(values.shape, float)[1]

        flags = proposed.reshape(values.shape)
        for series in np.flatnonzero(flags.any(axis=1)):
            observed = series, ~np.isnan(values[series])
            flags[observed] = confirm_outliers(
                self._kernel,
                positions[observed],
                (values[observed] - model.mean) / model.scale,
                errors[observed] / model.scale,
                flags[observed],
            )
        return flags.reshape(proposed.shape)

    @cached_property
    def _kernel(self) -> LaggedKernel:
        return LaggedKernel([self.spectrum], None, is_open=False)

    # From the Gaussian posterior to the predictive distribution

    def without_trend(self, record: Record) -> Record:
        """Return the transformed record minus its trend: what the spectrum describes."""
        record = self.forward(record)
        if self.spectrum.trend is None:
            return record
        values, _ = self.spectrum.geometry.stack(record, "auto")
        residuals = GaussianProcess([self.spectrum]).without_trend(values, record)
        return replace(record, values=residuals.reshape(record.values.shape))

    def mean_terms(self, position: int, record: Record, mean: ColumnMean) -> list[MeanTerm]:
        """Return the uncertain weights of a mean, as the process of a group takes them.

        `position` is this column's in the group, and `record` holds the residuals.
        """
        slope: np.ndarray | float = 1.0
        if mean.transform is None and self.transform is not None:
            # The mean precedes the logarithm, which is linear for the small errors of weights.
            series: np.ndarray = record.values.reshape(mean.offset.shape)
            nearest = nearest_observed(series.T, False, np.arange(mean.offset.shape[-1])).T
            slope = self.transform.slope(np.nan_to_num(nearest, nan=self._typical_value))
        return [MeanTerm(position, slope * basis, prior) for prior, basis in mean.bases.items()]

    @property
    def _typical_value(self) -> float:
        assert self.transform is not None
        return float(self.transform.inverse(np.array(self.spectrum.mean)))

    def distribution(
        self,
        record: Record,
        targets: np.ndarray,
        mean: np.ndarray,
        std: np.ndarray,
        causal: bool,
        column_mean: ColumnMean | None,
        local_scale: LocalScale | None = None,
    ) -> GapDistribution:
        """Return the distribution of the missing values, from which every result is read.

        Parameters
        ----------
        record : Record
            This column, with its bounds, before the log transform and without the `column_mean`.
        targets : boolean ndarray with the shape of the record
        mean, std : ndarray of shape (n_targets,)
            The Gaussian posterior of the transformed values.
        causal : bool
        column_mean : ColumnMean or None
        local_scale : LocalScale, optional
            With it, the width follows the record's own residuals.
        """
        steps = RegularSteps.of(record, self.spectrum)
        if self.pchip_weight and not causal:
            series = self.forward(record.without_censored()).values.reshape(1, -1)
            correction = pchip_correction(series, targets.reshape(1, -1), mean, steps)
            mean = mean + self.pchip_weight * correction

        width = self.spectrum.widening * std
        if self.is_single_series and not causal:
            width = self.inflation.forecast_std(width, record, targets)
        mean, width = self._put_on_resting_bounds(record, targets, causal, mean, width)

        degrees_of_freedom = np.inf
        if local_scale is not None:
            width = width * local_scale.inflation(std)
            if self.volatility is not None:
                degrees_of_freedom = self.volatility.degrees_of_freedom

        floor = np.full(len(mean), -np.inf) if record.floor is None else record.floor[targets]
        ceiling = np.full(len(mean), np.inf) if record.ceiling is None else record.ceiling[targets]
        residual = Predictive(mean, width, degrees_of_freedom, self.transform, floor, ceiling)
        errors = None if record.errors is None else record.errors[targets]
        return GapDistribution(residual, errors, column_mean, targets)

    # The record's own residuals

    def follows_residuals(self, causal: bool) -> bool:
        """Return whether the error bars depend on the residuals."""
        return self.spectrum.adapts or causal or self.volatility is not None

    def squared_residuals(self, record: Record, residuals: np.ndarray) -> np.ndarray:
        """Return the squares, of the size that they would have in even rows without errors."""
        return (
            _measured(record, residuals) * self.inflation.residual_scale(self.forward(record))
        ) ** 2

    def scatter(
        self,
        record: Record,
        residuals: np.ndarray,
        variances: np.ndarray,
        classes: np.ndarray,
        causal: bool,
    ) -> Scatter:
        """Compare a posterior's residuals with their `variances`, on regular steps in time.

        The residuals in each of the `classes` have similar variances.
        """
        steps = RegularSteps.of(record, self.spectrum)
        residuals, variances = _measured(record, residuals), _measured(record, variances)
        if causal:
            return Scatter.standardised(steps.merge(residuals**2))
        scale = self.inflation.residual_scale(self.forward(record))
        squares = (scale * residuals) ** 2
        if self.volatility is not None and not self.spectrum.adapts:
            return Scatter.standardised(self.volatility.normalise(steps.merge(squares)))
        return Scatter(*map(steps.merge, equalise(squares, scale**2 * variances, classes)))

    def local_scale(
        self,
        record: Record,
        targets: np.ndarray,
        scatter: Scatter,
        causal: bool,
        unexplained_fraction: float,
    ) -> LocalScale:
        """Return how the `scatter` around the targets rescales their variance."""
        steps = RegularSteps.of(record, self.spectrum)

        def at_targets(on_steps: np.ndarray) -> np.ndarray:
            return steps.read(on_steps).reshape(targets.shape)[targets]

        if self.spectrum.adapts:
            lasting = local_variance_ratio(scatter, causal)
        elif causal and self.spectrum.geometry.stacked and self.volatility is None:
            lasting = SCALE_TRACKER.variance(scatter.squares, causal=True)
            unexplained_fraction = np.inf  # the scale of a whole series holds at any depth
        else:
            lasting = np.ones(scatter.squares.shape)

        burst: np.ndarray | float = 1.0
        if self.volatility is not None:
            # In a record that comes in bursts, a calm period is no promise for a whole gap. Only
            # the volatility model, which was chosen to predict such bursts, may narrow the band.
            lasting = np.maximum(lasting, 1)
            calm_fades = self.spectrum.adapts and not causal
            local = self.volatility.variance(
                scatter.squares, lasting, causal, calm_fades=calm_fades
            )
            burst = at_targets(local / lasting)
        isolated_variance = self.inflation.isolated_gap_variance
        return LocalScale(at_targets(lasting), burst, isolated_variance, unexplained_fraction)

    # Phases of a cycle at which the series rests on a bound, as sunlight does at night

    def without_resting_values(self, record: Record, causal: bool) -> Record:
        """Drop the values at those phases, which say nothing about the phases in between."""
        for bound, is_resting in self._resting_cells(record, causal):
            record = record.without(is_resting & (record.values == bound))
        return record

    def _put_on_resting_bounds(
        self, record: Record, targets: np.ndarray, causal: bool, mean: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the targets' mean and std, with those at such phases moved to the bound."""
        for bound, is_resting in self._resting_cells(record, causal):
            level = bound[targets & is_resting]
            mean = mean.copy()
            mean[is_resting[targets]] = (
                level if self.transform is None else self.transform.forward(level)
            )
            std = np.where(is_resting[targets], RESTING_STD_FRACTION * std, std)
        return mean, std

    def _resting_cells(
        self, record: Record, causal: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each bound that the series touches, and a mask of the cells at such phases."""
        if self.volatility is None or not self.volatility.period:
            return
        for bound in (record.floor, record.ceiling):
            if bound is None or not np.any(record.values == bound):
                continue
            steps = RegularSteps.of(record, self.spectrum)
            is_on_bound = np.where(np.isnan(record.values), np.nan, record.values == bound)
            on_grid = steps.merge(is_on_bound.reshape(1, -1))
            is_resting = steps.read(phases_at_bound(on_grid, self.volatility.period, causal))
            yield bound, is_resting.reshape(bound.shape) & np.isfinite(bound)


def _measured(record: Record, residuals: np.ndarray) -> np.ndarray:
    """Put NaN in place of the residuals of censored values, which are no sample of the scatter."""
    if record.censoring is None:
        return residuals
    return np.where(record.censoring.reshape(residuals.shape) != 0, np.nan, residuals)
