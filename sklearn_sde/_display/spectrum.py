"""The plot of a fitted power spectrum."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.base import fitted
from .._estimators.imputer import GaussianFieldImputer
from .._estimators.spectral_density import SpectralDensityEstimator
from .._spectrum.summary import line_details, radial_psd
from .._utils.validation import require
from .common import (
    Z_95,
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
# The interval is drawn to at most exp(7), about 1000, times the spectrum, so that frequencies
# which the data do not constrain leave the scale of the plot readable.
MAX_LOG_HALF_WIDTH = 7
# A noise floor below this fraction of the lowest density is not drawn.
MIN_NOISE_FRACTION = 1e-3
# The units in which periods are written, longest first.
SECONDS_PER_UNIT = {"yr": 365.2425 * 86400, "d": 86400, "h": 3600, "min": 60, "s": 1}
# A period of at least this many units is written in that unit: "0.999 d" rather than "24 h".
MIN_PERIOD_IN_UNITS = 0.99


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
        Their frequencies, with 95% intervals.
    amplitude_labels_ : list of matplotlib Text
        Their amplitudes.
    """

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
        schema = fitted(chosen).schema
        if radial:
            wavenumbers, density = radial_psd(model)
            return cls(frequencies=wavenumbers, psd=density, radial=True).plot(ax, **kwargs)

        line_frequencies_std, line_amplitudes = line_details(model)
        # A step is a pair (clock, count). The clock "unit" means that the times are just numbers.
        step_is_duration = schema.step is not None and schema.step[0] != "unit"
        # On a regular grid, the parameter `spacing` replaces the time step and its unit.
        in_seconds = step_is_duration and (chosen.spacing is None or schema.uneven)
        # The spectrum of a series is one-sided, so the two-sided noise density is doubled to match.
        noise_density = 2 * model.noise_density if model.psd.ndim == 1 else model.noise_density
        display = cls(
            frequencies=chosen.frequencies_,
            psd=chosen.psd_,
            log_psd_std=chosen.log_psd_std_,
            noise_density=noise_density,
            line_frequencies=model.report.line_frequencies,
            in_seconds=in_seconds,
            line_frequencies_std=line_frequencies_std,
            line_amplitudes=line_amplitudes,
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
        ax.legend(loc="lower left")

    def _mark_spectral_lines(self, frequencies: np.ndarray, psd: np.ndarray) -> None:
        """Label the highest lines with their period and amplitude, and mark their frequency."""
        ax = self.ax_
        lines = np.asarray(self.line_frequencies)
        heights = np.interp(lines, frequencies, psd)
        highest = np.sort(np.argsort(-heights)[:MAX_LABELLED_LINES])
        annotate = partial(ax.annotate, textcoords="offset points", rotation=45, fontsize="small")
        for i in highest:
            period = self._format_period(1 / lines[i])
            label = annotate(period, xy=(lines[i], heights[i]), xytext=(1, 4))
            self.labels_.append(label)
            if self.line_amplitudes is not None:
                # The amplitude continues from the upper right corner of the period's label.
                amplitude = f"A={np.asarray(self.line_amplitudes)[i]:.2g}"
                self.amplitude_labels_.append(
                    annotate(amplitude, xy=(1, 1), xytext=(-4, -4), xycoords=label)
                )
        if self.line_frequencies_std is not None:
            half_widths = Z_95 * np.asarray(self.line_frequencies_std)[highest]
            self.marks_ = ax.errorbar(lines[highest], heights[highest], xerr=half_widths, fmt="k.")

    def _format_period(self, period: float) -> str:
        """Write a period as text; one in seconds is converted to the longest unit that fits."""
        if not self.in_seconds:
            return f"{period:.4g}"
        for unit, seconds in SECONDS_PER_UNIT.items():
            if period >= MIN_PERIOD_IN_UNITS * seconds:
                return f"{period / seconds:.3g} {unit}"
        return f"{period:.3g} s"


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
