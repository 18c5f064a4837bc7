"""The model of one column, or of a whole grid: a spectrum, and the steps around it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._data.record import Record, beyond
from .._gp.continuous_time import LaggedKernel
from .._gp.process import GaussianProcess
from .._gp.spectrum import SpectrumModel
from .._mean.climatology import Climatology
from .._preprocessing.outliers import Outliers, confirmed, may_have_spikes
from .._preprocessing.transforms import Warp
from .._uncertainty.predictive import Predictive
from .._uncertainty.volatility import Steps, Volatility, resting
from .._utils.linalg import TINY
from .short_gaps import pchip_correction

# Residuals show the scatter from one row to the next, which says ever less deep in a gap.
SHALLOW = 8.0  # times a lone gap's variance, up to which they count in full
FADING = 0.5  # the power of the variance with which they fade beyond that
TRACKING = Volatility(np.ones(3), memory=60.0)
# The record holds only span / horizon examples of a change over a forecast's horizon, so
FORECAST = 4.0  # its variance is widened as for a fit of two parameters to so few
FEW_SWINGS = 8  # cycles in the record; faster ones have shown their size, and are not widened
AT_REST = 0.01  # share of its spread that a value keeps at a phase that rests on a limit


@dataclass(frozen=True)
class Column:
    """Forward, outliers are dropped and values warped. Backward, errors are scaled to the
    spell in which they lie, unwarped and cut off at the limits."""

    spectrum: SpectrumModel
    warp: Warp | None = None
    outliers: Outliers | None = None
    volatility: Volatility | None = None
    corners: float = 0.0  # the share of a monotone curve in short gaps
    span: float = np.inf  # the rows of a series from which all this was learned
    climatology: Climatology | None = None

    @property
    def converged(self) -> bool:
        models = [self.spectrum, *([self.climatology.anomalies] if self.climatology else [])]
        return all(model.report.converged for model in models)

    def find_outliers(self, part: Record, causal: bool = False) -> np.ndarray:
        """Let the detector propose, and a series' spectrum confirm by the values on both sides."""
        outliers, model = self.outliers, self.spectrum
        if outliers is None and not causal and may_have_spikes(part.values):
            outliers = Outliers.learn(part, model.geometry.stacked)
        if outliers is None:
            return np.zeros(part.values.shape, bool)
        flags, is_series = outliers.find(part, causal), model.grid.ndim == 1 and not model.constant
        if causal or not (outliers.is_proposal and is_series and flags.any()):
            return flags
        values, errors = model.geometry.stack(self.forward(part), "auto")
        values = GaussianProcess([model]).without_trend(values, part)[0]
        lines, bars = flags.reshape(values.shape), 0 * values if errors is None else errors
        positions = np.indices(values.shape)[1]
        if part.times is not None and model.geometry.has_time:
            positions = part.times.reshape(values.shape) / (part.step or model.geometry.spacing[0])
        for row in np.flatnonzero(lines.any(axis=1)):
            seen = row, ~np.isnan(values[row])
            standard = (values[seen] - model.mean) / model.scale, bars[seen] / model.scale
            lines[seen] = confirmed(self._kernel, 1.0 * positions[seen], *standard, lines[seen])
        return lines.reshape(flags.shape)

    def forward(self, record: Record) -> Record:
        """Return the record as the spectrum describes it."""
        return record if self.warp is None else self.warp.apply(record)

    def without_rest(self, part: Record, causal: bool) -> Record:
        """Drop the values at phases of rest: a dark night says nothing of the day's clouds."""
        for limit, rests in self._rests(part, causal):
            part = part.without(rests & (part.values == limit))
        return part

    def backward(
        self,
        part: Record,
        cells: np.ndarray,
        centre: np.ndarray,
        causal: bool,
        std: np.ndarray,
        residuals: np.ndarray | None = None,
    ) -> Predictive:
        """Return the distribution at the marked cells, from their Gaussian posterior.

        With `residuals` its width follows the spell; the mean is steadier without.
        """
        floor, ceiling = (
            np.full(len(centre), default) if limit is None else limit[cells]
            for limit, default in ((part.floor, -np.inf), (part.ceiling, np.inf))
        )
        steps = Steps.of(part, self.spectrum)
        if self.corners and not causal:
            series = self.forward(part).values.reshape(1, -1)
            centre = centre + self.corners * pchip_correction(
                series, cells.reshape(1, -1), centre, steps
            )
        spread, tails = self.spectrum.widening * std, np.inf
        if np.isfinite(self.span) and not causal:
            ticks = (
                np.arange(part.values.size)
                if part.times is None
                else part.times.ravel() / (part.step or self.spectrum.geometry.spacing[0])
            )
            ahead = beyond(part.values.ravel(), cells.ravel(), ticks)
            doubt = FORECAST * ahead / (self.span * self.spectrum.report.extent)
            spread = np.sqrt(spread**2 + doubt * np.minimum(spread**2, self._slow_variance))
        centre, spread = self._at_rest(part, cells, causal, centre, spread)
        # A filter cannot take a pooled series' scale from its later values, so it has to track it.
        spells = self.volatility or (
            TRACKING if causal and self.spectrum.geometry.stacked else None
        )
        if spells is not None and residuals is not None:
            local = steps.read(spells.variance(steps.merge(residuals**2), causal))
            local = local.reshape(cells.shape)[cells]
            depth = np.maximum(std**2 / (SHALLOW * self._lone_gap), 1) if self.volatility else 1
            spread, tails = spread * local ** (depth**-FADING / 2), spells.tails
        if part.errors is not None:
            slope = 1 if self.warp is None else self.warp.slope(self.warp.inverse(centre))
            spread = np.hypot(spread, slope * part.errors[cells])
        return Predictive(centre, spread, tails, self.warp, floor, ceiling)

    def evenness(self, part: Record) -> np.ndarray | float:
        """Return the factor that gives residuals the size which they have in even, exact rows."""
        ratio, (values, errors) = np.ones(1), self.spectrum.stack(self.forward(part))
        if (steps := Steps.of(part, self.spectrum)).snap:
            # A value is the better foretold, the closer its neighbours are.
            times = np.where(np.isnan(values), np.nan, steps.positions)
            before = np.fmax.accumulate(np.c_[times[:, :1] - 1, times[:, :-1]], axis=1)
            after = np.fmin.accumulate(np.c_[times[:, 1:], times[:, -1:] + 1][:, ::-1], axis=1)
            distances = np.fmin([times - before, after[:, ::-1] - times], 1) + 1e-9
            ratio = self._miss(*distances) / self._miss(1, 1)
        return np.sqrt(ratio if errors is None else ratio + errors**2 / self._lone_gap)

    def _miss(self, before: Any, after: Any) -> np.ndarray:
        """Return the variance of a value less the line between neighbours so many steps away."""
        model, later = self.spectrum, before / (before + after)
        kernel = model.grid.kernel(model.spectrum - model.noise)
        lags = np.array([before, after, before + after]) / (model.geometry.rate or 1)
        variogram = kernel[0] + model.noise - np.interp(lags, np.arange(len(kernel)), kernel)
        shares = np.array([1 - later, later, -later * (1 - later)])
        return 2 * np.sum(shares * variogram, axis=0).clip(TINY)

    @cached_property
    def _kernel(self) -> LaggedKernel:
        return LaggedKernel([self.spectrum], None, is_open=False)

    @cached_property
    def _slow_variance(self) -> float:
        """That of the swings of which the record holds too few to know their size."""
        model = self.spectrum
        count = int(FEW_SWINGS * model.grid.size / (self.span * model.report.extent)) + 1
        return float(2 * model.scale**2 * model.spectrum[:count].sum() / model.grid.size)

    @cached_property
    def _lone_gap(self) -> float:
        """The variance of a missing value whose neighbours are all observed."""
        if self.spectrum.geometry.rate:
            return float(self.spectrum.scale**2 * self._miss(1, 1))
        return float(self.spectrum.scale**2 / np.mean(1 / self.spectrum.spectrum))

    def _at_rest(
        self, part: Record, cells: np.ndarray, causal: bool, centre: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Put the cells on a limit at the phases at which the series rests there."""
        for limit, rests in self._rests(part, causal):
            level, rests = limit[cells & rests], rests[cells]
            centre, spread = centre.copy(), np.where(rests, AT_REST * spread, spread)
            centre[rests] = level if self.warp is None else self.warp.forward(level)
        return centre, spread

    def _rests(self, part: Record, causal: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each limit on which the series may rest, and the cells at which it does."""
        period = self.volatility.period if self.volatility else 0
        for limit in (part.floor, part.ceiling):
            if period and limit is not None and np.any(part.values == limit):
                steps = Steps.of(part, self.spectrum)
                at_limit = np.where(np.isnan(part.values), np.nan, part.values == limit)
                rests = steps.read(resting(steps.merge(at_limit.reshape(1, -1)), period, causal))
                yield limit, rests.reshape(limit.shape) & np.isfinite(limit)
