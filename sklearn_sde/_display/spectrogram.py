"""The plot of a spectrum that changes with time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.base import counts_in_seconds
from .._estimators.spectral_density import SpectralDensityEstimator
from .common import add_period_axis, format_ticks, new_axes, unwrap_frozen

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours start at this quantile, so that the chance troughs of a periodogram use none of them.
LOWEST_COLOUR_QUANTILE = 0.1


class SpectrogramDisplay:
    """Image of a spectrogram, with time along x and a logarithmic colour scale.

    Use :meth:`from_estimator` to make one.

    Parameters
    ----------
    frequencies, times, psd : ndarray
        As from :meth:`SpectralDensityEstimator.spectrogram`.
    in_seconds : bool, default=False
        Whether the frequencies are in Hz. The plot then has an axis of periods too.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the plot is.
    image_ : matplotlib QuadMesh
        The densities.
    period_axis_ : matplotlib SecondaryAxis or None
        The axis of periods.
    """

    def __init__(
        self,
        *,
        frequencies: np.ndarray,
        times: np.ndarray,
        psd: np.ndarray,
        in_seconds: bool = False,
    ) -> None:
        self.frequencies = frequencies
        self.times = times
        self.psd = psd
        self.in_seconds = in_seconds

    @classmethod
    def from_estimator(
        cls,
        estimator: SpectralDensityEstimator,
        X: ArrayLike,
        window: Any,
        *,
        times: ArrayLike | None = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Self:
        """Plot how the spectrum of a series changes.

        Parameters
        ----------
        estimator : SpectralDensityEstimator
            A fitted estimator.
        X, window, times
            As in :meth:`SpectralDensityEstimator.spectrogram`.
        ax : matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        **kwargs
            Passed to :meth:`plot`.

        Returns
        -------
        display : SpectrogramDisplay
            The plot.
        """
        chosen = unwrap_frozen(estimator)
        if not isinstance(chosen, SpectralDensityEstimator):
            raise ValueError(
                f"estimator must be a fitted SpectralDensityEstimator; got {estimator!r}. For an "
                "imputer, pass one of its estimators_."
            )
        frequencies, centres, psd = chosen.spectrogram(X, window, times=times)
        in_seconds = counts_in_seconds(chosen)
        display = cls(frequencies=frequencies, times=centres, psd=psd, in_seconds=in_seconds)
        return display.plot(ax, **kwargs)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Self:
        """Draw the spectrogram.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None opens a new figure.
        **kwargs
            Passed to matplotlib's ``pcolormesh``.

        Returns
        -------
        display : SpectrogramDisplay
            This object.
        """
        self.ax_ = ax = new_axes() if ax is None else ax
        self.figure_ = ax.figure
        times, time_label = self.times, "time"
        if times.dtype.kind == "m":  # matplotlib has no axis for time spans
            times, time_label = times / np.timedelta64(1, "s"), "time (s)"

        style: dict[str, Any] = {"shading": "nearest"}
        positive = self.psd[self.psd > 0]
        if positive.size and "norm" not in kwargs:
            style |= {"norm": "log", "vmin": np.quantile(positive, LOWEST_COLOUR_QUANTILE)}
        self.image_ = ax.pcolormesh(times, self.frequencies, self.psd, **style | kwargs)
        frequency_label = "frequency (Hz)" if self.in_seconds else "frequency"
        ax.set(xlabel=time_label, ylabel=frequency_label, ylim=self.frequencies[[0, -1]])
        format_ticks(ax.xaxis, times)

        self.period_axis_ = add_period_axis(ax, "y") if self.in_seconds else None
        # Without a layout engine, the colour bar would lie on the axis of periods.
        needs_room = self.in_seconds and not ax.figure.get_constrained_layout()
        pad: dict[str, Any] = {"pad": 0.15} if needs_room else {}
        ax.figure.colorbar(self.image_, ax=ax, label="power spectral density", **pad)
        return self
