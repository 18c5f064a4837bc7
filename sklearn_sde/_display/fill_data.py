"""Compute what `FillDisplay` draws: run the estimator, then select a series and a column."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._estimators import field_workflow
from .._estimators.spectral_density import SpectralDensityEstimator
from .._filling.filling import Filling
from .._io.options import Axis
from .._io.reading import ParsedInput
from .._io.rows.series import Series
from .._multivariate.channels import column_indexers
from .._utils.validation import require
from .common import column_labels, column_position

INTERVAL_LEVELS = (0.025, 0.975)  # the quantiles that bound the 95% prediction interval


@dataclass(frozen=True)
class PlotArrays:
    """The arrays to draw, all of the same shape."""

    data: np.ndarray  # the observations, with NaN in the gaps
    filled: np.ndarray
    std: np.ndarray
    interval: tuple[np.ndarray, np.ndarray] | None = None  # the quantiles at `INTERVAL_LEVELS`
    outliers: np.ndarray | None = None  # a mask of the observations that the fill ignores

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "PlotArrays":
        """Apply a function, such as indexing, to every array."""
        interval = None
        if self.interval is not None:
            lower, upper = self.interval
            interval = (function(lower), function(upper))
        outliers = None if self.outliers is None else function(self.outliers)
        return PlotArrays(
            function(self.data), function(self.filled), function(self.std), interval, outliers
        )


@dataclass(frozen=True)
class FilledSeries:
    """The fill of all columns of one series, and the input from which it came."""

    arrays: PlotArrays  # with the shape of the series' record
    parsed: ParsedInput
    series: Series
    channels: tuple[int, ...]  # the axes that list columns, as negative indices
    holds_records: bool  # whether axis 0 lists independent records, as with layout="rows"

    def select_column(self, column: int | str) -> tuple[PlotArrays, Hashable]:
        """Return the arrays of one column or record, and the name of its values, if any.

        A field without channels is returned whole.
        """
        parsed = self.parsed
        name = parsed.source.name
        if self.holds_records:
            record = column_position(None, column, len(self.arrays.data))
            return self.arrays.map(lambda array: array[record]), name
        if parsed.row_shape and not self.channels:
            return self.arrays, name

        indices = column_indexers(self.arrays.data.shape, self.channels)
        labels = column_labels(parsed.axes, self.channels) if parsed.row_shape else parsed.labels
        position = column_position(labels, column, len(indices))
        is_table = len(parsed.row_shape) == 1
        if labels and is_table:
            name = labels[position]
        return self.arrays.map(lambda array: array[indices[position]]), name

    def plot_axes(self) -> list[Axis]:
        """Return the name and coordinates of each axis of one column, except those of length 1."""
        source = self.parsed.source
        shape = self.parsed.values.shape
        axes = [Axis()] * len(shape)
        if source.axes:
            axes = [
                _as_plot_axis(axis) for axis in (source.axes[source.time_axis], *self.parsed.axes)
            ]
        times = time_axis(self.series)
        if times is not None:
            axes[0] = times

        # Leave out the axes that `select_column` indexes: those that list records or columns.
        first_axis = 1 if self.holds_records else 0
        return [
            axes[i]
            for i in range(first_axis, len(shape))
            if i - len(shape) not in self.channels and shape[i] > 1
        ]


def impute_series(filling: Filling, series_name: Hashable) -> FilledSeries:
    """Return an imputer's fill of the named series."""
    parsed = filling.parsed
    position = series_position(parsed.series, series_name)
    fill = filling.fills(std=True, levels=INTERVAL_LEVELS)[position]
    assert fill.std is not None
    lower, upper = fill.quantiles
    data, outliers = parsed.records[position].values, filling.outliers()[position]
    channels = filling.job.model.table.channels
    return FilledSeries(
        arrays=PlotArrays(data, filling.values[position], fill.std, (lower, upper), outliers),
        parsed=parsed,
        series=parsed.series[position],
        channels=channels if channels else parsed.bands,
        holds_records=filling.holds_records,
    )


def predict_series(
    estimator: SpectralDensityEstimator, X: ArrayLike, times: ArrayLike | None
) -> FilledSeries:
    """Return a fitted estimator's noise-free field, given the observations in X."""
    record, parsed = field_workflow.parse_for_prediction(estimator, X, None, times)
    mean, std = field_workflow.posterior_moments(estimator, record, return_std=True)
    return FilledSeries(
        arrays=PlotArrays(parsed.records[0].values, mean, std),
        parsed=parsed,
        series=parsed.series[0],
        channels=(),
        holds_records=estimator.layout == "rows",
    )


def predict_with_response(
    estimator: SpectralDensityEstimator, X: ArrayLike, times: ArrayLike | None, column: int | str
) -> PlotArrays:
    """Return the field for one record of X, which measures it through the estimator's response."""
    record, parsed = field_workflow.parse_for_prediction(estimator, X, None, times)
    response = record.response
    assert response is not None
    position = column_position(None, column, len(record.values))
    moments: np.ndarray = field_workflow.posterior_moments(estimator, record, return_std=True)
    # The axes are (mean or std, record, *field), and the field loses its axes of length 1.
    moments = moments.astype(parsed.dtype).reshape(2, -1, *response.window)
    mean, std = moments[:, position]
    if mean.ndim > 1:  # show no gaps, since an outline around every station would hide the map
        return PlotArrays(data=mean, filled=mean, std=std)
    gridded_observations = response.gridded_approximation(record.values[position])
    return PlotArrays(data=gridded_observations, filled=mean, std=std)


def series_position(all_series: list[Series], name: Hashable) -> int:
    """Return the position of the first series whose key starts with the label or labels `name`."""
    if name is None:
        return 0
    prefix = name if isinstance(name, tuple) else (name,)
    matches = [i for i, series in enumerate(all_series) if series.key[: len(prefix)] == prefix]
    require(bool(matches), "series", name, f"one such as {all_series[0].key}")
    return matches[0]


def time_axis(series: Series) -> Axis | None:
    """Return the times at which to draw a series, including absent ones; None if it has none."""
    _, timestamps = series.timestamped_cells()
    if timestamps is None:
        return None
    if timestamps.wall is not None:
        # Local time must not run backward when daylight saving time ends.
        return Axis("time", np.maximum.accumulate(timestamps.wall))
    if timestamps.kind == "time spans":
        return Axis("time (s)", timestamps.instants / np.timedelta64(1, "s"))
    return Axis("time", timestamps.instants)


def _as_plot_axis(axis: Axis) -> Axis:
    """Keep the labels of an axis only if they are coordinates. Others are drawn by position.

    Coordinates are monotonic numbers along a named axis, unlike the labels of a frame's columns.
    """
    if not axis.name:
        return Axis(axis.name)
    labels = np.asarray(axis.labels)
    if labels.ndim != 1 or labels.dtype.kind not in "iuf":
        return Axis(axis.name)
    directions = set(np.sign(np.diff(labels.astype(float))))
    return Axis(axis.name, labels if len(directions) == 1 else None)
