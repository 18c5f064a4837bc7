"""The plot of a series' trend, cycles and residual."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._multivariate.channels import column_indexers
from .._results.estimate import Estimate
from .._results.reconstruction import Reconstruction
from .._utils.validation import require
from .common import Z_95, column_position, draw_interval, format_ticks, line_style, new_axes
from .fill_data import series_position, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PANEL_SIZE = (9.0, 1.7)  # inches


class DecompositionDisplay:
    """Plot of a filled series above its components, each with its 95% interval.

    Use :meth:`from_reconstruction` to make one.

    Parameters
    ----------
    data, filled : ndarray of shape (n_rows,)
        The observed values with NaN in the gaps, and the fill.
    parts : dict of Estimate
        The components, as arrays of shape (n_rows,).
    time : array-like, default=None
        The time of each row. None counts the rows.
    name : str, default="data"
        The label of the top panel.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
        One for the data, and one for each part.
    figure_ : matplotlib Figure
        Where the plot is.
    lines_, bands_ : dict of matplotlib Artist
        The curve and the interval of each part.
    """

    def __init__(
        self,
        *,
        data: np.ndarray,
        filled: np.ndarray,
        parts: Mapping[str, Estimate],
        time: ArrayLike | None = None,
        name: str = "data",
    ) -> None:
        self.data = data
        self.filled = filled
        self.parts = parts
        self.time = time
        self.name = name

    @classmethod
    def from_reconstruction(
        cls,
        result: Reconstruction,
        *,
        column: int | str = 0,
        series: Hashable = None,
        axes: Sequence[Axes] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the components of one series.

        Parameters
        ----------
        result : Reconstruction
            Of a series, a table or a panel.
        column : int or str, default=0
            The column of a table, or the variable of a Dataset.
        series : label or tuple of labels, default=None
            Which series of a panel to show. None takes the first.
        axes : sequence of matplotlib Axes, default=None
            One for the data, and one for each part. None opens a new figure.
        **kwargs
            Passed to :meth:`plot`.

        Returns
        -------
        display : DecompositionDisplay
            The plot.
        """
        require(isinstance(result, Reconstruction), "result", result, "what reconstruct returns")
        decomposition = result._decomposition
        variable, column = result._variable_and_column(column)
        filling = decomposition.fillings[variable]
        parsed = filling.parsed
        i = series_position(parsed.series, series)
        data = parsed.records[i].values
        indices = column_indexers(data.shape, filling.job.model.table.channels)
        labels = parsed.labels if len(parsed.labels) == len(indices) else None
        j = column_position(labels, column, len(indices))
        cells, _ = parsed.series[i].timestamped_cells()

        def select(array: np.ndarray) -> np.ndarray:
            return array[indices[j]].ravel()[cells]

        values = map(select, decomposition.values[variable][i])
        stds = map(select, decomposition.stds[variable][i])
        parts = {
            key: Estimate(value, std, value - Z_95 * std, value + Z_95 * std)
            for key, value, std in zip(decomposition.keys, values, stds, strict=True)
        }
        times = time_axis(parsed.series[i])
        display = cls(
            data=select(data),
            filled=select(filling.values[i]),
            parts=parts,
            time=None if times is None else times.labels,
            name=labels[j] if labels and isinstance(labels[j], str) else "data",  # type: ignore[arg-type]
        )
        return display.plot(axes, **kwargs)

    def plot(self, axes: Sequence[Axes] | None = None, **kwargs: Any) -> Self:
        """Draw the components.

        Parameters
        ----------
        axes : sequence of matplotlib Axes, default=None
            One for the data, and one for each part. None opens a new figure.
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        display : DecompositionDisplay
            This object.
        """
        n_panels = 1 + len(self.parts)
        if axes is None:
            width, height = PANEL_SIZE
            axes = new_axes(nrows=n_panels, sharex=True, figsize=(width, n_panels * height))
        self.axes_ = np.ravel(np.array(axes, object))
        require(len(self.axes_) == n_panels, "axes", axes, f"{n_panels} matplotlib Axes")
        top, *others = self.axes_
        self.figure_ = top.figure
        time = np.arange(len(self.data)) if self.time is None else self.time

        top.plot(time, self.filled, color="C1", linewidth=1, label="fill")
        top.plot(time, self.data, color="0.2", linewidth=1, label="observed")
        top.set_ylabel(self.name)
        top.legend(
            ncols=2, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), frameon=False
        )
        self.lines_, self.bands_ = {}, {}
        for ax, (key, part) in zip(others, self.parts.items(), strict=True):
            (self.lines_[key],) = ax.plot(time, part.value, **line_style(kwargs, linewidth=1))
            self.bands_[key] = draw_interval(ax, self.lines_[key], time, part.lower, part.upper)
            ax.set_ylabel(key)
        format_ticks(others[-1].xaxis, time)
        return self
