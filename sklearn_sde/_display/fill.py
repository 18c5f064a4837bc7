"""The plot of a filled series or field."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.imputer import GaussianFieldImputer, prepare_new_data
from .._estimators.spectral_density import SpectralDensityEstimator
from .._filling.filling import Filling
from .._io.options import Axis
from .._utils.validation import require
from .common import (
    Z_95,
    check_drawable,
    draw_interval,
    format_ticks,
    in_units_of,
    line_style,
    new_axes,
    unwrap_frozen,
)
from .fill_data import FilledSeries, impute_series, predict_series, predict_with_response

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


class FillDisplay:
    """Plot of filled data.

    A series is a curve, with its observations and the 95% prediction interval. A field with two
    axes is an image, in which the gaps are outlined.

    Use :meth:`from_estimator` to make one.

    Parameters
    ----------
    data : ndarray with one or two axes
        The observed values, with NaN in the gaps.
    filled : ndarray
        The fill.
    std : ndarray
        Its standard deviation.
    time : array-like, default=None
        The time of each row. None counts the rows.
    band : pair of ndarray, default=None
        The lower and upper end of the 95% prediction interval. None takes 1.96 times `std` on
        either side of the fill.
    outliers : ndarray of bool, default=None
        The observed values to mark as outliers.
    place : array-like, default=None
        The coordinate of each column of a field. None counts them.
    names : pair of str, default=None
        The axis labels: for `time`, and for `place` or the values of a series.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    line_, band_, points_, outliers_, image_ : matplotlib Artist or None
        The parts that were drawn.
    """

    def __init__(
        self,
        *,
        data: np.ndarray,
        filled: np.ndarray,
        std: np.ndarray,
        time: ArrayLike | None = None,
        band: tuple[np.ndarray, np.ndarray] | None = None,
        outliers: np.ndarray | None = None,
        place: ArrayLike | None = None,
        names: tuple[str, str] | None = None,
    ) -> None:
        self.data = data
        self.filled = filled
        self.std = std
        self.time = time
        self.band = band
        self.outliers = outliers
        self.place = place
        self.names = names

    @classmethod
    def from_estimator(
        cls,
        estimator: SpectralDensityEstimator | GaussianFieldImputer,
        X: ArrayLike,
        *,
        column: int | str = 0,
        series: Hashable = None,
        show: str = "fill",
        ax: Axes | None = None,
        times: ArrayLike | None = None,
        **kwargs: Any,
    ) -> Self:
        """Plot an imputer's fill of X, or an estimator's noise-free field.

        Parameters
        ----------
        estimator : SpectralDensityEstimator, LinearSDE or GaussianFieldImputer
            A fitted estimator.
        X : array-like
            A series, a table or a field with two axes. Absent timestamps show as gaps.
        column : int or str, default=0
            Which column of a table or band of a raster to show, or which record for
            ``layout="rows"``. A label takes precedence over a position.
        series : label or tuple of labels, default=None
            Which series of a panel to show. None takes the first.
        show : {"fill", "std"}, default="fill"
            What the image of a field shows.
        ax : matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        times : array-like of shape (n_rows,), default=None
            The time of each row. At uneven times the fill is drawn at the rows of X alone,
            so add rows of NaN where you want to see it.
        **kwargs
            Passed to :meth:`plot`.

        Returns
        -------
        display : FillDisplay
            The plot.
        """
        estimator = unwrap_frozen(estimator)
        # With a response, X holds indirect measurements, whose axes are not those of the field.
        if getattr(estimator, "response", None) is not None:
            arrays = predict_with_response(estimator, X, times, column)
            display = cls(data=arrays.data, filled=arrays.filled, std=arrays.std)
            return display.plot(ax, show=show, **kwargs)

        if isinstance(estimator, GaussianFieldImputer):
            filler, model, parsed = prepare_new_data(estimator, X, None, times)
            result = impute_series(filler.prepare(model, parsed), series)
        else:
            result = predict_series(estimator, X, times)
        return cls._from_series(result, column).plot(ax, show=show, **kwargs)

    @classmethod
    def _from_filling(cls, filling: Filling, column: int | str, series: Hashable) -> Self:
        return cls._from_series(impute_series(filling, series), column)

    @classmethod
    def _from_series(cls, result: FilledSeries, column: int | str) -> Self:
        arrays, value_name = result.select_column(column)
        rows, _ = result.series.timestamped_cells()
        arrays = arrays.map(lambda array: np.atleast_1d(array[rows].squeeze()))

        # A field has two axes. A series has one, so the name of its values comes second. A single
        # value has none, so an empty Axis completes the pair.
        first_axis, second_axis = [*result.plot_axes(), Axis(value_name), Axis()][:2]
        return cls(
            data=arrays.data,
            filled=arrays.filled,
            std=arrays.std,
            time=first_axis.labels,
            band=arrays.interval,
            outliers=arrays.outliers,
            place=second_axis.labels,
            names=(_axis_label(first_axis, "time"), _axis_label(second_axis, "")),
        )

    def plot(self, ax: Axes | None = None, *, show: str = "fill", **kwargs: Any) -> Self:
        """Draw the fill.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        show : {"fill", "std"}, default="fill"
            What the image of a field shows. The gaps are outlined.
        **kwargs
            Passed to matplotlib's ``plot``, or to ``pcolormesh`` for two axes.

        Returns
        -------
        display : FillDisplay
            This object.
        """
        require(show in ("fill", "std"), "show", show, "'fill' or 'std'")
        check_drawable(self.data.shape, type(self).__name__)
        self.ax_ = new_axes() if ax is None else ax
        self.figure_ = self.ax_.figure
        self.line_: Artist | None = None
        self.band_: Artist | None = None
        self.image_: Artist | None = None
        self.points_: Artist | None = None
        self.outliers_: Artist | None = None

        time = np.arange(len(self.data)) if self.time is None else self.time
        time_label, second_label = self.names if self.names else ("time", "")
        if self.data.ndim == 2:
            self._draw_image(time, show, kwargs)
            self.ax_.set(xlabel=second_label if second_label else "axis 1", ylabel=time_label)
        else:
            self._draw_curve(time, kwargs)
            self.ax_.set_xlabel(time_label)
            if second_label:
                self.ax_.set_ylabel(second_label)
        return self

    def _draw_image(self, time: ArrayLike, show: str, kwargs: dict[str, Any]) -> None:
        """Draw the fill or the standard deviation of a field, and outline the gaps."""
        ax = self.ax_
        if show == "fill":
            image = self.filled
            colorbar_label = "filled value"
        else:
            image = self.std
            colorbar_label = "standard deviation"
        place = np.arange(image.shape[1]) if self.place is None else self.place
        self.image_ = ax.pcolormesh(place, time, image, **kwargs)
        missing = np.isnan(self.data)
        if missing.any() and not missing.all():
            ax.contour(place, time, missing, [0.5], colors="white", linewidths=0.6)
        ax.figure.colorbar(self.image_, ax=ax, label=colorbar_label)
        format_ticks(ax.xaxis, place)
        format_ticks(ax.yaxis, time)

    def _draw_curve(self, time: ArrayLike, kwargs: dict[str, Any]) -> None:
        """Draw the fill of a series, its prediction interval, the observations and outliers."""
        ax = self.ax_
        time = in_units_of(ax.xaxis, time)
        (self.line_,) = ax.plot(time, self.filled, **line_style(kwargs, label="fill", linewidth=1))
        if self.band:
            lower, upper = self.band
        else:
            half_width = Z_95 * self.std
            lower = self.filled - half_width
            upper = self.filled + half_width
        self.band_ = draw_interval(ax, self.line_, time, lower, upper)
        (self.points_,) = ax.plot(time, self.data, "k.", markersize=2, label="observed")
        if self.outliers is not None and self.outliers.any():
            outlier_times = np.asarray(time)[self.outliers]
            outlier_values = self.data[self.outliers]
            (self.outliers_,) = ax.plot(outlier_times, outlier_values, "rx", label="outlier")
        format_ticks(ax.xaxis, time)
        ax.legend()


def _axis_label(axis: Axis, default: str) -> str:
    return str(axis.name) if axis.name else default
