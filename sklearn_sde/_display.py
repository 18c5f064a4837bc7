"""Plots of a fitted spectrum and of a fill."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator

from ._estimators import field_workflow as field
from ._estimators.base import fitted
from ._estimators.imputer import GaussianFieldImputer, prepare
from ._estimators.spectral_density import SpectralDensityEstimator
from ._io.adapter import Axis
from ._io.reading import Reading
from ._io.series import Series
from ._multivariate.channels import part_indices
from ._spectrum.summary import line_details, radial_psd
from ._utils.validation import is_integer, require

Z95 = 1.96
MAX_LABELS = 6
TIME_UNITS = {"yr": 365.2425 * 86400, "d": 86400, "h": 3600, "min": 60, "s": 1}


class SpectrumDisplay:
    """A spectrum with its 95% band, noise floor, total and lines; an image for two axes.

    Use :meth:`from_estimator` to make one.

    Parameters
    ----------
    frequencies : ndarray, or pair of ndarray
        As :attr:`SpectralDensityEstimator.frequencies_`.
    psd : ndarray
        The spectral density.
    log_psd_std : ndarray, default=None
        Standard deviation of its logarithm.
    noise_density : float, default=0.0
        The noise level, in the units of `psd`.
    line_frequencies : array-like, default=()
        The strongest of these are labelled with their periods.
    in_seconds : bool, default=False
        Whether the frequencies of the first axis are in Hz.
    line_frequencies_std, line_amplitudes : array-like, default=None
        If given, each labelled line gets a mark with its 95% interval, and shows its amplitude.
    radial : bool, default=False
        Whether `frequencies` and `psd` are those of :meth:`SpectralDensityEstimator.radial_psd`.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    line_, band_, noise_line_, total_line_, image_ : matplotlib Artist or None
        The parts that were drawn.
    labels_ : list of matplotlib Text
        The periods of the lines.
    marks_ : matplotlib ErrorbarContainer or None
        Their frequencies, with error bars.
    amplitude_labels_ : list of matplotlib Text
        Their amplitudes.
    """

    def __init__(
        self,
        *,
        frequencies: Any,
        psd: np.ndarray,
        log_psd_std: np.ndarray | None = None,
        noise_density: float = 0.0,
        line_frequencies: ArrayLike = (),
        in_seconds: bool = False,
        line_frequencies_std: ArrayLike | None = None,
        line_amplitudes: ArrayLike | None = None,
        radial: bool = False,
    ) -> None:
        self.frequencies = frequencies
        self.psd = psd
        self.log_psd_std = log_psd_std
        self.noise_density = noise_density
        self.line_frequencies = line_frequencies
        self.in_seconds = in_seconds
        self.line_frequencies_std = line_frequencies_std
        self.line_amplitudes = line_amplitudes
        self.radial = radial

    @classmethod
    def from_estimator(
        cls,
        estimator: SpectralDensityEstimator | GaussianFieldImputer,
        *,
        column: int | str = 0,
        radial: bool = False,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot a fitted spectrum.

        Parameters
        ----------
        estimator : SpectralDensityEstimator, LinearSDE or GaussianFieldImputer
            A fitted estimator.
        column : int or str, default=0
            Which of an imputer's columns to show. A label goes before a position.
        radial : bool, default=False
            Whether to show a field's spectrum by the size of the wavenumber.
        ax : matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        **kwargs
            Passed to :meth:`plot`.

        Returns
        -------
        display : SpectrumDisplay
            The plot.
        """
        chosen = _thawed(estimator)
        model, schema = fitted(chosen).model, fitted(chosen).schema
        if hasattr(chosen, "estimators_"):
            names = getattr(chosen, "feature_names_in_", None)  # all that old pickles have
            labels = _labels(schema.axes, model.table.channels) if schema.axes else names
            chosen = chosen.estimators_[_position(labels, column, len(chosen.estimators_))]
            require(chosen is not None, "column", column, "one that had observed values")
            model, schema = fitted(chosen).model, fitted(chosen).schema
        if radial:
            wavenumbers, density = radial_psd(model)
            return cls(frequencies=wavenumbers, psd=density, radial=True).plot(ax, **kwargs)
        std, amplitudes = line_details(model)
        timed = schema.step is not None and schema.step[0] != "unit"
        sides = 2 if model.psd.ndim == 1 else 1
        return cls(
            frequencies=chosen.frequencies_,
            psd=chosen.psd_,
            log_psd_std=chosen.log_psd_std_,
            noise_density=sides * model.noise_density,
            line_frequencies=model.report.line_frequencies,
            in_seconds=timed and (chosen.spacing is None or schema.uneven),
            line_frequencies_std=std,
            line_amplitudes=amplitudes,
        ).plot(ax, **kwargs)

    def plot(self, ax: Any = None, **kwargs: Any) -> Self:
        """Draw the spectrum.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        **kwargs
            Passed to matplotlib's ``plot``, or to ``pcolormesh`` for two axes.

        Returns
        -------
        display : SpectrumDisplay
            This object.
        """
        ax = _prepare(self, ax, self.psd.shape)
        self.noise_line_: Any = None
        self.total_line_: Any = None
        self.marks_: Any = None
        self.labels_: list[Any] = []
        self.amplitude_labels_: list[Any] = []
        frequency = "frequency (Hz)" if self.in_seconds else "frequency"
        if self.psd.ndim == 2:
            axes = self.frequencies[::-1]
            self.image_ = ax.pcolormesh(*axes, self.psd, **{"norm": "log"} | kwargs)
            ax.figure.colorbar(self.image_, ax=ax, label="power spectral density")
            ax.set(xlabel="frequency along axis 1", ylabel=f"{frequency} along axis 0")
            return self

        # The modes at either end have no mirror image, and so only half the density.
        f, psd = self.frequencies[1:-1], self.psd[1:-1]
        (self.line_,) = ax.loglog(f, psd, **_line_style(kwargs, label="spectrum"))
        if self.log_psd_std is not None:
            factor = np.exp(np.minimum(Z95 * self.log_psd_std[1:-1], 7))
            self.band_ = _band(ax, self.line_, f, psd / factor, psd * factor)
        if self.noise_density > 1e-3 * psd.min(initial=np.inf):
            style = {"color": "0.4", "linestyle": ":", "label": "noise floor"}
            self.noise_line_ = ax.axhline(self.noise_density, **style)
            style = {"color": "0.4", "linestyle": "--", "label": "total"}
            (self.total_line_,) = ax.plot(f, psd + self.noise_density, linewidth=1, **style)
        if np.size(self.line_frequencies):
            self._mark_lines(ax, f, psd)
        ax.margins(y=0.2)
        ax.set(xlabel="wavenumber" if self.radial else frequency, ylabel="power spectral density")
        ax.legend(loc="lower left")
        return self

    def _mark_lines(self, ax: Any, f: np.ndarray, psd: np.ndarray) -> None:
        lines = np.asarray(self.line_frequencies)
        heights = np.interp(lines, f, psd)
        shown = np.sort(np.argsort(-heights)[:MAX_LABELS])
        write = partial(ax.annotate, textcoords="offset points", rotation=45, fontsize="small")
        for i in shown:
            label = write(self._period(1 / lines[i]), (lines[i], heights[i]), (1, 4))
            self.labels_.append(label)
            if self.line_amplitudes is not None:
                text = f"A={np.asarray(self.line_amplitudes)[i]:.2g}"
                self.amplitude_labels_.append(write(text, (1, 1), (-4, -4), xycoords=label))
        if self.line_frequencies_std is not None:
            reach = Z95 * np.asarray(self.line_frequencies_std)[shown]
            self.marks_ = ax.errorbar(lines[shown], heights[shown], xerr=reach, fmt="k.")

    def _period(self, period: float) -> str:
        if not self.in_seconds:
            return f"{period:.4g}"
        unit = next((u for u, size in TIME_UNITS.items() if period >= 0.99 * size), "s")
        return f"{period / TIME_UNITS[unit]:.3g} {unit}"


