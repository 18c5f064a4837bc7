"""The plot of a fitted power spectrum."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.base import counts_in_seconds, fitted
from .._estimators.imputer import GaussianFieldImputer
from .._estimators.spectral_density import SpectralDensityEstimator
from .._spectrum.lines.significance import line_details
from .._spectrum.summary import radial_psd
from .._utils.time_units import format_duration
from .._utils.validation import require
from .common import (
    Z_95,
    add_legend_below_curves,
    add_period_axis,
    check_drawable,
    column_labels,
    column_position,
    draw_interval,
    line_style,
    new_axes,
    unwrap_frozen,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer

MAX_LABELLED_LINES = 6
MIN_LABEL_DISTANCE = 0.02  # in log frequency, from a line that takes precedence
# The interval is drawn to at most exp(7), about 1000, times the spectrum, so that frequencies
# which the data do not constrain leave the scale of the plot readable.
MAX_LOG_HALF_WIDTH = 7
# A noise floor below this fraction of the lowest density is not drawn.
MIN_NOISE_FRACTION = 1e-3
MAX_SURE_FALSE_ALARM = 0.01  # a line that is more likely to be chance is drawn as doubtful
DOUBTFUL_COLOUR = "0.55"


class SpectrumDisplay:
    """Plot of a power spectrum.

    The spectrum of a series is a curve, with its 95% interval, the noise floor, the total of
    spectrum and noise, and the strongest spectral lines. That of a field with two axes is an image.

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
        Whether the frequencies of the first axis are in Hz. A curve then has an axis of periods.
    line_frequencies_std, line_amplitudes : array-like, default=None
        If given, each labelled line gets a mark with its 95% interval, and shows its amplitude.
    radial : bool, default=False
        Whether `frequencies` and `psd` are those of :meth:`SpectralDensityEstimator.radial_psd`.
    line_false_alarm : array-like, default=None
        If given, a line with a value above 0.01 is grey and has a ring, since it may be chance.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    line_, band_, noise_line_, total_line_, image_ : matplotlib Artist or None
        The parts that were drawn.
    labels_ : list of matplotlib Text
        The periods of the lines.
    marks_ : matplotlib ErrorbarContainer or None
        Their frequencies, with 95% intervals.
    amplitude_labels_ : list of matplotlib Text
        Their amplitudes.
    doubtful_marks_ : matplotlib Line2D or None
        The rings of the doubtful lines.
    period_axis_ : matplotlib SecondaryAxis or None
        The axis of periods.
    """

    line_false_alarm: ArrayLike | None = None  # for a display from an old pickle

    def __init__(
        self,
        *,
        frequencies: np.ndarray | tuple[np.ndarray, ...],
        psd: np.ndarray,
        log_psd_std: np.ndarray | None = None,
        noise_density: float = 0.0,
        line_frequencies: ArrayLike = (),
        in_seconds: bool = False,
        line_frequencies_std: ArrayLike | None = None,
        line_amplitudes: ArrayLike | None = None,
        radial: bool = False,
        line_false_alarm: ArrayLike | None = None,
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
        self.line_false_alarm = line_false_alarm

    @classmethod
    def from_estimator(
        cls,
        estimator: SpectralDensityEstimator | GaussianFieldImputer,
        *,
        column: int | str = 0,
        radial: bool = False,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Self:
        """Plot a fitted spectrum.

        Parameters
        ----------
        estimator : SpectralDensityEstimator, LinearSDE or GaussianFieldImputer
            A fitted estimator.
        column : int or str, default=0
            Which of an imputer's columns to show. A label takes precedence over a position.
        radial : bool, default=False
            Whether to show a field's spectrum against the magnitude of the wavenumber.
        ax : matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        **kwargs
            Passed to :meth:`plot`.

        Returns
        -------
        display : SpectrumDisplay
            The plot.
        """
        chosen = unwrap_frozen(estimator)
        if hasattr(chosen, "estimators_"):  # an imputer, which has an estimator for each column
            chosen = _column_estimator(chosen, column)
        model = fitted(chosen).model
        if radial:
            wavenumbers, density = radial_psd(model)
            return cls(frequencies=wavenumbers, psd=density, radial=True).plot(ax, **kwargs)

        lines = line_details(model)
        # The spectrum of a series is one-sided, so the two-sided noise density is doubled to match.
        noise_density = 2 * model.noise_density if model.psd.ndim == 1 else model.noise_density
        display = cls(
            frequencies=chosen.frequencies_,
            psd=chosen.psd_,
            log_psd_std=chosen.log_psd_std_,
            noise_density=noise_density,
            line_frequencies=model.report.line_frequencies,
            in_seconds=counts_in_seconds(chosen),
            line_frequencies_std=lines.frequencies_std,
            line_amplitudes=lines.amplitudes,
            line_false_alarm=lines.false_alarm,
        )
        return display.plot(ax, **kwargs)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Self:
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
        check_drawable(self.psd.shape, type(self).__name__)
        self.ax_ = new_axes() if ax is None else ax
        self.figure_ = self.ax_.figure
        self.line_: Artist | None = None
        self.band_: Artist | None = None
        self.image_: Artist | None = None
        self.noise_line_: Artist | None = None
        self.total_line_: Artist | None = None
        self.marks_: ErrorbarContainer | None = None
        self.doubtful_marks_: Artist | None = None
        self.period_axis_: Artist | None = None
        self.labels_: list[Artist] = []
        self.amplitude_labels_: list[Artist] = []

        frequency_label = "frequency (Hz)" if self.in_seconds else "frequency"
        if self.psd.ndim == 2:
            self._draw_image(frequency_label, kwargs)
        else:
            self._draw_curve("wavenumber" if self.radial else frequency_label, kwargs)
        return self

    def _draw_image(self, frequency_label: str, kwargs: dict[str, Any]) -> None:
        """Draw the spectrum of a field, by default on a logarithmic colour scale."""
        ax = self.ax_
        vertical, horizontal = self.frequencies
        style: dict[str, Any] = {"norm": "log"} | kwargs
        self.image_ = ax.pcolormesh(horizontal, vertical, self.psd, **style)
        ax.figure.colorbar(self.image_, ax=ax, label="power spectral density")
        ax.set(xlabel="frequency along axis 1", ylabel=f"{frequency_label} along axis 0")

    def _draw_curve(self, xlabel: str, kwargs: dict[str, Any]) -> None:
        """Draw a spectrum with one axis on log-log scales, with its interval, noise and lines."""
        ax = self.ax_
        # Leave out the zero and Nyquist frequencies. They have no negative counterpart, and so
        # only half the one-sided density.
        frequencies = np.asarray(self.frequencies)[1:-1]
        psd = self.psd[1:-1]
        (self.line_,) = ax.loglog(frequencies, psd, **line_style(kwargs, label="spectrum"))
        if self.log_psd_std is not None:
            factor = np.exp(np.minimum(Z_95 * self.log_psd_std[1:-1], MAX_LOG_HALF_WIDTH))
            self.band_ = draw_interval(ax, self.line_, frequencies, psd / factor, psd * factor)
        if self.noise_density > MIN_NOISE_FRACTION * psd.min(initial=np.inf):
            self.noise_line_ = ax.axhline(
                self.noise_density, color="0.4", linestyle=":", label="noise floor"
            )
            total = psd + self.noise_density
            (self.total_line_,) = ax.plot(
                frequencies, total, linewidth=1, color="0.4", linestyle="--", label="total"
            )
        if np.size(self.line_frequencies):
            self._mark_spectral_lines(frequencies, psd)
        ax.margins(y=0.2)
        ax.set(xlabel=xlabel, ylabel="power spectral density")
        add_legend_below_curves(ax)
        if self.in_seconds:
            self.period_axis_ = add_period_axis(ax, "x")

    def _mark_spectral_lines(self, frequencies: np.ndarray, psd: np.ndarray) -> None:
        """Label the highest lines with their period and amplitude, and mark their frequency."""
        ax = self.ax_
        lines = np.asarray(self.line_frequencies)
        heights = np.interp(lines, frequencies, psd)
        is_doubtful = np.zeros(len(lines), bool)
        if self.line_false_alarm is not None:
            is_doubtful = np.asarray(self.line_false_alarm) > MAX_SURE_FALSE_ALARM
        sure_and_high_first = np.lexsort([-heights, is_doubtful])
        ranked = np.log(lines[sure_and_high_first])
        is_crowded = np.tril(np.abs(ranked[:, None] - ranked) < MIN_LABEL_DISTANCE, -1).any(axis=1)
        labelled = np.sort(sure_and_high_first[~is_crowded][:MAX_LABELLED_LINES])

        for i in labelled:
            self._label_line(i, heights[i], bool(is_doubtful[i]))
        if self.line_frequencies_std is not None:
            half_widths = Z_95 * np.asarray(self.line_frequencies_std)[labelled]
            self.marks_ = ax.errorbar(
                lines[labelled], heights[labelled], xerr=half_widths, fmt="k."
            )
        ringed = labelled[is_doubtful[labelled]]
        if len(ringed):
            ring: dict[str, Any] = {
                "color": DOUBTFUL_COLOUR,
                "markerfacecolor": "white",
                "zorder": 3,
            }
            (self.doubtful_marks_,) = ax.plot(
                lines[ringed], heights[ringed], "o", label="may be chance", **ring
            )

    def _label_line(self, i: int, height: float, is_doubtful: bool) -> None:
        """Write the period and the amplitude of a line above its peak."""
        frequency = np.asarray(self.line_frequencies)[i]
        period = format_duration(1 / frequency) if self.in_seconds else f"{1 / frequency:.4g}"
        style: dict[str, Any] = {"textcoords": "offset points", "rotation": 45, "fontsize": "small"}
        if is_doubtful:
            style["color"] = DOUBTFUL_COLOUR
        label = self.ax_.annotate(period, xy=(frequency, height), xytext=(1, 4), **style)
        self.labels_.append(label)
        if self.line_amplitudes is not None:
            # The amplitude continues from the upper right corner of the period's label.
            rounded = float(f"{np.asarray(self.line_amplitudes)[i]:.2g}")
            amplitude = f"A={rounded:g}"
            self.amplitude_labels_.append(
                self.ax_.annotate(amplitude, xy=(1, 1), xytext=(-4, -4), xycoords=label, **style)
            )


def _column_estimator(imputer: GaussianFieldImputer, column: int | str) -> SpectralDensityEstimator:
    """Return the estimator that an imputer fitted to one column."""
    state = fitted(imputer)
    if state.schema.axes:
        labels = column_labels(state.schema.axes, state.model.table.channels)
    else:  # an imputer from an old pickle has feature names, but no axes
        labels = getattr(imputer, "feature_names_in_", None)
    estimator = imputer.estimators_[column_position(labels, column, len(imputer.estimators_))]
    require(estimator is not None, "column", column, "one that had observed values")
    return estimator
