"""Plots of a fitted spectrum and of a fill."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from ._containers import time_axis_of
from ._estimator import SpectralDensityEstimator
from ._imputer import GaussianFieldImputer
from ._time import SECONDS, complete_index
from ._validation import is_integer, require

Z95 = 1.96
MAX_LABELS = 6
TIME_UNITS = {"yr": 365.2425 * 86400, "d": 86400, "h": 3600, "min": 60, "s": 1}


class SpectrumDisplay:
    """A spectrum with its 95% band, noise floor and lines; an image for two axes.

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

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    line_, band_, noise_line_, image_ : matplotlib Artist or None
        The parts that were drawn.
    labels_ : list of matplotlib Text
        The periods of the lines.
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
    ) -> None:
        self.frequencies = frequencies
        self.psd = psd
        self.log_psd_std = log_psd_std
        self.noise_density = noise_density
        self.line_frequencies = line_frequencies
        self.in_seconds = in_seconds

    @classmethod
    def from_estimator(
        cls,
        estimator: SpectralDensityEstimator | GaussianFieldImputer,
        *,
        column: int | str = 0,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot a fitted spectrum.

        Parameters
        ----------
        estimator : SpectralDensityEstimator or GaussianFieldImputer
            A fitted estimator.
        column : int or str, default=0
            Which of an imputer's columns to show.
        ax : matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        **kwargs
            Passed to :meth:`plot`.

        Returns
        -------
        display : SpectrumDisplay
            The plot.
        """
        check_is_fitted(estimator)
        fitted: Any = estimator
        if hasattr(fitted, "estimators_"):
            fitted = fitted.estimators_[_position(fitted, column, len(fitted.estimators_))]
            require(fitted is not None, "column", column, "one that had observed values")
        timed = fitted._step is not None and fitted._step[0] in SECONDS
        sides = 2 if fitted.psd_.ndim == 1 else 1
        return cls(
            frequencies=fitted.frequencies_,
            psd=fitted.psd_,
            log_psd_std=fitted.log_psd_std_,
            noise_density=sides * fitted.noise_variance_ * np.prod(fitted._spacing),
            line_frequencies=fitted.line_frequencies_,
            in_seconds=timed and fitted.spacing is None,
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
        self.labels_: list[Any] = []
        frequency = "frequency (Hz)" if self.in_seconds else "frequency"
        if self.psd.ndim == 2:
            axes = self.frequencies[::-1]
            self.image_ = ax.pcolormesh(*axes, self.psd, **{"norm": "log"} | kwargs)
            ax.figure.colorbar(self.image_, ax=ax, label="power spectral density")
            ax.set(xlabel="frequency along axis 1", ylabel=f"{frequency} along axis 0")
            return self

        # The modes at either end have no mirror image, and so only half the density.
        f, psd = self.frequencies[1:-1], self.psd[1:-1]
        (self.line_,) = ax.loglog(f, psd, **{"label": "spectrum"} | kwargs)
        if self.log_psd_std is not None:
            factor = np.exp(np.minimum(Z95 * self.log_psd_std[1:-1], 7))
            self.band_ = _band(ax, self.line_, f, psd / factor, psd * factor)
        if self.noise_density:
            style = {"color": "0.4", "linestyle": ":", "label": "noise floor"}
            self.noise_line_ = ax.axhline(self.noise_density, **style)
        lines = np.asarray(self.line_frequencies)
        heights = np.interp(lines, f, psd) if len(lines) else lines
        for i in np.sort(np.argsort(-heights)[:MAX_LABELS]):
            text, top = self._period(1 / lines[i]), (lines[i], heights[i])
            self.labels_.append(
                ax.annotate(text, top, (1, 5), textcoords="offset points", rotation=45)
            )
        ax.margins(y=0.1)
        ax.set(xlabel=frequency, ylabel="power spectral density")
        ax.legend(loc="lower left")
        return self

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

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    line_, band_, points_, image_ : matplotlib Artist or None
        The parts that were drawn.
    """

    def __init__(
        self, *, data: np.ndarray, filled: np.ndarray, std: np.ndarray, time: Any = None
    ) -> None:
        self.data = data
        self.filled = filled
        self.std = std
        self.time = time

    @classmethod
    def from_estimator(
        cls,
        estimator: SpectralDensityEstimator | GaussianFieldImputer,
        X: ArrayLike,
        *,
        column: int | str = 0,
        show: str = "fill",
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot an imputer's fill of X, or an estimator's noise-free field.

        Parameters
        ----------
        estimator : SpectralDensityEstimator or GaussianFieldImputer
            A fitted estimator.
        X : array-like
            A series, a table or a field with two axes. Absent stamps show as gaps.
        column : int or str, default=0
            Which column of a table to show, or which record for ``layout="rows"``.
        show : {"fill", "std"}, default="fill"
            What the image of a field shows.
        ax : matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        **kwargs
            Passed to :meth:`plot`.

        Returns
        -------
        display : FillDisplay
            The plot.
        """
        check_is_fitted(estimator)
        fitted: Any = estimator
        record = fitted._read_new(X, None)
        arrays = [record.values, *fitted._fill(record, return_std=True)]
        time = _times(X, record.timeline)
        is_imputer = hasattr(fitted, "estimators_")
        if (fitted._template() if is_imputer else fitted).layout == "rows":
            arrays = [a[_position(None, column, len(a))] for a in arrays]
        elif is_imputer and fitted.strategy_ != "grid":
            position = _position(fitted, column, len(fitted.estimators_))
            arrays = [a.reshape(len(a), -1)[:, position] for a in arrays]
        data, filled, std = (np.atleast_1d(a.squeeze()) for a in arrays)
        return cls(data=data, filled=filled, std=std, time=time).plot(ax, show=show, **kwargs)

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
        time = np.arange(len(self.data)) if self.time is None else self.time
        if self.data.ndim == 2:
            image = self.filled if show == "fill" else self.std
            place, gaps = np.arange(image.shape[1]), np.isnan(self.data)
            self.image_ = ax.pcolormesh(place, time, image, **kwargs)
            if gaps.any() and not gaps.all():
                ax.contour(place, time, gaps, [0.5], colors="white", linewidths=0.6)
            label = "filled value" if show == "fill" else "standard deviation"
            ax.figure.colorbar(self.image_, ax=ax, label=label)
            ax.set(xlabel="axis 1", ylabel="time")
            return self

        (self.line_,) = ax.plot(time, self.filled, **{"label": "fill", "linewidth": 1} | kwargs)
        reach = Z95 * self.std
        self.band_ = _band(ax, self.line_, time, self.filled - reach, self.filled + reach)
        (self.points_,) = ax.plot(time, self.data, "k.", markersize=2, label="observed")
        ax.set(xlabel="time")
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


def _position(imputer: Any, column: int | str, count: int) -> int:
    names = list(getattr(imputer, "feature_names_in_", []))
    position: Any = names.index(column) if column in names else column
    valid = is_integer(position) and -count <= position < count
    require(valid, "column", column, f"a position below {count}, or one of {names}")
    return int(position)


def _times(X: Any, timeline: Any) -> Any:
    """Return the time of each row of the regular grid, in a form that matplotlib draws."""
    if timeline is None:
        return None
    index = complete_index(time_axis_of(X)[1], timeline)
    if index.dtype.kind == "m":
        return index.total_seconds()
    return index.to_timestamp() if hasattr(index, "to_timestamp") else index