class FillDisplay:
    """A series with its fill and 95% band; an image for two axes.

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
        The ends of the 95% band. None takes 1.96 times `std` on either side.
    outliers : ndarray of bool, default=None
        The observed values to mark as outliers.
    place : array-like, default=None
        The coordinate of each column of a field. None counts them.
    names : pair of str, default=None
        Of `time`, and of `place` or a series' values.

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
        time: Any = None,
        band: tuple[np.ndarray, np.ndarray] | None = None,
        outliers: np.ndarray | None = None,
        place: Any = None,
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
        series: Any = None,
        show: str = "fill",
        ax: Any = None,
        times: ArrayLike | None = None,
        **kwargs: Any,
    ) -> Self:
        """Plot an imputer's fill of X, or an estimator's noise-free field.

        Parameters
        ----------
        estimator : SpectralDensityEstimator, LinearSDE or GaussianFieldImputer
            A fitted estimator.
        X : array-like
            A series, a table or a field with two axes. Absent stamps show as gaps.
        column : int or str, default=0
            Which column of a table or band of a raster to show, or which record for
            ``layout="rows"``. A label goes before a position.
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
        estimator = _thawed(estimator)
        if getattr(estimator, "response", None) is not None:
            record, reading = field.read(estimator, X, None, times)
            assert record.response is not None
            which = _position(None, column, len(record.values))
            fields: Any = field.on_grid(estimator, record, return_std=True).astype(reading.dtype)
            filled, std = fields.reshape(2, -1, *record.response.window)[:, which]
            # Outlines round every station would hide a map.
            data = record.response.sketch(record.values[which]) if filled.ndim == 1 else filled
            return cls(data=data, filled=filled, std=std).plot(ax, show=show, **kwargs)
        which = 0
        if hasattr(estimator, "estimators_"):
            filler, model, reading = prepare(estimator, X, None, times)
            which = _series_position(reading.series, series)
            filled, low, high, std = filler.fill(model, reading, std=True, levels=(0.025, 0.975))
            layers = [grids[which] for grids in (filled, std, low, high)]
            is_ignored = filler.outliers is not None
            layers.append(is_ignored & filler.find_outliers(model, reading)[which])
            is_rows, channels = filler.gap_axis, model.table.channels or reading.bands
        else:
            record, reading = field.read(estimator, X, None, times)
            layers = list(field.on_grid(estimator, record, return_std=True))
            is_rows, channels = estimator.layout == "rows", ()
        name = reading.source.name
        arrays = [reading.records[which].values, *layers]
        if is_rows:
            arrays = [a[_position(None, column, len(a))] for a in arrays]
        elif channels or not reading.row_shape:
            indices = part_indices(arrays[0].shape, channels)
            labels = _labels(reading.axes, channels) if reading.row_shape else reading.labels
            position = _position(labels, column, len(indices))
            arrays = [a[indices[position]] for a in arrays]
            name = labels[position] if labels and len(reading.row_shape) == 1 else name
        rows, axes = _drawn_axes(reading, reading.series[which], channels, is_rows)
        data, filled, std, *more = (np.atleast_1d(a[rows].squeeze()) for a in arrays)
        band, outliers = ((more[0], more[1]), more[2]) if more else (None, None)
        first, second, *_ = *axes, Axis(name), Axis()
        display = cls(
            data=data,
            filled=filled,
            std=std,
            time=first.labels,
            band=band,
            outliers=outliers,
            place=second.labels,
            names=(str(first.name or "time"), str(second.name or "")),
        )
        return display.plot(ax, show=show, **kwargs)

    def plot(self, ax: Any = None, *, show: str = "fill", **kwargs: Any) -> Self:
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
        ax = _prepare(self, ax, self.data.shape)
        self.points_: Any = None
        self.outliers_: Any = None
        time = np.arange(len(self.data)) if self.time is None else self.time
        first, second = self.names or ("time", "")
        if self.data.ndim == 2:
            image, gaps = self.filled if show == "fill" else self.std, np.isnan(self.data)
            place = np.arange(image.shape[1]) if self.place is None else self.place
            self.image_ = ax.pcolormesh(place, time, image, **kwargs)
            if gaps.any() and not gaps.all():
                ax.contour(place, time, gaps, [0.5], colors="white", linewidths=0.6)
            label = "filled value" if show == "fill" else "standard deviation"
            ax.figure.colorbar(self.image_, ax=ax, label=label)
            ax.set(xlabel=second or "axis 1", ylabel=first)
            _format_ticks(ax.xaxis, place)
            _format_ticks(ax.yaxis, time)
            return self

        (self.line_,) = ax.plot(time, self.filled, **_line_style(kwargs, label="fill", linewidth=1))
        reach = Z95 * self.std
        band = self.band or (self.filled - reach, self.filled + reach)
        self.band_ = _band(ax, self.line_, time, *band)
        (self.points_,) = ax.plot(time, self.data, "k.", markersize=2, label="observed")
        if self.outliers is not None and self.outliers.any():
            spikes = np.asarray(time)[self.outliers], self.data[self.outliers]
            (self.outliers_,) = ax.plot(*spikes, "rx", label="outlier")
        ax.set(xlabel=first, ylabel=second or ax.get_ylabel())
        _format_ticks(ax.xaxis, time)
        ax.legend()
        return self


def _prepare(display: Any, ax: Any, shape: tuple[int, ...]) -> Any:
    """Give a display its axes, and clear its artists."""
    if len(shape) > 2:
        raise ValueError(
            f"Only one or two axes can be drawn, but the shape is {shape}. Pass a slice of "
            f"the arrays to {type(display).__name__}(...), and call plot()."
        )
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib") from error
        ax = plt.subplots(layout="constrained")[1]
    display.ax_, display.figure_ = ax, ax.figure
    display.line_ = display.band_ = display.image_ = None
    return ax


def _band(ax: Any, line: Any, x: Any, low: np.ndarray, high: np.ndarray) -> Any:
    style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0, "label": "95% band"}
    return ax.fill_between(x, low, high, **style)


def _line_style(given: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Let the caller's keywords win, also under aliases such as ``lw``."""
    from matplotlib import cbook, lines

    return defaults | cbook.normalize_kwargs(given, lines.Line2D)


def _format_ticks(axis: Any, coordinate: Any) -> None:
    """Keep the labels apart: dates leave out what their neighbours say, long numbers are few."""
    from matplotlib import dates

    if np.asarray(coordinate).dtype.kind == "M":
        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.axes.locator_params(axis.axis_name, nbins=6)


def _thawed(estimator: Any) -> Any:
    return estimator.estimator if isinstance(estimator, FrozenEstimator) else estimator


def _labels(axes: Sequence[Axis], channels: tuple[int, ...]) -> Any:
    return axes[channels[0]].labels if axes and len(channels) == 1 else None


def _position(labels: Any, column: int | str, count: int) -> int:
    names = [] if labels is None else list(labels)
    position: Any = names.index(column) if column in names else column
    valid = is_integer(position) and -count <= position < count
    require(valid, "column", column, f"a position below {count}, or one of {names}")
    return int(position)


def _series_position(found: list[Series], name: Any) -> int:
    """Find a series by its labels, or by as many of the first as are given."""
    key = () if name is None else name if isinstance(name, tuple) else (name,)
    matches = [i for i, series in enumerate(found) if series.key[: len(key)] == key]
    require(bool(matches), "series", name, f"one such as {found[0].key}")
    return matches[0]


def _drawn_axes(
    reading: Reading, series: Series, channels: tuple[int, ...], is_rows: int
) -> tuple[slice, list[Axis]]:
    """Return the cells that have a time, and the axes that are left, with coordinates to draw."""
    source, shape, rows = reading.source, reading.values.shape, slice(None)
    axes = [source.axes[source.time_axis], *reading.axes] if source.axes else [Axis()] * len(shape)
    # The labels of a frame's rows and columns are no coordinates.
    axes = [Axis(name, _coordinate(labels) if name else None) for name, labels in axes]
    if (stamps := series.stamps) is not None:
        if line := series.timeline:
            stamps = line.stamps_at(np.arange(line.length))
        rows = slice(series.start, series.start + len(stamps))
        axes[0] = Axis("time", stamps.instants)
        if stamps.wall is not None:
            # The hour that a clock repeats in autumn is drawn once.
            axes[0] = Axis("time", np.maximum.accumulate(stamps.wall))
        elif stamps.kind == "time spans":
            axes[0] = Axis("time (s)", stamps.instants / np.timedelta64(1, "s"))
    drawn = [i for i in range(is_rows, len(shape)) if i - len(shape) not in channels]
    return rows, [axes[i] for i in drawn if shape[i] > 1]


def _coordinate(labels: Any) -> np.ndarray | None:
    """Return labels that are numbers in order; others are drawn by position."""
    values = np.asarray(labels)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        return None
    return values if len(set(np.sign(np.diff(values * 1.0)))) == 1 else None
